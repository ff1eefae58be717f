//! Which of a table's columns have missing or stale statistics.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use serde::{Deserialize, Serialize};

use super::changes::Counts;
use super::policy::{self, Drift, Pace, Staleness};
use crate::pg::planner::Planned;
use crate::pg::{Relation, Timestamp, analyze, catalog, statistic, xact};
use crate::publish::Overlay;
use crate::publish::overlay::{Position, SIZE};
use crate::publish::planner::{Activity, bit};
use crate::store::cache;

/// A dynamic sample of a table, in the form of statistics.
#[derive(Clone)]
pub struct Sample {
    pub origin: Origin,
    pub overlay: Rc<Overlay>,
    pub scope: Scope,
}

/// When, why and from what a sample was taken.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Origin {
    /// The published overlay that it started from. A later one replaces it.
    pub base: Timestamp,
    pub file: u32,
    pub position: Position,
    pub pace: Pace,
    pub reason: Staleness,
    pub pages_read: u64,
    /// The rows of other transactions that it met and could not see yet.
    pub rows_in_progress: u64,
}

/// Who may use a sample.
#[derive(Clone, Copy, PartialEq)]
pub enum Scope {
    Shared,
    Backend,
    /// This backend, unless this transaction or subtransaction is rolled back.
    Transaction(u32),
}

impl Scope {
    pub fn is_rolled_back(self) -> bool {
        matches!(self, Self::Transaction(xid) if !xact::is_current(xid))
    }
}

/// The statistics that are in effect. They hold until the table is invalidated, or its version in shared memory moves.
pub struct Baseline {
    pub version: u64,
    pub published: Overlay,
    pub sample: Option<Sample>,
    /// The columns that a planner may sample, and whether each has a row in the catalog.
    columns: Vec<(i16, bool)>,
}

impl Baseline {
    /// `find_sample` gets the time of the published overlay.
    pub fn of(table: &Relation, find_sample: impl FnOnce(&Relation, Timestamp) -> Option<Sample>) -> Self {
        let (oid, version, published) = (table.oid(), cache::version(table.oid()), Overlay::of(table, false));
        let analyzed = statistic::analyzed_columns(oid);
        let columns = table.column_types().into_iter().filter(|&(_, sql_type)| catalog::is_plain_type(sql_type));
        let columns = columns.map(|(number, _)| (number, analyzed.contains(&number)));
        let columns =
            columns.filter(|&(number, analyzed)| analyzed || analyze::own_target(oid, number) != Some(0)).collect();
        Self { version, sample: find_sample(table, published.made_at), published, columns }
    }

    pub fn overlay(&self) -> &Overlay {
        self.sample.as_ref().map_or(&self.published, |sample| &sample.overlay)
    }

    pub fn bytes(&self) -> usize {
        let sample = self.sample.as_ref().map_or(0, |sample| sample.overlay.bytes());
        size_of::<Self>() + size_of_val(&*self.columns) + self.published.bytes() + sample
    }
}

/// A baseline compared with the table. The result holds for as long as the table's activity does not move.
pub struct Check {
    pub activity: Activity,
    pub baseline: Rc<Baseline>,
    pub counts: Counts,
    /// The columns that are stale, and the [`SIZE`] if it is.
    pub stale: Vec<(i16, Staleness)>,
    /// Those for which no sample was due.
    declined: RefCell<Vec<i16>>,
    /// The others, by their [`bit`]s.
    pending: Cell<u64>,
    /// The table's, by the sample.
    pub rows: Option<f64>,
}

impl Check {
    pub fn new(activity: Activity, baseline: Rc<Baseline>, counts: Counts) -> Self {
        let size = baseline.sample.as_ref().and_then(|sample| sample.overlay.size());
        let (rows, declined, pending) = (size.map(|it| it.rows_at(counts.position.pages)), Vec::new().into(), 0.into());
        let mut check = Self { activity, baseline, counts, stale: Vec::new(), declined, pending, rows };
        check.stale = check.find_stale();
        check.decline(&[]);
        check
    }

    fn find_stale(&self) -> Vec<(i16, Staleness)> {
        let (baseline, counts) = (&self.baseline, &self.counts);
        // Without counters nothing tells of a commit, so a load that the sample could not see yet is looked for again.
        let in_progress = baseline.sample.as_ref().map_or(0.0, |sample| sample.origin.rows_in_progress as f64);
        let awaits_load = !counts.are_counted && in_progress >= policy::threshold(counts.recorded.1);
        // VACUUM brings the pages up to date and not the columns, and on a standby nothing else would tell.
        let is_standby = !counts.are_counted && catalog::in_recovery();
        let staleness = |(column, analyzed): (i16, bool)| {
            let may_have_new_rows = match baseline.overlay().position(column) {
                None if !analyzed || counts.recorded.1 < 0.0 => return Some((column, Staleness::Missing)),
                None => is_standby && column != SIZE,
                Some(_) => awaits_load,
            };
            Some((column, self.drift(column).staleness().or(may_have_new_rows.then_some(Staleness::NewRows))?))
        };
        let all = [(SIZE, true)].into_iter().chain(baseline.columns.iter().copied());
        all.filter(|_| counts.position.pages > 0).filter_map(staleness).collect()
    }

    /// The changes since the statistics of a column, or the [`SIZE`], were right.
    pub fn drift(&self, column: i16) -> Drift {
        self.baseline.overlay().position(column).map_or_else(|| self.counts.since_analysis(), |then| self.since(then))
    }

    pub fn since(&self, then: Position) -> Drift {
        let size = self.baseline.overlay().size();
        let (pages, rows) = size.map_or(self.counts.recorded, |size| (size.pages, size.rows));
        self.counts.since(then, rows.max(0.0) / f64::from(pages.max(1)))
    }

    #[inline]
    pub fn pending(&self) -> u64 {
        self.pending.get()
    }

    pub fn is_declined(&self, column: i16) -> bool {
        self.declined.borrow().contains(&column)
    }

    pub fn decline(&self, columns: &[(i16, Staleness)]) {
        let mut declined = self.declined.borrow_mut();
        declined.retain(|old| columns.iter().all(|(column, _)| column != old));
        declined.extend(columns.iter().map(|(column, _)| *column));
        let pending = self.stale.iter().filter(|(column, _)| !declined.contains(column));
        self.pending.set(pending.fold(0, |bits, (column, _)| bits | bit(*column)));
    }

    /// Whether there is a sample to use. One is not if others have all but emptied the table: they may fill it again, and
    /// no word of that would reach a cached plan.
    #[inline]
    pub fn has_sample_for(&self, planned: &Planned) -> bool {
        self.baseline.sample.is_some()
            && (self.counts.own >= policy::FEWEST_ROWS
                || !policy::is_drained(planned.tuples(), self.rows.unwrap_or(0.0)))
    }
}
