//! The record of one statement.

use serde::{Deserialize, Serialize};

use super::advice::Advice;
use super::gain::Gain;
use super::history::History;
use super::runs::{Plans, Run};
use crate::pg::Oid;
use crate::plan::budget::{self, Budget};
use crate::plan::race::Runaways;
use crate::plan::trials::{SHORTEST_RUN, Trials};

/// The factor over its plan's mean time from which a run is news.
const SURPRISE: f64 = 4.0;
/// A plan is new for this many runs, and for one period at most.
const NEW_RUNS: u64 = 16;
/// The last calls of each period are checked. They are as many as a backend may hold back, so that it meets them.
const CHECK_PERIOD: u64 = 2048;
const CHECKED_CALLS: u64 = 256;
/// A statement's worth halves when it has not been seen for this many seconds.
const HALF_WORTH: f64 = 3600.0;
/// A decision about a statement is worth as much as this many seconds of its runs.
const DECISION_WORTH: f64 = 1e6;

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Statement {
    /// The hash of its [`crate::plan::Signature`], or 0 until it is next planned.
    pub signature: i64,
    /// The server's latest, or 0 if it computes none.
    pub query_id: i64,
    /// Its first few, and then invalid ones.
    pub tables: [Oid; 8],
    pub seen_at: f64,
    pub plannings: u64,
    pub calls: u64,
    /// In the executor, and in our own work while it was planned.
    pub seconds: f64,
    pub spent_seconds: f64,
    /// A restart loses the samples, so the statement is new again.
    #[serde(skip)]
    pub budget: Budget,
    /// The planning that is next compared with one from the catalogs alone, and the gap before that one.
    pub next_comparison: u64,
    pub comparison_gap: u16,
    /// The estimates of the last plans from the catalogs alone that were made for parameters' values.
    #[serde(skip)]
    pub custom_costs: [f64; 2],
    pub advice: Advice,
    pub history: History,
    /// The shape of the last plan that new statistics or our estimates have brought, and the calls before it.
    #[serde(skip)]
    pub new_plan: Option<(u32, u64)>,
    /// Whether its last planning could not follow its pin, and when that was last logged.
    pub is_pin_missed: bool,
    pub pin_logged_at: f64,
    pub plans: Plans,
    pub trials: Trials,
    /// When it was last logged that a plan of ours had proved slower.
    pub loss_logged_at: f64,
    pub gain: Gain,
    /// A restart loses the lessons.
    #[serde(skip)]
    pub runaways: Runaways,
}

impl Statement {
    pub fn tables(&self) -> impl Iterator<Item = Oid> {
        self.tables.into_iter().take_while(|table| *table != Oid::INVALID)
    }

    pub fn has_decisions(&self) -> bool {
        self.trials.in_force().next().is_some()
    }

    /// Whether it is watched however quick it is, so that a change of plan gets its trial. Our work may also give some
    /// values a plan that the statement knows from others, so those that we have a part in are checked now and then.
    pub fn is_checked(&self) -> bool {
        let is_new = |(shape, calls): (u32, u64)| {
            self.calls < calls + CHECK_PERIOD && self.history.get(shape).is_some_and(|plan| plan.runs < NEW_RUNS)
        };
        let is_due = self.calls % CHECK_PERIOD >= CHECK_PERIOD - CHECKED_CALLS;
        self.new_plan.is_some_and(is_new) || is_due && !self.gain.means.is_empty() && self.budget.mean() >= SHORTEST_RUN
    }

    /// What its kept plans have saved, less all that was spent on it. None if no two plans were compared.
    pub fn net_saving(&self) -> Option<f64> {
        (self.trials.compared_runs > 0).then_some(self.trials.saved - self.spent_seconds)
    }

    /// Those of its kept plans, whose descriptions must not be lost.
    pub fn kept_shapes(&self) -> Vec<u32> {
        self.trials.in_force().filter_map(|kept| kept.shape).collect()
    }

    /// The least is evicted first.
    pub fn worth(&self, now: f64) -> f64 {
        let seconds = self.seconds + self.spent_seconds + if self.has_decisions() { DECISION_WORTH } else { 0.0 };
        (seconds + f64::from(f32::EPSILON)) / (1.0 + (now - self.seen_at).abs() / HALF_WORTH)
    }

    /// For a run that was measured closely. One that always overruns is no surprise.
    pub fn add_run(&mut self, run: &Run, is_observed: bool) {
        let is_news = self.plans.get(run.shape).is_none_or(|plan| run.seconds > SURPRISE * plan.seconds);
        if run.has_overrun() && is_news && budget::may_renew(self.spent_seconds, self.seconds + run.seconds) {
            self.budget.note_surprise(run.seconds);
            self.compare_soon();
        }
        run.elapsed.inspect(|elapsed| self.budget.add_close_run(run.seconds, *elapsed));
        self.plans.add(run);
        self.gain.ran(&self.plans, is_observed);
    }

    /// Has its next planning compared.
    pub fn compare_soon(&mut self) {
        self.next_comparison = self.plannings;
    }

    /// Comparisons come ever more rarely, and often enough to renew its credit.
    pub fn schedule_comparison(&mut self) {
        self.comparison_gap = (2 * self.comparison_gap + 1).min(self.budget.check_interval());
        self.next_comparison = self.plannings + u64::from(self.comparison_gap);
    }
}
