//! How much time the rivals of one run get, and how long what they have taught is kept. Times are in seconds.

/// What the rivals get beyond the first plan's time. A quick runaway could otherwise never be raced.
const HEAD_START: f64 = 0.01;
/// The share of the time until a timeout that they get.
const TIMEOUT_SHARE: f64 = 0.1;
/// The same if the first plan is likely to need several times what is left, and so has little to lose.
const HOPELESS_SHARE: f64 = 1.0 / 3.0;
const HOPELESS: f64 = 4.0;
/// A rival is stopped at this many times the larger of its expected time and the first plan's.
const OVERRUN: f64 = 4.0;
/// A race starts once the budget is this many times the rival's expected time, and the first plan has had this share of it.
const MARGIN: f64 = 1.5;
const WAIT: f64 = 1.0 / 3.0;
const MOST_RACES: u8 = 3;
const MOST_PLANNINGS: u8 = 6;
/// The calls in a row, with other values each, that must lead to one plan before it is taken to suit all.
const STREAK: u8 = 3;
/// Times that differ by less prove nothing.
const NOISE: f64 = 0.0005;
/// A finding holds for this long, or for this many times what it takes to find it again.
const LEASE: f64 = 600.0;
const LEASE_FACTOR: f64 = 1000.0;

/// The rivals of one run.
#[derive(Clone, Copy, Debug, Default)]
pub struct Rivals {
    /// On planning and running them.
    pub spent: f64,
    pub plannings: u8,
    pub races: u8,
}

impl Rivals {
    /// What they have left once the first plan has had `first`. None if no more are to be planned.
    pub fn budget(&self, first: f64, until_timeout: Option<f64>) -> Option<f64> {
        let most = (first + HEAD_START).min(until_timeout.map_or(f64::INFINITY, |left| TIMEOUT_SHARE * left));
        Some(most - self.spent).filter(|left| *left > 0.0 && self.races < MOST_RACES && self.plannings < MOST_PLANNINGS)
    }

    /// The time that the first plan must have had before a rival with this expected time is started.
    pub fn start_for(&self, expected: f64) -> f64 {
        (MARGIN * expected + self.spent - HEAD_START).max(WAIT * expected)
    }

    /// Under a timeout, the first plan's time after which waiting would leave a rival less, and not more.
    pub fn last_start(first: f64, until_timeout: Option<f64>) -> f64 {
        until_timeout.map_or(f64::INFINITY, |left| HOPELESS_SHARE * (first + left) / (1.0 + HOPELESS_SHARE))
    }

    /// The time that a rival gets. None if that would not be enough. `remaining` is what the first plan should still need.
    pub fn limit(&self, first: f64, expected: f64, remaining: Option<f64>, until_timeout: Option<f64>) -> Option<f64> {
        let is_hopeless = remaining.zip(until_timeout).is_some_and(|(remaining, left)| remaining > HOPELESS * left);
        let counted = until_timeout.map(|left| if is_hopeless { left * HOPELESS_SHARE / TIMEOUT_SHARE } else { left });
        // With little to lose, a rival is not refused on an estimate that may well be too high.
        let least = if is_hopeless { expected / OVERRUN } else { expected };
        let budget = Self { plannings: 0, ..*self }.budget(first, counted).filter(|budget| *budget >= least)?;
        Some(budget.min(OVERRUN * expected.max(first).max(NOISE)))
    }
}

/// When a finding that took `cost` to make is to be made again.
pub fn lease_end(now: f64, cost: f64) -> f64 {
    now + LEASE.max(LEASE_FACTOR * cost)
}

/// What a statement's record keeps of its races.
#[derive(Clone, Copy, Debug, Default)]
pub struct Runaways {
    /// When the last of its lessons ends.
    lessons_end: f64,
    /// No rival is planned before the first plan has had this long, until that time.
    patience: f64,
    patience_ends: f64,
    /// That of the last rival that raised an error.
    pub failed_shape: u32,
    /// The last lesson's values, plan and call, and how many calls in a row have led to that plan with other values.
    last: (u32, u32, u64),
    streak: u8,
}

impl Runaways {
    pub fn has_lessons(&self, now: f64) -> bool {
        now < self.lessons_end
    }

    pub fn patience(&self, now: f64) -> f64 {
        if now < self.patience_ends { self.patience } else { 0.0 }
    }

    pub fn be_patient(&mut self, seconds: f64, now: f64) {
        (self.patience, self.patience_ends) = (seconds, lease_end(now, seconds));
    }

    /// A call has left a lesson that leads to a plan of this shape. Returns whether that seems to suit any values.
    pub fn taught(&mut self, ends_at: f64, values: u32, shape: Option<u32>, call: u64) -> bool {
        self.lessons_end = self.lessons_end.max(ends_at);
        let (before, shape) = (self.last, shape.unwrap_or(0));
        if before.0 != values {
            self.streak = if before.1 == shape && call <= before.2 + 2 { self.streak.saturating_add(1) } else { 1 };
        }
        self.last = (values, shape, call);
        self.streak >= STREAK
    }
}

/// Holds a kept plan to the CPU time of the plan that it has replaced.
#[derive(Clone, Copy, Debug, serde::Serialize, serde::Deserialize)]
pub struct Probation {
    bar: f64,
    has_missed: bool,
    pub has_failed: bool,
}

impl Probation {
    pub fn new(bar: f64) -> Self {
        Self { bar, has_missed: false, has_failed: false }
    }

    /// Two slow runs in a row end it, and so does one that is twice as slow or did not finish.
    pub fn ran(&mut self, seconds: f64, finished: bool) {
        let misses = seconds > self.bar + NOISE;
        self.has_failed |= misses && (self.has_missed || !finished || seconds > 2.0 * self.bar + 4.0 * NOISE);
        self.has_missed = misses;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rivals_that_all_lose_at_most_double_a_run_and_leave_most_of_a_timeout() {
        let mut races = 0;
        for seed in 0..2000 {
            let mut random = fastrand::Rng::with_seed(seed);
            let whole = 10f64.powf(random.f64() * 5.0 - 3.0);
            let timeout = random.bool().then(|| whole * (1.0 + 3.0 * random.f64()));
            let (mut rivals, mut first) = (Rivals::default(), 1e-4);
            while first < whole {
                let (expected, left) = (whole * random.f64().powi(6), timeout.map(|it| it - first - rivals.spent));
                if rivals.budget(first, left).is_some() && first >= rivals.start_for(expected) {
                    rivals.spent += rivals.limit(first, expected, Some(whole - first), left).unwrap_or(0.0);
                    rivals.races += 1;
                }
                first *= 1.0 + random.f64();
            }
            races += u32::from(rivals.races);
            assert!(rivals.spent <= whole + HEAD_START && rivals.races <= MOST_RACES, "seed {seed}");
            assert!(timeout.is_none_or(|it| rivals.spent <= TIMEOUT_SHARE * it), "seed {seed}");
        }
        assert!(races > 2000);
        let limits = [20.0, 50.0].map(|remaining| Rivals::default().limit(5.0, 2.0, Some(remaining), Some(9.0)));
        assert_eq!(limits.map(|limit| limit.map(f64::round)), [None, Some(3.0)], "a hopeless plan has little to lose");
        let start = Rivals::last_start(1.0, Some(11.0));
        let limit = |expected| Rivals::default().limit(start, expected, Some(99.0), Some(12.0 - start)).map(f64::round);
        assert_eq!((start.round(), limit(5.0), limit(20.0)), (3.0, Some(3.0), None));
    }

    #[test]
    fn a_plan_suits_any_values_only_after_several_in_a_row_have_led_to_it() {
        let last = |lessons: &[(u32, u32, u64)]| {
            let mut runaways = Runaways::default();
            lessons.iter().fold(false, |_, &(values, shape, call)| runaways.taught(1.0, values, Some(shape), call))
        };
        assert!(last(&[(1, 7, 10), (2, 7, 11), (3, 7, 12)]));
        assert!(!last(&[(1, 7, 10), (1, 7, 11), (1, 7, 12)]), "the same values");
        assert!(!last(&[(1, 7, 10), (2, 8, 11), (3, 7, 12)]), "another plan");
        assert!(!last(&[(1, 7, 10), (2, 7, 11), (3, 7, 40)]), "other calls did well");
    }

    #[test]
    fn a_kept_plan_survives_one_slowish_run_and_no_more() {
        let fails = |runs: &[(f64, bool)]| {
            let mut probation = Probation::new(1.0);
            runs.iter().for_each(|(seconds, finished)| probation.ran(*seconds, *finished));
            probation.has_failed
        };
        assert!(!fails(&[(1.2, true), (0.9, true), (1.2, true), (0.1, false)]));
        assert!(fails(&[(1.2, true), (1.2, true), (0.1, true)]));
        assert!(fails(&[(2.1, true)]) && fails(&[(1.2, false)]));
    }
}
