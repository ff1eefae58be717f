//! Stopping workers that are in someone's way, or past a limit.

use crate::pg::process::{self, Signal};
use crate::pg::{Code, Error, Oid, clock, waiters};
use crate::schedule::entry::heeds_window;
use crate::schedule::watch;
use crate::schedule::workers::{self, Housekeeping, Slot, SlotHandle, Stop};
use crate::settings;

/// A cancellation can be caught by a table owner's function. After this many seconds the worker is terminated.
const GRACE: f64 = 0.5;
/// The same when nobody waits.
const LONG_GRACE: f64 = 5.0;
/// The postmaster says nothing if it cannot fork.
const START_WITHIN: f64 = 10.0;
/// A table whose code hung in housekeeping is spared for this many times `job_timeout`.
const SPARED_FOR: f64 = 4.0;

pub fn check_workers() {
    // The clock comes second, or a job that starts just after it was set back would seem to be old.
    let (pool, now) = (workers::snapshot(), clock::now());
    for (at, slot) in pool.slots() {
        let handle = SlotHandle::new(at, slot.ticket);
        if slot.pid == 0 {
            if now - slot.since > START_WITHIN {
                workers::WORKERS.write(|pool| pool.slots[at].take_if(|slot| slot.pid == 0));
            }
            continue;
        }
        match (reason_to_stop(&slot, now), slot.stop) {
            (Some(reason), Some((_, since))) => {
                let grace = if matches!(reason, Stop::Waiter | Stop::Database) { GRACE } else { LONG_GRACE };
                let signal = if now - since > grace { Signal::Terminate } else { Signal::Cancel };
                // Under the lock, the worker cannot have moved on or left.
                handle.update(|slot| slot.stop.inspect(|_| process::signal(slot.pid, signal)));
            }
            (Some(reason), None) => {
                // First, so that the worker cannot begin the same housekeeping again.
                if let Some(housekeeping) = overdue_housekeeping(&slot, now).filter(|_| reason == Stop::Timeout) {
                    give_up(slot.database, housekeeping, now);
                }
                stop(at, &slot, reason, now)
            }
            (None, _) => {}
        }
    }
}

fn reason_to_stop(slot: &Slot, now: f64) -> Option<Stop> {
    if waiters::database_is_wanted(slot.database) {
        return Some(Stop::Database);
    }
    let suspects = if slot.idle { Vec::new() } else { waiters::suspects(slot.pid) };
    let blocks = || suspects.iter().any(|&waiter| waiters::blocks(slot.pid, waiter));
    // In doubt, the worker gives way.
    let in_doubt = |error: crate::pg::Caught| {
        error.report("find out who waits for a worker");
        true
    };
    if !suspects.is_empty() && process::transaction(blocks).unwrap_or_else(in_doubt) {
        return Some(Stop::Waiter);
    }
    if overdue_housekeeping(slot, now).is_some() {
        return Some(Stop::Timeout);
    }
    let (job, timeout) = (slot.job?, settings::JOB_TIMEOUT.get());
    // A worker may hear of a reload before the launcher does, and start a job that the old settings forbid.
    let settled = job.age(now) > GRACE;
    let reasons = [
        (timeout > 0.0 && job.age(now) > timeout, Stop::Timeout),
        (settled && !settings::runs_jobs(), Stop::Disabled),
        (
            settled
                && heeds_window(job.task, job.reason, job.cost.max(job.age(now)))
                && workers::window_opens_in(now) > 0.0,
            Stop::Window,
        ),
    ];
    reasons.into_iter().find_map(|(holds, stop)| holds.then_some(stop)).or(slot.stop.map(|(stop, _)| stop))
}

fn overdue_housekeeping(slot: &Slot, now: f64) -> Option<Housekeeping> {
    slot.housekeeping_beyond(Some(settings::JOB_TIMEOUT.get()).filter(|timeout| *timeout > 0.0)?, now)
}

/// Housekeeping has no row of `jobs` and no back-off, so the launcher sees to both. It cannot look names up.
fn give_up(database: Oid, housekeeping: Housekeeping, now: f64) {
    let until = now + (SPARED_FOR * settings::JOB_TIMEOUT.get()).max(settings::COOLDOWN_MIN.get());
    housekeeping.table.inspect(|table| watch::spare(database, *table, until));
    let table =
        housekeeping.table.map(|table| format!(" on the table with OID {}", table.to_u32())).unwrap_or_default();
    let (database, problem) = (database.to_u32(), Stop::Timeout.text());
    Error::new(
        Code::ERRCODE_WARNING,
        format!("pg_statkeeper: work{table} in the database with OID {database} {problem}"),
    )
    .hint("A function of an index, an operator class or a domain may hang.")
    .log();
}

/// Cancels what the worker was seen doing, unless it has moved on.
pub fn stop(at: usize, seen: &Slot, reason: Stop, now: f64) {
    SlotHandle::new(at, seen.ticket).update(|slot| {
        let same_job = slot.job.map(|job| job.id) == seen.job.map(|job| job.id);
        if reason == Stop::Database || same_job && (reason != Stop::Timeout || slot.housekeeping == seen.housekeeping) {
            slot.stop = Some((reason, now));
            process::signal(slot.pid, Signal::Cancel);
        }
    });
}
