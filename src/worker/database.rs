//! A worker's life in one database: housekeeping and jobs while there are any, then a short wait for more.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::assessor::Assessor;
use super::sweep::Sweeper;
use super::{assessor, changes, job};
use crate::pg::clock::now;
use crate::pg::extension::{self, State};
use crate::pg::{Oid, catalog, commit, guc, process};
use crate::schedule::budget::Class;
use crate::schedule::databases::{self, Sweep};
use crate::schedule::workers::{self, Orphan, SlotHandle, Stop, WORKERS};
use crate::schedule::{elapsed, entry, queue, watch};
use crate::store::cache;
use crate::{feedback, samples, settings, usage};

/// Starting a worker costs more than a refresh, so one waits this many seconds for the next change.
const LINGER: f64 = 5.0;
/// A worker's caches grow with the tables that it has seen, so it is replaced after this many seconds.
const LIFETIME: f64 = 600.0;
const LONGEST_START_DELAY: f64 = 300.0;
/// CPU seconds of assessments between two jobs.
const SLICE: f64 = 0.05;
/// The same once in each poll while the budget is spent, so that the most urgent tables are still seen.
const LEAST_SLICE: f64 = 0.002;
/// Tables with newly used columns beyond this many wait for their turn among the changed ones.
const NEWLY_USED_AT_ONCE: usize = 20;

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
    let mut worker = Worker {
        handle,
        database,
        assessor: Assessor::new(handle, database),
        sweeper: Sweeper::default(),
        has_changes: false,
    };
    worker.serve();
    worker.sweeper.abandon(database);
    FINISHED.set(true);
}

struct Worker {
    handle: SlotHandle,
    database: Oid,
    assessor: Assessor,
    sweeper: Sweeper,
    /// Whether tables that commits have marked may await their assessment.
    has_changes: bool,
}

impl Worker {
    fn serve(&mut self) {
        let (handle, database) = (self.handle, self.database);
        let (born, mut worked_at, mut assessed_in_poll) = (now(), now(), None);
        loop {
            let orders = handle.update(|slot| {
                slot.idle = false;
                (slot.dismissed, slot.stop.take())
            });
            let Some((dismissed, stop)) = orders else { return };
            if dismissed || matches!(stop, Some((Stop::Database, _))) || elapsed(born, now()) > LIFETIME {
                return;
            }
            let Some(had_news) = self.collect_news() else { return self.sweeper = Sweeper::default() };
            let (poll, is_affordable) = (watch::POLLS.load(Relaxed), workers::gate(now()).allows(Class::Housekeeping));
            let assesses = self.has_backlog() && (assessed_in_poll.replace(poll) != Some(poll) || is_affordable);
            if assesses {
                let slice = if is_affordable { SLICE } else { LEAST_SLICE };
                self.has_changes = self.has_changes && changes::assess(database, slice, &mut self.assessor);
                self.sweeper.advance(database, slice, &mut self.assessor);
            }
            workers::charge(Class::Housekeeping);
            if job::run_next(handle, database, &mut self.assessor) || had_news || assesses {
                worked_at = now();
                databases::update(database, |database| database.served_at = worked_at);
                continue;
            }
            let left =
                if self.has_backlog() { settings::naptime().min(1.0) } else { LINGER - elapsed(worked_at, now()) };
            let may_rest =
                handle.update(|slot| std::mem::replace(&mut slot.idle, true) | slot.dismissed) == Some(false);
            if left <= 0.0 || !may_rest {
                return;
            }
            process::rest(Duration::from_secs_f64(left));
        }
    }

    fn has_backlog(&self) -> bool {
        self.has_changes || !self.sweeper.is_done()
    }

    /// Saves used columns and misestimates, draws samples, and begins a sweep that is due. Returns whether there was any such work, or
    /// None if the database is not to be served.
    fn collect_news(&mut self) -> Option<bool> {
        let Self { database, ref mut assessor, ref mut sweeper, .. } = *self;
        let now = now();
        let (asked, sweep, resumed_at) = databases::update(database, |entry| {
            let (asked, sweep) = (*entry, if sweeper.is_done() { entry.due_sweep(now) } else { Sweep::None });
            (entry.has_changes, entry.has_usage, entry.has_misestimates) = (false, false, false);
            entry.wants_samples = false;
            let resumed_at = entry.unfinished_sweep.take_if(|_| sweep != Sweep::None).map(|(_, table)| table);
            if sweep != Sweep::None && resumed_at.is_none() {
                entry.sweep = if entry.sweep > sweep { entry.sweep } else { Sweep::None };
                entry.swept_at = now;
            }
            (asked, sweep, resumed_at)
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
            let mut gained = gained.into_iter().flatten();
            gained.by_ref().take(NEWLY_USED_AT_ONCE).for_each(|table| assessor.assess(table));
            gained.for_each(|table| assessor::assess_later(database, table, now));
        }
        if asked.has_misestimates {
            let tables = assessor.transaction("save misestimates", feedback::receive);
            tables.into_iter().flatten().for_each(|table| assessor.assess_for_repair(table));
        }
        if asked.wants_samples || asked.has_changes {
            super::samples::draw_wanted(assessor, asked.has_changes);
        }
        sweeper.begin(database, sweep, resumed_at, assessor);
        self.has_changes |= asked.has_changes;
        Some(asked.has_news() || sweep != Sweep::None)
    }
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
            samples::forget_database(database);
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
    workers::charge(Class::Housekeeping);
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
