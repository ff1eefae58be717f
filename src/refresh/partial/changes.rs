//! Covers the changes that the server has counted, in the cheapest way.

use super::Outcomes;
use super::access_path::AccessPath;
use super::appended::{self, Report};
use super::heap::Changes;
use super::ranges::{self, Count, Ends};
use super::rel_stats::RelStats;
use crate::pg::value::Value;
use crate::stats::Region;
use crate::store::jobs::Kind;

/// The rows that an index may count for each change, where few are believed to be, and the bounds of that.
const ALLOWANCE: f64 = 2.0;
pub const LEAST_ALLOWANCE: f64 = 1_000.0;
const MOST_ALLOWANCE: f64 = 100_000.0;
/// Without an index, the same is estimated from heap pages once this share of the rows has changed, and this many.
const SAMPLED_AFTER: f64 = 0.0025;
const LEAST_SAMPLED_AFTER: f64 = 100.0;
/// New rows are found in the heap. Only if that leaves changes unexplained are the indexes asked.
pub fn cover(stats: &mut RelStats, positions: &[usize], outcomes: &mut Outcomes) {
    let is_whole = stats.open();
    let changes = stats.heaps.iter().fold(Changes::default(), |sum, open| sum.zip(open.changes(), |a, b| a + b));
    let known: Vec<Ends> = positions.iter().map(|position| ranges::ends(stats, *position)).collect();
    let missing = appended::refresh(stats, positions, Report::IfNew);
    outcomes.note(Kind::Appended, positions.iter().map(|position| &stats.columns[*position].name));

    // A HOT update changes no indexed column.
    let (unexplained, mut explained) = (changes.updated + changes.deleted + missing, 0f64);
    let asks_indexes = changes.moved + changes.deleted + missing > 0.0;
    stats.unsampled += unexplained;
    let samples = stats.unsampled >= (stats.rows() * SAMPLED_AFTER).max(LEAST_SAMPLED_AFTER);
    let unsampled = if samples { std::mem::take(&mut stats.unsampled) } else { 0.0 };
    let allowance = (ALLOWANCE * unexplained.max(unsampled)).clamp(LEAST_ALLOWANCE, MOST_ALLOWANCE);
    for (&position, known) in positions.iter().zip(known).filter(|_| is_whole && (asks_indexes || samples)) {
        let (path, mut counts) = (AccessPath::new(stats, position, None), Vec::new());
        if asks_indexes && path.is_ordered() {
            counts = ranges::extremes(stats, &path, known, allowance, Report::IfNew);
            outcomes.note(Kind::Extremes, [&stats.columns[position].name]);
        }
        let rows = stats.rows();
        let mut cheap = stats.columns[position].believed(rows).cheap_regions(allowance);
        // A sample would miss the single rare values that queries have asked about.
        let is_due = |region: &Region<Value>| {
            if path.finds(region) { asks_indexes } else { samples && region.as_point().is_none() }
        };
        cheap.retain(|region| is_due(region) && !stats.columns[position].has_measured(region));
        if !cheap.is_empty() {
            counts.extend(ranges::regions(stats, &path, &cheap, Report::IfNew));
            outcomes.note(Kind::Range, [&stats.columns[position].name]);
        }
        explained = explained.max(counts.iter().map(Count::moved).sum());
    }
    stats.uncovered += (unexplained - explained).max(0.0);
    stats.heaps.iter_mut().for_each(|open| open.mark.counted = open.counted());
    if !stats.heaps.is_empty() || stats.inherited {
        outcomes.uncovered.get_or_insert(stats.uncovered);
    }
}
