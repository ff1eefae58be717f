//! When to take back a plan that we made slower, and when to try it again.
//!
//! ```text
//! Calm ─ a slow run ─▶ Suspected ─ the old plan can still be had ─▶ Blamed ─ another slow run ─▶ OnTrial
//! OnTrial ─ two quick runs ─▶ TakenBack ─ the data has moved on ─▶ Retried
//! OnTrial, TakenBack ─ no quicker ─▶ Undone
//! ```
//!
//! `Retried` and `Undone` are `Calm` with a past. Each round doubles the pause before the next.

#[cfg(test)]
mod tests;

use serde::{Deserialize, Serialize};

use super::runs::{HEAVY, PlanRuns, Plans, Run};

/// A slow run takes this many times the old plan's mean, and half as many times its slowest.
const SLOWER: f64 = 4.0;
/// The factor in the tables' size that makes them other data.
const MOVED: f64 = 1.25;
/// Plannings and runs for which a suspicion waits to be confirmed.
const PATIENCE: u8 = 64;
const PAUSE: f64 = 60.0;
/// After this long, at first, the data counts as having moved on.
const HOLD: f64 = 3600.0;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum State {
    #[default]
    Calm,
    Suspected,
    Blamed,
    OnTrial,
    TakenBack,
    Retried,
    Undone,
}

/// The evidence for a take-back.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Case {
    pub at: f64,
    pub before: PlanRuns,
    pub slow: PlanRuns,
    pub after: PlanRuns,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Guard {
    pub state: State,
    pub case: Case,
    pub take_backs: u8,
    /// Suspicions and take-backs that came to nothing.
    mistakes: u8,
    waited: u8,
    quiet_until: f64,
}

fn doubled(seconds: f64, times: u8) -> f64 {
    seconds * f64::from(1 << times.min(10))
}

fn moved(then: f64, now: f64) -> bool {
    then.max(now) > MOVED * then.min(now) + 8.0
}

/// Other values may well need more work. So they count only if the plan also took far longer than it promised.
fn is_regression(run: &Run, before: &PlanRuns) -> bool {
    let slower = run.seconds >= HEAVY.max(SLOWER * before.seconds).max(SLOWER / 2.0 * before.most_seconds);
    let same_task = before.values.contains(&run.values) && !moved(before.table_pages, run.table_pages);

    before.shape != run.shape && before.runs >= 2 && slower && (same_task || run.has_overrun())
}

impl Guard {
    pub fn is_taken_back(&self) -> bool {
        matches!(self.state, State::OnTrial | State::TakenBack)
    }

    /// Whether the planner hook must know of the statement.
    pub fn is_active(&self) -> bool {
        self.state == State::Suspected || self.is_taken_back()
    }

    /// `plans` does not have the run yet.
    pub fn ran(&mut self, run: &Run, plans: &Plans, now: f64) {
        match self.state {
            State::Calm | State::Retried | State::Undone => {
                // A pause that ends further ahead means that the clock was set back.
                let quiet = now < self.quiet_until && self.quiet_until - now <= doubled(PAUSE, u8::MAX);
                if !quiet && plans.all().any(|before| is_regression(run, before)) {
                    self.case = Case { at: now, slow: PlanRuns::of(run), ..Case::default() };
                    (self.state, self.waited) = (State::Suspected, 0);
                }
            }
            State::Blamed if run.shape == self.case.slow.shape && is_regression(run, &self.case.before) => {
                self.case.slow.add(run);
                (self.state, self.case.at, self.waited) = (State::OnTrial, now, 0);
                self.take_backs = self.take_backs.saturating_add(1);
            }
            State::Suspected | State::Blamed => self.wait(now),
            State::OnTrial | State::TakenBack => self.check(run, now),
        }
    }

    /// A suspected statement got the plan `ours`, where a remedy gives `old`.
    pub fn compared(&mut self, ours: u32, old: Option<u32>, plans: &Plans, now: f64) {
        if self.state != State::Suspected {
            return;
        }
        if ours != self.case.slow.shape {
            return self.wait(now);
        }
        match old.filter(|old| *old != ours).and_then(|old| plans.get(old)) {
            Some(before) => (self.state, self.case.before, self.waited) = (State::Blamed, *before, 0),
            None => self.give_up(State::Calm, now),
        }
    }

    fn check(&mut self, run: &Run, now: f64) {
        let Case { at, slow, after, .. } = &mut self.case;
        // Runs that were planned before the take-back say nothing of it, unless the remedy has stopped working.
        if run.shape == slow.shape && self.waited < PATIENCE {
            self.waited += 1;
            return;
        }
        after.add(run);
        let (held, repeats) = ((now - *at).abs(), self.take_backs - 1);
        if run.seconds > 2.0 * slow.seconds || after.runs >= 2 && after.seconds > slow.seconds / 2.0 {
            self.give_up(State::Undone, now);
        } else if held >= doubled(HOLD, repeats)
            || held >= doubled(PAUSE, repeats) - PAUSE && moved(slow.table_pages, run.table_pages)
        {
            self.state = State::Retried;
        } else if after.runs >= 2 && run.finished {
            self.state = State::TakenBack;
        }
    }

    /// The remedy now gives the slow plan too, so another must be found.
    pub fn lost_remedy(&mut self, now: f64) {
        if self.is_taken_back() {
            (self.state, self.quiet_until) = (State::Retried, now + doubled(PAUSE, self.take_backs - 1) - PAUSE);
        }
    }

    fn wait(&mut self, now: f64) {
        self.waited += 1;
        if self.waited >= PATIENCE {
            self.give_up(State::Calm, now);
        }
    }

    fn give_up(&mut self, state: State, now: f64) {
        // A trial in vain has cost a slow run, and a suspicion only a planning.
        let pause = if state == State::Undone { 10.0 * PAUSE } else { PAUSE / 60.0 };
        let pause = doubled(pause, self.mistakes).min(doubled(PAUSE, u8::MAX));
        (self.state, self.quiet_until, self.mistakes) = (state, now + pause, self.mistakes.saturating_add(1));
    }
}
