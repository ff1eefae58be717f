//! Which runs a backend times: the first few under each plan, all heavy ones, and one in 256 of the rest.

use std::cell::Cell;

const FIRST_RUNS: u8 = 6;
/// Each run earns one credit, so at most one light run in this many is timed, however many plans there are.
const PRICE: u32 = 128;
const MOST_CREDIT: u32 = 256 * PRICE;

pub struct Sampler {
    /// The signature that each slot last saw, and its runs, which wrap around.
    slots: [Cell<(u32, u8, bool)>; 256],
    /// Runs since the credit was last brought up to date.
    runs: Cell<u32>,
    credit: Cell<u32>,
    insists: Cell<bool>,
}

impl Sampler {
    pub const fn new() -> Self {
        let slots = [const { Cell::new((0, 0, false)) }; _];
        Self { slots, runs: Cell::new(0), credit: Cell::new(MOST_CREDIT), insists: Cell::new(false) }
    }

    #[inline]
    fn slot(&self, signature: u32) -> &Cell<(u32, u8, bool)> {
        &self.slots[(signature.wrapping_mul(0x9e37_79b1) >> 24) as usize]
    }

    #[inline]
    pub fn wants(&self, signature: u32) -> bool {
        self.runs.set(self.runs.get().wrapping_add(1));
        match self.slot(signature).get() {
            (known, runs, true) if known == signature && runs < u8::MAX && !self.insists.get() => {
                self.slot(signature).set((known, runs + 1, true));
                false
            }
            _ => self.pay(signature),
        }
    }

    #[cold]
    fn pay(&self, signature: u32) -> bool {
        self.slot(signature).set(match self.slot(signature).get() {
            (known, runs, false) if known == signature => (known, runs + 1, runs + 1 >= FIRST_RUNS),
            (known, _, true) if known == signature => (known, 0, true),
            _ => (signature, 1, false),
        });
        let credit = self.credit.get().saturating_add(self.runs.take()).min(MOST_CREDIT);
        self.credit.set(credit.checked_sub(PRICE).unwrap_or(credit));
        self.insists.take() || credit >= PRICE
    }

    /// Timing costs such a run next to nothing, so the following ones are timed too.
    pub fn was_heavy(&self, signature: u32) {
        self.slot(signature).set((signature, 0, false));
        self.credit.set(MOST_CREDIT.min(self.credit.get() + 2 * PRICE));
    }

    /// Has the next run timed, whatever it is.
    pub fn insist(&self) {
        self.insists.set(true);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn light_runs_are_rarely_timed_however_many_plans_there_are() {
        for plans in [1, 10, 1000, u32::MAX] {
            let (sampler, mut random) = (Sampler::new(), fastrand::Rng::with_seed(1));
            let timed = (0..200_000).filter(|_| sampler.wants(random.u32(..plans))).count();
            assert!((700..=200_000 / PRICE as usize + 256).contains(&timed), "{timed} of {plans}");
        }
    }

    #[test]
    fn new_plans_and_heavy_runs_are_timed() {
        let sampler = Sampler::new();
        assert_eq!((0..100).filter(|_| sampler.wants(7)).count(), usize::from(FIRST_RUNS));
        sampler.insist();
        assert!(sampler.wants(7) && !sampler.wants(7));
        for _ in 0..1000 {
            sampler.was_heavy(7);
            assert!(sampler.wants(7));
        }
    }
}
