//! The CPU time that the launcher and the workers may use: a token bucket for each class of work, so that none starves
//! another.

use super::task::Task;

/// A job of more seconds than this is costly.
pub const CHEAP: f64 = 0.25;
/// The seconds for which unused budget is saved up.
const SAVED: f64 = 30.0;
/// The part of the savings that each class can spend whatever the others have.
const RESERVED: f64 = 0.1;
/// The seconds over which `used` averages.
const AVERAGED: f64 = 60.0;
pub const CLASSES: usize = Class::ALL.len();

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Class {
    /// A cheap partial refresh or repair.
    Refresh,
    /// A cheap full analysis or index sample.
    Analysis,
    Costly,
    /// A full analysis or index sample that is one of many alike, as after a migration.
    Bulk,
    /// All that is no job: polling, starting workers, assessing tables, sweeping and saving what the hooks found.
    Housekeeping,
}

impl Class {
    pub const ALL: [Self; 5] = [Self::Refresh, Self::Analysis, Self::Costly, Self::Bulk, Self::Housekeeping];

    pub fn of(task: Task, seconds: f64) -> Self {
        match task {
            _ if seconds > CHEAP => Self::Costly,
            Task::Partial | Task::Repair => Self::Refresh,
            Task::Full | Task::Index => Self::Analysis,
        }
    }

    /// The class's share of what is earned while all classes are in debt.
    fn share(self) -> f64 {
        [0.35, 0.15, 0.2, 0.15, 0.15][self as usize]
    }
}

/// Holds what was spent and is not yet earned back, so that a new one is full.
#[derive(Clone, Copy, Debug, Default)]
pub struct Budget {
    debts: [f64; CLASSES],
    recent: [f64; CLASSES],
    spent: f64,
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
            || self.debts.iter().sum::<f64>() < savings * (1.0 - (CLASSES - 1) as f64 * RESERVED)
    }

    pub fn charge(&mut self, class: Class, seconds: f64) {
        self.debts[class as usize] += seconds;
        self.recent[class as usize] += seconds;
        self.spent += seconds;
    }

    /// All that was ever charged.
    pub fn spent(&self) -> f64 {
        self.spent
    }

    /// Whether refreshes have lately had less time than the other jobs.
    pub fn owes_refreshes(&self) -> bool {
        let [refreshes, analyses, costly, bulk, _] = self.recent;
        refreshes <= analyses + costly + bulk
    }

    /// The share of a core that was used lately.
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
            let classes = &classes[..rng.usize(1..=CLASSES)];
            let (mut budget, mut now, mut spent) = (Budget::default(), 0.0, [0.0; CLASSES]);
            while now < 2000.0 {
                budget.advance(rate, now);
                // The first class takes every turn that it may.
                let Some(&class) = classes.iter().find(|class| budget.allows(**class, rate)) else {
                    now += 0.05;
                    continue;
                };
                let seconds = if class == Class::Costly { CHEAP + rng.f64() } else { rng.f64() * CHEAP };
                budget.charge(class, seconds);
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
        budget.charge(Class::Costly, 500.0);
        for second in 0..100 {
            budget.advance(0.1, second.into());
            assert_eq!(Class::ALL.map(|class| budget.allows(class, 0.1)), [true, true, false, true, true]);
            budget.charge(Class::Refresh, 0.045);
            budget.charge(Class::Analysis, 0.015);
        }
    }

    #[test]
    fn a_clock_that_steps_back_adds_no_debt() {
        let mut budget = Budget::default();
        budget.advance(0.1, 5000.0);
        budget.charge(Class::Costly, 2.5);
        budget.advance(0.1, 1000.0);
        assert!(!budget.allows(Class::Costly, 0.1));
        budget.advance(0.1, 1010.0);
        assert!(budget.allows(Class::Costly, 0.1));
    }
}
