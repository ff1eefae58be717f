//! When statistics are stale enough for a planner to read the table, and how often it may. Times are in seconds.

use serde::{Deserialize, Serialize};

/// New rows matter from this many, or this share of a large table. Half of a tiny table's do too.
const FEW_ROWS: f64 = 100.0;
const FEW_SHARE: f64 = 0.0002;
const FEWEST_ROWS: f64 = 10.0;
/// Samples are spaced by this growth of the change, or else take at most this share of the time.
const GROWTH: f64 = 0.25;
const REST: f64 = 100.0;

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
    /// No worker will see the changes: they are uncommitted, or the table is temporary.
    pub is_own: bool,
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

impl Drift {
    /// Committed updates are the workers' to follow. A busy table has them all day, and they rarely move an estimate.
    pub fn staleness(&self) -> Option<Staleness> {
        let (least, replaced_share) = (threshold(self.rows), if self.is_own { 0.05 } else { 0.5 });
        if self.was_truncated
            || self.added >= self.rows.max(least)
            || self.replaced >= (self.rows * replaced_share).max(least)
        {
            return Some(Staleness::Changed);
        }
        (self.added + if self.is_own { self.replaced } else { 0.0 } >= least).then_some(Staleness::NewRows)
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
    /// Whether another is due after this many further changes.
    pub fn allows(&self, changes: f64, now: f64) -> bool {
        changes >= self.covered * GROWTH || !(self.at..self.at + self.took * REST).contains(&now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_stale_depends_on_who_else_could_mend_it() {
        let judge = |added, replaced, is_own| {
            Drift { rows: 100_000.0, added, replaced, is_own, ..Drift::default() }.staleness()
        };
        let (new, changed) = (Some(Staleness::NewRows), Some(Staleness::Changed));
        assert_eq!([99.0, 100.0, 100_000.0].map(|added| judge(added, 0.0, false)), [None, new, changed]);
        assert_eq!([99.0, 100.0, 5_000.0].map(|replaced| judge(0.0, replaced, true)), [None, new, changed]);
        assert_eq!([40_000.0, 50_000.0].map(|replaced| judge(0.0, replaced, false)), [None, changed]);
    }

    #[test]
    fn samples_between_small_writes_take_a_small_share_of_the_time() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..50 {
            let (took, step, write) = (0.0002 + random.f64() * 0.005, 0.0001 + random.f64() * 0.001, random.u32(1..50));
            let (mut pace, mut now, mut changes, mut samples) = (Pace::default(), 0.0, 0.0, 0.0);
            for _ in 0..10_000 {
                (now, changes) = (now + step, changes + f64::from(write));
                if changes >= FEW_ROWS && pace.allows(changes, now) {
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
        assert_eq!([100.5, 101.0, 50.0].map(|now| pace.allows(500.0, now)), [false, true, true]);
    }
}
