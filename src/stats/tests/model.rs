//! A column, ANALYZE and the planner's estimates, small enough to test against without a server.

use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::ops::RangeBounds;

use fastrand::Rng;

use crate::stats::{Distribution, Limits, PlannerStats, Region, Sample, Value, estimate_distinct};

impl Value for i64 {
    fn share(&self, lower: &Self, upper: &Self) -> Option<f64> {
        (lower < upper)
            .then(|| ((*self as f64 - *lower as f64) / (*upper as f64 - *lower as f64)).clamp(0.0, 1.0))
            .filter(|share| share.is_finite())
    }

    fn between(lower: &Self, upper: &Self, share: f64) -> Option<Self> {
        let width = upper.checked_sub(*lower).filter(|width| *width > 1)?;
        Some(lower + ((width as f64 * share).round() as i64).clamp(1, width - 1))
    }
}

/// A value with an order and no scale, like an enum or an array.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Opaque(pub i64);

impl From<i64> for Opaque {
    fn from(number: i64) -> Self {
        Self(number)
    }
}

impl Value for Opaque {
    fn share(&self, _: &Self, _: &Self) -> Option<f64> {
        None
    }

    fn between(_: &Self, _: &Self, _: f64) -> Option<Self> {
        None
    }
}

pub fn range<V: Clone>(bounds: impl RangeBounds<V>) -> Region<V> {
    Region::Range(bounds.start_bound().cloned(), bounds.end_bound().cloned())
}

pub fn above<V>(value: V) -> Region<V> {
    Region::Range(Excluded(value), Unbounded)
}

pub fn q_error(a: f64, b: f64) -> f64 {
    (a.max(1.0) / b.max(1.0)).max(b.max(1.0) / a.max(1.0))
}

pub fn sample<V: Value>(rows: &[Option<V>], most: usize, rng: &mut Rng) -> Sample<V> {
    let picked = rng.choose_multiple(rows.iter().cloned(), most);
    let weight = rows.len() as f64 / picked.len().max(1) as f64;
    Sample::new(picked, weight.max(1.0))
}

/// A column's rows, and what is believed about them.
pub struct Column<V> {
    pub rows: Vec<Option<V>>,
    pub believed: Distribution<V>,
    pub rng: Rng,
}

impl<V: Value> Column<V> {
    pub fn analyzed(rows: impl IntoIterator<Item = Option<V>>, seed: u64) -> Self {
        let (rows, mut rng): (Vec<_>, _) = (rows.into_iter().collect(), Rng::with_seed(seed));
        let believed = Distribution::from_planner(&analyze(&rows, &mut rng), rows.len() as f64);
        Self { rows, believed, rng }
    }

    /// The same for a plain number, which takes any value as a bound.
    pub fn plain(rows: impl IntoIterator<Item = Option<V>>, seed: u64) -> Self {
        let column = Self::analyzed(rows, seed);
        Self { believed: column.believed.interpolating(true), ..column }
    }

    pub fn count(&self, region: &Region<V>) -> f64 {
        self.rows.iter().filter(|row| region.contains(row.as_ref())).count() as f64
    }

    /// Inserts rows, and merges them as a look at the heap's end would.
    pub fn append(&mut self, new: impl IntoIterator<Item = V>) {
        let new: Vec<_> = new.into_iter().map(Some).collect();
        self.believed.add(&sample(&new, 3000, &mut self.rng));
        self.rows.extend(new);
    }

    /// Measures regions as an index would, and scales the rest to the table's size.
    pub fn measure(&mut self, regions: &[Region<V>]) {
        let mut read = |region: &Region<V>| {
            let inside: Vec<_> = self.rows.iter().filter(|row| region.contains(row.as_ref())).cloned().collect();
            (region.clone(), sample(&inside, 3000, &mut self.rng))
        };
        self.believed.replace(&regions.iter().map(&mut read).collect::<Vec<_>>());
        self.believed.settle(self.rows.len() as f64, regions);
    }

    pub fn measure_extremes(&mut self) {
        let (least, greatest) = self.believed.ends().expect("the column has values");
        self.measure(&[range(..least.clone()), above(greatest.clone())]);
    }

    pub fn published(&self) -> PlannerStats<V> {
        self.believed.to_planner(&Limits::default())
    }

    #[track_caller]
    pub fn assert_within(&self, factor: f64, region: Region<V>) {
        let (estimate, actual) = (selectivity(&self.published(), &region, self.rows.len() as f64), self.count(&region));
        let estimate = estimate * self.rows.len() as f64;
        assert!(q_error(estimate, actual) <= factor, "estimated {estimate:.0} rows of {actual}");
    }
}

/// ANALYZE at the default target, with a simpler rule for which values are common.
pub fn analyze<V: Value>(rows: &[Option<V>], rng: &mut Rng) -> PlannerStats<V> {
    let picked = rng.choose_multiple(rows.iter(), 30_000);
    let mut values: Vec<&V> = picked.iter().copied().flatten().collect();
    values.sort();
    let (read, present) = (picked.len().max(1) as f64, values.len() as f64);
    let mut runs: Vec<&[&V]> = values.chunk_by(|a, b| a == b).collect();
    let (seen, singletons) = (runs.len(), runs.iter().filter(|run| run.len() == 1).count());
    let n_distinct = estimate_distinct(present, seen as f64, singletons as f64, rows.len() as f64 * present / read);
    let mean = present / seen as f64;
    runs.sort_by_key(|run| std::cmp::Reverse(run.len()));
    runs.retain(|run| (seen <= 100 && singletons == 0) || run.len() as f64 > mean + 4.0 * mean.sqrt());
    runs.truncate(100);
    let common: Vec<_> = runs.iter().map(|run| (run[0].clone(), run.len() as f64 / read)).collect();
    let listed: std::collections::BTreeSet<&V> = common.iter().map(|(value, _)| value).collect();
    values.retain(|value| !listed.contains(value));
    let steps = (seen - common.len()).saturating_sub(1).min(100);
    let bounds = (0..=steps).filter(|_| steps > 0).map(|step| values[step * (values.len() - 1) / steps].clone());
    PlannerStats { null_frac: (picked.len() as f64 - present) / read, n_distinct, histogram: bounds.collect(), common }
}

/// What eqsel, scalarineqsel and clauselist_selectivity make of the statistics, for a column without an index.
pub fn selectivity<V: Value>(stats: &PlannerStats<V>, region: &Region<V>, rows: f64) -> f64 {
    let Region::Range(lower, upper) = region else { return stats.null_frac };
    let others = 1.0 - stats.null_frac - stats.common.iter().map(|(_, share)| share).sum::<f64>();
    let distinct = if stats.n_distinct < 0.0 { -stats.n_distinct * rows } else { stats.n_distinct };
    let one_value = 1.0 / (distinct - stats.common.len() as f64).max(1.0);
    if let Some(value) = region.as_point() {
        let unlisted = (others * one_value).min(stats.common.last().map_or(1.0, |(_, share)| *share));
        return stats.common.iter().find(|(listed, _)| listed == value).map_or(unlisted, |(_, share)| *share);
    }
    let before = |bound: &Bound<V>, is_upper: bool| match bound {
        Unbounded => f64::from(u8::from(is_upper)),
        Included(value) => histogram_share(&stats.histogram, value, is_upper, one_value),
        Excluded(value) => histogram_share(&stats.histogram, value, !is_upper, one_value),
    };
    let listed = stats.common.iter().filter(|(value, _)| region.contains(Some(value))).map(|(_, share)| share);
    others * (before(upper, true) - before(lower, false)).max(0.0) + listed.sum::<f64>()
}

fn histogram_share<V: Value>(bounds: &[V], value: &V, inclusive: bool, one_value: f64) -> f64 {
    if bounds.len() < 2 {
        return 0.5;
    }
    let steps = bounds.len() as f64 - 1.0;
    let share = match bounds.partition_point(|bound| if inclusive { bound <= value } else { bound < value }) {
        0 => 0.0,
        at if at == bounds.len() => 1.0,
        at => {
            let inside = value.share(&bounds[at - 1], &bounds[at]).unwrap_or(0.5);
            let first = if at == 1 { one_value * (1.0 - inside) } else { 0.0 };
            (at as f64 - 1.0 + inside) / steps + first - if inclusive { 0.0 } else { one_value }
        }
    };
    share.clamp(0.01 / steps, 1.0 - 0.01 / steps)
}
