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

/// How many rows each of several samples gives to a uniform one of `wanted`, from each one's population and size.
/// They add up to `wanted` if the samples have that many.
pub fn apportion(wanted: usize, sizes: &[(f64, usize)]) -> Vec<usize> {
    let share = wanted as f64 / sizes.iter().map(|(population, _)| population).sum::<f64>();
    // What one is rounded by goes to the next, so that small ones are not all left out.
    let (mut due, mut given) = (0.0, 0);
    let mut part = |(population, size): &(f64, usize)| {
        due += share * population;
        let rows = (due.round() as usize).min(wanted).saturating_sub(given).min(*size);
        given += rows;
        rows
    };
    let mut parts: Vec<usize> = sizes.iter().map(&mut part).collect();
    for (rows, (_, size)) in parts.iter_mut().zip(sizes) {
        let more = (wanted - given).min(size - *rows);
        (*rows, given) = (*rows + more, given + more);
    }
    parts
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_sample_gives_the_same_share_of_its_population() {
        let mut random = fastrand::Rng::with_seed(4);
        for _ in 0..500 {
            let mut any = |_| {
                let size = random.usize(1..2000);
                (size as f64 * 1000f64.powf(random.f64().mul_add(2.0, -1.0).max(0.0)), size)
            };
            let sizes: Vec<_> = (0..20).map(&mut any).collect();
            let total: f64 = sizes.iter().map(|(population, _)| population).sum();
            let most = sizes.iter().map(|(population, size)| *size as f64 / population * total).fold(total, f64::min);
            let wanted = [most as usize, random.usize(..=most as usize)][random.usize(..2)];
            let parts = apportion(wanted, &sizes);
            assert_eq!(parts.iter().sum::<usize>(), wanted);
            for (rows, (population, size)) in parts.iter().zip(&sizes) {
                assert!(rows <= size && (*rows as f64 - wanted as f64 * population / total).abs() < 2.0);
            }
        }
    }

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
