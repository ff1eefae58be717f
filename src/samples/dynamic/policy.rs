//! When statistics are stale enough for a planner to read the table, how often it may, and how much. Times are in seconds.

use serde::{Deserialize, Serialize};

/// New rows matter from this many, or this share of a large table. Half of a tiny table's do too.
const FEW_ROWS: f64 = 100.0;
const FEW_SHARE: f64 = 0.0002;
pub const FEWEST_ROWS: f64 = 10.0;
/// Samples are spaced by this growth of the change, or else take at most this share of the time.
const GROWTH: f64 = 0.4;
const REST: f64 = 100.0;
/// A job that pays for them itself gets a longer rest.
const OWN_REST: f64 = 400.0;
/// Writing this many rows takes longer than a sample does.
const BATCH: f64 = 1000.0;
/// After a sample that did not finish, the next waits this many times its time limit, or has that many times as long.
const RETRY: f64 = 10.0;

/// A table's changes since some statistics were right.
#[derive(Clone, Copy, Debug, Default)]
pub struct Drift {
    /// Its rows then.
    pub rows: f64,
    pub added: f64,
    /// Updated or deleted.
    pub replaced: f64,
    /// It has fewer pages, or its counters went back.
    pub was_truncated: bool,
    /// The most of these changes that no worker will see, since they are uncommitted or the table is temporary.
    pub own: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd, Eq, Ord, Serialize, Deserialize)]
pub enum Staleness {
    /// The changes are few enough to be merged into the statistics.
    NewRows,
    Changed,
    Missing,
}

impl Staleness {
    pub fn text(self) -> &'static str {
        match self {
            Self::NewRows => "it has new rows",
            Self::Changed => "much of it has changed",
            Self::Missing => "it lacks statistics",
        }
    }
}

/// The fewest changes that can make a table of these rows stale.
pub fn threshold(rows: f64) -> f64 {
    (rows / 2.0).clamp(FEWEST_ROWS, FEW_ROWS.max(rows * FEW_SHARE))
}

/// Moves each time that a transaction has written enough more rows of a table for it to be checked again: a few at first,
/// and then about a tenth more.
#[inline]
pub fn step(rows: i64) -> u32 {
    let steps = rows / FEWEST_ROWS as i64;
    let dropped = (i64::BITS - steps.leading_zeros()).saturating_sub(4);
    dropped << 4 | (steps >> dropped) as u32
}

/// The workers' rule for a work table, for one that the planner takes to have `believed` rows.
pub fn is_drained(believed: f64, rows: f64) -> bool {
    rows <= BATCH && rows * 10.0 <= believed
}

impl Drift {
    /// Committed updates are the workers' to follow. A busy table has them all day, and they rarely move an estimate.
    pub fn staleness(&self) -> Option<Staleness> {
        let (least, own_replaced) = (threshold(self.rows), self.replaced.min(self.own));
        let passes = |changes: f64, share: f64| changes >= (self.rows * share).max(least);
        if self.was_truncated || passes(self.added, 1.0) || passes(self.replaced, 0.5) || passes(own_replaced, 0.05) {
            return Some(Staleness::Changed);
        }
        (self.added + own_replaced >= least).then_some(Staleness::NewRows)
    }

    pub fn changes(&self) -> f64 {
        self.added + self.replaced
    }
}

/// The last sample of a table.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Pace {
    pub at: f64,
    pub took: f64,
    /// The changes that samples had covered by then, beyond what is published.
    pub covered: f64,
}

impl Pace {
    /// Whether another is due after these further changes. `is_same_job` if this transaction took the last one.
    pub fn allows(&self, since: &Drift, is_same_job: bool, now: f64) -> bool {
        let grown = self.covered * GROWTH;
        let needed = match since.own >= threshold(since.rows) {
            true if is_same_job => grown,
            true => grown.min(BATCH),
            // What others trickle in, a worker covers within a second.
            false => grown.max(BATCH),
        };
        let rest = if is_same_job && since.own > 0.0 { OWN_REST } else { REST };
        since.was_truncated || since.changes() >= needed || !(self.at..self.at + self.took * rest).contains(&now)
    }
}

/// A sample that was begun, and has not finished: it is under way, ran out of time, failed or was cancelled.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Unfinished {
    pub at: f64,
    pub time_limit: f64,
}

impl Unfinished {
    /// Whether another may begin after these further changes. The same work in the same time would end the same way.
    pub fn allows(&self, since: &Drift, time_limit: f64, now: f64) -> bool {
        let is_rested = !(self.at..self.at + self.time_limit * RETRY).contains(&now);
        time_limit > self.time_limit * RETRY || is_rested && (since.was_truncated || since.changes() >= BATCH)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unfinished_sample_is_repeated_only_for_a_new_change_or_with_far_more_time() {
        let last = Unfinished { at: 0.0, time_limit: 0.01 };
        assert!(!last.allows(&added(999.0, 0.0), 0.05, 1e6));
        assert!(!last.allows(&added(1e6, 0.0), 0.01, 0.05));
        assert!(last.allows(&added(1000.0, 0.0), 0.01, 0.2));
        assert!(last.allows(&added(0.0, 0.0), 1.0, 0.0));
    }

    #[test]
    fn a_long_job_is_checked_ever_less_often() {
        let moves: Vec<i64> = (1..1_000_000).filter(|rows| step(*rows) != step(rows - 1)).collect();
        assert!(moves.len() < 130 && moves[0] == 10, "{moves:?}");
        assert!(moves.windows(2).all(|pair| pair[1] <= (pair[0] + 10).max(pair[0] * 9 / 8)), "{moves:?}");
    }

    fn added(added: f64, own: f64) -> Drift {
        Drift { rows: 100_000.0, added, own, ..Drift::default() }
    }

    #[test]
    fn a_batch_of_its_own_is_sampled_at_once_and_a_trickle_of_others_is_not() {
        let after = |covered| Pace { at: 0.0, took: 1.0, covered };
        assert!(after(1e6).allows(&added(1000.0, 1000.0), false, 1.0));
        assert!(!after(1e6).allows(&added(1000.0, 1000.0), true, 1.0));
        assert!(!after(0.0).allows(&added(999.0, 1.0), false, 1.0));
        assert!(after(0.0).allows(&added(1000.0, 0.0), false, 1.0));
    }

    #[test]
    fn what_is_stale_depends_on_who_else_could_mend_it() {
        let judge =
            |added, replaced, own| Drift { rows: 100_000.0, added, replaced, own, ..Drift::default() }.staleness();
        let (new, changed) = (Some(Staleness::NewRows), Some(Staleness::Changed));
        assert_eq!([99.0, 100.0, 100_000.0].map(|added| judge(added, 0.0, 0.0)), [None, new, changed]);
        assert_eq!([99.0, 100.0, 5_000.0].map(|replaced| judge(0.0, replaced, replaced)), [None, new, changed]);
        assert_eq!([40_000.0, 50_000.0].map(|replaced| judge(0.0, replaced, 1.0)), [None, changed]);
    }

    #[test]
    fn samples_between_small_writes_take_a_small_share_of_the_time() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..50 {
            let (took, step, write) = (0.0002 + random.f64() * 0.005, 0.0001 + random.f64() * 0.001, random.u32(1..50));
            let (mut pace, mut now, mut changes, mut samples) = (Pace::default(), 0.0, 0.0, 0.0);
            for _ in 0..10_000 {
                (now, changes) = (now + step, changes + f64::from(write));
                if changes >= FEW_ROWS && pace.allows(&added(changes, f64::MAX), true, now) {
                    (now, samples) = (now + took, samples + 1.0);
                    (pace, changes) = (Pace { at: now, took, covered: pace.covered + changes }, 0.0);
                }
            }
            assert!(samples > 10.0 && samples <= 40.0 + now / took / REST, "{samples} in {now} s");
        }
    }

    #[test]
    fn a_clock_that_steps_back_ends_the_rest() {
        let pace = Pace { at: 100.0, took: 0.01, covered: 1e6 };
        assert_eq!([100.5, 101.0, 50.0].map(|now| pace.allows(&added(500.0, 0.0), false, now)), [false, true, true]);
    }
}
