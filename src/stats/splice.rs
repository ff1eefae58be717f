//! Merging counts that someone else has already summed up: totals, and ready-made buckets.

use std::iter::Sum;
use std::ops::Bound::{Excluded, Included};

use serde::{Deserialize, Serialize};

use super::distribution::Presence;
use super::{Bucket, Distribution, Value, ratio};

/// A spliced bucket is split when it is this many times deeper than any that was left alone, into at most so many.
const TOO_DEEP: f64 = 5.0;
const MOST_PARTS: f64 = 16.0;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Totals {
    pub rows: f64,
    pub distinct: f64,
}

impl Totals {
    pub(super) fn per_value(self) -> f64 {
        self.rows / self.distinct.max(1.0)
    }

    pub(super) fn less(self, other: Self) -> Self {
        Self { rows: (self.rows - other.rows).max(0.0), distinct: (self.distinct - other.distinct).max(0.0) }
    }

    /// Rows have at least one value, and no more than one each.
    pub(super) fn consistent(self) -> Self {
        Self { distinct: self.distinct.max(1.0).min(self.rows), ..self }
    }

    /// The chance that one more row like these brings a new value: 1 if they are unique, and soon 0 if they repeat.
    pub(super) fn novelty(self) -> f64 {
        if self.rows > 0.0 { (self.distinct / self.rows).min(1.0).powf(1.5) } else { 1.0 }
    }

    pub(super) fn scaled(self, factor: f64) -> Self {
        let rows = self.rows * factor;
        Self { rows, distinct: (self.distinct * factor.powf(self.novelty())).min(rows) }
    }
}

impl Sum for Totals {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |a, b| Self { rows: a.rows + b.rows, distinct: a.distinct + b.distinct })
    }
}

/// The merge without buckets. What lies beyond the `extremes` is all new; a range only shows what there is at least.
pub fn merge_totals(base: Totals, partial: Totals, extremes: bool) -> Totals {
    match extremes {
        true => [base, partial].into_iter().sum(),
        false => Totals { rows: base.rows.max(partial.rows), distinct: base.distinct.max(partial.distinct) },
    }
}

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
