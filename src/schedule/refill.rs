//! Work tables, which fill and are emptied again.
//!
//! Statistics of the empty table would have its next batch planned as one row, and too few rows cost far more than too
//! many. So a table that was drained is left alone until it fills, or has stayed small for longer than it usually does.

use super::elapsed;

/// Once a table has refilled, the wait is this many times as long as it stood empty, up to `LONGEST` times `refill_wait`.
const MARGIN: f64 = 4.0;
const LONGEST: f64 = 72.0;
/// A table is drained at this share of its rows, unless more than `FEW` are left.
const LOW: f64 = 0.1;
const FEW: f64 = 1000.0;
/// A smaller table is drained only when it is empty.
const NOTICEABLE: f64 = 50.0;

pub fn is_low(rows: f64, peak: f64) -> bool {
    peak >= 1.0 && rows <= (LOW * peak).min(FEW) && (peak >= NOTICEABLE || rows < 1.0)
}

/// One look at a table.
#[derive(Clone, Copy)]
pub struct Observation {
    pub rows: f64,
    /// The most rows that the table is known to have held.
    pub peak: f64,
    /// The rows ever inserted. A batch that came and went between two looks shows only here.
    pub inserted: i64,
}

/// What is remembered of a table's filling and draining.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cycle {
    inserted: Option<i64>,
    /// The rows that it had, and when it was drained.
    drained: Option<(f64, f64)>,
    longest_empty: f64,
    first_wait: f64,
}

impl Cycle {
    /// Until when the table is left alone, if it is.
    pub fn observe(&mut self, seen: Observation, first_wait: f64, now: f64) -> Option<f64> {
        self.first_wait = first_wait;
        // Waiting must never keep the planner at fewer rows than there are.
        self.follow(seen, now).filter(|until| now < *until && seen.rows <= seen.peak)
    }

    fn follow(&mut self, seen: Observation, now: f64) -> Option<f64> {
        let batch = self.inserted.replace(seen.inserted).map_or(0.0, |then| (seen.inserted - then).max(0) as f64);
        let mut peak = seen.peak.max(batch);
        if let Some((old_peak, since)) = self.drained.take().filter(|(_, since)| elapsed(*since, now).is_finite()) {
            if is_low(seen.rows, old_peak) && batch < old_peak / 2.0 {
                self.drained = Some((old_peak, since));
                return self.until();
            }
            self.longest_empty = (now - since).max(self.longest_empty / 2.0);
            peak = peak.max(old_peak);
        }
        self.drained = is_low(seen.rows, peak).then_some((peak, now));
        self.until()
    }

    /// The end of the present wait, which may be past.
    pub fn until(&self) -> Option<f64> {
        let (_, since) = self.drained?;
        Some(since + (MARGIN * self.longest_empty).clamp(self.first_wait, LONGEST * self.first_wait))
    }

    /// The changes within which the next look must come, to tell a trickle from a batch.
    pub fn quiet_changes(&self) -> i64 {
        self.drained.map_or(i64::MAX, |(peak, _)| (LOW * peak).clamp(1.0, FEW) as i64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WAIT: f64 = 300.0;

    fn observation(rows: f64, inserted: i64) -> Observation {
        Observation { rows, peak: 5000.0, inserted }
    }

    #[test]
    fn only_a_table_with_next_to_nothing_left_is_drained() {
        assert!(is_low(0.0, 1.0) && is_low(5.0, 50.0) && is_low(1000.0, 1e7));
        assert!(!is_low(0.0, 0.0) && !is_low(2.0, 40.0) && !is_low(6.0, 50.0) && !is_low(1001.0, 1e7));
    }

    #[test]
    fn a_table_that_stays_small_comes_down_despite_a_trickle() {
        let mut cycle = Cycle::default();
        for second in 0..1000 {
            let until = cycle.observe(observation(3.0, 100 * second), WAIT, second as f64);
            assert_eq!(until, (second < 300).then_some(300.0));
        }
    }

    #[test]
    fn a_table_that_keeps_filling_is_never_taken_for_small() {
        let mut rng = fastrand::Rng::with_seed(6);
        for _ in 0..100 {
            let (mut cycle, mut now, mut pause) = (Cycle::default(), 0.0, 1.0 + 200.0 * rng.f64());
            for batch in 0..30 {
                if rng.bool() {
                    assert_eq!(cycle.observe(observation(5000.0, 5000 * batch), WAIT, now), None);
                }
                let until = cycle.observe(observation(0.0, 5000 * batch), WAIT, now).unwrap();
                now += pause;
                assert!(until > now);
                pause = (pause * (0.5 + 2.0 * rng.f64())).min(LONGEST * WAIT / 2.0);
            }
        }
    }

    #[test]
    fn the_wait_ends_once_the_planner_expects_too_few() {
        let mut cycle = Cycle::default();
        assert!(cycle.observe(observation(0.0, 0), WAIT, 0.0).is_some());
        assert_eq!(cycle.observe(Observation { peak: 0.0, ..observation(300.0, 300) }, WAIT, 1.0), None);
    }

    #[test]
    fn a_clock_that_steps_back_starts_the_wait_again() {
        let mut cycle = Cycle::default();
        cycle.observe(observation(0.0, 0), WAIT, 9000.0);
        assert_eq!(cycle.observe(observation(0.0, 0), WAIT, 100.0), Some(400.0));
    }
}
