//! The CPU time that automatic jobs may use: two token buckets, one of them kept for cheap jobs.

/// A job of more seconds than this is costly.
pub const CHEAP: f64 = 0.25;
const RESERVED_SHARE: f64 = 0.3;
/// The seconds for which unused budget is saved up.
const SAVED: f64 = 30.0;
/// The seconds over which `used` averages.
const AVERAGED: f64 = 60.0;

/// Holds what was spent and is not yet earned back, so that a new one is full.
#[derive(Clone, Copy, Debug, Default)]
pub struct Budget {
    general: f64,
    reserved: f64,
    recent: f64,
    at: f64,
}

impl Budget {
    /// Earns `rate` CPU seconds for each second since the last call. One bucket's surplus goes to the other.
    pub fn advance(&mut self, rate: f64, now: f64) {
        let passed = (now - self.at).max(0.0);
        let earned = passed * rate;
        let to_reserved = self.reserved.min((earned * RESERVED_SHARE).max(earned - self.general));
        self.reserved -= to_reserved;
        self.general = (self.general - (earned - to_reserved)).max(0.0);
        self.recent *= (-passed / AVERAGED).exp();
        self.at = now;
    }

    pub fn allows_costly(&self, rate: f64) -> bool {
        self.general < rate * SAVED * (1.0 - RESERVED_SHARE)
    }

    pub fn allows_cheap(&self, rate: f64) -> bool {
        self.reserve_is_left(rate) || self.allows_costly(rate)
    }

    fn reserve_is_left(&self, rate: f64) -> bool {
        self.reserved < rate * SAVED * RESERVED_SHARE
    }

    pub fn charge(&mut self, rate: f64, seconds: f64) {
        if seconds <= CHEAP && self.reserve_is_left(rate) {
            self.reserved += seconds;
        } else {
            self.general += seconds;
        }
        self.recent += seconds;
    }

    /// The share of a core that jobs have used lately.
    pub fn used(&self) -> f64 {
        self.recent / AVERAGED
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn endless_demand_gets_the_budget_and_no_more() {
        let mut rng = fastrand::Rng::with_seed(4);
        for _ in 0..20 {
            let (rate, costly_share) = (0.01 + rng.f64() * 0.2, f64::from(rng.u8(..3)) / 2.0);
            let (mut budget, mut now, mut spent) = (Budget::default(), 0.0, 0.0);
            while now < 600.0 {
                budget.advance(rate, now);
                let costly = rng.f64() < costly_share;
                let allowed = if costly { budget.allows_costly(rate) } else { budget.allows_cheap(rate) };
                let seconds = if costly { CHEAP + rng.f64() } else { rng.f64() * CHEAP };
                if allowed {
                    budget.charge(rate, seconds);
                    spent += seconds;
                }
                now += if allowed { seconds } else { 0.05 };
            }
            assert!(spent <= rate * (now + SAVED) + 2.0 && spent >= rate * now * 0.95, "{spent} at {rate}");
        }
    }

    #[test]
    fn a_long_job_leaves_room_for_cheap_ones() {
        let mut budget = Budget::default();
        budget.charge(0.1, 500.0);
        for second in 0..100 {
            budget.advance(0.1, second.into());
            assert!(budget.allows_cheap(0.1) && !budget.allows_costly(0.1));
            budget.charge(0.1, 0.025);
        }
    }

    #[test]
    fn a_clock_that_steps_back_adds_no_debt() {
        let mut budget = Budget::default();
        budget.advance(0.1, 5000.0);
        budget.charge(0.1, 3.0);
        budget.advance(0.1, 1000.0);
        assert!(!budget.allows_costly(0.1));
        budget.advance(0.1, 1010.0);
        assert!(budget.allows_costly(0.1));
    }
}
