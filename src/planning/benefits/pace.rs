//! Which plannings are compared: a statement's first ones and then ever fewer, within a small share of one core.

use crate::planning::skips::Skips;
use crate::planning::statements::SECONDS_PER_COST;

const LONGEST_GAP: u16 = 1023;
/// The server rests this many times as long as a comparison took, and saves up this many microseconds of rest.
const REST: f64 = 400.0;
const SAVED_REST: i64 = 2_000_000;
/// A longer rest, in microseconds, means that the clock was set back.
const LONGEST_REST: i64 = 600_000_000;
/// A comparison may add this to one statement, and this share of the time that it is estimated to take.
const SECONDS: f64 = 0.002;
const SHARE: f64 = 0.01;

#[derive(Clone, Copy)]
struct Watched {
    gap: u16,
    /// We had no part in the planning that was last watched.
    was_plain: bool,
}

pub struct Pace(Skips<Watched>);

impl Pace {
    pub const fn new() -> Self {
        Self(Skips::new())
    }

    #[inline]
    pub fn skips(&self, signature: u32) -> bool {
        self.0.skips(signature)
    }

    pub fn watched(&self, signature: u32, had_part: bool) {
        let gap = self.0.get(signature).map_or(0, |last| (2 * last.gap + 1).min(LONGEST_GAP));
        self.0.set(signature, Watched { gap, was_plain: !had_part }, gap);
    }

    /// In a planning that was not watched. If that is news, the next one will be.
    pub fn had_part(&self, signature: u32) {
        if let Some(last) = self.0.get(signature).filter(|last| last.was_plain) {
            self.0.set(signature, Watched { was_plain: false, ..last }, 0);
        }
    }
}

pub fn is_rested(until: i64, now: i64) -> bool {
    until <= now || until - now > LONGEST_REST
}

pub fn rest_until(until: i64, now: i64, seconds: f64) -> i64 {
    let from = if until - now > LONGEST_REST { now } else { until.max(now - SAVED_REST) };
    (from + (seconds.max(0.0) * REST * 1e6) as i64).min(now + LONGEST_REST)
}

pub fn is_cheap(planning_seconds: f64, cost: f64) -> bool {
    planning_seconds <= SECONDS + SHARE * cost * SECONDS_PER_COST
}

#[cfg(test)]
mod tests {
    use super::*;

    fn watches(pace: &Pace, turns: usize, had_part: bool) -> usize {
        (0..turns).filter(|_| !pace.skips(7)).inspect(|_| pace.watched(7, had_part)).count()
    }

    #[test]
    fn a_statement_is_watched_ever_less_until_we_have_a_part_in_it() {
        let pace = Pace::new();
        assert_eq!(watches(&pace, 2, false), 2);
        assert!(watches(&pace, 100_000, false) < 110);
        pace.had_part(7);
        assert_eq!(watches(&pace, 10, true), 1);
        pace.had_part(7);
        assert_eq!(watches(&pace, 10, true), 0);
    }

    #[test]
    fn comparisons_keep_to_their_share_and_survive_a_clock_that_steps_back() {
        for seed in 0..50 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (start, mut until, mut spent) = (1 << 40, 0, 0.0);
            let mut now = start;
            for _ in 0..20_000 {
                now += random.i64(1..5000);
                if is_rested(until, now) {
                    let seconds = random.f64() * SECONDS;
                    (until, spent) = (rest_until(until, now, seconds), spent + seconds);
                }
            }
            let allowed = (now - start + SAVED_REST) as f64 / 1e6 / REST;
            assert!((allowed / 2.0..allowed + 2.0 * SECONDS).contains(&spent), "{spent} of {allowed}");
            assert!(is_rested(until, start - LONGEST_REST));
        }
    }
}
