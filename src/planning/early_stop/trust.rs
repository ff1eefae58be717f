//! Spares a backend the checks that keep coming out well: the longer they have, the more of them are skipped.

use crate::planning::skips::Skips;

/// Good results in a row before any check is skipped, and after a bad one.
const TO_EARN: [i16; 2] = [8, 1000];
const MOST_SKIPPED: i16 = 255;

/// For each key, the good results beyond those that it had to earn.
pub struct Trust(Skips<i16>);

impl Trust {
    pub const fn new() -> Self {
        Self(Skips::new())
    }

    #[inline]
    pub fn skips(&self, key: u32) -> bool {
        self.0.skips(key)
    }

    pub fn record(&self, key: u32, good: bool) {
        let streak = if good { self.0.get(key).unwrap_or(-TO_EARN[0]).saturating_add(1) } else { -TO_EARN[1] };
        self.0.set(key, streak, streak.saturating_mul(8).clamp(0, MOST_SKIPPED) as u16);
    }

    /// Has everything checked at its next turn.
    pub fn doubt(&self) {
        self.0.restart(|streak| streak.min(-TO_EARN[0]));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn checks(trust: &Trust, key: u32, turns: usize) -> usize {
        (0..turns).filter(|_| !trust.skips(key)).inspect(|_| trust.record(key, true)).count()
    }

    #[test]
    fn good_results_earn_fewer_checks_until_one_is_bad() {
        let trust = Trust::new();
        assert_eq!(checks(&trust, 1, 8), 8);
        assert!(checks(&trust, 1, 100_000) < 500);
        assert_eq!(checks(&trust, 2, 8), 8);
        trust.doubt();
        assert_eq!(checks(&trust, 1, 8), 8);
        trust.record(1, false);
        assert_eq!(checks(&trust, 1, 1000), 1000);
    }
}
