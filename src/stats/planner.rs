//! The planner's form of a distribution, and the conversions from and to it.

use super::curve::Curve;
use super::distribution::Presence;
use super::witnesses::Witnesses;
use super::{Bucket, Distribution, Totals, Value, count, histogram, ratio, real_bounds};

/// What `pg_statistic` says about a column's values. Frequencies are fractions of all rows.
#[derive(Clone, Debug, PartialEq)]
pub struct PlannerStats<V> {
    pub null_frac: f64,
    /// Negative for a fraction of the rows, 0 for unknown.
    pub n_distinct: f64,
    pub common: Vec<(V, f64)>,
    /// Bounds that divide the rows that are neither NULL nor common equally.
    pub histogram: Vec<V>,
}

impl<V: Value> PlannerStats<V> {
    /// The rows that the planner expects of a value, in a table of so many. None if the value is listed.
    pub fn rows_if_unlisted(&self, value: &V, rows: f64) -> Option<f64> {
        let shares = || self.common.iter().map(|(_, share)| *share);
        let distinct = if self.n_distinct < 0.0 { -self.n_distinct * rows } else { self.n_distinct };
        let others = (1.0 - self.null_frac - shares().sum::<f64>()).max(0.0);
        let mean = others / (distinct - self.common.len() as f64).max(1.0);
        self.common
            .iter()
            .all(|(listed, _)| listed != value)
            .then(|| rows * mean.min(shares().next_back().unwrap_or(1.0)))
    }
}

/// The usual and the greatest sizes of what is published. A base that had more keeps them.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub buckets: usize,
    pub max_buckets: usize,
    pub common: usize,
    pub max_common: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self { buckets: 100, max_buckets: 400, common: 100, max_common: 150 }
    }
}

/// What the planner assumes when it is not told.
const DEFAULT_DISTINCT: f64 = 200.0;
/// Frequencies are stored as float4, so a complete list can miss 1 by about this much.
const ROUNDING: f64 = 2e-6;
/// A listed value with less than this share of the other values' mean count is rare.
const RARE: f64 = 0.9;
/// The bytes of values that fit in a row of `pg_statistic` which is not compressed, with some to spare.
const ROOM: usize = 7700;

impl<V: Value> Distribution<V> {
    /// Takes any statistics, also ones that were typed in: out of order, out of range, or not adding up.
    pub fn from_planner(stats: &PlannerStats<V>, rows: f64) -> Self {
        let rows = count(rows);
        let fraction = |number: f64| count(number).min(1.0);
        let listed = fraction(stats.null_frac) + stats.common.iter().map(|(_, share)| fraction(*share)).sum::<f64>();
        let has_others = 1.0 - listed > if stats.histogram.len() < 2 { ROUNDING } else { 0.0 };
        let scale = if has_others { rows } else { ratio(rows, listed) };
        let distinct = match stats.n_distinct {
            share if share < 0.0 => fraction(-share) * rows,
            number if number > 0.0 => number,
            _ => DEFAULT_DISTINCT,
        };
        let others = if has_others { rows * (1.0 - listed) } else { 0.0 };
        let others = Totals { rows: others, distinct: distinct - stats.common.len() as f64 }.consistent();

        let mut steps = buckets_of(&stats.histogram, others).into_iter();
        let mut this = Self {
            nulls: fraction(stats.null_frac) * scale,
            buckets: Vec::new(),
            unplaced: if steps.len() == 0 { others } else { Totals::default() },
            base_buckets: stats.histogram.len().saturating_sub(1),
            base_common: stats.common.len(),
            witnesses: Some(Witnesses::of(&stats.histogram)),
        };
        // In ascending order each value is inserted near the end, which matters at a statistics target of 10,000.
        let mut common: Vec<_> = stats.common.iter().collect();
        common.sort_by(|a, b| a.0.cmp(&b.0));
        for (value, share) in common {
            while steps.len() > 0 && this.buckets.last().is_none_or(|last| last.upper < *value) {
                this.buckets.extend(steps.next());
            }
            let at = this.cut(value, Presence::Absent);
            this.buckets[at].equal += fraction(*share) * scale;
            this.buckets[at].common = true;
        }
        this.buckets.extend(steps);
        this.buckets.iter_mut().for_each(|bucket| bucket.held = true);
        this.drop_idle_bounds();
        this
    }

    pub fn to_planner(&self, limits: &Limits) -> PlannerStats<V> {
        self.held_only().summarize(limits)
    }

    fn summarize(&self, limits: &Limits) -> PlannerStats<V> {
        let rows = self.rows();
        let mut listed = self.listed(limits);
        let fillers = self.fillers(&listed);
        fillers.iter().for_each(|at| listed[*at] = true);
        let others = self.without(|at| listed[at]);

        let entry = |at: usize| {
            let bucket = &self.buckets[at];
            let own = if fillers.contains(&at) { others.per_value() } else { bucket.equal };
            (bucket.upper.clone(), ratio(own, rows))
        };
        let mut common: Vec<(V, f64)> = (0..listed.len()).filter(|at| listed[*at]).map(entry).collect();
        common.sort_by(|a, b| b.1.total_cmp(&a.1));
        // The planner estimates no other value above the last one listed, so the rare ones must not come last.
        let usual = common.partition_point(|(_, share)| *share >= ratio(others.per_value(), rows) * RARE);
        if usual >= 2 {
            common[usual - 1..].rotate_left(1);
        }

        let room = ROOM.saturating_sub(common.iter().map(|(value, _)| value.stored_size() + size_of::<f32>()).sum());
        let curve = Curve::new(&self.buckets, &listed, self.unplaced.rows);
        let histogram = curve.map_or(Vec::new(), |curve| self.histogram(&curve, limits, others.distinct, room));

        let distinct = (others.distinct.max(others.rows.min(1.0).ceil()) + common.len() as f64).round();
        // As in ANALYZE, a count above a tenth of the rows is taken to grow with the table.
        let null_frac = ratio(self.nulls, rows).min(1.0);
        let grows = distinct > rows / 10.0 && null_frac < 1.0;
        let n_distinct = if grows { -ratio(distinct, rows).min(1.0 - null_frac) } else { distinct };
        PlannerStats { null_frac, n_distinct, common, histogram }
    }

    /// `room` is the bytes that the bounds may take, and `values` how many distinct ones the rows have.
    fn histogram(&self, curve: &Curve<V>, limits: &Limits, values: f64, room: usize) -> Vec<V> {
        let steps = (values.round() as usize).saturating_sub(1).max(1);
        let usual = limits.buckets.max(1).max(self.base_buckets).min(steps);
        // Unpacking compressed bounds would cost each plan far more than their number does.
        let size = curve.points.iter().map(|point| point.value.stored_size()).sum::<usize>();
        let fitting = (room * curve.points.len() / size.max(1)).max(usual + usual / 20);
        let most = limits.max_buckets.min(4 * steps).min(fitting).max(usual);
        match &self.witnesses {
            Some(witnesses) => real_bounds::bounds(curve, &witnesses.candidates(curve), usual, most),
            None => histogram::bounds(curve, usual, most),
        }
    }

    /// [`Self::to_planner`] within `limits` even where the base was larger.
    pub fn shrink(self, limits: &Limits) -> PlannerStats<V> {
        Self { base_buckets: 0, base_common: 0, ..self }.to_planner(limits)
    }

    /// Which bounds go into the list of common values.
    fn listed(&self, limits: &Limits) -> Vec<bool> {
        let usual = limits.common.max(self.base_common);
        let most = usual + limits.max_common.saturating_sub(limits.common);
        let repeated = |bucket: &Bucket<V>| bucket.equal >= 1.5 || (bucket.common && bucket.equal > 0.0);
        let is_list = self.unplaced.distinct < 1.5 && self.buckets.iter().all(|bucket| bucket.below == 0.0);
        let mut listed = vec![false; self.buckets.len()];
        let ordinary = self.ordinary();
        let mean = ordinary.per_value();
        if is_list && self.buckets.iter().filter(|bucket| repeated(bucket)).count() <= most {
            return self.buckets.iter().map(repeated).collect();
        }
        // A count that the mean comes close to, or overestimates when nobody asked, is not worth the planner's time.
        let earns_place = |at: &usize| match &self.buckets[*at] {
            bucket if bucket.asked => bucket.equal > mean * 1.1 || bucket.equal.max(1.0) < mean / 1.1,
            bucket => {
                bucket.equal > if bucket.fresh_equal && ordinary.distinct > 100.0 { mean * 1.25 } else { mean * RARE }
            }
        };
        let weighty = (self.rows() / 1000.0).max(2.0 * mean);
        for (rank, at) in self.common_by_merit().into_iter().filter(earns_place).take(most).enumerate() {
            let Bucket { asked, equal, .. } = self.buckets[at];
            listed[at] = rank < usual || asked || equal > weighty;
        }
        listed
    }

    /// Ordinary values to list as well. The planner caps a parameter's estimate at the first frequency and an unlisted
    /// constant's at the last, so a list that has a rare value needs two usual ones to stand around it.
    fn fillers(&self, listed: &[bool]) -> Vec<usize> {
        let mean = self.without(|at| listed[at]).per_value();
        let counts = self.buckets.iter().zip(listed).filter(|(_, listed)| **listed).map(|(bucket, _)| bucket.equal);
        let (rare, usual): (Vec<f64>, Vec<f64>) = counts.partition(|rows| *rows < mean * RARE);
        if rare.is_empty() || usual.len() >= 2 {
            return Vec::new();
        }
        let mut others: Vec<usize> =
            (0..listed.len()).filter(|at| !listed[*at] && self.buckets[*at].equal > 0.0).collect();
        let miss = |at: &usize| (self.buckets[*at].equal - mean).abs();
        others.sort_by(|a, b| miss(a).total_cmp(&miss(b)));
        others.truncate(2 - usual.len());
        others
    }
}

/// Gives each step of a histogram the same rows, and each bound the mean rows of a value.
fn buckets_of<V: Value>(histogram: &[V], others: Totals) -> Vec<Bucket<V>> {
    let mut bounds: Vec<&V> = histogram.iter().collect();
    bounds.sort();
    let [first, rest @ ..] = &bounds[..] else { return Vec::new() };
    if rest.is_empty() {
        return Vec::new();
    }
    let depth = others.rows / rest.len() as f64;
    let unique = 1 + bounds.windows(2).filter(|pair| pair[0] != pair[1]).count();
    let inner = others.distinct - unique as f64;
    let at_bound = if inner < 0.5 { depth } else { others.per_value().min(depth / 2.0) };

    // The first step includes its lower bound, unless there are only bounds, which then share alike.
    let (mut owed, scale) = if inner < 0.5 { (0.0, rest.len() as f64 / bounds.len() as f64) } else { (at_bound, 1.0) };
    let mut buckets = vec![Bucket { equal: at_bound * scale, ..Bucket::empty((*first).clone()) }];
    for &bound in rest {
        let step = depth * scale - std::mem::take(&mut owed);
        match buckets.last_mut() {
            Some(last) if last.upper == *bound => last.equal += step,
            _ => {
                let equal = at_bound.min(step);
                buckets.push(Bucket { equal, below: step - equal, ..Bucket::empty(bound.clone()) });
            }
        }
    }
    let below: f64 = buckets.iter().map(|bucket| bucket.below).sum();
    for bucket in &mut buckets {
        bucket.distinct_below = bucket.below * ratio(inner.max(0.0), below).min(1.0);
    }
    buckets
}
