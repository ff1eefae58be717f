//! Whether two distributions of a column are so far apart that a plan made with one may be wrong for the other.

use std::ops::Bound::{self, Excluded, Included, Unbounded};

use super::{Distribution, Noticeable, Region, Value};

const FAR: Noticeable = Noticeable { factor: 3.0, rows: 30.0 };

impl<V: Value> Distribution<V> {
    /// In the NULLs, the distinct count, or any common value of either.
    pub fn values_differ_from(&self, then: &Self) -> bool {
        let moves = |region: Region<V>| FAR.between(then.estimate(&region), self.estimate(&region));
        let mut common = self.buckets.iter().chain(&then.buckets).filter(|bucket| bucket.common);
        Noticeable { rows: 0.0, ..FAR }.between(then.distinct(), self.distinct())
            || moves(Region::Nulls)
            || moves(Region::not_null())
            || common.any(|bucket| moves(Region::point(bucket.upper.clone())))
    }

    /// For one that comes from a small sample: by half as much again, and by more than `rows`.
    pub fn is_beyond_chance_of(&self, then: &Self, rows: f64) -> bool {
        let moves = |region: Region<V>| {
            Noticeable { factor: 1.5, rows }.between(then.estimate(&region), self.estimate(&region))
        };
        let mut common = self.buckets.iter().chain(&then.buckets).filter(|bucket| bucket.common);
        moves(Region::Nulls)
            || moves(Region::not_null())
            || common.any(|bucket| moves(Region::point(bucket.upper.clone())))
            || self.ranges_differ_from(then, 2.0 * rows)
    }

    /// By more than `rows`, beyond the ends of either, or in some stretch of `then`.
    pub fn ranges_differ_from(&self, then: &Self, rows: f64) -> bool {
        let moves = |lower: Bound<&V>, upper: Bound<&V>| {
            let range = Region::Range(lower.cloned(), upper.cloned());
            Noticeable { rows, ..FAR }.between(then.estimate(&range), self.estimate(&range))
        };
        let mut ends = self.ends().into_iter().chain(then.ends());
        let bounds: Vec<&V> = then.buckets.iter().step_by(then.buckets.len() / 200 + 1).map(|it| &it.upper).collect();
        ends.any(|(least, greatest)| moves(Unbounded, Excluded(least)) || moves(Excluded(greatest), Unbounded))
            || bounds.windows(2).any(|pair| moves(Excluded(pair[0]), Included(pair[1])))
    }
}
