//! A random sample of a stream of unknown length, bounded in number and in bytes.

struct Kept<T> {
    item: T,
    bytes: usize,
    arrival: u64,
}

pub struct Reservoir<T> {
    items: Vec<Kept<T>>,
    capacity: usize,
    bytes: usize,
    max_bytes: usize,
    seen: u64,
    /// Fixed, so that reading the same rows again gives the same statistics.
    seed: u64,
    random: fastrand::Rng,
}

impl<T> Reservoir<T> {
    pub fn new(capacity: usize, max_bytes: usize) -> Self {
        Self { items: Vec::new(), capacity, bytes: 0, max_bytes, seen: 0, seed: 0, random: fastrand::Rng::with_seed(0) }
    }

    /// Has it keep other items than a reservoir with another seed would.
    pub fn seeded(self, seed: u64) -> Self {
        Self { random: fastrand::Rng::with_seed(seed), seed, ..self }
    }

    pub fn seed(&self) -> u64 {
        self.seed
    }

    /// `make` returns the item and the bytes that it points to. It is called only if the item is kept.
    #[inline]
    pub fn offer(&mut self, make: impl FnOnce() -> (T, usize)) {
        self.seen += 1;
        if self.items.len() >= self.capacity {
            if self.random.u64(..self.seen) >= self.capacity as u64 {
                return;
            }
            self.evict();
        }
        let (item, bytes) = make();
        // The vector may have twice the room that it uses.
        let bytes = bytes + 2 * size_of::<Kept<T>>();
        self.bytes += bytes;
        self.items.push(Kept { item, bytes, arrival: self.seen });
        while self.bytes > self.max_bytes && self.items.len() > 1 {
            self.evict();
            self.capacity = self.items.len();
        }
    }

    fn evict(&mut self) {
        self.bytes -= self.items.swap_remove(self.random.usize(..self.items.len())).bytes;
    }

    pub fn seen(&self) -> u64 {
        self.seen
    }

    /// The items, and how many of those offered each stands for. They are in the order offered, because rows often
    /// arrive sorted, and sorting them is then one pass.
    pub fn finish(mut self) -> (Vec<T>, f64) {
        self.items.sort_unstable_by_key(|kept| kept.arrival);
        let weight = if self.items.is_empty() { 1.0 } else { self.seen as f64 / self.items.len() as f64 };
        (self.items.into_iter().map(|kept| kept.item).collect(), weight)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample(stream: u32, capacity: usize, bytes_each: usize) -> (Vec<u32>, f64) {
        let mut reservoir = Reservoir::new(capacity, 1_000_000);
        (0..stream).for_each(|item| reservoir.offer(|| (item, bytes_each)));
        reservoir.finish()
    }

    #[test]
    fn a_short_stream_is_kept_whole() {
        assert_eq!(sample(5, 10, 0), (vec![0, 1, 2, 3, 4], 1.0));
    }

    #[test]
    fn a_long_stream_is_sampled_evenly_within_both_bounds() {
        for (capacity, bytes_each, most) in [(1000, 0, 1000), (50_000, 1000, 1000)] {
            let (items, weight) = sample(100_000, capacity, bytes_each);
            assert!((900..=most).contains(&items.len()) && items.is_sorted());
            assert_eq!((items.len() as f64 * weight).round(), 100_000.0);
            for quarter in 0..4 {
                let rows = items.iter().filter(|item| **item / 25_000 == quarter).count() as f64 * weight;
                assert!((21_000.0..29_000.0).contains(&rows), "{rows}");
            }
        }
    }
}
