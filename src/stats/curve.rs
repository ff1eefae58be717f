//! The rows that the histogram has to describe, as a cumulative curve, and the stretches of it that need care.

use super::{Bucket, Value, ratio};

/// A change of density by less than this is left to the histogram's interpolation.
const SHARP: f64 = 2.0;
/// Fewer rows than this change no plan.
const FEW_ROWS: f64 = 20.0;

pub(super) struct Point<'a, V> {
    pub value: &'a V,
    /// The rows less than the value.
    pub before: f64,
    /// The rows up to and including it.
    pub through: f64,
    /// The value is published as a common one, so its own rows are left out.
    pub listed: bool,
    spread: f64,
    fresh: bool,
}

pub(super) struct Curve<'a, V> {
    pub points: Vec<Point<'a, V>>,
    pub total: f64,
}

/// Refreshed rows, from one point to another, that lie much denser than those on at least one side.
pub(super) struct Section {
    pub first: usize,
    pub last: usize,
    pub rows: f64,
    pub at_an_end: bool,
    pub below: Option<Flank>,
    pub above: Option<Flank>,
}

/// The sparser stretch beside a section.
#[derive(Clone, Copy)]
pub(super) struct Flank {
    pub rows: f64,
    /// How many times denser the section is than the hundredth of the rows next to it.
    pub contrast: f64,
}

impl<'a, V: Value> Curve<'a, V> {
    /// `listed` says which bounds are published as common values. `None` if the other rows span no two values.
    pub fn new(buckets: &'a [Bucket<V>], listed: &[bool], unplaced: f64) -> Option<Self> {
        let mut total = 0.0;
        let point = |(bucket, listed): (&'a Bucket<V>, &bool)| {
            let (before, (rows, fresh)) = (total + bucket.below, bucket.stretch(!listed));
            total += rows;
            let spread = if *listed { bucket.below } else { bucket.spread() };
            Point { value: &bucket.upper, before, through: total, listed: *listed, spread, fresh }
        };
        let mut points: Vec<_> = buckets.iter().zip(listed).map(point).collect();
        let first = points.iter().position(|point| point.through > 0.0)?;
        points.truncate(points.iter().position(|point| point.through >= total)? + 1);
        points.drain(..first.saturating_sub(usize::from(points[first].before > 0.0)));
        // Rows that have no place go to the two ends, where they spoil no range in between.
        for point in &mut points {
            point.before += unplaced / 2.0;
            point.through += unplaced / 2.0;
        }
        total += unplaced;
        let [first, .., last] = &mut points[..] else { return None };
        (first.before, last.through) = (0.0, total);
        Some(Self { points, total })
    }

    /// The values that divide the rows into `buckets` equal parts, both ends included.
    pub fn quantiles(&self, buckets: usize) -> Vec<V> {
        let (last, slack) = (self.points.len() - 1, self.total * 1e-9);
        let quantile = |step: usize| {
            let rows = self.total * step as f64 / buckets as f64;
            let at = if step == buckets { last } else { self.points.partition_point(|p| p.through < rows - slack) };
            let upper = &self.points[at.min(last)];
            if at == 0 || rows >= upper.before + slack || rows >= upper.through - slack {
                return upper.value.clone();
            }
            let lower = &self.points[at - 1];
            let share = ratio(rows - lower.through, upper.spread);
            V::between(lower.value, upper.value, share)
                .unwrap_or_else(|| if share < 0.5 { lower.value.clone() } else { upper.value.clone() })
        };
        let mut bounds: Vec<V> = (0..=buckets).map(quantile).collect();
        // Rounding may have swapped neighbours.
        bounds.sort();
        bounds
    }

    pub fn has_scale(&self) -> bool {
        self.points.windows(3).any(|window| window[1].value.share(window[0].value, window[2].value).is_some())
    }

    /// The runs of refreshed buckets that are much finer than ANALYZE makes them. No scale is needed to find these.
    pub fn fresh_runs(&self) -> Vec<Section> {
        let (mut sections, mut next) = (Vec::new(), 0);
        for run in self.points.chunk_by(|a, b| a.fresh == b.fresh) {
            let (first, last) = (next, next + run.len() - 1);
            next = last + 1;
            let depth = (self.points[last].through - run[0].before) / run.len() as f64;
            if run[0].fresh && depth < (self.total / 800.0).max(FEW_ROWS) {
                let (first, last) = self.without_old_end(self.without_stragglers(first, last));
                let below = (first > 0).then(|| Flank { rows: self.total, contrast: self.contrast_below(first, last) });
                let above = (last + 1 < self.points.len())
                    .then(|| Flank { rows: self.total, contrast: self.contrast_above(first, last) });
                sections.extend(self.section(first, last, below, above));
            }
        }
        sections
    }

    /// Rows beyond an end are measured from that end. Where the scale cannot tell whether a gap lies between, one may.
    fn without_old_end(&self, (first, last): (usize, usize)) -> (usize, usize) {
        let (from, to) = (self.points[first].value, self.points[last].value);
        let is_unknown = |at: usize| self.has_scale() && self.points[at].value.share(from, to).is_none();
        match (first == 0, last + 1 == self.points.len()) {
            (true, false) if first + 1 < last && is_unknown(last - 1) => (first, last - 1),
            (false, true) if first + 1 < last && is_unknown(first + 1) => (first + 1, last),
            _ => (first, last),
        }
    }

    /// Leaves out a run's few inner rows if they take half its width, as the last old rows before a gap do.
    fn without_stragglers(&self, first: usize, last: usize) -> (usize, usize) {
        let (from, to) = (&self.points[first], &self.points[last]);
        let few = (to.through - from.before) / 5.0;
        let share = |at: &usize| self.points[*at].value.share(from.value, to.value).unwrap_or(0.5);
        let lower = (first..last).find(|at| share(at) > 0.5);
        let upper = (first + 1..=last).rfind(|at| share(at) < 0.5);
        let lower = lower.filter(|at| first > 0 && self.points[*at].before - from.before <= few);
        let upper = upper.filter(|at| last + 1 < self.points.len() && to.through - self.points[*at].through <= few);
        match (lower, upper) {
            (Some(lower), _) => self.without_stragglers(lower, last),
            (_, Some(upper)) => self.without_stragglers(first, upper),
            _ => (first, last),
        }
    }

    /// The rows left in each refreshed stretch that lies far sparser than the old rows on both its sides.
    pub fn hollows(&self) -> Vec<f64> {
        let (mut hollows, mut first, side) = (Vec::new(), 0, self.total / 100.0);
        // Only a measurement leaves a stretch empty that has room for values.
        let is_measured = |pair: &[Point<V>]| {
            let is_empty = pair[1].before <= pair[0].through;
            pair[1].fresh || is_empty && V::between(pair[0].value, pair[1].value, 0.5).is_some()
        };
        let measured: Vec<bool> = [true].into_iter().chain(self.points.windows(2).map(is_measured)).collect();
        for run in measured.chunk_by(|a, b| a == b) {
            let (from, to) = (first.max(1) - 1, first + run.len() - 1);
            let (before, through) = (self.points[from].through, self.points[to].through);
            if run[0] && first > 1 && before > side && to + 1 < self.points.len() && through < self.total - side {
                let (lower, upper) = (self.reach(before - side).min(from - 1), self.reach(through + side).max(to + 1));
                let place = |at: usize| self.points[at].value.share(self.points[lower].value, self.points[upper].value);
                let (start, end) = place(from).zip(place(to)).unwrap_or_default();
                let below = ratio(before - self.points[lower].through, start);
                let above = ratio(self.points[upper].through - through, 1.0 - end);
                let (rows, expected) = ((through - before).max(1.0), below.min(above) * (end - start));
                hollows.extend((expected >= (SHARP * rows).max(side / 2.0)).then_some(rows));
            }
            first = to + 1;
        }
        hollows
    }

    /// The first point at which there are this many rows.
    fn reach(&self, rows: f64) -> usize {
        self.points.partition_point(|point| point.through < rows).min(self.points.len() - 1)
    }

    pub fn dense_sections(&self) -> Vec<Section> {
        if !self.points.iter().any(|point| point.fresh) {
            return Vec::new();
        }
        // A knot is a corner at which the density rises (above 1) or falls sharply.
        let corners = self.corners();
        let rises = corners.windows(3).map(|corners| (corners[1], self.rise(corners[0], corners[1], corners[2])));
        let mut knots = vec![(0, 1.0)];
        knots.extend(rises.filter(|(_, rise)| !(1.0 / SHARP..SHARP).contains(rise)));
        knots.push((self.points.len() - 1, 1.0));

        let section = |at: usize| {
            let ((first, rise), (last, fall)) = (knots[at], knots[at + 1]);
            let (before, through) = (self.points[first].before, self.points[last].through);
            let below = (rise >= SHARP).then(|| Flank {
                rows: before - self.points[knots[at - 1].0].through,
                contrast: self.contrast_below(first, last),
            });
            let above = (fall <= 1.0 / SHARP).then(|| Flank {
                rows: self.points[knots[at + 2].0].before - through,
                contrast: self.contrast_above(first, last),
            });
            let fresh = self.points[first + 1..=last].iter().any(|point| point.fresh);
            self.section(first, last, below, above).filter(|_| fresh)
        };
        (0..knots.len() - 1).filter_map(section).collect()
    }

    fn contrast_below(&self, first: usize, last: usize) -> f64 {
        self.rise(self.reach(self.points[first].before - self.total / 100.0).min(first - 1), first, last)
    }

    fn contrast_above(&self, first: usize, last: usize) -> f64 {
        1.0 / self.rise(first, last, self.reach(self.points[last].through + self.total / 100.0).max(last + 1))
    }

    fn section(&self, first: usize, last: usize, below: Option<Flank>, above: Option<Flank>) -> Option<Section> {
        let (from, to) = (self.points[first].before, self.points[last].through);
        let matters = (below.is_some() || above.is_some()) && to - from >= self.tolerance(from, to);
        let at_an_end = first == 0 || last + 1 == self.points.len();
        matters.then_some(Section { first, last, rows: to - from, at_an_end, below, above })
    }

    /// The rows that may be misplaced unnoticed in a stretch. A query that runs to an end notices fewer.
    fn tolerance(&self, from: f64, to: f64) -> f64 {
        (to.min(self.total - from) / 4.0).min(self.total / 4000.0).max(FEW_ROWS)
    }

    fn middle(&self, at: usize) -> f64 {
        (self.points[at].before + self.points[at].through) / 2.0
    }

    /// The density from `at` to `to`, over that from `from` to `at`.
    fn rise(&self, from: usize, at: usize, to: usize) -> f64 {
        let value = |at: usize| self.points[at].value;
        let Some(share) = value(at).share(value(from), value(to)) else { return 1.0 };
        let (lower, upper) = (self.middle(at) - self.middle(from), self.middle(to) - self.middle(at));
        (upper * share).max(f64::MIN_POSITIVE) / (lower * (1.0 - share)).max(f64::MIN_POSITIVE)
    }

    /// The points of a polyline that follows the curve within the tolerance, by the method of Douglas and Peucker.
    fn corners(&self) -> Vec<usize> {
        let (mut corners, mut pending) = (vec![0], vec![self.points.len() - 1]);
        while let (Some(&from), Some(&to)) = (corners.last(), pending.last()) {
            let miss = |at: usize| {
                let share = self.points[at].value.share(self.points[from].value, self.points[to].value);
                let line = share.map(|share| self.middle(from) + share * (self.middle(to) - self.middle(from)));
                // An infinite end has no scale, so it is split off.
                (
                    at,
                    line.map_or(if at + 1 == to || at == from + 1 { f64::MAX } else { 0.0 }, |l| {
                        (l - self.middle(at)).abs()
                    }),
                )
            };
            let noticed = |(at, miss): &(usize, f64)| *miss > self.tolerance(self.middle(*at), self.middle(*at));
            match (from + 1..to).map(miss).filter(noticed).max_by(|a, b| a.1.total_cmp(&b.1)) {
                Some((at, _)) => pending.push(at),
                None => corners.extend(pending.pop()),
            }
        }
        corners
    }
}
