//! Assessing one table: bringing its queue entries and what is remembered of it up to date.

use crate::assess::{self, Assessment};
use crate::pg::clock::now;
use crate::pg::extension;
use crate::pg::{Caught, Lock, Oid, Relation, Unavailable, catalog, clock, locks, process};
use crate::schedule::databases::{self, Sweep};
use crate::schedule::entry::Task;
use crate::schedule::workers::{Housekeeping, SlotHandle, Stop};
use crate::schedule::{queue, watch};
use crate::store::cache;
use crate::{refresh, settings};

const RETRY_AFTER: f64 = 1.0;
const RETRY_AFTER_ERROR: f64 = 60.0;
/// A parent rests this many times as long as summing up its children took.
const PARENT_REST: f64 = 100.0;

pub struct Assessor {
    handle: SlotHandle,
    database: Oid,
}

impl Assessor {
    pub fn new(handle: SlotHandle, database: Oid) -> Self {
        Self { handle, database }
    }

    /// Runs `work` in a transaction of its own. None if it failed, or if the extension is gone.
    pub fn transaction<T>(&mut self, what: &str, work: impl FnOnce() -> T) -> Option<T> {
        self.try_transaction(None, what, work).ok().flatten()
    }

    /// The same for work that runs a table's code. It is skipped for a while after that code has hung.
    pub fn transaction_on<T>(&mut self, table: Oid, what: &str, work: impl FnOnce() -> T) -> Option<T> {
        let is_spared = watch::spared_until(self.database, table, now()).is_some();
        if is_spared { None } else { self.try_transaction(Some(table), what, work).ok().flatten() }
    }

    fn try_transaction<T>(
        &mut self,
        table: Option<Oid>,
        what: &str,
        work: impl FnOnce() -> T,
    ) -> Result<Option<T>, Caught> {
        self.handle.update(|slot| slot.housekeeping = Some(Housekeeping { table, started: now() }));
        let result = process::transaction(|| extension::present().then(work));
        let timed_out = self.handle.update(|slot| {
            slot.housekeeping = None;
            slot.stop.take_if(|(stop, _)| *stop == Stop::Timeout).is_some()
        });
        if timed_out == Some(true) {
            // The launcher repeats its signal, which must not reach the next transaction.
            process::rest(std::time::Duration::ZERO);
        }
        match &result {
            Ok(None) => databases::ask(self.database, Sweep::Light),
            Err(error) if !error.gave_way() && is_installed() => error.report(what),
            _ => {}
        }
        result
    }

    pub fn assess(&mut self, table: Oid) {
        self.examine(table, false, false);
    }

    /// For a table that changed, which changes its parents too.
    pub fn assess_with_parents(&mut self, table: Oid) {
        self.examine(table, true, false);
    }

    pub fn assess_for_repair(&mut self, table: Oid) {
        self.examine(table, false, true);
    }

    fn examine(&mut self, table: Oid, parents: bool, misestimated: bool) {
        let database = self.database;
        let what = format!("assess the table with OID {}", table.to_u32());
        match self.try_transaction(Some(table), &what, || examine(database, table, parents, misestimated)) {
            Ok(_) => {}
            Err(error) if error.gave_way() => assess_later(database, table, now() + RETRY_AFTER),
            Err(_) => {
                watch::assessed(database, table, 0, i64::MAX, now() + RETRY_AFTER_ERROR);
                queue::replace(database, table, &[], now());
            }
        }
    }
}

/// False while the extension is being dropped, which explains any error.
pub fn is_installed() -> bool {
    process::transaction(extension::present).unwrap_or(true)
}

/// Follows someone else's analysis, unless the table's code has hung lately. Its next job then reports the fault.
pub fn catch_up(state: &mut Assessment) {
    if watch::spared_until(catalog::database(), state.table.oid(), now()).is_none() {
        refresh::catch_up(state);
    }
}

pub fn assess_later(database: Oid, table: Oid, time: f64) {
    if !watch::assess_at(database, table, time) {
        databases::ask(database, Sweep::Deep);
    }
}

fn examine(database: Oid, oid: Oid, parents: bool, misestimated: bool) {
    let (now, cpu) = (now(), clock::cpu_seconds());
    let opened = match catalog::entry(oid) {
        Some(entry) if assess::looks_after(&entry) => Relation::try_open(oid, Lock::Read),
        _ => Err(Unavailable::Gone),
    };
    let table = match opened {
        Ok(table) => table,
        Err(Unavailable::Locked) => return assess_later(database, oid, now + RETRY_AFTER),
        Err(Unavailable::Gone) => return queue::replace(database, oid, &[], now),
    };
    let mut state = Assessment::of(&table);
    let write_at = cache::unwritten_since(oid).filter(|_| settings::runs_jobs());
    let write_at = write_at.map(|since| since.seconds().min(now) + settings::WRITE_INTERVAL.get());
    let spared_until = watch::spared_until(database, oid, now);
    let write_at = write_at.map(|time| time.max(spared_until.unwrap_or(time)));
    let writes_back = write_at.is_some_and(|time| time <= now);
    if let Some(time) = write_at.filter(|time| (now..databases::next_sweep_by(now)).contains(time)) {
        watch::assess_at(database, oid, time);
    }
    if state.has_news() || writes_back {
        if Relation::try_open(oid, Lock::Statistics).is_ok() && (!writes_back || locks::try_cache_turn(oid)) {
            // Whoever held the lock until now may have written what is remembered.
            state = Assessment::of(&table);
            catch_up(&mut state);
            if writes_back { refresh::write_back(&mut state) } else { state.save() }
        } else {
            assess_later(database, oid, now + RETRY_AFTER);
        }
    }
    let (facts, rules) = (state.facts(), state.rules());
    let misestimated = misestimated || queue::awaits(&queue::key(database, oid, Task::Repair));
    queue::replace(database, oid, &state.needs(&facts, misestimated, now), now);

    let next_sweep = databases::next_sweep_by(now);
    if let Some(time) = facts.ages_at(&rules).filter(|time| (now..next_sweep).contains(time)) {
        watch::assess_at(database, oid, time);
    }
    let rest = if state.family.children > 0 {
        (PARENT_REST * (clock::cpu_seconds() - cpu)).min(RETRY_AFTER_ERROR)
    } else {
        0.0
    };
    watch::assessed(
        database,
        oid,
        state.counters.modified,
        facts.quiet_changes(&rules, now, next_sweep) as i64,
        now + rest,
    );
    if parents {
        table.ancestors().into_iter().for_each(|parent| assess_later(database, parent, now));
    }
}
