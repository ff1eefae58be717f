//! The pace at which workers are sent away to make room for another database's. Starting a worker costs more than a
//! refresh, so databases that outnumber the workers take turns instead of forking at every change.

/// This many may follow each other at once.
const BURST: f64 = 5.0;

#[derive(Clone, Copy, Default)]
pub struct Turnover {
    paid_until: f64,
}

impl Turnover {
    /// Whether a worker may be sent away now, at a pace of one in each `interval`. If so, it is counted.
    pub fn admit(&mut self, interval: f64, now: f64) -> bool {
        self.paid_until = self.paid_until.clamp(now, now + BURST * interval);
        let admitted = self.paid_until <= now + (BURST - 1.0) * interval;
        self.paid_until += if admitted { interval } else { 0.0 };
        admitted
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn endless_demand_gets_a_burst_and_then_the_pace_also_after_the_clock_steps_back() {
        let mut turnover = Turnover::default();
        let mut admitted = |from: i32| (0..100).filter(|step| turnover.admit(2.0, f64::from(from + step))).count();
        assert_eq!([admitted(5000), admitted(1000)], [54, 49]);
    }
}
