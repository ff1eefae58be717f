//! A uniform sample, in random order, of as many items as fit a number of bytes.
//!
//! Each item draws a lot, and those with the lowest lots are kept. An item's size has no say in its lot.

pub struct Keep<T> {
    /// Lot, bytes and item.
    items: Vec<(u64, usize, T)>,
    bytes: usize,
    highest: u64,
    most_items: usize,
    most_bytes: usize,
    random: fastrand::Rng,
}

impl<T> Keep<T> {
    pub fn new(most_items: usize, most_bytes: usize, seed: u64) -> Self {
        let random = fastrand::Rng::with_seed(seed);
        Self { items: Vec::new(), bytes: 0, highest: u64::MAX, most_items, most_bytes, random }
    }

    /// `make` returns the item and its bytes, and is called only if the item has a chance.
    pub fn offer(&mut self, make: impl FnOnce() -> (T, usize)) {
        let lot = self.random.u64(..);
        if lot <= self.highest {
            let (item, bytes) = make();
            self.items.push((lot, bytes, item));
            self.bytes += bytes;
            if self.items.len() > 2 * self.most_items || self.bytes > 2 * self.most_bytes {
                self.trim();
            }
        }
    }

    fn trim(&mut self) {
        self.items.sort_unstable_by_key(|(lot, ..)| *lot);
        while (self.items.len() > self.most_items || self.bytes > self.most_bytes)
            && let Some((lot, bytes, _)) = self.items.pop()
        {
            (self.highest, self.bytes) = (lot, self.bytes - bytes);
        }
    }

    pub fn finish(mut self) -> Vec<T> {
        self.trim();
        self.items.into_iter().map(|(.., item)| item).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn large_and_late_items_have_the_same_chance() {
        let mut keep = Keep::new(5000, 100_000, 7);
        (0..100_000).for_each(|at| keep.offer(|| (at, if at < 50_000 { 1 } else { 99 })));
        let kept = keep.finish();
        assert!((1800..2200).contains(&kept.len()));
        for part in [&kept[..], &kept[..500]] {
            let late = part.iter().filter(|at| **at >= 50_000).count() as f64 / part.len() as f64;
            assert!((0.43..0.57).contains(&late), "{late}");
        }
    }
}
