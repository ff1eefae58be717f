//! The histogram of a column that takes any value as a bound: how many buckets, and where their bounds go.
//!
//! The planner gives every bucket the same number of rows and spreads them evenly, so a bucket that holds both a gap
//! and the start of a dense section puts most of the section's rows in the gap. The cure is to move the bound on the
//! sparse side up to where the section would begin if it filled the bucket at its own density. Ranges that end in the
//! section are then right with any number of buckets. The number decides only how many rows are misplaced beside it.

use super::Value;
use super::curve::{Curve, Flank, Section};

/// A range that takes in a section and its surroundings may be overestimated by this factor.
const SURROUNDINGS: f64 = 1.4;
/// Each bucket slows every plan. More than this many are used only where a section would otherwise be lost.
pub(super) const AFFORDABLE: usize = 300;
/// A section that stands out less than this is not worth more buckets.
pub(super) const STARK: f64 = 8.0;
/// A section at an end may do without the bucket that holds no more than this share of its rows.
const SLIVER: f64 = 0.1;

/// There is no empty bucket, so a stretch that was emptied is believed to hold up to one bucket from each side.
pub(super) fn for_hollows<V: Value>(curve: &Curve<V>, least: usize, most: usize) -> usize {
    let emptiest = curve.hollows().into_iter().fold(f64::INFINITY, f64::min);
    fewest(least, most, SURROUNDINGS, |buckets| 1.0 + 2.0 * curve.total / buckets as f64 / emptiest)
}

/// The fewest buckets that meet the target, or else those that come closest.
pub(super) fn fewest(least: usize, most: usize, target: f64, error: impl Fn(usize) -> f64) -> usize {
    let closest = || (least..=most).min_by(|a, b| error(*a).total_cmp(&error(*b)));
    (least..=most).find(|buckets| error(*buckets) <= target).or_else(closest).unwrap_or(least)
}

/// Real data has many small bumps. One in the middle that cannot fill a bucket is not worth slower plans.
pub(super) fn is_weighty<V>(curve: &Curve<V>, section: &Section) -> bool {
    section.at_an_end || section.rows >= curve.total / AFFORDABLE as f64
}

/// The bounds of `least` to `most` buckets, moved to the edges of the dense sections.
pub(super) fn bounds<V: Value>(curve: &Curve<V>, least: usize, most: usize) -> Vec<V> {
    let affordable = AFFORDABLE.clamp(least, most);
    let least = for_hollows(curve, least, affordable);
    let mut sections = curve.dense_sections();
    let error = |buckets: usize| worst(&sections, |section| error_beside(curve, section, curve.total / buckets as f64));
    let mut bounds = curve.quantiles(fewest(least, affordable, SURROUNDINGS, error));

    // Sections compete for bounds. A small one has most to lose, and the newest rows usually lie at an end.
    let rank = |section: &Section| section.rows * if section.at_an_end { 1.0 } else { 8.0 };
    sections.sort_by(|a, b| rank(a).total_cmp(&rank(b)));
    let mut moved = vec![false; bounds.len()];
    for section in &sections {
        let lower = section.below.and_then(|_| lower_bound(curve, section, &bounds));
        let upper = section.above.and_then(|_| upper_bound(curve, section, &bounds));
        for (at, value) in lower.into_iter().chain(upper) {
            if !moved[at] && bounds[at - 1] <= value && value <= bounds[at + 1] {
                (bounds[at], moved[at]) = (value, true);
            }
        }
    }
    bounds
}

pub(super) fn worst(sections: &[Section], error: impl Fn(&Section) -> f64) -> f64 {
    sections.iter().map(error).fold(1.0, f64::max)
}

/// A section's buckets hold more rows than it has, and the bucket that spans a gap beside it adds its own.
fn error_beside<V>(curve: &Curve<V>, section: &Section, depth: f64) -> f64 {
    let misplaced = |flank: Option<Flank>, rows_outside: f64| match flank {
        Some(flank) if flank.contrast >= STARK && is_weighty(curve, section) => {
            let given_up = if ends_in_sliver(section, rows_outside, depth) { depth } else { 0.0 };
            (rows_outside % depth - given_up + if flank.rows < depth { depth } else { 0.0 }).abs()
        }
        _ => 0.0,
    };
    let (before, through) = (curve.points[section.first].before, curve.points[section.last].through);
    1.0 + (misplaced(section.below, before) + misplaced(section.above, curve.total - through)) / section.rows
}

/// Whether the bucket that a section shares with its surroundings holds hardly any of it. The section's next bound
/// then moves out to its edge, which misplaces far fewer rows than filling that bucket would.
fn ends_in_sliver(section: &Section, rows_outside: f64, depth: f64) -> bool {
    section.at_an_end && section.rows > depth && depth - rows_outside % depth <= section.rows * SLIVER
}

/// The bound that should mark a section's lower edge, and where it should be.
fn lower_bound<V: Value>(curve: &Curve<V>, section: &Section, bounds: &[V]) -> Option<(usize, V)> {
    let depth = curve.total / (bounds.len() - 1) as f64;
    let (edge, inside) = (&curve.points[section.first], &curve.points[section.first + 1..=section.last]);
    let at = Some((edge.before / depth) as usize).filter(|at| (1..bounds.len() - 1).contains(at))?;
    if ends_in_sliver(section, edge.before, depth) && at + 2 < bounds.len() {
        return Some((at + 1, edge.value.clone()));
    }
    let far = inside.iter().find(|point| point.through >= (at + 1) as f64 * depth).or(inside.last())?;
    let sparse = edge.value.share(&bounds[at], far.value)?;
    let reach = (1.0 - sparse) * (edge.through - at as f64 * depth) / (far.through - edge.through);
    let value = (reach < sparse).then(|| V::between(&bounds[at], edge.value, 1.0 - reach / sparse))??;
    Some((at, value))
}

/// The same for its upper edge.
fn upper_bound<V: Value>(curve: &Curve<V>, section: &Section, bounds: &[V]) -> Option<(usize, V)> {
    let depth = curve.total / (bounds.len() - 1) as f64;
    let (edge, inside) = (&curve.points[section.last], &curve.points[section.first..section.last]);
    let at = Some((edge.through / depth).ceil() as usize).filter(|at| (1..bounds.len() - 1).contains(at))?;
    if ends_in_sliver(section, curve.total - edge.through, depth) && at > 1 {
        return Some((at - 1, edge.value.clone()));
    }
    let far = inside.iter().rfind(|point| point.through <= (at - 1) as f64 * depth).or(inside.first())?;
    let dense = edge.value.share(far.value, &bounds[at])?;
    let reach = dense * (at as f64 * depth - edge.through) / (edge.through - far.through);
    let value = (reach < 1.0 - dense).then(|| V::between(edge.value, &bounds[at], reach / (1.0 - dense)))??;
    Some((at, value))
}
