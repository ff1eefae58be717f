//! The factors of `score = change × failure × event × wait`.

use super::elapsed;

/// For missing statistics, and for a table whose size has changed tenfold.
pub const EVENT: f64 = 1.5;
const WAIT_DOUBLES_IN: f64 = 600.0;
const LONGEST_INTERVAL: f64 = 1800.0;
const LONGEST_BACK_OFF: f64 = 86_400.0;

/// From the share of rows that changed.
pub fn change(share: f64) -> f64 {
    match share {
        0.8.. => 1.5,
        0.7.. => 1.3,
        0.5.. => 1.0,
        0.0.. => share / 0.5,
        _ => 0.0,
    }
}

/// Exponential, so that the smallest change overtakes the largest within hours.
pub fn wait(since: f64, now: f64) -> f64 {
    ((now - since) / WAIT_DOUBLES_IN).clamp(0.0, 64.0).exp2()
}

/// Failures in a row, and the time of the last.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Failures {
    pub count: i32,
    pub last: f64,
}

impl Failures {
    pub fn add(&mut self, now: f64) {
        *self = Self { count: self.count.saturating_add(1), last: now };
    }

    /// `interval` is the table's mean interval between automatic analyses.
    pub fn back_off(self, interval: f64) -> BackOff {
        // Without a floor, a `cooldown_min` of zero would retry without pause.
        let period = interval.clamp(0.1, LONGEST_INTERVAL) * f64::from(self.count.min(64) - 1).exp2();
        BackOff { from: self.last, period: if self.count > 0 { period.min(LONGEST_BACK_OFF) } else { 0.0 } }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct BackOff {
    from: f64,
    period: f64,
}

impl BackOff {
    pub fn factor(self, now: f64) -> f64 {
        match elapsed(self.from, now) {
            passed if passed < self.period => 0.0,
            passed if passed < 2.0 * self.period => 0.5,
            _ => 1.0,
        }
    }

    /// When the factor stops being zero, if it is.
    pub fn until(self, now: f64) -> Option<f64> {
        (self.factor(now) == 0.0).then_some(self.from + self.period)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn change_steps_up_from_half_of_the_rows() {
        let shares = [f64::NAN, 0.0, 0.1, 0.25, 0.5, 0.69, 0.7, 0.79, 0.8, 40.0];
        assert_eq!(shares.map(change), [0.0, 0.0, 0.2, 0.5, 1.0, 1.0, 1.3, 1.3, 1.5, 1.5]);
    }

    #[test]
    fn a_failure_holds_for_one_interval_and_halves_for_another() {
        let factors = |count, interval| {
            [1.0, 59.0, 60.0, 119.0, 120.0, 240.0]
                .map(|after| Failures { count, last: 1000.0 }.back_off(interval).factor(1000.0 + after))
        };
        assert_eq!(factors(0, 60.0), [1.0; 6]);
        assert_eq!(factors(1, 60.0), [0.0, 0.0, 0.5, 0.5, 1.0, 1.0]);
        assert_eq!(factors(2, 60.0), [0.0, 0.0, 0.0, 0.0, 0.5, 1.0]);
    }

    #[test]
    fn the_back_off_is_bounded() {
        let until = |count| Failures { count, last: 0.0 }.back_off(1e6).until(0.0);
        assert_eq!([1, 2, i32::MAX].map(until), [Some(1800.0), Some(3600.0), Some(86_400.0)]);
    }

    #[test]
    fn waiting_overtakes_any_change() {
        assert!(change(1e-4) * wait(0.0, 3.0 * 3600.0) > change(1.0) * EVENT);
    }

    #[test]
    fn no_clock_makes_a_factor_negative_or_nan() {
        let mut rng = fastrand::Rng::with_seed(2);
        for _ in 0..10_000 {
            let [then, now] = [(); 2].map(|()| (rng.f64() - 0.5) * 10f64.powi(rng.i32(0..12)));
            let failures = Failures { count: rng.i32(0..100), last: then };
            assert!([0.0, 0.5, 1.0].contains(&failures.back_off(rng.f64() * 1e4).factor(now)));
            assert!(wait(then, now).is_finite() && wait(then, now) >= 1.0);
            assert!(wait(then, now + 1.0) >= wait(then, now));
        }
    }
}
