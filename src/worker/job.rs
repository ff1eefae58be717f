//! One automatic job's life: claimed, run, recorded, and paid for.

use std::cell::Cell;
use std::time::Duration;

use super::assessor::Assessor;
use crate::assess::Assessment;
use crate::collect::reader::Destination;
use crate::pg::clock::now;
use crate::pg::counters::{self, Counters};
use crate::pg::extension;
use crate::pg::{Caught, Code, Error, Lock, Oid, Relation, Unavailable, catalog, clock, locks, process};
use crate::refresh::partial::Refusal;
use crate::schedule::entry::{Entry, Need, State, Task};
use crate::schedule::queue::{self, Key};
use crate::schedule::score::Failures;
use crate::schedule::workers::{self, Housekeeping, Orphan, Running, SlotHandle, Stop, WORKERS};
use crate::store::benefits;
use crate::store::jobs::{self, Ending, Job, Kind};
use crate::store::tables;
use crate::{refresh, settings};

const RETRY_AFTER: f64 = 1.0;

thread_local!(static CLAIMED: Cell<Option<Key>> = const { Cell::new(None) });

/// Gives back the entry that this worker has claimed, if any.
pub fn release_claim(obstacle: State, retry_at: f64) {
    CLAIMED.take().inspect(|key| queue::put_off(key, obstacle, retry_at, 0.0));
}

/// Runs the next job of the database. False if none was ready.
pub fn run_next(handle: SlotHandle, database: Oid, assessor: &mut Assessor) -> bool {
    // The housekeeping before it may have taken long.
    process::reload_if_asked();
    let cpu = clock::cpu_seconds();
    let gate = workers::gate(now());
    let Some((key, entry)) = queue::claim(database, &gate) else { return false };
    CLAIMED.set(Some(key));
    let table = Oid::from(key[1]);
    let mut before = Counters::default();
    handle.update(|slot| slot.housekeeping = Some(Housekeeping { table: Some(table), started: now() }));
    let result = process::transaction(|| {
        before = counters::reported(table);
        attempt(handle, table, entry)
    });
    let (running, stop) = handle
        .update(|slot| {
            slot.housekeeping = None;
            (slot.job.take(), slot.stop.map(|(stop, _)| stop))
        })
        .unwrap_or_default();
    if stop != Some(Stop::Database) {
        handle.update(|slot| slot.stop = None);
    }
    // The launcher repeats its signal, and one that came too late for the job would cancel its record.
    process::rest(Duration::ZERO);
    process::show_activity(None);
    let (now, spent) = (now(), clock::cpu_seconds() - cpu);
    let class = entry.class_at(spent, &gate);
    workers::charge(class);
    WORKERS.write(|pool| pool.last_family = entry.need.family);
    if running.is_some() {
        benefits::add(table, &benefits::Counts { upkeep_seconds: spent, ..Default::default() });
    }

    let ran_for = running.map_or(0.0, |job| job.age(now));
    let retry = match (result, running) {
        (Ok(Ok(rows)), _) => {
            WORKERS.write(|pool| pool.done += rows as i64);
            running.inspect(|job| log_if_slow(job, ran_for, assessor));
            None
        }
        (Ok(Err(obstacle)), _) => Some((obstacle, RETRY_AFTER)),
        (Err(error), None) if error.gave_way() => Some((State::Locked, RETRY_AFTER)),
        (Err(error), None) => fail_early(table, &entry, cpu, &error, assessor),
        (Err(error), Some(job)) => {
            undo_counters(&job, &before, assessor);
            conclude(&job, Some(cpu), Some(&error), stop, assessor)
        }
    };
    CLAIMED.set(None);
    match retry {
        Some((obstacle, after)) => queue::put_off(&key, obstacle, now + after, ran_for),
        None => queue::remove(&key),
    }
    match running {
        Some(job) if job.task == Task::Full => assessor.assess_with_parents(table),
        // A refresh may stand in for an analysis that has met a new obstacle.
        None if retry.is_some_and(|(obstacle, _)| obstacle == entry.obstacle) => {}
        _ => assessor.assess(table),
    }
    workers::charge(class);
    true
}

/// Runs the job if it is still due. Returns the number of rows added to `jobs`, or the obstacle that put it off.
fn attempt(handle: SlotHandle, oid: Oid, mut entry: Entry) -> Result<usize, State> {
    if !extension::present() {
        return Ok(0);
    }
    let (task, destination) = (entry.need.task, refresh::task::destination(entry.need.task));
    let writes = destination == Destination::Catalog;
    let table = match Relation::try_open(oid, if writes { Lock::Statistics } else { Lock::Read }) {
        Ok(table) => table,
        Err(Unavailable::Gone) => return Ok(0),
        Err(Unavailable::Locked) => {
            return Err(if locks::held_by_vacuum(oid) { State::Vacuum } else { State::Locked });
        }
    };
    if !locks::try_cache_turn(oid) {
        return Err(State::Locked);
    }
    let mut state = Assessment::of(&table);
    if writes {
        super::assessor::catch_up(&mut state);
        state.save();
    }
    let now = now();
    let need = state.needs(&state.facts(), task == Task::Repair, now).into_iter().find(|need| need.task == task);
    // A refresh has had its rest in the queue.
    let has_rested = |need: &Need| task == Task::Partial || need.cooldown_until <= now;
    let Some(need) = need.filter(|need| has_rested(need) && need.back_off.until(now).is_none()) else {
        return Ok(0);
    };
    entry.need = need;
    // ANALYZE would wait for a child, and each try would leave a cancelled job.
    let is_locked = |child| Relation::try_open(child, Lock::Read).map(Relation::release) == Err(Unavailable::Locked);
    if task == Task::Full && table.descendants().into_iter().any(is_locked) {
        return Err(State::Locked);
    }

    let job = Job::start(need.reason.text(), true);
    let cost = entry.cost();
    let running = Running { id: job.id, table: oid, task, reason: need.reason, started: job.started, cost };
    handle.update(|slot| slot.job = Some(running));
    process::show_activity(Some(&format!("pg_statkeeper: {} job on {}", task.name(), table.sql_name())));
    let had_failed = state.record.failures[task as usize].count > 0;
    let work = || refresh::task::run(&mut state, &entry, destination);
    let rows = crate::pg::autovacuum::paced(&table, || refresh::run(&table, &job, destination, work));
    // If the cache is full, only writing keeps the same refresh from being due again.
    if writes || !state.save_progress() {
        Relation::try_open(oid, Lock::Statistics).unwrap_or_else(|_| Refusal::InUse.raise(&table, None));
        refresh::write_back(&mut state);
    } else if had_failed {
        remember(oid, |record| record.failures[task as usize] = Failures::default());
    }
    Ok(rows)
}

/// ANALYZE reports to the counters before its transaction commits, and a rollback does not take that back.
fn undo_counters(job: &Running, before: &Counters, assessor: &mut Assessor) {
    let after = counters::reported(job.table);
    if job.task == Task::Full && after.last_analysis != before.last_analysis {
        counters::set_modified(job.table, before.modified + after.written() - before.written());
        assessor.transaction("note a rollback", || {
            remember(job.table, |record| record.seen_analysis = after.last_analysis)
        });
    }
}

/// Changes a table's record without taking the table's lock, which the job may have just given up for someone else.
fn remember(table: Oid, change: impl FnOnce(&mut tables::TableRecord)) {
    let mut record = tables::load(table).unwrap_or_default();
    change(&mut record);
    tables::save(table, &record);
}

/// Records a job that failed while it was getting ready.
fn fail_early(table: Oid, entry: &Entry, cpu: f64, error: &Caught, assessor: &mut Assessor) -> Option<(State, f64)> {
    let (task, reason, cost) = (entry.need.task, entry.need.reason, entry.cost());
    let id = assessor.transaction("number a job", || Job::start(reason.text(), true).id).unwrap_or_default();
    let job = Running { id, table, task, reason, started: crate::pg::Timestamp::now(), cost };
    conclude(&job, Some(cpu), Some(error), None, assessor)
}

/// Records a job that did not finish. Returns when to try again if it was cancelled; a failure has its back-off.
fn conclude(
    job: &Running,
    cpu_at_start: Option<f64>,
    error: Option<&Caught>,
    stop: Option<Stop>,
    assessor: &mut Assessor,
) -> Option<(State, f64)> {
    let ran_for = job.age(now());
    let (ending, retry) = match (stop.filter(|_| error.is_none_or(Caught::gave_way)), error) {
        (Some(Stop::Timeout), _) => (Ending::Failed(Stop::Timeout.text()), None),
        (Some(stop @ (Stop::Waiter | Stop::Database)), _) => (Ending::Cancelled(stop.text()), Some(State::Locked)),
        (Some(stop), _) => (Ending::Cancelled(stop.text()), Some(State::Workers)),
        (None, Some(error)) if error.gave_way() => (Ending::Cancelled(&error.message), Some(State::Locked)),
        (None, Some(error)) => (Ending::Failed(&error.message), None),
        (None, None) => (Ending::Failed("its worker was terminated"), None),
    };
    let recorded = assessor.transaction("record a job", || {
        let name = catalog::describe(job.table)?;
        let (reason, started) = (job.reason.text(), job.started);
        let ended = Job { id: job.id, reason, automatic: true, started, cpu_at_start };
        jobs::insert(job.table, &[ended.unfinished(Kind::of(job.task), ending, error)]);
        if let Ending::Failed(problem) = ending {
            remember(job.table, |record| {
                record.failures[job.task as usize].add(now());
                record.costs[job.task as usize] = ran_for;
            });
            let message =
                format!("pg_statkeeper: {} job on {name} failed: {problem}", job.task.name()).replace('\n', " ");
            error.map_or_else(|| Error::new(Code::ERRCODE_WARNING, &message).log(), |error| error.log_as(&message));
        }
        Some(())
    });
    WORKERS.write(|pool| if retry.is_some() { pool.cancelled += 1 } else { pool.failed += 1 });
    if let Some(error) = error.filter(|_| recorded.is_none() && super::assessor::is_installed()) {
        error.report(&format!("run a {} job on the table with OID {}", job.task.name(), job.table.to_u32()));
    }
    // A failure that could not be written down must still not be retried at once.
    let unrecorded = recorded.is_none().then_some((State::BackOff, settings::COOLDOWN_MIN.get().max(RETRY_AFTER)));
    retry.map(|obstacle| (obstacle, RETRY_AFTER + ran_for.min(60.0))).or(unrecorded)
}

pub fn record_orphan(orphan: Orphan, assessor: &mut Assessor) {
    let Orphan { database, job, stop } = orphan;
    if let Some((obstacle, after)) = conclude(&job, None, None, stop, assessor) {
        queue::put_off(&queue::key(database, job.table, job.task), obstacle, now() + after, job.age(now()));
    }
    assessor.assess(job.table);
}

fn log_if_slow(job: &Running, seconds: f64, assessor: &mut Assessor) {
    if (0.0..=seconds).contains(&settings::LOG_MIN_DURATION.get()) {
        let name = assessor.transaction("name a table", || catalog::describe(job.table)).flatten();
        let message =
            format!("pg_statkeeper: {} job on {} took {seconds:.1} s", job.task.name(), name.unwrap_or_default());
        Error::new(Code::ERRCODE_SUCCESSFUL_COMPLETION, message).log();
    }
}
