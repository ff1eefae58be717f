//! Which reads and writes are worth their cost.

use std::ops::Bound::{self, Excluded, Included, Unbounded};

use super::{Distribution, PlannerStats, Region, Value};

/// An estimate has moved noticeably when it has by this factor and this many rows.
#[derive(Clone, Copy)]
pub struct Noticeable {
    pub factor: f64,
    pub rows: f64,
}

impl Noticeable {
    pub const USUAL: Self = Self { factor: 1.15, rows: 15.0 };

    pub fn between(self, a: f64, b: f64) -> bool {
        a.max(b) > a.min(b) * self.factor && (a - b).abs() > self.rows
    }
}

/// Whether some estimate on a table of `rows` would move noticeably if `new` replaced `published`.
pub fn worth_publishing<V: Value>(
    published: &PlannerStats<V>,
    new: &PlannerStats<V>,
    rows: f64,
    noticeable: Noticeable,
) -> bool {
    let (old, now) = (Distribution::from_planner(published, rows), Distribution::from_planner(new, rows));
    let differ = |a: f64, b: f64| noticeable.between(a, b);
    let moves = |region: Region<V>| differ(old.estimate(&region), now.estimate(&region));
    let range = |lower: Bound<&V>, upper: Bound<&V>| moves(Region::Range(lower.cloned(), upper.cloned()));
    let (old_mean, mean) = (old.ordinary().per_value(), now.ordinary().per_value());
    let equality_moves = |(value, _): &(V, f64)| {
        differ(old.listed_rows(value).unwrap_or(old_mean), now.listed_rows(value).unwrap_or(mean))
    };
    let a_span_moves = |bounds: &Vec<V>| {
        let probes: Vec<&V> = bounds.iter().step_by(bounds.len() / 400 + 1).collect();
        probes.windows(3).any(|span| range(Included(span[0]), Included(span[2])))
    };
    // The ends come first, since that is where most columns change.
    let bounds = || [&published.histogram, &new.histogram].into_iter();
    let tails = || bounds().flat_map(|bounds| bounds.iter().rev().take(4).chain(bounds.iter().take(4)));

    old.distinct().max(now.distinct()) > old.distinct().min(now.distinct()) * 1.1
        || moves(Region::Nulls)
        || moves(Region::not_null())
        || tails().any(|bound| range(Excluded(bound), Unbounded) || range(Unbounded, Excluded(bound)))
        || published.common.iter().chain(&new.common).any(equality_moves)
        || bounds().any(a_span_moves)
}

impl<V: Value> Distribution<V> {
    fn listed_rows(&self, value: &V) -> Option<f64> {
        self.find(value).ok().map(|at| &self.buckets[at]).filter(|bucket| bucket.common).map(|bucket| bucket.equal)
    }

    /// Regions that are believed to hold no more than `allowance` rows together, so that an index counts them cheaply,
    /// and where a change would matter: all but the frequent values of a column that has few, and values asked for.
    pub fn cheap_regions(&self, allowance: f64) -> Vec<Region<V>> {
        let mut common: Vec<_> = self.buckets.iter().filter(|bucket| bucket.common).collect();
        let ordinary = self.ordinary().rows;
        let is_list = ordinary <= allowance && ordinary <= self.rows() / 10.0;
        let mut regions = Vec::new();
        let mut left = allowance;
        if is_list {
            let edges = || common.iter().map(|bucket| Excluded(bucket.upper.clone()));
            let gaps = [Unbounded].into_iter().chain(edges()).zip(edges().chain([Unbounded]));
            regions.extend(gaps.map(|(lower, upper)| Region::Range(lower, upper)));
            left -= ordinary;
        }
        common.retain(|bucket| is_list || bucket.asked);
        common.sort_by(|a, b| a.equal.total_cmp(&b.equal));
        for bucket in common {
            left -= bucket.equal;
            if left >= 0.0 {
                regions.push(Region::point(bucket.upper.clone()));
            }
        }
        Region::union(regions)
    }
}
