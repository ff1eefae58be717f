//! The CPU time that automatic jobs may use: a token bucket for each class of job, so that none starves another.

use super::entry::Task;

/// A job of more seconds than this is costly.
pub const CHEAP: f64 = 0.25;
/// The seconds for which unused budget is saved up.
const SAVED: f64 = 30.0;
/// The part of the savings that each class can spend whatever the others have.
const RESERVED: f64 = 0.15;
/// The seconds over which `used` averages.
const AVERAGED: f64 = 60.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Class {
    /// A cheap partial refresh or repair.
    Refresh,
    /// A cheap full analysis or index sample.
    Analysis,
    Costly,
}

impl Class {
    pub const ALL: [Self; 3] = [Self::Refresh, Self::Analysis, Self::Costly];

    pub fn of(task: Task, seconds: f64) -> Self {
        match task {
            _ if seconds > CHEAP => Self::Costly,
            Task::Partial | Task::Repair => Self::Refresh,
            Task::Full | Task::Index => Self::Analysis,
        }
    }

    /// What it earns while all are in debt.
    fn share(self) -> f64 {
        [0.5, 0.2, 0.3][self as usize]
    }
}

/// Holds what was spent and is not yet earned back, so that a new one is full.
#[derive(Clone, Copy, Debug, Default)]
pub struct Budget {
    debts: [f64; 3],
    recent: [f64; 3],
    at: f64,
}

impl Budget {
    /// Earns `rate` CPU seconds for each second since the last call. What one class does not need goes to the others.
    pub fn advance(&mut self, rate: f64, now: f64) {
        let passed = (now - self.at).max(0.0);
        let (mut earned, mut shares, mut classes) = (passed * rate, 1.0, Class::ALL);
        // Whichever is paid off first hands its surplus on.
        let time_to_pay = |class: &Class| self.debts[*class as usize] / class.share();
        classes.sort_by(|a, b| time_to_pay(a).total_cmp(&time_to_pay(b)));
        for class in classes {
            let paid = self.debts[class as usize].min(earned * class.share() / shares);
            self.debts[class as usize] -= paid;
            (earned, shares) = ((earned - paid).max(0.0), shares - class.share());
        }
        self.recent = self.recent.map(|recent| recent * (-passed / AVERAGED).exp());
        self.at = now;
    }

    pub fn allows(&self, class: Class, rate: f64) -> bool {
        let savings = rate * SAVED;
        self.debts[class as usize] < savings * RESERVED
            || self.debts.iter().sum::<f64>() < savings * (1.0 - 2.0 * RESERVED)
    }

    pub fn charge(&mut self, task: Task, seconds: f64) {
        let class = Class::of(task, seconds) as usize;
        self.debts[class] += seconds;
        self.recent[class] += seconds;
    }

    /// Whether refreshes have lately had less time than the other jobs.
    pub fn owes_refreshes(&self) -> bool {
        let [refreshes, analyses, costly] = self.recent;
        refreshes <= analyses + costly
    }

    /// The share of a core that jobs have used lately.
    pub fn used(&self) -> f64 {
        self.recent.iter().sum::<f64>() / AVERAGED
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn endless_demand_gets_the_budget_and_no_more_and_each_class_its_share() {
        let mut rng = fastrand::Rng::with_seed(4);
        for _ in 0..50 {
            let (rate, mut classes) = (0.02 + rng.f64() * 0.2, Class::ALL);
            rng.shuffle(&mut classes);
            let classes = &classes[..rng.usize(1..=3)];
            let (mut budget, mut now, mut spent) = (Budget::default(), 0.0, [0.0; 3]);
            while now < 2000.0 {
                budget.advance(rate, now);
                // The first class takes every turn that it may.
                let Some(&class) = classes.iter().find(|class| budget.allows(**class, rate)) else {
                    now += 0.05;
                    continue;
                };
                let seconds = if class == Class::Costly { CHEAP + rng.f64() } else { rng.f64() * CHEAP };
                budget.charge(if class == Class::Refresh { Task::Partial } else { Task::Full }, seconds);
                spent[class as usize] += seconds;
                now += seconds;
            }
            let total: f64 = spent.iter().sum();
            assert!(total <= rate * (now + SAVED) + 2.0 && total >= rate * now * 0.95, "{total} at {rate}");
            assert!(classes.iter().all(|it| spent[*it as usize] >= rate * now * it.share() * 0.95), "{spent:?}");
        }
    }

    #[test]
    fn a_long_job_leaves_room_for_cheap_ones() {
        let mut budget = Budget::default();
        budget.charge(Task::Full, 500.0);
        for second in 0..100 {
            budget.advance(0.1, second.into());
            assert_eq!(Class::ALL.map(|class| budget.allows(class, 0.1)), [true, true, false]);
            budget.charge(Task::Partial, 0.045);
            budget.charge(Task::Full, 0.015);
        }
    }

    #[test]
    fn a_clock_that_steps_back_adds_no_debt() {
        let mut budget = Budget::default();
        budget.advance(0.1, 5000.0);
        budget.charge(Task::Full, 3.0);
        budget.advance(0.1, 1000.0);
        assert!(!budget.allows(Class::Costly, 0.1));
        budget.advance(0.1, 1010.0);
        assert!(budget.allows(Class::Costly, 0.1));
    }
}
