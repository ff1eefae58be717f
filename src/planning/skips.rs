//! Spares a backend work that it has done often for the same statement. A key takes its slot from any other.

use std::cell::Cell;

#[derive(Clone, Copy)]
struct Slot<T> {
    key: u32,
    to_skip: u16,
    state: Option<T>,
}

pub struct Skips<T>([Cell<Slot<T>>; 256]);

impl<T: Copy> Skips<T> {
    pub const fn new() -> Self {
        Self([const { Cell::new(Slot { key: 0, to_skip: 0, state: None }) }; _])
    }

    #[inline]
    fn slot(&self, key: u32) -> &Cell<Slot<T>> {
        &self.0[(key.wrapping_mul(0x9e37_79b1) >> 24) as usize]
    }

    /// Whether this turn is one to skip.
    #[inline]
    pub fn skips(&self, key: u32) -> bool {
        let slot = self.slot(key).get();
        let skips = slot.key == key && slot.to_skip > 0;
        if skips {
            self.slot(key).set(Slot { to_skip: slot.to_skip - 1, ..slot });
        }
        skips
    }

    pub fn get(&self, key: u32) -> Option<T> {
        Some(self.slot(key).get()).filter(|slot| slot.key == key)?.state
    }

    pub fn set(&self, key: u32, state: T, to_skip: u16) {
        self.slot(key).set(Slot { key, to_skip, state: Some(state) });
    }

    /// Changes each state, and skips no more.
    pub fn restart(&self, change: impl Fn(T) -> T) {
        for cell in &self.0 {
            cell.set(Slot { to_skip: 0, state: cell.get().state.map(&change), ..cell.get() });
        }
    }
}
