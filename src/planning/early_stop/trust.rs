//! Spares a backend the checks that keep coming out well: the longer they have, the more of them are skipped.

use std::cell::Cell;

/// Good results in a row before any check is skipped, and after a bad one.
const TO_EARN: [i16; 2] = [8, 1000];
const MOST_SKIPPED: i16 = 255;

#[derive(Clone, Copy)]
struct Slot {
    key: u32,
    /// Good results beyond those that it had to earn.
    streak: i16,
    to_skip: i16,
}

pub struct Trust([Cell<Slot>; 256]);

impl Trust {
    pub const fn new() -> Self {
        Self([const { Cell::new(Slot { key: 0, streak: -TO_EARN[0], to_skip: 0 }) }; _])
    }

    #[inline]
    fn slot(&self, key: u32) -> &Cell<Slot> {
        &self.0[(key.wrapping_mul(0x9e37_79b1) >> 24) as usize]
    }

    #[inline]
    pub fn skips(&self, key: u32) -> bool {
        let slot = self.slot(key).get();
        let skips = slot.key == key && slot.to_skip > 0;
        if skips {
            self.slot(key).set(Slot { to_skip: slot.to_skip - 1, ..slot });
        }
        skips
    }

    pub fn record(&self, key: u32, good: bool) {
        let slot = Some(self.slot(key).get()).filter(|slot| slot.key == key);
        let streak = if good { slot.map_or(-TO_EARN[0], |slot| slot.streak).saturating_add(1) } else { -TO_EARN[1] };
        self.slot(key).set(Slot { key, streak, to_skip: streak.saturating_mul(8).clamp(0, MOST_SKIPPED) });
    }

    /// Has everything checked at its next turn.
    pub fn doubt(&self) {
        let doubted = |slot: Slot| Slot { streak: slot.streak.min(-TO_EARN[0]), to_skip: 0, ..slot };
        self.0.iter().for_each(|slot| slot.set(doubted(slot.get())));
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
