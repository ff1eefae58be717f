//! The launcher: one process, connected to no database, that notices work and keeps the workers in line.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::dispatch::{self, Dispatcher};
use super::supervise;
use crate::pg::clock::now;
use crate::pg::{Oid, Timestamp, cluster, counters, process};
use crate::schedule::budget::Class;
use crate::schedule::databases::{self, Database, LIST_VERSION, Sweep};
use crate::schedule::workers::{self, WORKERS};
use crate::schedule::{elapsed, queue, watch};
use crate::store::cache;
use crate::{feedback, samples, settings, statements, usage};

/// How often running workers are checked on.
const TICK: f64 = 0.2;

crate::worker_entry!(statkeeper_launcher, |_| run());

pub fn register() {
    process::register(c"pg_statkeeper launcher", c"statkeeper_launcher");
}

fn run() {
    process::at_exit(|| WORKERS.write(|pool| pool.launcher = 0));
    process::connect(None);
    process::show_activity(None);
    WORKERS.write(|pool| pool.launcher = process::own_pid());
    let (mut listed, mut rules) = (None, settings::schedule_rules());
    let (mut polled_at, mut ticked_at) = (0.0, now());
    let (mut dispatcher, mut saver) = (Dispatcher::default(), statements::file::Saver::default());
    loop {
        if process::reload_if_asked() {
            // The server discards the signal for a worker that is still starting, which would keep the old settings.
            workers::snapshot().slots().for_each(|(at, slot)| dispatch::dismiss(at, &slot));
            if std::mem::replace(&mut rules, settings::schedule_rules()) != rules {
                databases::update_all(|database| database.sweep = Sweep::Deep);
            }
        }
        let version = LIST_VERSION.load(Relaxed);
        if listed != Some(version) && list_databases() {
            listed = Some(version);
        }
        let now = now();
        if elapsed(ticked_at, now).is_infinite() {
            forget_times(now);
        }
        ticked_at = now;
        if elapsed(polled_at, now) >= settings::naptime() {
            process::survive("poll the tables", || poll(now));
            saver.save_if_due(now);
            polled_at = now;
        }
        // Both try a lock, which fails while the server's lock table is full.
        process::survive("check on its workers", supervise::check_workers);
        let next_job = process::survive("start workers", || dispatcher.serve_databases(now)).unwrap_or(now);
        // Jobs that fall due close together share one waking.
        let next_job = next_job.max(now + TICK / 2.0);
        workers::charge(Class::Housekeeping);
        let next_check = if workers::snapshot().slots().next().is_some() { now + TICK } else { f64::INFINITY };
        let next = next_job.min(next_check).min(polled_at + settings::naptime());
        process::rest(Duration::from_secs_f64((next - now).max(0.001)));
    }
}

fn list_databases() -> bool {
    let listed = process::transaction(cluster::databases).inspect_err(|error| error.report("list the databases"));
    let Ok(list) = listed else { return false };
    let gone = databases::all().into_iter().map(|(oid, _)| oid).filter(|oid| !list.contains(oid));
    for database in gone {
        usage::forget_database(database);
        feedback::forget_database(database);
        samples::forget_database(database);
        cache::forget_database(database);
        statements::store::forget_database(database);
    }
    databases::set_list(&list);
    queue::clear(|database| !list.contains(&database));
    watch::clear(|database| !list.contains(&database));
    WORKERS.write(|pool| {
        pool.orphans.iter_mut().for_each(|orphan| _ = orphan.take_if(|orphan| !list.contains(&orphan.database)));
    });
    true
}

fn poll(now: f64) {
    let utc_offset = cluster::utc_offset();
    WORKERS.write(|pool| pool.utc_offset = utc_offset);
    // At each poll, since a job that was running may leave its result after the switch.
    if settings::OBSERVE_ONLY.get() {
        cache::forget_refreshes();
    }
    let flag = |pending: Vec<Oid>, set: fn(&mut Database)| {
        for oid in pending {
            databases::update(oid, set);
        }
    };
    // No commit announces a reset, and the changes that it wiped out would never add up to an assessment.
    for (oid, database) in databases::all().into_iter().filter(|(_, database)| database.is_installed()) {
        let reset_at = counters::reset_at(oid);
        if reset_at != database.reset_at {
            databases::update(oid, |database| database.reset_at = reset_at);
            databases::ask(oid, Sweep::Light);
        }
    }
    flag(watch::poll(now), |database| database.has_changes = true);
    flag(usage::pending_databases(), |database| database.has_usage = database.is_installed());
    flag(feedback::pending_databases(), |database| database.has_misestimates = database.is_installed());
    flag(samples::wanted::pending_databases(), |database| database.wants_samples = database.is_installed());
}

/// After the clock has stepped back, every time in shared memory lies too far ahead. Sweeps work them out again.
fn forget_times(now: f64) {
    queue::clear(|_| true);
    watch::clear(|_| true);
    databases::update_all(|database| {
        let Database { anchor, unknown_version, .. } = *database;
        *database = Database { anchor, unknown_version, sweep: Sweep::Deep, ..Default::default() };
    });
    WORKERS.write(|pool| {
        pool.budget.advance(settings::BUDGET.get(), now);
        for slot in pool.slots.iter_mut().flatten() {
            slot.since = now;
            slot.stop = slot.stop.map(|(stop, _)| (stop, now));
            slot.housekeeping.iter_mut().for_each(|housekeeping| housekeeping.started = now);
            slot.job.iter_mut().for_each(|job| job.started = Timestamp::from_seconds(now));
        }
    });
}
