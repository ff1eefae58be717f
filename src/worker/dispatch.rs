//! Giving each database that has work a worker, the most urgent first.

use std::cell::Cell;

use super::{database, supervise};
use crate::pg::{Code, Error, Oid, process, waiters};
use crate::schedule::budget::Class;
use crate::schedule::databases::{self, Sweep};
use crate::schedule::elapsed;
use crate::schedule::entry::{Gate, LONG};
use crate::schedule::queue::{self, Survey};
use crate::schedule::turnover::Turnover;
use crate::schedule::workers::{self, Slot, SlotHandle, Stop, WORKERS, Workers};
use crate::settings;

/// A worker that has been at one job for longer gets a second beside it.
const PATIENCE: f64 = 0.5;
/// The same for housekeeping, which is slow only if a table's code hangs.
const PATIENCE_WITH_HOUSEKEEPING: f64 = 5.0;
/// How long a worker may keep its slot while other databases wait.
const TURN: f64 = 1.0;
/// Workers are sent away for other databases once in this many naptimes, in the long run.
const TURNOVER: f64 = 1.5;
/// A database that has had no worker for this many seconds need not keep to that pace, if the budget allows.
const LONG_UNSERVED: f64 = 60.0;
/// A sweep or a crowd of jobs waits this many seconds before it takes another database's worker away.
const BULK_WAITS: f64 = 10.0;
const COMPLAIN_EVERY: f64 = 3600.0;

#[derive(Default)]
pub struct Dispatcher {
    survey: Survey,
    turnover: Turnover,
}

/// A database with work for a worker.
struct Request {
    database: Oid,
    urgency: f64,
    unserved_for: f64,
    /// All of the work is a sweep or a crowd of jobs.
    is_bulk: bool,
}

impl Dispatcher {
    /// Returns when the next job that is held back falls due.
    pub fn serve_databases(&mut self, now: f64) -> f64 {
        let gate = workers::gate(now);
        if !self.survey.serves.contains(&now) {
            self.survey = queue::survey(&gate);
            WORKERS.write(|pool| pool.crowds = self.survey.crowds);
        }
        let mut requests = self.requests(now);
        requests.retain(|it| !has_attention(it.database, now) && !start_worker(it.database, now));
        WORKERS.write(|pool| {
            let is_stalled = !requests.is_empty() && pool.slots().next().is_none();
            pool.no_worker_since = is_stalled.then(|| pool.no_worker_since.unwrap_or(now).min(now));
        });
        self.make_room(&requests, &gate);
        self.survey.next_due.max(self.survey.serves.end)
    }

    /// The most urgent first.
    fn requests(&self, now: f64) -> Vec<Request> {
        let databases = databases::all().into_iter().filter(|(_, database)| now >= database.no_worker_before);
        let mut requests: Vec<Request> = databases
            .filter_map(|(oid, database)| {
                // News is soon dealt with, and may turn up the most urgent job of all.
                let news = database.has_news().then_some((1.0, false));
                let sweep = (database.due_sweep(now) != Sweep::None).then_some((0.0, true));
                let work = [self.survey.ready.get(&oid.to_u32()).copied(), news, sweep].into_iter().flatten();
                let (rank, is_bulk) = work.reduce(|a, b| (a.0.max(b.0), a.1 && b.1))?;
                let unserved_for = elapsed(database.served_at, now).min(1e6);
                Some(Request { database: oid, urgency: (1.0 + rank) * (1.0 + unserved_for), unserved_for, is_bulk })
            })
            .collect();
        requests.sort_by(|a, b| b.urgency.total_cmp(&a.urgency));
        requests
    }

    /// Sends workers away for the databases that found no slot: idle ones, then those that have had their turn.
    fn make_room(&mut self, unserved: &[Request], gate: &Gate) {
        let (pool, now) = (workers::snapshot(), gate.now);
        let surplus = pool.slots().count().saturating_sub(settings::MAX_WORKERS.get() as usize);
        let unserved: Vec<_> = unserved.iter().filter(|it| !it.is_bulk || it.unserved_for > BULK_WAITS).collect();
        if unserved.is_empty() && surplus == 0 {
            return;
        }
        let in_long_job = |slot: &Slot| slot.job.is_some_and(|job| job.age(now) > LONG);
        let mut workers: Vec<(usize, Slot)> = pool.slots().filter(|(_, slot)| !in_long_job(slot)).collect();
        if workers.is_empty() {
            return preempt(&pool, now);
        }
        workers.retain(|(_, slot)| slot.idle || slot.dismissed || now - slot.since > TURN);
        workers.sort_by_key(|(_, slot)| (!slot.dismissed, !slot.idle));
        let successors = std::iter::repeat_n(None, surplus).chain(unserved.into_iter().map(Some));
        for ((at, slot), successor) in workers.iter().zip(successors).filter(|((_, slot), _)| !slot.dismissed) {
            let is_overdue = |it: &Request| it.unserved_for > LONG_UNSERVED && gate.allows(Class::Housekeeping);
            if successor.is_none_or(is_overdue) || self.turnover.admit(TURNOVER * settings::naptime().min(1.0), now) {
                dismiss(*at, slot);
            }
        }
    }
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
