//! A histogram whose bounds are all values that rows held.
//!
//! Among the rows that no refresh has read, the only such values are the base's bounds. So the number of buckets
//! follows the rows between those, and whatever buckets a dense section needs beyond that make some of them repeat.

use super::curve::{Curve, Flank, Section};
use super::histogram::{AFFORDABLE, STARK, fewest, for_hollows, is_weighty, worst};
use super::witnesses::Witnesses;
use super::{Interpolation, Value, q_error};

/// The factor by which a section may be off where the planner interpolates.
const CLOSE: f64 = 1.1;
/// The same where it resolves whole buckets, and if that would take too many.
const WHOLE_BUCKETS: f64 = 1.2;
const TOLERABLE: f64 = 1.4;
/// With this many times the buckets, a narrow range of old rows is underestimated by as much.
const MOST_REPEATS: usize = 2;
/// What interpolation is taken to miss by at best, where the planner's scale is not quite ours.
const ROUGH: f64 = 1.5;
/// The planner believes at least this share of a bucket in a range that runs to an end.
const FLOOR: f64 = 0.01;

/// A value that may become a bound.
pub(super) struct Candidate<'a, V> {
    pub value: &'a V,
    /// The histogram's rows less than the value, and those up to and including it.
    pub before: f64,
    pub through: f64,
    pub of_base: bool,
    /// The refreshed rows that it stands for.
    pub rows: f64,
}

impl<V: Value> Witnesses<V> {
    /// The curve's points and the witnesses between them, ascending, without the values listed as common.
    pub fn candidates<'a>(&'a self, curve: &Curve<'a, V>) -> Vec<Candidate<'a, V>> {
        let base = self.base.iter().map(|value| (value, true, 0.0));
        let mut all: Vec<_> = base.chain(self.later.iter().map(|(value, rows)| (value, false, *rows))).collect();
        all.sort_by(|a, b| a.0.cmp(b.0));
        let mut rest = &all[all.partition_point(|it| it.0 < curve.points[0].value)..];
        let mut candidates = Vec::new();
        for (at, point) in curve.points.iter().enumerate() {
            let inside;
            (inside, rest) = rest.split_at(rest.partition_point(|it| it.0 < point.value));
            let lower = &curve.points[at.saturating_sub(1)];
            let mut share = 0f64;
            for (&(value, of_base, rows), place) in inside.iter().zip(1..) {
                let in_turn = f64::from(place) / (inside.len() + 1) as f64;
                // A scale need not agree with the order everywhere: text in a collation does not.
                share = share.max(value.share(lower.value, point.value).unwrap_or(in_turn));
                let rank = lower.through + share * (point.before - lower.through);
                candidates.push(Candidate { value, before: rank, through: rank, of_base, rows });
            }
            let same;
            (same, rest) = rest.split_at(rest.iter().take_while(|it| it.0 == point.value).count());
            if !point.listed {
                let (of_base, rows) = (same.iter().any(|it| it.1), same.iter().map(|it| it.2).sum());
                let (value, before, through) = (point.value, point.before, point.through);
                candidates.push(Candidate { value, before, through, of_base, rows });
            }
        }
        candidates
    }
}

/// The bounds of about `usual` buckets, or of up to `most` where that describes a section better.
pub(super) fn bounds<V: Value>(curve: &Curve<V>, candidates: &[Candidate<V>], usual: usize, most: usize) -> Vec<V> {
    let spacing = base_spacing(candidates);
    let least = spacing.map_or(usual, |spacing| in_step(curve.total / spacing, usual).min(most));
    let interpolation = if curve.has_scale() { curve.points[0].value.interpolation() } else { Interpolation::None };
    let sections = sections(curve, interpolation);
    let stretches = match interpolation {
        Interpolation::None => in_whole_buckets(curve, sections, least, most),
        _ => between_edges(curve, sections, least, most, interpolation),
    };

    let depth = curve.total / stretches.iter().map(|stretch| stretch.targets.len()).sum::<usize>().max(2) as f64;
    let mut bounds = Vec::new();
    for Stretch { first, last, targets } in stretches {
        let (first, last) = (curve.points[first].value, curve.points[last].value);
        let own = &candidates[..candidates.partition_point(|it| it.value <= last)];
        let own = &own[own.partition_point(|it| it.value < first)..];
        let picked = pick(own, &targets, depth, spacing.unwrap_or(0.0));
        bounds.extend(picked.into_iter().map(|value| value.unwrap_or(last).clone()));
    }
    bounds.sort();
    bounds
}

/// Bounds to be chosen from one of the curve's points to another, each by the rows that should lie below it.
struct Stretch {
    first: usize,
    last: usize,
    targets: Vec<f64>,
}

impl Stretch {
    /// A bound that is this point.
    fn at(point: usize) -> Self {
        Self { first: point, last: point, targets: vec![0.0] }
    }
}

/// The usual number of rows from one of the base's bounds to the next, if a good many of them are left.
fn base_spacing<V>(candidates: &[Candidate<V>]) -> Option<f64> {
    let ranks: Vec<f64> = candidates.iter().filter(|it| it.of_base).map(|it| it.through).collect();
    let mut steps: Vec<f64> = ranks.windows(2).map(|pair| pair[1] - pair[0]).collect();
    steps.sort_by(f64::total_cmp);
    // The mean of the middle half passes over bursts and gaps, and is steadier than the median.
    let middle = &steps[steps.len() / 4..steps.len() - steps.len() / 4];
    Some(middle.iter().sum::<f64>() / middle.len() as f64).filter(|spacing| steps.len() >= 10 && *spacing > 0.0)
}

/// The buckets that keep every one of the base's bounds in its place, or every second or third once there is room.
///
/// A base of 100 buckets that has grown by 4% at one end gets 104. With 100, four of its buckets would be twice as wide.
fn in_step(steps: f64, usual: usize) -> usize {
    let stride = (steps / usual as f64).floor().max(1.0);
    ((steps / stride).round() as usize).max(usual.div_ceil(2))
}

/// The stretches of refreshed rows that need buckets of their own. Those at an end come first.
fn sections<V: Value>(curve: &Curve<V>, interpolation: Interpolation) -> Vec<Section> {
    if !curve.has_scale() {
        return curve.fresh_runs();
    }
    let mut dense = curve.dense_sections();
    dense.retain(|section| is_weighty(curve, section));
    dense.sort_by_key(|section| !section.at_an_end);
    if interpolation == Interpolation::Same {
        return dense;
    }
    // A scale of our own still tells a burst from a range that was merely measured.
    dense.retain(|section| section.below.iter().chain(&section.above).any(|flank| flank.contrast >= STARK));
    curve.fresh_runs().into_iter().filter(|run| run.at_an_end).chain(dense).collect()
}

/// Where the planner interpolates, a section's first and last value become bounds, with whole buckets between them.
fn between_edges<V: Value>(
    curve: &Curve<V>,
    mut sections: Vec<Section>,
    least: usize,
    most: usize,
    interpolation: Interpolation,
) -> Vec<Stretch> {
    let own_buckets = |section: &Section, depth: f64| (section.rows / depth).round().max(1.0);
    let with_edges = |section: &Section, depth: f64| q_error(own_buckets(section, depth) * depth, section.rows);
    let at_best = if interpolation == Interpolation::Same { 1.0 } else { ROUGH };
    let without = |section: &Section, depth: f64| error_of_interpolation(curve, section, depth).max(at_best);
    let most = most.min(MOST_REPEATS * least);
    sections.retain(|section| section.rows >= FLOOR.sqrt() * curve.total / most as f64);
    let buckets = fewest(least, most, CLOSE, |buckets| {
        let depth = curve.total / buckets as f64;
        let error = worst(&sections, |section| with_edges(section, depth).min(without(section, depth)));
        error.max(buckets as f64 / least as f64)
    });

    // Each pin is the number of a bound and the point that it is.
    let (depth, end) = (curve.total / buckets as f64, curve.points.len() - 1);
    let mut pins = vec![(0, 0), (buckets, end)];
    for section in sections.iter().filter(|section| with_edges(section, depth) < without(section, depth)) {
        let own = own_buckets(section, depth) as usize;
        let from = match section.last == end {
            true => buckets.saturating_sub(own),
            false => (curve.points[section.first].before / depth).round() as usize,
        };
        for pin in [(from, section.first), (from + own, section.last)] {
            if pins.iter().all(|other| other.0 != pin.0 && other.0.cmp(&pin.0) == other.1.cmp(&pin.1)) {
                pins.push(pin);
            }
        }
    }
    pins.sort_unstable();

    let mut stretches = vec![Stretch::at(0)];
    for pair in pins.windows(2) {
        let ((from, first), (to, last)) = (pair[0], pair[1]);
        let (lower, upper) = (curve.points[first].before, curve.points[last].through);
        let targets = (1..to - from).map(|step| lower + (upper - lower) * step as f64 / (to - from) as f64).collect();
        stretches.extend([Stretch { first, last, targets }, Stretch::at(last)]);
    }
    stretches
}

/// A bucket that a section shares with sparser rows gives it only its part of the width.
fn error_of_interpolation<V>(curve: &Curve<V>, section: &Section, depth: f64) -> f64 {
    let lost = |(flank, outside): (Flank, f64)| {
        let inside = (depth - outside % depth).min(section.rows);
        inside - depth * inside / (inside + flank.contrast.min(1e9) * (depth - inside))
    };
    q_error((section.rows - flanks(curve, section).map(lost).sum::<f64>()).max(FLOOR * depth), section.rows)
}

/// Where the planner does not interpolate, repeated bounds cost no accuracy, and a run needs several buckets.
fn in_whole_buckets<V: Value>(curve: &Curve<V>, mut runs: Vec<Section>, least: usize, most: usize) -> Vec<Stretch> {
    let affordable = AFFORDABLE.clamp(least, most);
    let least = for_hollows(curve, least, affordable);
    runs.retain(|run| run.rows >= curve.total / most as f64);
    let error = |buckets: usize| worst(&runs, |run| error_in_whole_buckets(curve, run, curve.total / buckets as f64));
    let error_of_part = |buckets: usize| worst(&runs, |run| error_in_part(curve, run, curve.total / buckets as f64));
    let mut buckets = fewest(least, affordable, WHOLE_BUCKETS, |n| error(n).max(error_of_part(n) / WHOLE_BUCKETS));
    if error(buckets) > TOLERABLE {
        buckets = fewest(least, most, TOLERABLE, error);
    }

    // A bound that is due inside a run is one of the run's values, and no other bound is.
    let end = curve.points.len() - 1;
    let mut starts: Vec<usize> = runs.iter().flat_map(|run| [run.first, run.last + 1]).chain([0, end + 1]).collect();
    starts.sort_unstable();
    starts.dedup();
    let mut targets = (1..buckets).map(|step| curve.total * step as f64 / buckets as f64).peekable();
    let mut stretches = vec![Stretch::at(0), Stretch::at(end)];
    for pair in starts.windows(2) {
        let until = curve.points.get(pair[1]).map_or(f64::MAX, |next| next.before);
        let targets = std::iter::from_fn(|| targets.next_if(|target| *target < until)).collect();
        stretches.push(Stretch { first: pair[0], last: pair[1] - 1, targets });
    }
    stretches
}

/// The sparser sides of a section, each with all the rows on that side.
fn flanks<V>(curve: &Curve<V>, section: &Section) -> impl Iterator<Item = (Flank, f64)> {
    let below = section.below.map(|flank| (flank, curve.points[section.first].before));
    below.into_iter().chain(section.above.map(|flank| (flank, curve.total - curve.points[section.last].through)))
}

/// A run's rows in the buckets that it fills.
fn in_filled_buckets<V>(curve: &Curve<V>, run: &Section, depth: f64) -> f64 {
    (run.rows - flanks(curve, run).map(|(_, outside)| depth - outside % depth).sum::<f64>()).max(0.0)
}

/// A range over a run gets the buckets that the run fills, and up to half of those that it shares.
fn error_in_whole_buckets<V>(curve: &Curve<V>, run: &Section, depth: f64) -> f64 {
    let (edges, whole) = (flanks(curve, run).count() as f64, in_filled_buckets(curve, run, depth));
    (run.rows / whole).max((whole + edges * depth / 2.0) / run.rows)
}

/// A range over half of a run or more may stop just inside the last bucket that the run fills, and gets half of that.
fn error_in_part<V>(curve: &Curve<V>, run: &Section, depth: f64) -> f64 {
    in_filled_buckets(curve, run, depth) / (run.rows - depth).max(run.rows / 2.0)
}

/// The candidate nearest to each target. Refreshes have many more values to offer than the base, so where their rows
/// mingle with the base's, they get only their share of the bounds.
fn pick<'a, V>(candidates: &[Candidate<'a, V>], targets: &[f64], depth: f64, spacing: f64) -> Vec<Option<&'a V>> {
    let base: Vec<_> = candidates.iter().filter(|it| it.of_base).collect();
    let sampled: Vec<_> = candidates.iter().filter(|it| !it.of_base && it.rows > 0.0).collect();
    let all: Vec<_> = candidates.iter().collect();
    let mut uncounted = candidates.iter().peekable();
    let mut owed = 0f64;
    let choose = |&target: &f64| {
        let passed = std::iter::from_fn(|| uncounted.next_if(|it| it.before < target + depth / 2.0));
        owed = (owed + passed.map(|it| it.rows).sum::<f64>() / depth).clamp(-1.0, 2.0);
        let distance = |it: &Candidate<V>| (it.before - target).max(target - it.through).max(0.0);
        let closer = |a: &&Candidate<V>, b: &&Candidate<V>| distance(a).total_cmp(&distance(b));
        let [old, new, nearest] = [&base, &sampled, &all].map(|among| {
            let at = among.partition_point(|it| it.through < target);
            among[at.saturating_sub(1)..among.len().min(at + 1)].iter().copied().min_by(closer)
        });
        let (old, nearest) = (old.filter(|it| distance(it) <= 0.6 * spacing), nearest?);
        let fills_its_place = distance(nearest) == 0.0 && nearest.through - nearest.before >= depth / 2.0;
        let due = old.map(|old| new.filter(|it| owed >= 0.5 && distance(it) <= depth / 2.0).unwrap_or(old));
        let chosen = due.filter(|_| !fills_its_place).unwrap_or(nearest);
        owed -= f64::from(u8::from(!chosen.of_base));
        Some(chosen.value)
    };
    targets.iter().map(choose).collect()
}
