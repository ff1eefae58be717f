//! The growing pause between automatic full analyses of one table.

use super::elapsed;

const KEPT: usize = 100;

#[derive(Clone, Copy, Debug)]
pub struct Rules {
    pub min: f64,
    pub scale: f64,
    pub max: f64,
    /// How late a change may be noticed.
    pub slack: f64,
}

impl Rules {
    fn confine(&self, length: f64) -> f64 {
        length.max(self.min).min(self.max)
    }
}

/// An automatic full analysis, and the pause that it started.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Pause {
    pub at: f64,
    pub length: f64,
}

/// Oldest first.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct History(pub Vec<Pause>);

impl History {
    /// Notes an analysis of a table that had been due since `due`.
    ///
    /// After a pause of 40 s: due again within 20 s of its end, the next is 80 s; within 40 s, it stays; after 130 s,
    /// which is three pauses, it shrinks by three steps. An analysis that did not wait for the pause leaves it as long.
    pub fn record(&mut self, rules: &Rules, due: f64, now: f64) {
        let length = self.0.last().filter(|last| elapsed(last.at, now).is_finite()).map_or(rules.min, |last| {
            let length = rules.confine(last.length);
            let calm = due - (last.at + length) - rules.slack;
            let steps = match () {
                _ if self.until(rules, now).is_some() => 0.0,
                _ if calm <= length / 2.0 => 1.0,
                _ => -(calm / length).floor(),
            };
            length * rules.scale.powf(steps)
        });
        self.0.push(Pause { at: now, length: rules.confine(length) });
        self.0.drain(..self.0.len().saturating_sub(KEPT));
    }

    /// The end of the present pause, if there is one.
    pub fn until(&self, rules: &Rules, now: f64) -> Option<f64> {
        let last = self.0.last()?;
        let length = last.length.min(rules.max);
        (elapsed(last.at, now) < length).then_some(last.at + length)
    }

    pub fn mean_interval(&self, rules: &Rules) -> f64 {
        let intervals: Vec<f64> = self.0.windows(2).map(|two| two[1].at - two[0].at).filter(|it| *it > 0.0).collect();
        if intervals.is_empty() { rules.min } else { intervals.iter().sum::<f64>() / intervals.len() as f64 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RULES: Rules = Rules { min: 10.0, scale: 2.0, max: 86_400.0, slack: 2.0 };

    fn always_due(analyses: usize) -> History {
        let (mut history, mut now) = (History::default(), 0.0);
        for _ in 0..analyses {
            let due = now;
            now = history.until(&RULES, now).unwrap_or(now);
            history.record(&RULES, due, now);
        }
        history
    }

    #[test]
    fn a_table_that_is_always_due_pauses_longer_each_time() {
        let History(pauses) = always_due(16);
        assert_eq!(pauses[..5].iter().map(|pause| pause.at).collect::<Vec<_>>(), [0.0, 10.0, 30.0, 70.0, 150.0]);
        assert_eq!(pauses[13..].iter().map(|pause| pause.length).collect::<Vec<_>>(), [81_920.0, 86_400.0, 86_400.0]);
        assert_eq!(always_due(130).0.len(), 100);
    }

    #[test]
    fn analyses_that_cut_the_pause_short_do_not_lengthen_it() {
        let mut history = History::default();
        (0..100).for_each(|second| history.record(&RULES, second.into(), second.into()));
        assert_eq!(history.until(&RULES, 99.0), Some(109.0));
    }

    #[test]
    fn the_pause_shrinks_when_the_table_calms_down() {
        let next = |calm: f64| {
            let mut history = always_due(5);
            history.record(&RULES, 310.0 + calm, 310.0 + calm);
            history.0[5].length
        };
        assert_eq!([0.0, 100.0, 200.0, 500.0, 1e6].map(next), [320.0, 160.0, 80.0, 20.0, 10.0]);
    }

    #[test]
    fn a_clock_that_steps_back_ends_the_pause() {
        assert_eq!(always_due(5).until(&RULES, 151.0), Some(310.0));
        assert_eq!(always_due(5).until(&RULES, -3600.0), None);
    }

    #[test]
    fn the_mean_interval_starts_at_the_shortest_pause() {
        assert_eq!([0, 1, 3].map(|analyses| always_due(analyses).mean_interval(&RULES)), [10.0, 10.0, 15.0]);
    }

    #[test]
    fn every_pause_lies_within_the_settings() {
        let mut rng = fastrand::Rng::with_seed(3);
        for _ in 0..200 {
            let min = f64::from(rng.u8(..3)) * rng.f64();
            let rules = Rules { min, scale: 1.0 + f64::from(rng.u8(..4)), max: min + rng.f64() * 500.0, slack: 0.0 };
            let (mut history, mut now) = (History::default(), 0.0);
            for _ in 0..50 {
                now += (rng.f64() - 0.1) * 10f64.powi(rng.i32(0..4));
                history.record(&rules, now - rng.f64() * 10.0, now);
                assert!((rules.min..=rules.max).contains(&history.0.last().unwrap().length));
                assert!(history.mean_interval(&rules) >= 0.0);
            }
        }
    }
}
