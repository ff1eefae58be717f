//! Counts values on the leaves: all of them in a small index, a weighted sample in a large one.

use fastrand::Rng;

use super::choose::choose;
use super::live::Heap;
use super::tree::{Entry, Key, Tree};
use super::walk::{Node, Walker};

/// On a leaf with more values than this, one value matters too little to be followed to other leaves every time.
const ALWAYS_FOLLOW_UP_TO: f64 = 4.0;

pub struct Counts {
    /// The distinct values of each prefix.
    pub distinct: Vec<f64>,
    pub leaves_sampled: usize,
    pub leads_with_null: bool,
}

pub struct Counter<'a, T: Tree> {
    pub walker: Walker<'a, T>,
    pub heap: Heap,
    pub rng: Rng,
    /// The leaves that the descent has seen links to, in key order.
    pub leaves: &'a [Node<T::Key>],
}

impl<T: Tree> Counter<'_, T> {
    /// Counts exactly. `leaves` must be all of the index's leaves.
    pub fn whole(&mut self) -> Counts {
        let mut distinct = vec![0.0; self.walker.tree.key_columns()];
        let mut leads_with_null = false;
        let mut last_live = None;
        for leaf in self.leaves {
            for entry in self.walker.entries(leaf) {
                let shared = self.walker.shared(&entry.key, last_live.as_ref());
                if shared < distinct.len() && self.heap.entry_is_live(self.walker.tree, &entry) {
                    distinct[shared..].iter_mut().for_each(|count| *count += 1.0);
                    leads_with_null |= entry.key.leads_with_null();
                    last_live = Some(entry.key);
                }
            }
        }
        Counts { distinct, leaves_sampled: self.leaves.len(), leads_with_null }
    }

    /// Estimates from at most `budget` leaves, each of which serves every prefix.
    pub fn sampled(&mut self, budget: usize) -> Counts {
        let mut distinct = vec![0.0; self.walker.tree.key_columns()];
        let chosen = choose(self.leaves, distinct.len(), budget, false, &mut self.rng);
        for &(position, weight) in &chosen {
            let entries = self.walker.entries(&self.leaves[position]);
            let shared: Vec<usize> =
                entries.windows(2).map(|pair| self.walker.shared(&pair[0].key, Some(&pair[1].key))).collect();
            for (column, count) in distinct.iter_mut().enumerate().skip(self.leaves[position].constant) {
                let mut joins = shared.iter().map(|&shared| shared > column);
                let values: Vec<_> = entries.chunk_by(|_, _| joins.next() == Some(true)).collect();
                *count += weight * self.values_ending(position, column + 1, &values);
            }
        }
        let leads_with_null = self.has_live_null();
        // The checks for dead rows are random, and must not leave a prefix with fewer values than a shorter one.
        let mut floor = f64::from(u8::from(leads_with_null));
        for count in &mut distinct {
            floor = floor.max(count.round());
            *count = floor;
        }
        Counts { distinct, leaves_sampled: chosen.len(), leads_with_null }
    }

    /// The live values whose key range ends on this leaf. Each value of the index ends on exactly one.
    ///
    /// A leaf from the middle of 3 to the middle of 9 that holds 5, 5, 8, 9 counts 5 and 8, and also 3 if an earlier
    /// leaf has a live one. It leaves 9 to a later leaf.
    fn values_ending(&mut self, position: usize, prefix: usize, mut values: &[&[Entry<T::Key>]]) -> f64 {
        let leaf = &self.leaves[position];
        if let [rest @ .., last] = values
            && self.walker.shared(&last[0].key, leaf.upper.as_ref()) >= prefix
        {
            values = rest;
        }
        let mut inherited = 0.0;
        if let Some(lower) = leaf.lower.as_ref().filter(|lower| lower.ties() >= prefix) {
            if let [first, rest @ ..] = values
                && self.walker.shared(&first[0].key, Some(lower)) >= prefix
            {
                values = rest;
                inherited = f64::from(u8::from(self.heap.value_is_live(self.walker.tree, first)));
            }
            let chance = (ALWAYS_FOLLOW_UP_TO / (values.len() + 1) as f64).min(1.0);
            if inherited == 0.0 && self.rng.f64() < chance && self.lives_before(position, prefix, lower) {
                inherited = 1.0 / chance;
            }
        }
        inherited + self.heap.live_values(self.walker.tree, values)
    }

    /// Looks for a live row of `value` on the first and the middle one of its leaves before `position`.
    fn lives_before(&mut self, position: usize, prefix: usize, value: &T::Key) -> bool {
        let before = &self.leaves[..position];
        let first = before.partition_point(|leaf| {
            self.walker.shared(value, leaf.upper.as_ref().filter(|upper| upper.ties() >= prefix)) < prefix
        });
        let span = &before[first..];
        self.probe(span, &[0, span.len() / 2], |walker, key| walker.shared(key, Some(value)) >= prefix)
    }

    /// Looks for a live NULL on the outermost, innermost and middle one of the leaves that can hold any.
    fn has_live_null(&mut self) -> bool {
        let open = |bound: &Option<T::Key>| bound.as_ref().is_none_or(Key::leads_with_null);
        let span = if self.walker.tree.nulls_first() {
            &self.leaves[..self.leaves.partition_point(|leaf| open(&leaf.lower))]
        } else {
            &self.leaves[self.leaves.partition_point(|leaf| !open(&leaf.upper))..]
        };
        self.probe(span, &[0, span.len() / 2, span.len().saturating_sub(1)], |_, key| key.leads_with_null())
    }

    /// Whether one of the leaves at the ascending `positions` of `span` has a live entry that is `wanted`.
    fn probe(
        &mut self,
        span: &[Node<T::Key>],
        positions: &[usize],
        wanted: impl Fn(&mut Walker<T>, &T::Key) -> bool,
    ) -> bool {
        positions.chunk_by(PartialEq::eq).filter_map(|same| span.get(same[0])).any(|leaf| {
            let mut entries = self.walker.entries(leaf);
            entries.retain(|entry| wanted(&mut self.walker, &entry.key));
            self.heap.value_is_live(self.walker.tree, &entries)
        })
    }
}
