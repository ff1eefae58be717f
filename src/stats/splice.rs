//! Merging buckets that someone else has already counted.

use std::ops::Bound::{Excluded, Included};

use super::distribution::Presence;
use super::{Bucket, Distribution, Value, ratio};

/// A spliced bucket is split when it is this many times deeper than any that was left alone, into at most so many.
const TOO_DEEP: f64 = 5.0;
const MOST_PARTS: f64 = 16.0;

impl<V: Value> Distribution<V> {
    /// Puts `partial` in place of all from its first bound, excluded, to its last, and keeps to `limit` buckets.
    pub(super) fn splice(&mut self, partial: &[Bucket<V>], limit: usize) {
        let [first, inside @ ..] = partial else { return };
        let Some(last) = inside.last() else { return };
        let slots = self.slots(&Excluded(first.upper.clone()), &Included(last.upper.clone()), |_| Presence::Unknown);
        let replaced = slots.start / 2..slots.end / 2;
        let kept = self.buckets[..replaced.start].iter().chain(&self.buckets[replaced.end..]);
        let deepest = kept.map(Bucket::rows).fold(0.0, f64::max);
        self.buckets.splice(replaced, inside.iter().cloned());

        for pair in partial.windows(2).filter(|pair| pair[1].below > TOO_DEEP * deepest) {
            let room = limit.saturating_sub(self.buckets.len()) as f64 + 1.0;
            let parts = ratio(pair[1].below, deepest).ceil().min(MOST_PARTS).min(pair[1].distinct_below).min(room);
            for part in 1..parts as usize {
                if let Some(value) = V::between(&pair[0].upper, &pair[1].upper, part as f64 / parts.floor()) {
                    self.cut(&value, Presence::Unknown);
                }
            }
        }
        // With its edges in place, the same partial replaces exactly the same rows when it is merged again.
        self.join_down_to(limit, |bucket| bucket.upper == first.upper || bucket.upper == last.upper);
    }
}
