//! What a statement's runs took under the plans that it got.

use serde::{Deserialize, Serialize};

use crate::plan::cost::SECONDS_PER_UNIT;

/// A run that takes this many times its estimate shows that the planner was misled.
const OVERRUN: f64 = 8.0;
/// A run that takes less CPU time is never worth a change of plan.
pub const HEAVY: f64 = 0.002;
/// The weight of a new run in a mean is at least one in this many.
const MEMORY: u32 = 16;

#[derive(Clone, Copy, Debug, Default)]
pub struct Run {
    pub shape: u32,
    pub cost: f64,
    /// CPU time. Waiting does not count.
    pub seconds: f64,
    /// On the clock, if its CPU time was measured too.
    pub elapsed: Option<f64>,
    pub pages: f64,
    /// A rival has given the rows, so the plan itself would have taken longer.
    pub was_raced: bool,
}

impl Run {
    pub fn has_overrun(&self) -> bool {
        self.seconds >= HEAVY.max(OVERRUN * SECONDS_PER_UNIT * self.cost)
    }
}

/// The recent runs under one plan.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct PlanRuns {
    pub shape: u32,
    pub runs: u32,
    pub seconds: f64,
    /// Without the latest run, unless that is the only one.
    pub seconds_before: f64,
    pub pages: f64,
    pub cost: f64,
    pub was_raced: bool,
}

impl PlanRuns {
    pub fn of(run: &Run) -> Self {
        let mut plan = Self { shape: run.shape, ..Self::default() };
        plan.add(run);
        plan
    }

    pub fn has_overrun(&self) -> bool {
        Run { seconds: self.seconds, cost: self.cost, ..Run::default() }.has_overrun()
    }

    pub fn add(&mut self, run: &Run) {
        self.seconds_before = if self.runs == 0 { run.seconds } else { self.seconds };
        self.runs = self.runs.saturating_add(1);
        self.was_raced |= run.was_raced;
        let blend = |mean: &mut f64, value: f64, runs: u32| *mean += (value - *mean) / f64::from(runs.min(MEMORY));
        blend(&mut self.seconds, run.seconds, self.runs);
        blend(&mut self.pages, run.pages, self.runs);
        blend(&mut self.cost, run.cost, self.runs);
    }
}

/// The last few plans, latest first.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Plans([PlanRuns; 3]);

impl Plans {
    pub fn add(&mut self, run: &Run) {
        let at = self.0.iter().position(|plan| plan.shape == run.shape && plan.runs > 0);
        self.0[..=at.unwrap_or(2)].rotate_right(1);
        match at {
            Some(_) => self.0[0].add(run),
            None => self.0[0] = PlanRuns::of(run),
        }
    }

    pub fn all(&self) -> impl Iterator<Item = &PlanRuns> {
        self.0.iter().filter(|plan| plan.runs > 0)
    }

    pub fn get(&self, shape: u32) -> Option<&PlanRuns> {
        self.all().find(|plan| plan.shape == shape)
    }
}
