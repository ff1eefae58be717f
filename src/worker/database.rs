//! A worker's life in one database: housekeeping and jobs while there are any, then a short wait for more.

use std::cell::Cell;
use std::time::Duration;

use super::assessor::Assessor;
use super::job;
use super::sweep::Sweeper;
use crate::pg::clock::now;
use crate::pg::extension::{self, State};
use crate::pg::{Oid, catalog, commit, guc, process};
use crate::schedule::databases::{self, Sweep};
use crate::schedule::workers::{self, Orphan, SlotHandle, Stop, WORKERS};
use crate::schedule::{elapsed, entry, queue, watch};
use crate::store::cache;
use crate::{feedback, usage};

/// Starting a worker costs more than a refresh, so one waits this many seconds for the next change.
const LINGER: f64 = 5.0;
/// A worker's caches grow with the tables that it has seen, so it is replaced after this many seconds.
const LIFETIME: f64 = 600.0;
const LONGEST_START_DELAY: f64 = 300.0;

/// What a database's or a role's settings must not change for a worker.
const PINNED: [(&std::ffi::CStr, &str); 12] = [
    (c"role", "none"),
    (c"search_path", "pg_catalog, pg_temp"),
    (c"default_transaction_isolation", "read committed"),
    (c"default_transaction_read_only", "off"),
    (c"default_transaction_deferrable", "off"),
    (c"exit_on_error", "off"),
    (c"zero_damaged_pages", "off"),
    (c"session_replication_role", "origin"),
    (c"stats_fetch_consistency", "none"),
    (c"jit", "off"),
    // Lost statistics are made again, and must never wait for a standby.
    (c"synchronous_commit", "off"),
    // Below any sensible deadlock_timeout, so that a wait cancels no autovacuum.
    (c"lock_timeout", "100ms"),
];

thread_local! {
    static HANDLE: Cell<Option<SlotHandle>> = const { Cell::new(None) };
    static FINISHED: Cell<bool> = const { Cell::new(false) };
}

crate::worker_entry!(statkeeper_worker, |argument| run(SlotHandle::from_argument(argument)));

pub fn start(handle: SlotHandle) -> bool {
    process::start(c"pg_statkeeper worker", c"statkeeper_worker", handle.argument())
}

fn run(handle: SlotHandle) {
    HANDLE.set(Some(handle));
    process::at_exit(leave);
    let registered = handle.update(|slot| {
        slot.pid = process::own_pid();
        slot.database
    });
    let Some(database) = registered else { return };
    commit::stop_observing();
    process::connect(Some(database));
    PINNED.iter().for_each(|(name, value)| guc::pin(name, value));
    if guc::get::<i32>(c"transaction_timeout").is_some() {
        guc::pin(c"transaction_timeout", "0");
    }
    process::show_activity(None);
    serve(handle, database);
    FINISHED.set(true);
}

fn serve(handle: SlotHandle, database: Oid) {
    let (mut assessor, mut sweeper) = (Assessor::new(handle, database), Sweeper::default());
    let (born, mut worked_at) = (now(), now());
    loop {
        let orders = handle.update(|slot| {
            slot.idle = false;
            (slot.dismissed, slot.stop.take())
        });
        let Some((dismissed, stop)) = orders else { return };
        if matches!(stop, Some((Stop::Database, _))) {
            return sweeper.abandon(database);
        }
        if (dismissed || elapsed(born, now()) > LIFETIME) && sweeper.is_done() {
            return;
        }
        let Some(kept_house) = keep_house(database, &mut assessor, &mut sweeper) else { return };
        let ran_job = job::run_next(handle, database, &mut assessor);
        if sweeper.advance(database, &mut assessor) || kept_house || ran_job {
            worked_at = now();
            databases::update(database, |database| database.served_at = worked_at);
            continue;
        }
        let left = LINGER - elapsed(worked_at, now());
        if left <= 0.0 || handle.update(|slot| std::mem::replace(&mut slot.idle, true) | slot.dismissed) != Some(false)
        {
            return;
        }
        process::rest(Duration::from_secs_f64(left));
    }
}

/// Saves used columns and misestimates, assesses changed tables, and begins a sweep. Returns whether there was any
/// such work, or None if the database is not to be served.
fn keep_house(database: Oid, assessor: &mut Assessor, sweeper: &mut Sweeper) -> Option<bool> {
    let now = now();
    let (asked, sweep) = databases::update(database, |entry| {
        let (asked, sweep) = (*entry, if sweeper.is_done() { entry.due_sweep(now) } else { Sweep::None });
        (entry.has_changes, entry.has_usage, entry.has_misestimates) = (false, false, false);
        if sweep != Sweep::None {
            entry.sweep = if entry.sweep > sweep { entry.sweep } else { Sweep::None };
            entry.swept_at = now;
        }
        (asked, sweep)
    })?;
    // A sweep may have been asked for because the settings changed.
    process::reload_if_asked();
    if (sweep != Sweep::None || !asked.is_installed()) && !check_installation(database, sweep) {
        return None;
    }
    let orphans =
        WORKERS.write(|pool| pool.orphans.each_mut().map(|it| it.take_if(|orphan| orphan.database == database)));
    orphans.into_iter().flatten().for_each(|orphan| job::record_orphan(orphan, assessor));
    if asked.has_usage {
        let gained = assessor.transaction("save the used columns", || {
            usage::flush().into_iter().flat_map(catalog::family).collect::<Vec<_>>()
        });
        gained.into_iter().flatten().for_each(|table| assessor.assess(table));
    }
    if asked.has_changes {
        watch::take(database).into_iter().for_each(|table| assessor.assess_with_parents(table));
    }
    if asked.has_misestimates {
        let tables = assessor.transaction("save misestimates", feedback::receive);
        tables.into_iter().flatten().for_each(|table| assessor.assess_for_repair(table));
    }
    sweeper.begin(database, sweep, assessor);
    Some(asked.has_usage || asked.has_changes || asked.has_misestimates || sweep != Sweep::None)
}

/// Notes whether the extension exists here, and returns whether there is anything to serve.
fn check_installation(database: Oid, sweep: Sweep) -> bool {
    let found = process::transaction(|| {
        let state = extension::fresh_state();
        let unknown = state.is_mismatched();
        let first = databases::update(database, |entry| {
            entry.anchor = if let State::Known { anchor, .. } = state { Some(anchor) } else { None };
            !std::mem::replace(&mut entry.unknown_version, unknown)
        });
        if unknown && first == Some(true) {
            extension::version_mismatch().log();
        }
        matches!(state, State::Known { .. })
    });
    match found {
        Ok(true) => return true,
        Ok(false) => {
            queue::clear(|other| other == database);
            watch::clear(|other| other == database);
            usage::forget_database(database);
            feedback::forget_database(database);
            cache::forget_database(database);
        }
        Err(error) => {
            error.report("look for the extension");
            databases::ask(database, sweep);
        }
    }
    false
}

/// Frees the slot. A worker that did not finish leaves its job to be recorded, and its assessments to a sweep.
fn leave() {
    let Some(slot) = HANDLE.get().and_then(SlotHandle::vacate) else { return };
    let now = now();
    if !FINISHED.get() {
        job::release_claim(entry::State::Ready, now);
    }
    if let Some(job) = slot.job {
        let orphan = Orphan { database: slot.database, job, stop: slot.stop.map(|(stop, _)| stop) };
        WORKERS.write(|pool| pool.orphans.iter_mut().find(|place| place.is_none()).map(|place| *place = Some(orphan)));
    }
    databases::update(slot.database, |database| {
        // A worker that died in a job needs no delay, since that job has its own back-off.
        database.lost_workers = if FINISHED.get() || slot.job.is_some() { 0 } else { database.lost_workers + 1 };
        if !FINISHED.get() {
            database.sweep = Sweep::Deep;
            database.no_worker_before = now + (f64::from(database.lost_workers).exp2() - 1.0).min(LONGEST_START_DELAY);
        }
    });
    process::wake(workers::snapshot().launcher);
}
