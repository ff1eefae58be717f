//! Rows that were read, sorted and counted.

use super::{count, ratio};

/// The values of some rows, each of which stands for `weight` rows of the table.
#[derive(Clone, Debug)]
pub struct Sample<V> {
    nulls: usize,
    /// Ascending, each with the number of times that it was seen.
    values: Vec<(V, usize)>,
    weight: f64,
    /// How many of the table's values one that was seen only once stands for.
    per_singleton: f64,
}

/// A value of a sample, with what it stands for in the table.
pub(super) struct Entry<'a, V> {
    pub value: &'a V,
    pub seen: usize,
    pub rows: f64,
    /// The value itself, and those near it that the sample missed.
    pub distinct: f64,
}

impl<V: Ord> Sample<V> {
    /// `None` is NULL. `weight` is 1 if every row was read.
    pub fn new(rows: Vec<Option<V>>, weight: f64) -> Self {
        let read = rows.len();
        let mut values: Vec<(V, usize)> = rows.into_iter().flatten().map(|value| (value, 1)).collect();
        let sampled = values.len();
        values.sort_by(|a, b| a.0.cmp(&b.0));
        values.dedup_by(|next, kept| {
            let same = next.0 == kept.0;
            kept.1 += usize::from(same);
            same
        });
        let weight = count(weight);
        let (seen, singletons) = (values.len() as f64, values.iter().filter(|(_, seen)| *seen == 1).count() as f64);
        let missed = estimate_distinct(sampled as f64, seen, singletons, sampled as f64 * weight) - seen;
        Self { nulls: read - sampled, values, weight, per_singleton: 1.0 + ratio(missed, singletons) }
    }

    /// The rows that the sample stands for, NULLs included.
    pub fn rows(&self) -> f64 {
        self.nulls() + self.entries().map(|entry| entry.rows).sum::<f64>()
    }

    pub fn nulls(&self) -> f64 {
        self.nulls as f64 * self.weight
    }

    /// The distinct non-NULL values among those rows.
    pub fn distinct(&self) -> f64 {
        self.entries().map(|entry| entry.distinct).sum()
    }

    pub(super) fn is_exact(&self) -> bool {
        self.weight <= 1.0
    }

    pub(super) fn has(&self, value: &V) -> bool {
        self.values.binary_search_by(|(other, _)| other.cmp(value)).is_ok()
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = Entry<'_, V>> {
        self.values.iter().filter(|_| self.weight > 0.0).map(|(value, seen)| Entry {
            value,
            seen: *seen,
            rows: *seen as f64 * self.weight,
            distinct: if *seen == 1 { self.per_singleton } else { 1.0 },
        })
    }
}

/// The distinct values among `rows`, when `sampled` of them held `distinct`, of which `singletons` occurred once.
///
/// This is the estimator of Haas and Stokes, as in ANALYZE, so that the two agree on the same data.
pub fn estimate_distinct(sampled: f64, distinct: f64, singletons: f64, rows: f64) -> f64 {
    if sampled <= 0.0 || rows <= sampled {
        return distinct;
    }
    (sampled * distinct / (sampled - singletons + singletons * sampled / rows)).min(rows).max(distinct)
}
