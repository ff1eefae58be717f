//! A column as buckets of row counts: what it holds, and how it is cut at a value.

use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::witnesses::Witnesses;
use super::{Region, Totals, Value, ratio};

/// A bound, the rows at it, and the rows between the bound before and this one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Bucket<V> {
    pub upper: V,
    /// The bound came from a row or from the base, and not just from a region that was measured.
    pub held: bool,
    pub equal: f64,
    pub below: f64,
    pub distinct_below: f64,
    /// `equal` is this value's own count and not its neighbourhood's mean, so it may be listed as a common value.
    pub common: bool,
    /// The value was measured by itself: someone cares about it, however rare it is.
    pub asked: bool,
    /// A partial refresh supplied a good part of the count.
    pub fresh_below: bool,
    pub fresh_equal: bool,
}

impl<V> Bucket<V> {
    pub(super) fn empty(upper: V) -> Self {
        Self {
            upper,
            held: false,
            equal: 0.0,
            below: 0.0,
            distinct_below: 0.0,
            common: false,
            asked: false,
            fresh_below: false,
            fresh_equal: false,
        }
    }

    pub fn rows(&self) -> f64 {
        self.below + self.equal
    }

    /// The rows and whether refreshes supplied a good part of them, with or without those at the bound.
    pub(super) fn stretch(&self, with_equal: bool) -> (f64, bool) {
        let equal = if with_equal { self.equal } else { 0.0 };
        (self.below + equal, if equal > self.below { self.fresh_equal } else { self.fresh_below })
    }

    pub(super) fn distinct(&self) -> f64 {
        self.distinct_below + self.equal.min(1.0)
    }

    /// The rows of one value below the bound.
    pub(super) fn per_value(&self) -> f64 {
        self.below / self.distinct_below.max(1.0)
    }

    /// The rows that are taken to be spread evenly from the bound before up to and including this one.
    pub(super) fn spread(&self) -> f64 {
        self.below + self.per_value().min(self.equal)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Distribution<V> {
    pub(super) nulls: f64,
    /// Strictly ascending.
    pub(super) buckets: Vec<Bucket<V>>,
    /// Rows that are not NULL and lie nobody knows where, because the base had no histogram for them.
    pub(super) unplaced: Totals,
    /// The base's histogram buckets and common values, which a higher statistics target makes more than usual.
    pub(super) base_buckets: usize,
    pub(super) base_common: usize,
    /// None if any value will do as a bound of the histogram.
    pub(super) witnesses: Option<Witnesses<V>>,
}

/// What is known about the value at which a bucket is cut.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Presence {
    Present,
    Absent,
    Unknown,
}

impl<V> Distribution<V> {
    pub fn map<W>(&self, mut convert: impl FnMut(&V) -> W) -> Distribution<W> {
        let buckets = self.buckets.iter().map(|bucket| {
            let Bucket { held, equal, below, distinct_below, common, asked, fresh_below, fresh_equal, .. } = *bucket;
            Bucket {
                upper: convert(&bucket.upper),
                held,
                equal,
                below,
                distinct_below,
                common,
                asked,
                fresh_below,
                fresh_equal,
            }
        });
        let Self { nulls, unplaced, base_buckets, base_common, .. } = *self;
        let buckets = buckets.collect();
        let witnesses = self.witnesses.as_ref().map(|witnesses| witnesses.map(convert));
        Distribution { nulls, buckets, unplaced, base_buckets, base_common, witnesses }
    }

    /// With `allowed`, the histogram may have bounds that lie between the values of rows, which describes a column
    /// more finely. That suits only a column that takes every such value, and to which no pattern can be applied.
    pub fn interpolating(self, allowed: bool) -> Self {
        Self { witnesses: self.witnesses.filter(|_| !allowed), ..self }
    }

    pub fn buckets(&self) -> &[Bucket<V>] {
        &self.buckets
    }

    pub fn nulls(&self) -> f64 {
        self.nulls
    }

    /// All rows, NULLs included.
    pub fn rows(&self) -> f64 {
        self.nulls + self.unplaced.rows + self.placed().rows
    }

    /// The distinct non-NULL values.
    pub fn distinct(&self) -> f64 {
        self.unplaced.distinct + self.placed().distinct
    }

    pub(super) fn placed(&self) -> Totals {
        self.buckets.iter().map(|bucket| Totals { rows: bucket.rows(), distinct: bucket.distinct() }).sum()
    }

    /// The rows and values that are not common.
    pub(super) fn ordinary(&self) -> Totals {
        self.without(|at| self.buckets[at].common)
    }

    /// The rows and values that are not NULL, apart from those at the bounds with these indexes.
    pub(super) fn without(&self, apart: impl Fn(usize) -> bool) -> Totals {
        let part = |(at, bucket): (usize, &Bucket<V>)| match apart(at) {
            true => Totals { rows: bucket.below, distinct: bucket.distinct_below },
            false => Totals { rows: bucket.rows(), distinct: bucket.distinct() },
        };
        self.buckets.iter().enumerate().map(part).chain([self.unplaced]).sum()
    }

    /// The buckets from the least to the greatest value that rows may have.
    pub(super) fn occupied(&self) -> &[Bucket<V>] {
        let Some(first) = self.buckets.iter().position(|bucket| bucket.rows() > 0.0) else { return &[] };
        let last = self.buckets.iter().rposition(|bucket| bucket.rows() > 0.0).unwrap_or(first);
        &self.buckets[first.saturating_sub(usize::from(self.buckets[first].below > 0.0))..=last]
    }

    /// The least and the greatest value that rows are known to have.
    pub fn ends(&self) -> Option<(&V, &V)> {
        let held = || self.occupied().iter().filter(|bucket| bucket.held).map(|bucket| &bucket.upper);
        held().next().zip(held().next_back())
    }
}

impl<V: Value> Distribution<V> {
    /// The rows believed to lie in a region.
    pub fn estimate(&self, region: &Region<V>) -> f64 {
        let Region::Range(lower, upper) = region else { return self.nulls };
        if let Some(value) = region.as_point() {
            return self.rows_at(value);
        }
        if region.is_empty() {
            return 0.0;
        }
        // Like the planner, put half of what has no place on either side of any bound.
        let open_ends = [lower, upper].into_iter().filter(|bound| matches!(bound, Unbounded)).count();
        let before = |bound: &Bound<V>, is_upper: bool| match bound {
            Unbounded => {
                if is_upper {
                    self.placed().rows
                } else {
                    0.0
                }
            }
            Included(value) => self.rows_before(value, is_upper),
            Excluded(value) => self.rows_before(value, !is_upper),
        };
        (before(upper, true) - before(lower, false)).max(0.0) + self.unplaced.rows * open_ends as f64 / 2.0
    }

    fn rows_at(&self, value: &V) -> f64 {
        match self.find(value) {
            Ok(at) => self.buckets[at].equal,
            Err(at) => match self.buckets.get(at) {
                Some(bucket) if bucket.below > 0.0 => bucket.per_value(),
                _ => self.unplaced.rows / self.unplaced.distinct.max(1.0),
            },
        }
    }

    fn rows_before(&self, value: &V, inclusive: bool) -> f64 {
        let (at, last) = match self.find(value) {
            Ok(at) => (at, self.buckets[at].clone()),
            Err(at) => (at, self.lower_part(at, value, Presence::Unknown)),
        };
        self.buckets[..at].iter().map(Bucket::rows).sum::<f64>() + if inclusive { last.rows() } else { last.below }
    }

    pub(super) fn find(&self, value: &V) -> Result<usize, usize> {
        self.buckets.binary_search_by(|bucket| bucket.upper.cmp(value))
    }

    /// The part of bucket `at` that lies up to `value`, assuming an even spread.
    ///
    /// Cutting (0, 10], with 10 rows at each integer, at 3 gives 3/10 of its 100 rows: 20 below 3, and 10 at it.
    fn lower_part(&self, at: usize, value: &V, presence: Presence) -> Bucket<V> {
        let mut part = Bucket::empty(value.clone());
        let Some(whole) = self.buckets.get(at).filter(|whole| whole.below > 0.0) else { return part };
        let share = at.checked_sub(1).and_then(|before| value.share(&self.buckets[before].upper, &whole.upper));
        let (through, per_value) = ((share.unwrap_or(0.5) * whole.spread()).min(whole.below), whole.per_value());
        let takes_a_value = match presence {
            Presence::Present => true,
            Presence::Absent => false,
            Presence::Unknown => whole.distinct_below >= 1.0 && per_value >= 1.0 && through >= per_value * 0.999_999,
        };
        part.equal = if takes_a_value { per_value } else { 0.0 };
        part.below = (through - part.equal).max(0.0);
        part.distinct_below = whole.distinct_below * ratio(part.below, whole.below);
        (part.fresh_below, part.fresh_equal) = (whole.fresh_below, whole.fresh_below);
        part
    }

    /// Makes `value` a bound without changing the number of rows, and returns its bucket's index.
    pub(super) fn cut(&mut self, value: &V, presence: Presence) -> usize {
        self.find(value).unwrap_or_else(|at| {
            let part = self.lower_part(at, value, presence);
            if let Some(rest) = self.buckets.get_mut(at).filter(|rest| rest.below > 0.0) {
                // Rounding must leave no crumb, which would count as a stretch that holds rows.
                let left = Some(rest.below - part.rows()).filter(|left| *left > rest.below * 1e-12).unwrap_or(0.0);
                rest.distinct_below *= left / rest.below;
                rest.below = left;
            }
            self.buckets.insert(at, part);
            at
        })
    }

    /// Cuts at both bounds, and returns the slots between them. Slot `2i` is bucket `i`'s `below`, and `2i + 1` its
    /// `equal`. `presence` is asked about the bounds that the range includes.
    pub(super) fn slots(
        &mut self,
        lower: &Bound<V>,
        upper: &Bound<V>,
        presence: impl Fn(&V) -> Presence,
    ) -> Range<usize> {
        let mut edge = |bound: &Bound<V>, is_upper: bool| match bound {
            Unbounded => {
                if is_upper {
                    2 * self.buckets.len()
                } else {
                    0
                }
            }
            Included(value) => 2 * self.cut(value, presence(value)) + 1 + usize::from(is_upper),
            Excluded(value) => 2 * self.cut(value, Presence::Unknown) + 2 - usize::from(is_upper),
        };
        edge(lower, false)..edge(upper, true)
    }
}
