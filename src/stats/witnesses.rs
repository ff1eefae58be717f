//! Values that rows held, kept to become the bounds of a histogram that may have no others.
//!
//! The planner tries LIKE and regular expressions on the bounds, so they must be a fair sample of the rows. A
//! distribution's own bounds are not: they mark changes of density, and evenly spread growth adds none.

use fastrand::Rng;
use serde::{Deserialize, Serialize};

use super::{Region, Value, ratio};

/// The values from refreshes are thinned out to about this many at most, which stand for similar numbers of rows.
const MOST: usize = 400;
/// Each refresh reads and writes them, so of wide values only these bytes are kept, down to this many values.
const BYTES: usize = 32_768;
const LEAST: usize = 150;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Witnesses<V> {
    /// The bounds of the base's histogram, ascending.
    pub base: Vec<V>,
    /// Values that refreshes have seen, ascending, each with the rows that it stands for.
    pub later: Vec<(V, f64)>,
}

impl<V> Witnesses<V> {
    pub fn map<W>(&self, mut convert: impl FnMut(&V) -> W) -> Witnesses<W> {
        let base = self.base.iter().map(&mut convert).collect();
        Witnesses { base, later: self.later.iter().map(|(value, rows)| (convert(value), *rows)).collect() }
    }
}

impl<V: Value> Witnesses<V> {
    pub fn of(histogram: &[V]) -> Self {
        let mut base = histogram.to_vec();
        base.sort();
        base.dedup();
        Self { base, later: Vec::new() }
    }

    pub fn forget(&mut self, region: &Region<V>) {
        self.base.retain(|value| !region.contains(Some(value)));
        self.later.retain(|(value, _)| !region.contains(Some(value)));
    }

    /// Follows a scaling of all rows outside the `keep` regions.
    pub fn scale(&mut self, factor: f64, keep: &[Region<V>]) {
        let keep = Region::union(keep.iter().cloned());
        self.later.iter_mut().filter(|(value, _)| !Region::any_contains(&keep, value)).for_each(|it| it.1 *= factor);
    }

    /// `seen` ascends. `seed` should differ from one call to the next.
    pub fn record(&mut self, seen: Vec<(&V, f64)>, seed: u64) {
        let mut rng = Rng::with_seed(seed);
        let bytes: usize = seen.iter().map(|(value, _)| value.stored_size()).sum();
        let kept = (BYTES * seen.len()).checked_div(bytes).unwrap_or(MOST).clamp(LEAST, MOST);
        self.later.extend(thinned(seen, kept, &mut rng).into_iter().map(|(value, rows)| (value.clone(), rows)));
        self.later.sort_by(|a, b| a.0.cmp(&b.0));
        self.later.dedup_by(|next, kept| {
            let same = next.0 == kept.0;
            kept.1 += if same { next.1 } else { 0.0 };
            same
        });
        self.later = thinned(std::mem::take(&mut self.later), kept, &mut rng);
    }
}

/// Joins neighbours into groups of about equal rows. A lottery by rows decides whose value stands for each group.
fn thinned<T>(values: Vec<(T, f64)>, kept: usize, rng: &mut Rng) -> Vec<(T, f64)> {
    let enough = values.iter().map(|(_, rows)| rows).sum::<f64>() / kept as f64;
    let mut groups: Vec<(T, f64)> = Vec::new();
    for (value, rows) in values {
        match groups.last_mut().filter(|group| group.1 < enough) {
            Some(group) => {
                group.1 += rows;
                if rng.f64() < ratio(rows, group.1) {
                    group.0 = value;
                }
            }
            None => groups.push((value, rows)),
        }
    }
    groups
}
