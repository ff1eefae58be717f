//! The tables that were written to lately, in shared memory. Only these are polled, so idle ones cost nothing.
//!
//! A commit marks its tables. The launcher compares their counters with what the last assessment allowed, and so starts a
//! worker only where a decision could change.

use std::sync::atomic::Ordering::Relaxed;

use super::refill::{self, Cycle, Observation};
use crate::pg::shared::Entries;
use crate::pg::{Oid, SharedCounter, SharedCounters, SharedMap, counters};
use crate::settings;

/// A backend reports its counters up to ten seconds after its commit.
const REPORTED_WITHIN: f64 = 15.0;
/// A quiet table keeps its entry this long, and a prepared transaction's tables are polled this long.
const KEPT_FOR: f64 = 600.0;
/// One entry in this many is kept for tables that are written to, so that a migration cannot hide their changes.
const KEPT_FOR_WRITES: usize = 4;

#[derive(Clone, Copy, Default)]
pub struct Watch {
    /// The strongest mark since the last poll, and at the last poll that found one.
    mark: Mark,
    last_mark: Mark,
    polled_until: f64,
    /// The change counter at the last assessment, and how far it may move before the next.
    seen: i64,
    quiet_changes: i64,
    /// How far the counter had moved from `seen` at the last poll.
    unseen: i64,
    /// Whether the table has been assessed since it got this entry, or needs to be whatever its counters say.
    is_known: bool,
    /// The number of coming polls at which the table is assessed, whatever its counter says.
    assessments_owed: u8,
    assess_at: Option<f64>,
    not_before: f64,
    is_due: bool,
    spared_until: f64,
    cycle: Cycle,
}

#[derive(Clone, Copy, Default, PartialEq, PartialOrd, Eq, Ord)]
pub enum Mark {
    #[default]
    None,
    Written,
    /// The table's definition changed.
    Altered,
    /// Written or altered by a transaction that will commit without telling us.
    Prepared,
}

pub static WATCHED: SharedMap<2, Watch> = SharedMap::new(c"statkeeper_watch", || settings::MAX_TABLES.get() as usize);
crate::pg::hot! {
    /// Counts polls. A backend need not mark a table twice between two of them.
    pub static POLLS: SharedCounter = SharedCounter::new(c"statkeeper_polls");
    /// Counts the commits that changed many rows, by table. It tells planners to read the table's counters again.
    pub static BULK_COMMITS: SharedCounters<4096> = SharedCounters::new(c"statkeeper_bulk_commits");
}

fn key(database: Oid, table: Oid) -> [u32; 2] {
    [database.to_u32(), table.to_u32()]
}

/// The table's entry, for anything but a write.
fn entry_if_room<'a>(watched: &'a mut Entries<2, Watch>, key: &[u32; 2]) -> Option<&'a mut Watch> {
    let capacity = settings::MAX_TABLES.get() as usize;
    if watched.len() >= capacity - capacity / KEPT_FOR_WRITES && watched.get(key).is_none() {
        watched.count_dropped();
        return None;
    }
    let watch = watched.entry(key, Watch::default())?;
    watch.is_known = true;
    Some(watch)
}

/// False if there was no room for some of them.
pub fn mark(database: Oid, tables: &[(Oid, Mark)]) -> bool {
    WATCHED.write(|watched| {
        let mut marked = 0;
        for &(table, mark) in tables {
            let key = key(database, table);
            let watch = if mark == Mark::Written {
                watched.entry(&key, Watch::default())
            } else {
                entry_if_room(watched, &key)
            };
            if let Some(watch) = watch {
                watch.mark = watch.mark.max(mark);
                marked += 1;
            }
        }
        marked == tables.len()
    })
}

/// Asks for an assessment of a table, at `time` or as soon after as its pace allows. False if there was no room.
pub fn assess_at(database: Oid, table: Oid, time: f64) -> bool {
    WATCHED.write(|watched| {
        let watch = entry_if_room(watched, &key(database, table));
        watch.map(|watch| watch.assess_at = Some(watch.assess_at.map_or(time, |asked| asked.min(time)))).is_some()
    })
}

/// Keeps housekeeping from running a table's code for a while, after it has outlasted `job_timeout` there.
pub fn spare(database: Oid, table: Oid, until: f64) {
    WATCHED.write(|watched| watched.entry(&key(database, table), Watch::default()).map(|it| it.spared_until = until));
}

pub fn spared_until(database: Oid, table: Oid, now: f64) -> Option<f64> {
    WATCHED.read(|watched| watched.get(&key(database, table)).map(|it| it.spared_until)).filter(|until| now < *until)
}

/// Notes the result of an assessment, if the table is watched.
pub fn assessed(database: Oid, table: Oid, seen: i64, quiet_changes: i64, not_before: f64) {
    WATCHED.write(|watched| {
        if let Some(watch) = watched.get_mut(&key(database, table)) {
            let quiet_changes = quiet_changes.min(watch.cycle.quiet_changes());
            *watch = Watch { seen, quiet_changes, not_before, unseen: 0, is_known: true, ..*watch };
        }
    });
}

/// Until when a table is left alone for having been drained, if it is. It is assessed then.
pub fn drained_until(database: Oid, table: Oid, seen: Observation, now: f64) -> Option<f64> {
    let (key, is_low, wait) = (key(database, table), refill::is_low(seen.rows, seen.peak), settings::REFILL_WAIT.get());
    WATCHED.write(|watched| {
        let watch = if is_low { watched.entry(&key, Watch::default()) } else { watched.get_mut(&key) };
        // With no room to remember it, the wait starts anew at each look.
        let Some(watch) = watch else { return Cycle::default().observe(seen, wait, now) };
        let until = watch.cycle.observe(seen, wait, now)?;
        watch.assess_at = Some(watch.assess_at.map_or(until, |asked| asked.min(until)));
        Some(until)
    })
}

/// Returns the databases with tables to assess.
pub fn poll(now: f64) -> Vec<Oid> {
    POLLS.fetch_add(1, Relaxed);
    let (mut polled, mut databases) = (Vec::new(), Vec::new());
    WATCHED.write(|watched| {
        let kept_for = if watched.len() * 2 > settings::MAX_TABLES.get() as usize { 0.0 } else { KEPT_FOR };
        watched.retain(|key, watch| {
            watch.advance(now);
            if watch.is_due {
                databases.push(key[0]);
            }
            if watch.polled_until > now {
                polled.push((*key, watch.seen, watch.quiet_changes, 0));
            }
            let is_drained = watch.cycle.until().is_some_and(|until| now < until + KEPT_FOR);
            let is_spared = now < watch.spared_until;
            watch.is_due || watch.assess_at.is_some() || is_drained || is_spared || now < watch.polled_until + kept_for
        });
    });
    // The counters have locks of their own.
    polled.retain_mut(|([database, table], seen, quiet_changes, unseen)| {
        let modified = counters::reported_in((*database).into(), (*table).into()).modified;
        *unseen = (modified - *seen).abs();
        modified < *seen || *unseen >= (*quiet_changes).max(1)
    });
    if !polled.is_empty() {
        WATCHED.write(|watched| {
            for &(key, .., unseen) in &polled {
                watched.get_mut(&key).into_iter().for_each(|watch| (watch.is_due, watch.unseen) = (true, unseen));
                databases.push(key[0]);
            }
        });
    }
    databases.sort_unstable();
    databases.dedup();
    databases.into_iter().map(Oid::from).collect()
}

impl Watch {
    fn advance(&mut self, now: f64) {
        let mark = std::mem::take(&mut self.mark);
        if mark != Mark::None {
            let lag = if mark == Mark::Prepared { KEPT_FOR } else { REPORTED_WITHIN };
            (self.polled_until, self.last_mark) = (self.polled_until.max(now + lag), mark);
        }
        if mark >= Mark::Altered {
            // The mark comes a moment before other backends learn of the change, so one assessment could be too early.
            self.assessments_owed = 2;
        }
        if now < self.not_before {
            self.polled_until = self.polled_until.max(self.not_before);
        } else if self.assessments_owed > 0 || self.assess_at.is_some_and(|time| time <= now) {
            self.assessments_owed = self.assessments_owed.saturating_sub(1);
            self.assess_at = self.assess_at.filter(|time| *time > now);
            self.is_due = true;
        }
    }
}

/// A table that wants an assessment.
#[derive(Clone, Copy)]
pub struct Wanted {
    pub table: Oid,
    /// Nothing but a write has brought it up, and nobody has worked out yet how many changes would matter.
    pub is_first_write: bool,
}

/// The first `most` of a database's tables that want an assessment. Those that were written to come before those that
/// were altered, and many changes before few.
pub fn wanted(database: Oid, most: usize) -> Vec<Wanted> {
    let mut tables = Vec::new();
    WATCHED.read(|watched| {
        watched.for_each(|key, watch| {
            if key[0] == database.to_u32() && watch.is_due {
                tables.push((watch.last_mark >= Mark::Altered, -watch.unseen, key[1], !watch.is_known));
            }
        });
    });
    if tables.len() > most {
        tables.select_nth_unstable(most);
        tables.truncate(most);
    }
    tables.sort_unstable();
    tables.into_iter().map(|(.., table, is_first_write)| Wanted { table: table.into(), is_first_write }).collect()
}

/// Whether the table still wants an assessment, which the caller then owes it.
pub fn take(database: Oid, table: Oid) -> bool {
    WATCHED.write(|watched| watched.get_mut(&key(database, table)).is_some_and(|it| std::mem::take(&mut it.is_due)))
}

/// Stands in for the assessment that a first write asked for, unless something else has asked for one since.
pub fn screened(database: Oid, table: Oid, seen: i64, quiet_changes: i64) {
    WATCHED.write(|watched| {
        if let Some(watch) = watched.get_mut(&key(database, table)).filter(|watch| !watch.is_known) {
            *watch = Watch { seen, quiet_changes, unseen: 0, is_known: true, is_due: false, ..*watch };
        }
    });
}

pub fn forget(database: Oid, table: Oid) {
    WATCHED.write(|watched| watched.remove(&key(database, table)));
}

pub fn clear(forget: impl Fn(Oid) -> bool) {
    WATCHED.write(|watched| watched.retain(|key, _| !forget(key[0].into())));
}
