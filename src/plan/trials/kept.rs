//! A plan that a statement gets in place of its usual one, and the runs that it is for.

use std::num::NonZeroU32;

use serde::{Deserialize, Serialize};

use super::Candidate;
use crate::plan::race::Probation;

/// Plans of one shape are for runs of one kind if their estimates lie within this factor.
const SIMILAR_COST: f32 = 4.0;
/// The wins with different values from which a plan is taken to suit any. Each loss multiplies them.
const WINS_FOR_ANY: u8 = 3;
const WINS_AFTER_LOSS: u8 = 4;
/// The sets of values that it remembers. Where the planner cannot tell heavy values from light ones, nothing else does.
const VALUES: usize = 32;
const RESIZED: f32 = 1.25;
/// The weight of a run in a mean is at least one in this many.
const MEMORY: u32 = 16;

/// The runs to which the planner gives the same plan, at about the same cost.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Class {
    pub shape: u32,
    pub cost: f32,
}

/// What a run takes.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Work {
    pub seconds: f32,
    pub pages: f32,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum State {
    /// It has not been measured yet.
    OnTrial,
    Kept,
    /// The usual plan has another chance.
    Expired,
    Lost,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Kept {
    pub id: u16,
    pub candidate: Candidate,
    pub state: State,
    /// Of the usual plan.
    pub class: Class,
    /// Of the description that is followed. None if the candidate is planned anew each time.
    pub shape: Option<u32>,
    /// It may fail where the usual plan does not, so that has to stand by.
    pub needs_standby: bool,
    /// Hashes of the last values that it has won with.
    pub(super) values: [Option<NonZeroU32>; VALUES],
    pub(super) wins: u8,
    pub(super) wins_for_any: u8,
    /// It is for all runs of its class.
    pub is_general: bool,
    /// Set if it has not run against the usual plan on the same snapshot.
    pub(super) probation: Option<Probation>,
    /// The call of the statement, and the time, at which it expires.
    pub(super) last_call: u64,
    pub(super) ends_at: f64,
    /// Of its tables, when it was last decided on.
    pub(super) table_pages: Option<f32>,
    pub since: f64,
    /// How often the statement has had this remedy.
    pub times: u8,
    /// The plan that it has replaced, and itself in that run.
    pub slow: Work,
    pub(super) won: f32,
    /// The least by which it was quicker in any of its wins.
    pub(super) least_factor: f32,
    /// Its runs since, and their mean.
    pub runs: u32,
    pub after: Work,
}

fn entry(values: u32) -> Option<NonZeroU32> {
    NonZeroU32::new(values.max(1))
}

impl Class {
    pub fn is_like(self, other: Self) -> bool {
        self.shape == other.shape && self.cost.max(other.cost) <= SIMILAR_COST * self.cost.min(other.cost).max(1.0)
    }
}

impl Kept {
    pub fn new(candidate: Candidate, shape: Option<u32>, needs_standby: bool) -> Self {
        Self {
            id: 0,
            candidate,
            state: State::OnTrial,
            class: Class::default(),
            shape,
            needs_standby,
            values: [None; _],
            wins: 0,
            wins_for_any: WINS_FOR_ANY,
            is_general: false,
            probation: None,
            last_call: u64::MAX,
            ends_at: f64::MAX,
            table_pages: None,
            since: 0.0,
            times: 1,
            slow: Work::default(),
            won: 0.0,
            least_factor: f32::MAX,
            runs: 0,
            after: Work::default(),
        }
    }

    pub fn is_in_force(&self) -> bool {
        matches!(self.state, State::OnTrial | State::Kept)
    }

    pub fn has_won_with(&self, values: u32) -> bool {
        self.values.contains(&entry(values))
    }

    pub(super) fn has_won_only_with(&self, values: u32) -> bool {
        self.values.iter().filter(|it| it.is_some()).eq([&entry(values)])
    }

    /// Whether its last trial was a loss.
    pub fn is_in_doubt(&self) -> bool {
        self.wins == 0
    }

    /// The seconds that a run may take before the usual plan is thought to be quicker.
    pub fn bar(&self) -> f64 {
        self.slow.seconds.max(2.0 * self.won).into()
    }

    /// The seconds that a run may take before it is worth a race. Its estimates may well be wrong, but it was measured.
    pub fn patience(&self) -> f64 {
        (2.0 * self.won.max(self.after.seconds)).into()
    }

    /// `least` is the quickest run of the usual plan. A plan that has only won where that is slow may be far slower
    /// for the other values.
    pub(super) fn add_win(&mut self, values: u32, [slow, seconds]: [f32; 2], least: f32) {
        self.least_factor = self.least_factor.min(slow / seconds);
        if !self.has_won_with(values) {
            self.values.rotate_right(1);
            (self.values[0], self.wins) = (entry(values), self.wins.saturating_add(1));
        }
        self.state = State::Kept;
        self.is_general |= self.wins >= self.wins_for_any && seconds <= 2.0 * least;
    }

    /// Whether its tables have grown or shrunk much since this was last true.
    pub(super) fn is_resized(&mut self, pages: f32) -> bool {
        let before = *self.table_pages.get_or_insert(pages);
        let is_resized = pages.max(before) > RESIZED * pages.min(before).max(1.0);
        self.table_pages = Some(if is_resized { pages } else { before });
        is_resized
    }

    pub(super) fn add_loss(&mut self, values: u32) {
        self.values.iter_mut().filter(|it| **it == entry(values)).for_each(|it| *it = None);
        (self.is_general, self.wins) = (false, 0);
        self.wins_for_any = self.wins_for_any.saturating_mul(WINS_AFTER_LOSS);
        if self.values == [None; _] {
            self.state = State::Lost;
        }
    }

    pub(super) fn add_run(&mut self, work: Work) {
        self.runs = self.runs.saturating_add(1);
        let blend = |mean: f32, new: f32| mean + (new - mean) / self.runs.min(MEMORY) as f32;
        self.after =
            Work { seconds: blend(self.after.seconds, work.seconds), pages: blend(self.after.pages, work.pages) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_plan_that_loses_with_some_values_keeps_the_many_that_it_has_won_with() {
        let mut kept = Kept::new(Candidate::Observed, None, false);
        for values in 1..=30 {
            assert_eq!(kept.has_won_only_with(1), values == 2);
            kept.add_win(values, [9.0, 1.0], 0.1);
            assert!(!kept.is_in_doubt());
            kept.add_loss(100 + values);
        }
        assert!(kept.is_in_force() && kept.is_in_doubt() && !kept.is_general);
        assert!((1..=30).all(|values| kept.has_won_with(values)) && !kept.has_won_with(101));
    }
}
