//! What may be shown of a distribution. A measured region's bounds come from a query or a call, and buckets are cut at
//! them. Such a value may be someone's secret, or one that the column forbids, so it is shown only once a row holds it.

use super::distribution::Presence;
use super::{Bucket, Distribution, Totals, Value};

impl<V: Value> Distribution<V> {
    /// Notes a value that was read from a row, though in no sample, and at which a region is about to end.
    pub fn confirm(&mut self, value: &V) {
        let at = self.cut(value, Presence::Unknown);
        self.buckets[at].hold(value);
    }

    /// The same rows without the bounds that no row is known to have held. Those beyond the outermost of the others
    /// count as lying just below it.
    pub fn held_only(&self) -> Self {
        let mut buckets: Vec<Bucket<V>> = Vec::with_capacity(self.buckets.len());
        let mut emptied = false;
        for mut bucket in self.buckets.iter().cloned() {
            // An emptied stretch has no rows by which its mark would be passed on.
            emptied |= bucket.fresh_below && bucket.below == 0.0;
            if let Some(lower) = buckets.pop_if(|lower| !lower.held) {
                bucket.swallow(&lower);
                bucket.fresh_below |= emptied;
            }
            emptied &= !bucket.held;
            buckets.push(bucket);
        }
        let mut unplaced = self.unplaced;
        if let Some(beyond) = buckets.pop_if(|last| !last.held) {
            match buckets.last_mut() {
                Some(last) => last.swallow(&beyond),
                None => {
                    unplaced = [unplaced, Totals { rows: beyond.rows(), distinct: beyond.distinct() }].into_iter().sum()
                }
            }
        }
        Self { buckets, unplaced, witnesses: self.witnesses.clone(), ..*self }
    }
}

impl<V: Clone> Bucket<V> {
    /// `value` is a row's. It equals the bound, but may be spelled otherwise, as 1.50 and 1.5 are.
    pub(super) fn hold(&mut self, value: &V) {
        if !self.held {
            (self.upper, self.held) = (value.clone(), true);
        }
    }
}
