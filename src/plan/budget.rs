//! How much work one planning of a statement may spend on samples. Work is in the units of [`super::cost`].
//!
//! A statement *on credit* gets a share of its estimate or of its measured runs, whichever is more, on top of a
//! floor. It is on credit while it is new, after a run that surprised the planner, and while our work is seen to
//! improve its plan, in which case the floor is no more than the saving pays for. Otherwise it gets a share of its measured
//! runs, which shrinks with each planning.

use super::cost::SECONDS_PER_UNIT;

pub const SHARE: f64 = 0.05;
/// Enough to try a few conditions and a join on samples that are in memory.
pub const FLOOR: f64 = 200.0;
/// A better plan must save this many times the work that finds it.
pub const RETURN: f64 = 4.0;
/// The least share of its estimate that a run is taken to need. The planner charges for a disk, which is often not read.
const LEAST_PACE: f64 = 1.0 / 16.0;
/// Less buys too few sampled rows to say anything.
const LEAST: f64 = 4.0;

/// The plannings for which credit lasts: at first, after a surprise, and after our work has improved the plan.
const NEW: i32 = 3;
const SURPRISED: i32 = 64;
const HELPED: i32 = 1024;
/// Without credit the share has halved after this many plannings. It ends at a share divided by the same number.
const DECAY: i32 = 16;
const LEAST_CREDIT: i32 = DECAY - DECAY * DECAY;
/// Without credit, the work that has mended a grave misestimate halves with every so many plannings.
const FADING: i32 = 4;
/// A statement that has gone so long without a surprise or a gain is quick at this many times the usual mean, since
/// watching it would take several percent of its time.
const SETTLED_FACTOR: f64 = 4.0;
/// The seconds after which a statement that lacked a sample is new again. They double while it still lacks one.
const SAMPLE_WAIT: f64 = 2.0;
/// A statement is quick once it has had so many runs with a short mean, unless a surprise of late took this many seconds.
const QUICK_RUNS: f64 = 4.0;
const GRAVE_SURPRISE: f64 = 0.01;
/// The weight of a run in the means is at least one in this many.
const MEMORY: f64 = 16.0;

/// What a statement's earlier plannings and runs say about its next planning.
#[derive(Clone, Copy, Debug)]
pub struct Budget {
    /// The plannings that are left on credit, or below zero those since it ended.
    credit: i32,
    /// What the last planning that improved the plan could spend. Less might lose that plan again.
    proven: f64,
    /// The most that a better plan was estimated to save since the credit began, and the least share of their
    /// estimates that the runs have taken since.
    saving: Option<f64>,
    pace: f64,
    /// A planning has reached the record ahead of its run.
    is_planned: bool,
    /// What it took to mend a grave misestimate, whether the plan changed or not.
    mending: f64,
    /// The seconds of its longest run that was a surprise.
    worst_surprise: f64,
    /// When it is to be new again, and how often in a row it has lacked a sample.
    renewal: Option<f64>,
    waits: u8,
    runs: f64,
    /// Means over the recent runs.
    seconds: f64,
    cost: f64,
    /// Sums over the recent runs that were measured closely: their CPU time, and their time on the clock.
    busy: f64,
    elapsed: f64,
}

/// A [`Budget`] as a backend needs it. The figures are powers of two, so that noise in times seldom moves an estimate.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Allowance {
    /// The work that its runs pay for, and the estimate of those runs.
    earned: f32,
    cost: f32,
    /// The estimate below which it pays for nothing. On credit it is the floor, negated.
    least_estimate: f32,
}

/// Whether a statement on which we have `spent` these seconds may get credit for another surprise. Skewed values bring
/// surprises without end, and their credit must not add up to more than the statement's share.
pub fn may_renew(spent: f64, seconds: f64) -> bool {
    spent <= SHARE * seconds + f64::from(SURPRISED) * FLOOR * SECONDS_PER_UNIT
}

fn rounded(number: f64) -> f32 {
    number.log2().round().exp2() as f32
}

impl Default for Budget {
    fn default() -> Self {
        Self {
            credit: NEW,
            proven: 0.0,
            saving: None,
            pace: 1.0,
            is_planned: false,
            mending: 0.0,
            worst_surprise: 0.0,
            renewal: None,
            waits: 0,
            runs: 0.0,
            seconds: 0.0,
            cost: 0.0,
            busy: 0.0,
            elapsed: 0.0,
        }
    }
}

impl Budget {
    /// For a statement that may only seem new, because its record was evicted. It gets just the share of its estimate.
    pub fn without_floor() -> Self {
        Self { credit: 0, seconds: SECONDS_PER_UNIT, cost: 1.0, ..Self::default() }
    }

    /// Adds runs, which took these seconds and had these estimates in all. Only a planning whose plan was run uses up
    /// credit, so a statement that is only explained stays new.
    pub fn add(&mut self, plannings: u32, runs: u32, seconds: f64, cost: f64) {
        let plannings = plannings + u32::from(self.is_planned);
        self.is_planned = runs == 0 && plannings > 0;
        if runs == 0 {
            return;
        }
        self.credit = self.credit.saturating_sub_unsigned(plannings.min(runs)).max(LEAST_CREDIT);
        let runs = f64::from(runs);
        self.runs = (self.runs + runs).min(MEMORY.max(runs));
        self.seconds += (seconds / runs - self.seconds) * runs / self.runs;
        self.cost += (cost / runs - self.cost) * runs / self.runs;
        if self.credit <= 0 {
            (self.saving, self.pace) = (None, 1.0);
        } else if self.runs >= QUICK_RUNS {
            // It never rises, or the plans with and without our work would take turns.
            self.pace = self.pace.min(self.mean_work() / self.cost).max(LEAST_PACE);
        }
    }

    pub fn add_close_run(&mut self, cpu_seconds: f64, elapsed: f64) {
        let kept = 1.0 - 1.0 / MEMORY;
        (self.busy, self.elapsed) = (kept * self.busy + cpu_seconds.min(elapsed), kept * self.elapsed + elapsed);
    }

    /// The share of the statement's time in which it works. Waiting earns nothing, or a server that is short of CPU
    /// time would have the most of it spent.
    pub fn busy_share(&self) -> f64 {
        if self.elapsed > 0.0 { self.busy / self.elapsed } else { 1.0 }
    }

    /// The seconds of its recent runs.
    pub fn mean(&self) -> f64 {
        self.seconds
    }

    fn mean_work(&self) -> f64 {
        self.busy_share() * self.seconds / SECONDS_PER_UNIT
    }

    /// After a run that took far longer than both the planner and its earlier runs promised.
    pub fn note_surprise(&mut self, seconds: f64) {
        self.worst_surprise = self.worst_surprise.max(seconds);
        self.credit = self.credit.max(SURPRISED);
    }

    /// Whether a surprise was so slow that this much work at each planning is a small price for preventing another.
    pub fn has_run_that_pays_for(&self, work: f64) -> bool {
        work * SECONDS_PER_UNIT <= SHARE * self.worst_surprise
    }

    /// Whether its mean is below `least` seconds.
    pub fn is_quick(&self, least: f64) -> bool {
        let is_calm = self.worst_surprise < GRAVE_SURPRISE.max(least) || self.credit <= 0;
        let factor = if self.credit == LEAST_CREDIT { SETTLED_FACTOR } else { 1.0 };
        self.runs >= QUICK_RUNS && self.seconds < factor * least && is_calm
    }

    /// A quick statement without credit gets nothing, unless its estimate shows values that will take `least` seconds.
    pub fn allowance_above(&self, least: f64) -> Allowance {
        let mut allowance = self.allowance();
        if self.is_quick(least) && !allowance.is_on_credit() {
            allowance.least_estimate = allowance.least_estimate.max((self.cost * least / self.seconds) as f32);
        }
        allowance
    }

    /// Our work has improved the plan, in a planning that could spend this much. `saving` is an estimate.
    pub fn note_better_plan(&mut self, work: f64, saving: f64) {
        self.saving = Some(self.saving.map_or(saving, |most| most.max(saving)));
        self.proven = if self.credit > 0 { self.proven.max(work) } else { work };
        self.credit = HELPED;
    }

    /// This much work has mended a grave misestimate. With other values that may yet change the plan.
    pub fn note_grave_misestimate(&mut self, work: f64) {
        self.mending = self.mending.max(work.min(FLOOR));
    }

    /// A plan from our work was measured to be slower than the server's own.
    pub fn note_worse_plan(&mut self) {
        (self.credit, self.proven, self.mending) = (self.credit.min(0), 0.0, 0.0);
    }

    /// A planning had all the samples that it asked for, or not.
    pub fn note_samples(&mut self, had_all: bool, now: f64) {
        if had_all {
            (self.renewal, self.waits) = (None, 0);
        } else if self.renewal.is_none() {
            self.renewal = Some(now + SAMPLE_WAIT * f64::from(self.waits).exp2());
            self.waits = (self.waits + 1).min(12);
        }
    }

    /// Returns whether it has become new again, since the sample that it lacked should be there by now.
    pub fn renew_if_due(&mut self, now: f64) -> bool {
        let is_due = self.renewal.take_if(|time| *time <= now).is_some();
        if is_due {
            self.credit = self.credit.max(NEW);
        }
        is_due
    }

    /// The most plannings that may pass until it is checked again whether our work improves the plan.
    pub fn check_interval(&self) -> u16 {
        (if self.credit > 0 && self.runs > 0.0 { self.credit / 4 } else { HELPED }) as u16
    }

    /// On credit. A statement that has had a surprise is known to need all of it.
    fn floor(&self) -> f32 {
        let saving = self.saving.filter(|_| self.worst_surprise == 0.0 && self.runs >= QUICK_RUNS);
        saving.map_or(f32::MAX, |saving| rounded(saving * self.pace / RETURN)).clamp(LEAST as f32, FLOOR as f32)
    }

    pub fn allowance(&self) -> Allowance {
        let decay = f64::from(DECAY) / f64::from(DECAY - self.credit.min(0));
        let earned = rounded(SHARE * decay * self.mean_work());
        let faded = self.mending * f64::from(self.credit / FADING).exp2();
        let earned = earned.max(if self.credit > 0 { self.proven - FLOOR } else { faded } as f32);
        // A statement that has never run has no usual estimate, which a larger one could be a multiple of.
        let cost = if self.cost > 0.0 || self.credit <= 0 { rounded(self.cost.max(1.0)) } else { f32::MAX };
        let times = LEAST as f32 / earned;
        let least_estimate = if self.credit > 0 {
            -self.floor()
        } else if times > 1.0 {
            times * cost
        } else {
            0.0
        };
        Allowance { earned, cost, least_estimate }
    }
}

impl Allowance {
    /// For what is planned without a record.
    pub const NOTHING: Self = Self { earned: 0.0, cost: 1.0, least_estimate: f32::INFINITY };
    pub const NEW: Self = Self { least_estimate: -FLOOR as f32, ..Self::NOTHING };

    /// This much, whatever the estimate.
    pub fn fixed(work: f64) -> Self {
        Self { earned: work as f32, cost: f32::MAX, least_estimate: 0.0 }
    }

    /// What a planning with this estimate may spend.
    pub fn work(self, estimate: f64) -> f64 {
        self.share(estimate) - self.least_estimate().min(0.0)
    }

    /// Whether it could afford a sample without the floor, and so is worth having one drawn.
    pub fn pays_for_sample(self, estimate: f64) -> bool {
        self.share(estimate) >= LEAST
    }

    /// An estimate far above the usual one comes from other values, and earns more.
    fn share(self, estimate: f64) -> f64 {
        let earned = f64::from(self.earned) * (estimate / f64::from(self.cost)).max(1.0);
        if self.is_on_credit() { earned.max(SHARE * estimate) } else { earned }
    }

    #[inline]
    pub fn is_on_credit(self) -> bool {
        self.least_estimate < 0.0
    }

    /// Below which it pays for nothing.
    #[inline]
    pub fn least_estimate(self) -> f64 {
        self.least_estimate.into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(runs: u32, seconds: f64, cost: f64) -> Budget {
        let mut budget = Budget::default();
        (0..runs).for_each(|_| budget.add(1, 1, seconds, cost));
        budget
    }

    #[test]
    fn what_has_mended_a_grave_misestimate_outlasts_the_credit_and_then_fades() {
        let work = |runs, mending| {
            let mut budget = after(runs, 0.001, 16.0);
            budget.note_grave_misestimate(mending);
            budget.allowance().work(16.0)
        };
        assert_eq!([work(6, 1e4), work(7, 1e4)], [FLOOR, FLOOR / 2.0]);
        assert!(work(6, 0.0) < FLOOR / 8.0 && work(50, 1e4) == work(50, 0.0));
    }

    #[test]
    fn a_new_statement_gets_a_share_of_its_estimate_and_the_floor() {
        let mut budget = Budget::default();
        budget.add(1000, 0, 0.0, 0.0);
        assert_eq!([0.0, 1e6].map(|estimate| budget.allowance().work(estimate)), [FLOOR, FLOOR + SHARE * 1e6]);
    }

    #[test]
    fn a_statement_that_is_only_explained_keeps_what_its_better_plan_took_and_no_more() {
        let mut budget = Budget::default();
        budget.note_better_plan(3.0 * FLOOR, 1e4);
        assert_eq!(budget.allowance().work(1000.0), 3.0 * FLOOR);
    }

    #[test]
    fn a_planning_uses_up_credit_although_it_reaches_the_record_before_its_run() {
        let mut budget = Budget::default();
        for _ in 0..NEW {
            assert!(budget.allowance().is_on_credit());
            budget.add(1, 0, 0.0, 0.0);
            budget.add(0, 1, 1e-4, 20.0);
        }
        assert!(!budget.allowance().is_on_credit());
    }

    #[test]
    fn a_better_plan_earns_the_floor_that_its_saving_pays_for_at_the_measured_pace() {
        let helped = |saving, pace: f64| {
            let mut budget = Budget::default();
            budget.note_better_plan(FLOOR, saving);
            (0..5).for_each(|_| budget.add(1, 1, pace * 40.0 * SECONDS_PER_UNIT, 40.0));
            budget
        };
        let floor = |budget: Budget| -budget.allowance().least_estimate();
        assert_eq!(
            [(2048.0, 1.0), (2048.0, 0.125), (1e5, 1e-3)].map(|it| floor(helped(it.0, it.1))),
            [FLOOR, 64.0, FLOOR]
        );

        let mut budget = helped(2048.0, 0.125);
        (0..100).for_each(|_| budget.add(1, 1, 40.0 * SECONDS_PER_UNIT, 40.0));
        assert_eq!(floor(budget), 64.0);
        budget.note_surprise(0.01);
        assert_eq!(floor(budget), FLOOR);
    }

    #[test]
    fn waiting_earns_nothing() {
        let work = |elapsed: f64| {
            let mut budget = after(5, elapsed, 100.0);
            (0..5).for_each(|_| budget.add_close_run(0.1, elapsed));
            budget.allowance().work(100.0)
        };
        assert_eq!([0.1, 0.7, 30.0].map(work), [1024.0; 3]);
    }

    #[test]
    fn a_statement_without_the_floor_gets_about_the_share_of_its_estimate() {
        let allowance = Budget::without_floor().allowance();
        assert!(allowance.work(10.0) < 1.0 && (SHARE..2.0 * SHARE).contains(&(allowance.work(1e6) / 1e6)));
    }

    #[test]
    fn a_quick_statement_gets_nothing_until_it_has_larger_values_or_overruns() {
        let mut budget = after(3, 5e-5, 10.0);
        assert!((10.0..1000.0).contains(&budget.allowance().least_estimate()));
        budget.note_surprise(0.01);
        assert!(budget.has_run_that_pays_for(50.0) && !budget.has_run_that_pays_for(FLOOR));
        assert!(budget.allowance().work(1.0) > FLOOR);
    }

    #[test]
    fn a_statement_below_the_least_time_gets_nothing_unless_our_work_has_made_it_so_quick() {
        let mut budget = after(5, 0.02, 4000.0);
        assert_eq!([0.0005, 0.1].map(|least| budget.is_quick(least)), [false, true]);
        assert_eq!([0.0005, 0.1].map(|least| budget.allowance_above(least).least_estimate()), [0.0, 20_000.0]);
        budget.note_better_plan(FLOOR, 1e4);
        assert!(budget.allowance_above(0.1).is_on_credit());
    }

    #[test]
    fn a_statement_that_has_long_gained_nothing_is_quick_at_a_longer_mean_until_a_surprise() {
        assert_eq!([100, 300].map(|runs| after(runs, 0.001, 200.0).is_quick(0.0005)), [false, true]);
        assert!(!after(300, 0.003, 600.0).is_quick(0.0005));
        let mut budget = after(300, 0.001, 200.0);
        budget.note_surprise(0.008);
        assert!(!budget.is_quick(0.0005));
    }

    #[test]
    fn work_that_changes_no_plan_takes_less_and_less_of_the_time() {
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (usual, cost) = (10f64.powf(-5.0 * random.f64()), 10f64.powf(6.0 * random.f64()));
            let mut budget = after(NEW as u32, usual, cost);
            let mut share = |runs: u32| {
                let (mut spent, mut time) = (0.0, 0.0);
                for _ in 0..runs {
                    let seconds = usual * (0.5 + random.f64());
                    (spent, time) = (spent + budget.allowance().work(cost) * SECONDS_PER_UNIT, time + seconds);
                    budget.add(1, 1, seconds, cost);
                }
                spent / time
            };
            let shares = [share(16), share(200), share(1000)];
            assert!(shares[0] < 2.0 * SHARE && shares[1] < shares[0] && shares[2] < SHARE / 5.0, "{shares:?}");
        }
    }

    #[test]
    fn work_that_improves_the_plan_is_paid_for_however_quick_that_makes_it() {
        let mut budget = after(1, 10.0, 1.0);
        let first = budget.allowance().work(1.0);
        for _ in 0..100 {
            budget.note_better_plan(budget.allowance().work(1.0), 10.0 / SECONDS_PER_UNIT);
            // Each of several backends may be that many plannings ahead.
            let plannings = 3 * u32::from(budget.check_interval());
            budget.add(plannings, plannings, 1e-5, 1.0);
            assert_eq!(budget.allowance().work(1.0), first);
        }
    }

    #[test]
    fn a_statement_that_lacks_a_sample_is_new_again_ever_more_rarely() {
        let (mut budget, mut renewals) = (Budget::default(), Vec::new());
        for now in (0..1000).map(f64::from) {
            if budget.allowance().is_on_credit() {
                budget.note_samples(false, now);
            }
            budget.add(1000, 1000, 1.0, 1e5);
            renewals.extend(budget.renew_if_due(now).then_some(now));
        }
        assert_eq!(renewals, [2.0, 7.0, 16.0, 33.0, 66.0, 131.0, 260.0, 517.0]);
    }
}
