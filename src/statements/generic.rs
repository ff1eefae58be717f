//! Whether a generic plan is to blame for a heavy run.
//!
//! The statement is planned for the values of that very run. So a large tenant's run, which any plan would find heavy,
//! does not count against a generic plan that suits it.

use serde::{Deserialize, Serialize};

use super::runs::{Plans, Run};
use crate::plan::cost::SECONDS_PER_UNIT;

/// A plan for the values must promise to be this much quicker, with its planning.
const GAIN: f64 = 4.0;
/// Heavy runs pay for the check with at most this share of their time, after the first.
const SHARE: f64 = 0.02;

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Generic {
    heavy_runs: u32,
    /// The time of heavy runs that must pass before the next check.
    owed: f64,
    pub refused: Option<Refusal>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Refusal {
    pub at: f64,
    pub seconds: f64,
    pub pages: f64,
}

/// The plan for a run's values.
pub struct Custom {
    pub shape: u32,
    pub cost: f64,
    pub planning_seconds: f64,
}

impl Generic {
    /// Counts a heavy run.
    pub fn wants_check(&mut self, run: &Run) -> bool {
        self.heavy_runs = self.heavy_runs.saturating_add(1);
        self.owed = (self.owed - run.seconds).max(0.0);
        self.owed == 0.0
    }

    /// A plan for the values has won a race, and `saved` these seconds. Planning each run would have `cost` those so far.
    /// Returns whether the generic plan is refused.
    pub fn lost_race(&mut self, refusal: Refusal, saved: f64, cost: f64) -> bool {
        self.heavy_runs = self.heavy_runs.saturating_add(1);
        if saved * f64::from(self.heavy_runs) > cost {
            self.refused.get_or_insert(refusal);
        }
        self.refused.is_some()
    }

    /// `generic_runs` includes the light ones, each of which would have to be planned too.
    pub fn judge(&mut self, run: &Run, custom: &Custom, plans: &Plans, generic_runs: f64, now: f64) {
        let seen = plans.get(custom.shape).map(|plan| plan.seconds / plan.cost);
        let expected = custom.cost * seen.unwrap_or(SECONDS_PER_UNIT).min(SECONDS_PER_UNIT);
        let pays = (run.seconds - expected) * f64::from(self.heavy_runs) > custom.planning_seconds * generic_runs;
        if custom.shape != run.shape && pays && run.seconds > GAIN * (expected + custom.planning_seconds) {
            self.refused.get_or_insert(Refusal { at: now, seconds: run.seconds, pages: run.pages });
        }
        self.owed = custom.planning_seconds / SHARE;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RUN: Run = Run {
        shape: 1,
        access_paths: 1,
        cost: 10.0,
        seconds: 0.05,
        pages: 9000.0,
        values: 0,
        table_pages: 0.0,
        finished: true,
    };

    fn refuses(shape: u32, cost: f64, generic_runs: f64, plans: &Plans) -> bool {
        let mut generic = Generic::default();
        assert!(generic.wants_check(&RUN));
        generic.judge(&RUN, &Custom { shape, cost, planning_seconds: 2e-4 }, plans, generic_runs, 0.0);
        generic.refused.is_some()
    }

    #[test]
    fn only_a_clear_gain_refuses_a_generic_plan() {
        let mut plans = Plans::default();
        assert!(refuses(2, 10.0, 1.0, &plans));
        assert!(!refuses(1, 10.0, 1.0, &plans), "the same plan");
        assert!(!refuses(2, 8000.0, 1.0, &plans), "heavy under any plan");
        assert!(!refuses(2, 10.0, 1e4, &plans), "planning every run would cost more");
        plans.add(&Run { shape: 2, cost: 8000.0, seconds: 0.002, ..RUN });
        assert!(refuses(2, 8000.0, 1.0, &plans), "known to be quicker than its cost");
    }

    #[test]
    fn checks_take_a_small_share_of_the_time() {
        for seed in 0..50 {
            let (mut random, mut generic) = (fastrand::Rng::with_seed(seed), Generic::default());
            let custom = Custom { shape: 1, cost: 10.0, planning_seconds: random.f64() * 0.01 };
            let (mut running, mut checking) = (0.0, 0.0);
            for _ in 0..2000 {
                let run = Run { seconds: 0.002 + random.f64() * 0.01, ..RUN };
                running += run.seconds;
                if generic.wants_check(&run) {
                    generic.judge(&run, &custom, &Plans::default(), 1.0, 0.0);
                    checking += custom.planning_seconds;
                }
            }
            assert!(checking > 0.0 && checking <= SHARE * running + custom.planning_seconds);
        }
    }
}
