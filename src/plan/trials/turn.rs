//! How much time the trials of one run get. Times are in seconds.

use super::{Candidate, Method, Proposal, UPKEEP};
use crate::plan::cost::{SECONDS_PER_UNIT, WORKERS_START};

/// A plan is clearly quicker than another if it takes at most this share of the time.
pub const CLEARLY: f64 = 0.8;
/// The usual plan comes back at a smaller gain. The gap between the two keeps like plans from taking turns.
const WAY_BACK: f64 = 0.9;
/// In every other round a variation is only tried for a large gain, so that one run's time pays for several.
const HASTY_SHARE: f64 = 0.3;
/// Nor is one tried then if its estimate is this many times both the first plan's and what that has taken.
const HOPELESS: f64 = 64.0;
/// A variation is planned with workers, without, and from its description.
const PLANNINGS: f64 = 3.0;
/// The share of the time until a timeout that trials get.
pub const TIMEOUT_SHARE: f64 = 0.1;

#[derive(Clone, Copy, Debug, Default)]
pub struct Turn {
    /// What the run has taken, or the quickest candidate so far.
    pub best: f64,
    pub spent: f64,
    /// What the run has taken, but for sending its rows.
    pub own: f64,
    /// What all the run's trials may take.
    pub(super) most: f64,
    /// Of the statement's account.
    pub(super) balance: f64,
    /// The candidates that have had their chance against this plan.
    pub(super) tried: u16,
    pub(super) is_hasty: bool,
    /// The account is for a costlier plan's trials, so only a plan of ours is checked.
    pub(super) gives_way: bool,
    /// Whether one had to wait for a later run, and whether that was for want of funds.
    pub(super) has_skipped: bool,
    pub(super) is_short: bool,
}

impl Turn {
    /// The plan has had `inside` of the run, and races have `spent` some of that. The run was preceded by this much
    /// `planning`.
    pub fn within(self, inside: f64, planning: f64, spent: f64, until_timeout: Option<f64>) -> Self {
        let own = (self.own.min(inside) - spent).max(0.0);
        let most = (own + planning - spent).min(until_timeout.map_or(f64::INFINITY, |left| TIMEOUT_SHARE * left));
        Self { own, best: own, most, ..self }
    }

    pub fn left(&self) -> f64 {
        self.most - self.spent
    }

    /// The limit for a way back that would have had workers, whose part a trial does by itself. It wins by finishing
    /// in time to have started them. `cpu` is what all its processes may take.
    pub fn limit_without_workers(&self, cpu: f64) -> f64 {
        self.best.min(CLEARLY * cpu) - WORKERS_START * SECONDS_PER_UNIT
    }

    /// Whether a candidate that has finished in `seconds` is to replace the best so far. It is planned for every run.
    pub fn is_won(&self, candidate: Candidate, seconds: f64, planning: f64) -> bool {
        match candidate {
            Candidate::Usual => seconds <= WAY_BACK * self.best,
            Candidate::Server => seconds + UPKEEP <= CLEARLY * self.best,
            _ => seconds <= CLEARLY * self.best && seconds + UPKEEP.max(planning / 2.0) <= CLEARLY * self.own,
        }
    }

    /// The time that a candidate gets once it is planned. The statement took `planning`. None if it is not to be tried
    /// now. A cause lets the account be overdrawn by one run, and the way back from a plan of ours by two.
    pub fn limit(&mut self, Proposal { candidate, has_cause }: Proposal, planning: f64) -> Option<f64> {
        (self.tried & candidate.bit() == 0).then_some(())?;
        let planning = planning * if candidate.is_variation() { PLANNINGS } else { 1.0 };
        let is_check = matches!(candidate, Candidate::Usual | Candidate::Server | Candidate::Again(_));
        let advance = self.own * if is_check { 2.0 } else { f64::from(u8::from(has_cause)) };
        let share = match candidate {
            Candidate::Usual => WAY_BACK,
            // Only a run that is slower shows that it does not suit these values.
            Candidate::Again(_) => 1.0,
            // Workers cost a few times a short run at most.
            Candidate::Without(Method::Workers) => CLEARLY,
            _ if candidate.is_variation() && self.is_hasty => HASTY_SHARE,
            _ => CLEARLY,
        };
        let limit = (share * self.own).min(self.best * if self.best < self.own { CLEARLY } else { 1.0 });
        let (left, funds) = (self.left() - planning, self.balance + advance - self.spent - planning);
        // Under a timeout no later run would have more.
        let fits = left >= limit || self.spent <= planning && left > planning;
        let is_paid = funds >= limit.min(left) && (is_check || !self.gives_way);
        let is_possible = fits && is_paid;
        self.has_skipped |= !is_possible;
        self.is_short |= fits && !is_paid;
        is_possible.then_some(limit.min(left))
    }

    /// Whether a variation that is estimated at `cost` is worth running. The first plan was estimated at `own_cost`.
    pub fn has_hope(&self, cost: f64, own_cost: f64) -> bool {
        !self.is_hasty || cost <= HOPELESS * own_cost.max(self.own / SECONDS_PER_UNIT)
    }

    /// A candidate has been planned, and perhaps run.
    pub fn add(&mut self, candidate: Candidate, seconds: f64) {
        self.tried |= candidate.bit();
        self.spent += seconds;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_way_back_must_gain_more_than_keeping_it_costs() {
        let wins = |own: f64, candidate| Turn { own, best: own, ..Turn::default() }.is_won(candidate, 0.7 * own, 0.0);
        for candidate in [Candidate::Server, Candidate::Earlier] {
            assert_eq!([0.0002, 0.002].map(|own| wins(own, candidate)), [false, true]);
        }
    }

    #[test]
    fn a_far_higher_estimate_waits_for_a_thorough_round_unless_the_run_has_belied_its_own() {
        let has_hope = |is_hasty, own| Turn { is_hasty, own, ..Turn::default() }.has_hope(1e6, 1e3);
        assert_eq!([has_hope(true, 0.005), has_hope(false, 0.005), has_hope(true, 0.5)], [false, true, true]);
    }
}
