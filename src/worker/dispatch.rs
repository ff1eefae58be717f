//! Giving each database that has work a worker, the most urgent first.

use std::cell::Cell;
use std::collections::HashMap;

use super::{database, supervise};
use crate::pg::{Code, Error, Oid, process, waiters};
use crate::schedule::entry::{LONG, State};
use crate::schedule::workers::{self, Slot, SlotHandle, Stop, WORKERS, Workers};
use crate::schedule::{databases, elapsed, queue};
use crate::settings;

/// A worker that has been at one job for longer gets a second beside it.
const PATIENCE: f64 = 0.5;
/// The same for housekeeping, which is slow only if a table's code hangs.
const PATIENCE_WITH_HOUSEKEEPING: f64 = 5.0;
/// How long a worker may keep its slot while other databases wait.
const TURN: f64 = 1.0;
const COMPLAIN_EVERY: f64 = 3600.0;

/// Returns when the next job that is held back falls due.
pub fn serve_databases(now: f64) -> f64 {
    let gate = workers::gate(now);
    let (mut scores, mut next_job) = (HashMap::<u32, f64>::new(), f64::INFINITY);
    for (key, entry) in queue::entries(None) {
        next_job = next_job.min(entry.not_before(&gate).unwrap_or(f64::INFINITY));
        if entry.state(&gate) == State::Ready {
            let best = scores.entry(key[0]).or_default();
            *best = best.max(entry.score(now));
        }
    }
    let mut waiting: Vec<(Oid, f64)> = databases::all()
        .into_iter()
        .filter(|(_, database)| now >= database.no_worker_before)
        .filter_map(|(oid, database)| {
            // Housekeeping is short, and may turn up the most urgent job of all.
            let housekeeping = database.needs_housekeeping(now).then_some(1.0);
            let score = scores.get(&oid.to_u32()).copied().into_iter().chain(housekeeping).reduce(f64::max)?;
            Some((oid, (1.0 + score) * (1.0 + elapsed(database.served_at, now).min(1e6))))
        })
        .collect();
    waiting.sort_by(|a, b| b.1.total_cmp(&a.1));
    let mut unserved = 0;
    for (database, _) in waiting {
        if !has_attention(database, now) && !start_worker(database, now) {
            unserved += 1;
        }
    }
    let surplus = workers::snapshot().slots().count().saturating_sub(settings::MAX_WORKERS.get() as usize);
    make_room(unserved + surplus, now);
    next_job
}

/// Whether a worker in the database will get to the work soon.
fn has_attention(database: Oid, now: f64) -> bool {
    let available = |slot: &Slot| {
        let is_stuck = slot.housekeeping_beyond(PATIENCE_WITH_HOUSEKEEPING, now).is_some();
        !slot.dismissed && !is_stuck && slot.job.is_none_or(|job| job.age(now) < PATIENCE)
    };
    let worker =
        workers::snapshot().slots().map(|(_, slot)| slot).find(|slot| slot.database == database && available(slot));
    worker
        .inspect(|slot| {
            if slot.idle {
                process::wake(slot.pid)
            }
        })
        .is_some()
}

/// False if there is no room for it.
fn start_worker(database: Oid, now: f64) -> bool {
    if workers::snapshot().slots().count() >= settings::MAX_WORKERS.get() as usize {
        return false;
    }
    if waiters::database_is_wanted(database) {
        return true;
    }
    let Some(handle) = WORKERS.write(|pool| {
        let at = pool.slots.iter().position(Option::is_none)?;
        pool.tickets = pool.tickets.wrapping_add(1);
        pool.slots[at] = Some(Slot { database, ticket: pool.tickets, since: now, ..Default::default() });
        Some(SlotHandle::new(at, pool.tickets))
    }) else {
        return false;
    };
    let started = database::start(handle);
    if started {
        databases::update(database, |database| database.served_at = now);
    } else {
        handle.vacate();
        complain(now);
    }
    started
}

fn complain(now: f64) {
    thread_local!(static COMPLAINED_AT: Cell<f64> = const { Cell::new(0.0) });
    // A worker that has just left may still hold its place.
    let others_work = workers::snapshot().slots().next().is_some();
    if !others_work && elapsed(COMPLAINED_AT.get(), now) >= COMPLAIN_EVERY {
        COMPLAINED_AT.set(now);
        Error::new(
            Code::ERRCODE_CONFIGURATION_LIMIT_EXCEEDED,
            "pg_statkeeper could not start a worker, and keeps trying",
        )
        .hint("You might need to increase max_worker_processes.")
        .log();
    }
}

/// Sends workers away for the databases that found no slot: idle ones, then those that have had their turn.
fn make_room(unserved: usize, now: f64) {
    if unserved == 0 {
        return;
    }
    let pool = workers::snapshot();
    let in_long_job = |slot: &Slot| slot.job.is_some_and(|job| job.age(now) > LONG);
    let mut workers: Vec<(usize, Slot)> = pool.slots().filter(|(_, slot)| !in_long_job(slot)).collect();
    if workers.is_empty() {
        return preempt(&pool, now);
    }
    workers.retain(|(_, slot)| slot.idle || slot.dismissed || now - slot.since > TURN);
    workers.sort_by_key(|(_, slot)| (!slot.idle, !slot.dismissed));
    workers.iter().take(unserved).for_each(|(at, slot)| dismiss(*at, slot));
}

/// Has a worker leave once it has finished what it is doing.
pub fn dismiss(at: usize, slot: &Slot) {
    SlotHandle::new(at, slot.ticket).update(|slot| slot.dismissed = true);
    process::wake(slot.pid);
}

/// Jobs that were taken for short ones hold every worker. The youngest gives way, and is known to be long from now on.
fn preempt(pool: &Workers, now: f64) {
    let jobs: Vec<_> = pool.slots().filter_map(|(at, slot)| Some((slot.job?.started, at, slot))).collect();
    if jobs.len() > 1 && jobs.iter().all(|(.., slot)| slot.stop.is_none()) {
        jobs.iter()
            .max_by_key(|job| job.0)
            .into_iter()
            .for_each(|(_, at, slot)| supervise::stop(*at, slot, Stop::Crowded, now));
    }
}
