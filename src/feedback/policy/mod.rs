//! When a misestimate is worth a job, and what came of one. Times are in seconds.

use serde::{Deserialize, Serialize};

pub use crate::schedule::verdict::Verdict;
use crate::stats::q_error;

/// Jobs in a row that may fail to help before we stop.
const MOST_TRIES: u8 = 3;
/// After that, a table that has changed enough gets another after this pause, doubled each time up to a day.
const FIRST_PAUSE: f64 = 60.0;
const LONGEST_PAUSE: f64 = 86_400.0;
/// A repair that held for this long did help, and a failure this old is forgotten.
const LONG: f64 = 600.0;
/// A statement that began this soon after a repair may have been planned before its commit.
const IN_FLIGHT: f64 = 1.0;
/// Two numbers of rows within this factor say the same.
const SAME: f64 = 1.3;
/// The combinations that extended statistics list by default.
const LISTED: f64 = 100.0;

/// A misestimate as it was last reported.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Sighting {
    pub estimated: f64,
    pub actual: f64,
    /// Otherwise `actual` is a lower bound.
    pub whole: bool,
    /// Both figures are for the stretch that a scan walked until a LIMIT stopped it.
    #[serde(default)]
    pub stretch: bool,
    /// A hash of the condition with its values.
    pub values: u32,
    pub at: f64,
    /// The table's count of changed rows.
    pub changes: i64,
}

/// The properties of a condition that decide whether statistics can describe it.
#[derive(Clone, Copy)]
pub struct Shape {
    pub columns: usize,
    pub separable: bool,
    pub generic: bool,
}

impl Shape {
    /// Whether true statistics should give a true estimate.
    pub fn is_simple(self) -> bool {
        self.columns == 1 && self.separable && !self.generic
    }
}

/// What the statistics say of the table, and of the condition on each column that it tests.
pub struct Estimates {
    pub rows: f64,
    pub matching: Vec<f64>,
    /// The same as the planner gets it, which takes a value that is not listed for an average one.
    pub planned: Vec<f64>,
    /// The product of the columns' numbers of values.
    pub combinations: f64,
    /// Whether the condition names one value for each column.
    pub one_combination: bool,
}

impl Estimates {
    /// Whether the scan returned more rows than some column's statistics allow, which no correlation explains.
    pub fn rule_out(&self, actual: f64, tolerance: f64) -> bool {
        self.matching.iter().any(|&rows| actual > rows.max(1.0) * tolerance)
    }

    /// Whether extended statistics would list the combinations that a scan asked for, or see that one column's value
    /// decides the others'.
    fn could_be_described(&self, actual: f64) -> bool {
        let is_decided = actual > 0.0 && self.matching.iter().any(|&rows| q_error(rows, actual) < SAME);
        self.combinations <= LISTED || self.one_combination && (is_decided || actual * LISTED >= self.rows)
    }

    /// Whether measuring the column at this position could change the estimate. A condition that matches a good share
    /// of a table is costly to measure, and was sampled well: only about as many `changed` rows can have made it wrong.
    pub fn may_be_wrong(&self, column: usize, actual: f64, changed: f64, tolerance: f64) -> bool {
        let rows = self.matching[column];
        rows * LISTED < self.rows || changed >= rows * (1.0 - 1.0 / tolerance) || actual > rows * tolerance
    }

    fn if_independent(&self, of_columns: &[f64]) -> f64 {
        of_columns.iter().fold(self.rows, |rows, matching| rows * matching / self.rows.max(1.0))
    }
}

/// One misestimate, with the repairs that were tried for it and their verdict.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Case {
    pub seen: Sighting,
    pub verdict: Verdict,
    pub wants_job: bool,
    tries: u8,
    /// What the last job was for, with that job's time and count of changes.
    tried: Option<Sighting>,
    measured: bool,
}

impl Case {
    pub fn new(seen: Sighting) -> Self {
        Self { seen, verdict: Verdict::Pending, wants_job: true, tries: 0, tried: None, measured: false }
    }

    /// Closes the case with a verdict that needs no job, until the misestimate is seen again.
    pub fn dismiss(&mut self, verdict: Verdict) {
        (self.verdict, self.wants_job) = (verdict, false);
    }

    /// Whether the table has changed enough since the last job to explain the error.
    fn has_changed(&self, tried: &Sighting) -> bool {
        2.0 * self.seen.changes.abs_diff(tried.changes) as f64 >= (self.seen.estimated - self.seen.actual).abs()
    }

    /// `throttled` is what [`is_throttled`] says of its table.
    pub fn see_again(&mut self, seen: Sighting, shape: Shape, throttled: bool) {
        let adds_nothing =
            !seen.whole && !seen.stretch && (seen.values, seen.estimated) == (self.seen.values, self.seen.estimated);
        let kept = if adds_nothing && self.seen.actual > seen.actual { self.seen } else { seen };
        self.seen = Sighting { actual: kept.actual, whole: kept.whole, ..seen };
        self.wants_job |= self.tried.is_none_or(|tried| self.deserves_another(&tried, !shape.is_simple() && throttled));
        let is_settled =
            matches!(self.verdict, Verdict::Repaired | Verdict::Absent | Verdict::Locked | Verdict::Unanalyzed);
        if self.wants_job && is_settled {
            self.verdict = Verdict::Pending;
        }
    }

    fn deserves_another(&self, tried: &Sighting, throttled: bool) -> bool {
        let (since, changed) = (self.seen.at - tried.at, self.has_changed(tried));
        let same_values = self.seen.values == tried.values;
        let same_rows = q_error(self.seen.actual, tried.actual) < SAME || !(self.seen.whole && tried.whole);
        if same_values && same_rows && self.seen.estimated == tried.estimated && (-LONG..IN_FLIGHT).contains(&since) {
            return false;
        }
        match self.verdict {
            Verdict::Pending | Verdict::Repaired | Verdict::Locked | Verdict::Unanalyzed => true,
            _ if throttled => false,
            // Only rows with the value can change that.
            Verdict::Absent if same_values => q_error(self.seen.actual, tried.actual) >= SAME,
            Verdict::Unconfirmed if self.tries < MOST_TRIES => true,
            _ if self.tries < MOST_TRIES => changed || !same_values,
            _ => {
                changed && since.abs() > (FIRST_PAUSE * 2f64.powi((self.tries - MOST_TRIES).into())).min(LONGEST_PAUSE)
            }
        }
    }

    /// After a job. `after` is None if it measured nothing for this case. `now` has the job's time and changes.
    pub fn conclude(
        &mut self,
        shape: Shape,
        before: &Estimates,
        after: Option<&Estimates>,
        now: Sighting,
        tolerance: f64,
    ) {
        let Sighting { estimated, actual, whole, .. } = now;
        let fresh = after.unwrap_or(before);
        let moved = before.matching.iter().zip(&fresh.matching).any(|(&old, &new)| q_error(old, new) > SAME);
        let (expected, planned) = (fresh.if_independent(&fresh.matching), fresh.if_independent(&fresh.planned));
        let fits = q_error(expected, actual) <= tolerance || !whole && expected > actual;
        let stays_too_high = planned > expected.max(actual).max(1.0) * tolerance && planned * tolerance >= estimated;
        // A range between two values that exist is found out only when it comes back.
        let is_back = self.tried.is_some_and(|tried| tried.values == now.values && tried.actual == 0.0);
        let is_absent = whole && (stays_too_high || is_back && actual == 0.0 && expected < 1.0);
        let verdict = match () {
            _ if shape.generic => Verdict::Generic,
            _ if !shape.separable && !moved => Verdict::Opaque,
            _ if now.stretch && !moved => Verdict::Uneven,
            _ if shape.separable && is_absent => Verdict::Absent,
            _ if !shape.separable || fits => Verdict::Repaired,
            _ if shape.columns == 1 && q_error(expected, estimated) > tolerance => Verdict::Repaired,
            _ if shape.columns == 1 || fresh.rule_out(actual, tolerance) => Verdict::Unconfirmed,
            _ if fresh.could_be_described(actual) => Verdict::Correlated,
            _ => Verdict::Entangled,
        };
        let is_news = self.tried.is_none_or(|tried| {
            let explained = self.has_changed(&tried) || tried.values != now.values;
            explained && (moved || q_error(actual, tried.actual) > SAME)
                || self.tries < MOST_TRIES && (now.at - tried.at).abs() > LONG
        });
        self.tries = if verdict == Verdict::Repaired && is_news { 1 } else { self.tries.saturating_add(1) };
        let keeps_coming = verdict == Verdict::Repaired && self.tries >= MOST_TRIES;
        self.dismiss(if keeps_coming { Verdict::Persistent } else { verdict });
        (self.tried, self.measured) = (Some(now), after.is_some());
    }

    /// How many of a table's `open` changes its repair explains, now that the table's count is at `changes`.
    pub fn accounts_for(&self, open: f64, changes: i64) -> f64 {
        self.tried.map_or(0.0, |tried| {
            let earlier = open - changes.abs_diff(tried.changes) as f64;
            (tried.estimated - tried.actual).abs().min(earlier).max(0.0)
        })
    }

    /// When the last repair ran, if it read the table and could not help.
    pub fn ineffective_at(&self) -> Option<f64> {
        let ineffective = matches!(
            self.verdict,
            Verdict::Correlated | Verdict::Entangled | Verdict::Uneven | Verdict::Opaque | Verdict::Generic
        );
        self.tried.filter(|_| self.measured && ineffective).map(|tried| tried.at)
    }
}

/// Whether a table has had too many ineffective repairs lately. An application can have hundreds of conditions that are not
/// simple, and each would otherwise get its own tries.
pub fn is_throttled(ineffective_repairs: impl Iterator<Item = f64>, now: f64) -> bool {
    ineffective_repairs.filter(|at| (now - at).abs() < LONG).count() >= MOST_TRIES.into()
}

#[cfg(test)]
mod tests;
