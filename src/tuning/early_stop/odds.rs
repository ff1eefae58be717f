//! How long to try a bet, and what to make of the result. All figures are in units of the planner's cost.

/// A bet that cannot lose more than this is left alone.
const LEAST_STAKE: f64 = 500.0;
/// A bet may take this many times what the planner expects of it.
const SLACK: f64 = 4.0;
pub const LEAST_BUDGET: f64 = 30.0;
const FIRST_BUDGET: [f64; 2] = [LEAST_BUDGET, 300.0];
/// The rows that the first trial needs to expect, to tell how often they come.
const TELLING_ROWS: f64 = 16.0;
/// How much the planner overrates a page that is read out of order, when it is in memory as a probe takes it to be.
const OVERRATED: f64 = 5.0;
const MOST_BUDGET: f64 = 5000.0;

#[derive(Clone, Copy, Debug)]
pub struct Odds {
    wanted: f64,
    /// If its rows are spread evenly.
    pub expected: f64,
    /// Between two of its rows, likewise.
    gap: f64,
    pub worst: f64,
}

/// What a probe saw.
#[derive(Clone, Copy, Debug)]
pub struct Trial {
    pub found_by_half: f64,
    pub found: f64,
    pub spent: f64,
    pub ended: bool,
}

impl Odds {
    /// None if there is little to lose.
    pub fn new(wanted: f64, rows: f64, startup: f64, worst: f64) -> Option<Self> {
        let gap = (worst - startup) / rows.max(1.0);
        let expected = startup + gap * wanted;
        (worst >= LEAST_STAKE && worst >= SLACK * expected).then_some(Self { wanted, expected, gap, worst })
    }

    pub fn first_budget(&self) -> f64 {
        (SLACK * self.expected)
            .min(self.expected - self.gap * (self.wanted - TELLING_ROWS))
            .clamp(FIRST_BUDGET[0], FIRST_BUDGET[1])
    }

    /// The rest is judged by the trial's second half, since a few rows at the near end promise no more.
    pub fn likely_cost(&self, trial: &Trial) -> f64 {
        let gap = trial.spent / 2.0 / (trial.found - trial.found_by_half);
        if trial.ended { trial.spent } else { (trial.spent + gap * (self.wanted - trial.found)).min(self.worst) }
    }

    pub fn holds(&self, trial: &Trial) -> bool {
        trial.ended || self.likely_cost(trial) <= (SLACK * self.expected).min(self.worst / 2.0)
    }

    /// What the bet has to beat, if a plan of that cost can stand in for it, of which `firm` is sorts and sequential
    /// scans. None if that plan is no great gain even over the whole walk.
    pub fn target(&self, other: f64, firm: f64) -> Option<f64> {
        Some(firm.min(other) + (other - firm).max(0.0) / OVERRATED).filter(|cost| *cost < self.worst / 2.0)
    }

    /// The dearer the other plan is, the surer we want to be.
    pub fn second_budget(&self, to_beat: f64) -> f64 {
        (to_beat / 5.0).max(to_beat.min(6.0 * self.gap)).min(MOST_BUDGET)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WORST: f64 = 40_000.0;

    /// Walks over rows that lie at these costs. Returns what the choice and its probes cost, and what the bet would.
    fn choose(odds: Odds, rows: &[f64], other: f64) -> (f64, f64) {
        let real = rows.get(odds.wanted as usize - 1).copied().unwrap_or(WORST);
        let found = |by: f64| rows.iter().filter(|at| **at <= by).count() as f64;
        let probe = |budget: f64| Trial {
            found_by_half: found(budget / 2.0),
            found: found(budget.min(real)),
            spent: budget.min(real),
            ended: real <= budget,
        };
        let first = probe(odds.first_budget());
        let Some(to_beat) = odds.target(other, other).filter(|_| !odds.holds(&first)) else {
            return (first.spent + real, real);
        };
        let second = probe(odds.second_budget(to_beat));
        (first.spent + second.spent + if odds.likely_cost(&second) <= other { real } else { other }, real)
    }

    fn spread(random: &mut fastrand::Rng, count: usize, from: f64, to: f64) -> Vec<f64> {
        let mut rows: Vec<f64> = (0..count).map(|_| from + random.f64() * (to - from)).collect();
        rows.sort_by(f64::total_cmp);
        rows
    }

    #[test]
    fn a_bet_with_little_to_lose_is_left_alone() {
        assert!(Odds::new(20.0, 1000.0, 0.0, 400.0).is_none());
        assert!(Odds::new(20.0, 30.0, 0.0, WORST).is_none());
    }

    #[test]
    fn rows_that_are_far_away_few_or_missing_cost_little_more_than_the_other_plan() {
        for seed in 0..500 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (count, other) = (random.usize(2000..20_000), 1000.0 + random.f64() * 9000.0);
            let odds = Odds::new(20.0, count as f64, 0.0, WORST).unwrap();
            for rows in [spread(&mut random, 100, 0.9 * WORST, WORST), spread(&mut random, 19, 0.0, 10.0), Vec::new()] {
                assert!(choose(odds, &rows, other).0 <= 1.5 * other, "seed {seed}");
            }
        }
    }

    #[test]
    fn rows_that_are_spread_evenly_seldom_lose_their_plan() {
        let (mut chosen, mut bet) = (0.0, 0.0);
        for seed in 0..1000 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (wanted, count) = (f64::from(random.u8(1..50)), random.usize(200..3000));
            let odds = Odds::new(wanted, count as f64, 0.0, WORST).unwrap();
            let other = odds.expected * (1.0 + 50.0 * random.f64());
            let (ours, theirs) = choose(odds, &spread(&mut random, count, 0.0, WORST), other);
            assert!(ours <= 5.0 * theirs.max(odds.expected), "seed {seed}");
            (chosen, bet) = (chosen + ours, bet + theirs);
        }
        assert!(chosen < 1.7 * bet, "{chosen} against {bet}");
    }
}
