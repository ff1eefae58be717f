//! What we did for one statement, and what its runs took without us.

use serde::{Deserialize, Serialize};

use super::runs::{PlanRuns, Plans, Run};
use super::{Means, MeansSet};

/// What came of planning a statement from the catalogs alone.
#[derive(Clone, Copy)]
pub struct Comparison {
    /// The shape of that plan, if it is another.
    pub other_shape: Option<u32>,
    /// The largest factor by which an estimate differs between the two plannings.
    pub factor: f64,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Gain {
    pub means: MeansSet,
    pub misestimates: u32,
    pub worst_q_error: f32,
    pub has_misjudged_loop: bool,
    pub compared: u32,
    pub plans_changed: u32,
    pub largest_factor: f32,
    /// The runs under the last plan that it had without us, and the shapes of all such plans.
    without: PlanRuns,
    plain_shapes: [u32; 3],
    is_observed: bool,
}

impl Gain {
    pub fn misestimated(&mut self, q_error: f64) {
        self.misestimates = self.misestimates.saturating_add(1);
        self.worst_q_error = self.worst_q_error.max(q_error as f32);
    }

    pub fn planned(&mut self, means: MeansSet, comparison: Option<Comparison>, shape: u32, plans: &Plans) {
        self.means = self.means.union(means);
        let Some(Comparison { other_shape, factor }) = comparison else { return };
        self.compared = self.compared.saturating_add(1);
        self.plans_changed = self.plans_changed.saturating_add(other_shape.is_some().into());
        self.largest_factor = self.largest_factor.max(factor as f32);
        let other = other_shape.filter(|other| *other != shape).and_then(|other| plans.get(other));
        if let Some(plan) = other.filter(|plan| !plan.was_raced) {
            self.set_without(*plan);
        }
    }

    /// `plans` has the run already.
    pub fn ran(&mut self, plans: &Plans, is_observed: bool) {
        self.is_observed = is_observed;
        if let Some(latest) = plans.all().next().filter(|_| is_observed) {
            self.without = *latest;
            if !self.plain_shapes.contains(&latest.shape) {
                self.plain_shapes.rotate_right(1);
                self.plain_shapes[0] = latest.shape;
            }
        }
    }

    pub fn refused_generic_plan(&mut self, run: &Run) {
        self.means = self.means.with(Means::GenericPlans);
        self.set_without(PlanRuns::of(run));
    }

    fn set_without(&mut self, plan: PlanRuns) {
        (self.without, self.plain_shapes) = (plan, [plan.shape; _]);
    }

    pub fn without(&self) -> Option<&PlanRuns> {
        Some(&self.without).filter(|plan| plan.runs > 0)
    }

    pub fn with<'a>(&self, plans: &'a Plans) -> Option<&'a PlanRuns> {
        plans.all().next().filter(|_| !self.is_observed)
    }

    /// For each run. Under the same plan a difference would only be noise.
    pub fn seconds_saved(&self, plans: &Plans) -> Option<f64> {
        let with = self.with(plans).filter(|with| !self.plain_shapes.contains(&with.shape))?;
        Some(self.without()?.seconds - with.seconds)
    }

    pub fn is_worth_showing(&self, plans: &Plans) -> bool {
        !self.means.is_empty() || self.misestimates > 0 || self.seconds_saved(plans).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_plan_that_it_never_had_without_us_saves_time() {
        let (mut gain, mut plans) = (Gain::default(), Plans::default());
        let mut run = |shape, seconds, is_observed| {
            plans.add(&Run { shape, seconds, ..Run::default() });
            gain.ran(&plans, is_observed);
            gain.seconds_saved(&plans)
        };
        assert_eq!([run(1, 1.0, true), run(2, 8.0, true)], [None; 2]);
        assert_eq!([run(2, 6.0, false), run(1, 1.0, false)], [None; 2]);
        assert_eq!([run(3, 2.0, false), run(4, 9.0, false)], [Some(6.0), Some(-1.0)]);
    }
}
