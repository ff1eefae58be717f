//! The plans that a statement has had, and their runs.

use serde::{Deserialize, Serialize};

use super::MeansSet;
use crate::plan::trials;

/// Those that are kept, the latest, and one more.
const MOST_PLANS: usize = trials::PLANS + 2;

/// How a planning came by its plan.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Origin {
    /// With these means. Without any, or if they were seen to change nothing, it is the server's own.
    Planner(MeansSet),
    Pinned,
    Kept,
}

/// What is known to have happened between a plan's first run and the last run of the plan before.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Cause {
    Analysis { table: u32 },
    Refresh { table: u32 },
    NewIndex { index: u32 },
    DroppedIndex,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct PlanUse {
    pub shape: u32,
    pub origin: Origin,
    pub cause: Option<Cause>,
    pub first_used_at: f64,
    pub last_used_at: f64,
    /// Those that succeeded, and their time in the executor.
    pub runs: u64,
    pub seconds: f64,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct History {
    plans: [Option<PlanUse>; MOST_PLANS],
    /// The shape of the one that ran last.
    latest: u32,
    /// The highest OID among the indexes of the statement's tables, when its newest plan came.
    pub newest_index: u32,
}

impl Origin {
    pub const SERVER: Self = Self::Planner(MeansSet::NONE);

    #[inline]
    pub fn to_bits(self) -> u16 {
        match self {
            Self::Planner(means) => means.0.into(),
            Self::Pinned => 1 << 8,
            Self::Kept => 2 << 8,
        }
    }

    pub fn from_bits(bits: u16) -> Self {
        [Self::Pinned, Self::Kept]
            .into_iter()
            .find(|it| it.to_bits() == bits)
            .unwrap_or(Self::Planner(MeansSet(bits as u8)))
    }
}

impl History {
    pub fn all(&self) -> impl Iterator<Item = &PlanUse> {
        self.plans.iter().flatten()
    }

    pub fn get(&self, shape: u32) -> Option<&PlanUse> {
        self.all().find(|plan| plan.shape == shape)
    }

    fn get_mut(&mut self, shape: u32) -> Option<&mut PlanUse> {
        self.plans.iter_mut().flatten().find(|plan| plan.shape == shape)
    }

    pub fn latest(&self) -> Option<&PlanUse> {
        self.get(self.latest)
    }

    /// A plan is about to run. If there is no room for it, the plan with the fewest runs goes, but never the one before
    /// it or one that is `kept`. So yesterday's plan outlasts any number of passing ones.
    pub fn begin(&mut self, shape: u32, origin: Origin, cause: Option<Cause>, kept: &[u32], now: f64) {
        if let Some(known) = self.get_mut(shape) {
            known.last_used_at = now;
            known.origin = if origin == Origin::SERVER { origin } else { known.origin };
        } else {
            const DAY: f64 = 86_400.0;
            let latest = self.latest;
            let worth = |place: &&mut Option<PlanUse>| match **place {
                None => -1.0,
                Some(plan) if plan.shape == latest || kept.contains(&plan.shape) => f64::INFINITY,
                Some(plan) => plan.runs as f64 / (1.0 + (now - plan.last_used_at).abs() / DAY),
            };
            let place = self.plans.iter_mut().min_by(|a, b| worth(a).total_cmp(&worth(b))).expect("there are places");
            *place =
                Some(PlanUse { shape, origin, cause, first_used_at: now, last_used_at: now, runs: 0, seconds: 0.0 });
        }
        self.latest = shape;
    }

    /// `at` is about when the last of the runs began. A connection may report its runs long after.
    pub fn add_runs(&mut self, shape: u32, runs: u16, seconds: f32, at: Option<f64>) {
        let newest = self.latest().map_or(f64::NEG_INFINITY, |plan| plan.last_used_at);
        let Some(plan) = self.get_mut(shape) else { return };
        plan.runs += u64::from(runs);
        plan.seconds += f64::from(seconds.max(0.0));
        if let Some(at) = at.filter(|_| runs > 0) {
            plan.last_used_at = plan.last_used_at.max(at);
            self.latest = if at > newest { shape } else { self.latest };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_usual_plan_outlasts_passing_ones_and_a_late_report_does_not_put_it_in_use() {
        for seed in 0..200 {
            let (mut random, mut history) = (fastrand::Rng::with_seed(seed), History::default());
            history.begin(1, Origin::SERVER, None, &[], 0.0);
            history.add_runs(1, 500, 1.0, Some(1.0));
            history.begin(2, Origin::Kept, None, &[], 2.0);
            for now in (3..200).map(f64::from) {
                let shape = random.u32(3..60);
                history.begin(shape, Origin::SERVER, None, &[2], now);
                history.add_runs(shape, random.u16(..3), 1.0, Some(now));
                history.add_runs(1, 1, 1.0, Some(1.5));
                assert_eq!(history.latest().unwrap().shape, shape);
            }
            assert_eq!((history.get(1).unwrap().runs, history.get(2).unwrap().origin), (697, Origin::Kept));
        }
    }
}
