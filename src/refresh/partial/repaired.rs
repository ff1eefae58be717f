//! The regions that queries misestimated: measuring them, and measuring them again after each analysis.

use super::access_path::AccessPath;
use super::appended::Report;
use super::changes::LEAST_ALLOWANCE;
use super::ranges;
use super::rel_stats::RelStats;
use crate::pg::value::Value;
use crate::stats::{Noticeable, Region};

/// A repaired region is remembered if the belief was this far off, and if it holds at most this share of the rows.
const FAR: Noticeable = Noticeable { factor: 1.5, rows: 0.9 };
const RARE: f64 = 0.02;

pub fn measure(stats: &mut RelStats, position: usize, regions: &[Region<Value>]) {
    let kind = &stats.columns[position].kind;
    let regions: Vec<_> = regions.iter().map(|region| region.map(|value| value.in_order_of(kind))).collect();
    let path = AccessPath::new(stats, position, None);
    let counts = ranges::regions(stats, &path, &regions, Report::Always);
    let rare = (stats.rows() * RARE).max(LEAST_ALLOWANCE);
    for (region, count) in regions.iter().zip(counts) {
        // An analysis gets large regions right by itself.
        if count.found <= rare && FAR.between(count.believed, count.found) {
            stats.columns[position].learn(region, count.found);
        }
    }
}

/// Measures again what an analysis' sample is likely to have missed: the regions that queries have asked about, and
/// the values of an indexed column that seems to be all NULL.
pub fn recheck(stats: &mut RelStats, position: usize) {
    let (rows, column) = (stats.base_rows(), &mut stats.columns[position]);
    column.state.unchecked = false;
    let seems_null = column.seems_all_null();
    if !seems_null && column.state.learned.is_empty() {
        return;
    }
    let learned: Vec<_> = column.state.learned.iter().map(|(region, found)| (column.region(region), *found)).collect();
    let believed = column.believed(rows);
    let forgotten = |(region, found): &(Region<Value>, f64)| FAR.between(believed.estimate(region), *found);
    let mut regions: Vec<_> = learned.into_iter().filter(forgotten).map(|(region, _)| region).collect();
    if !stats.open() {
        return;
    }
    let (path, relearned) = (AccessPath::new(stats, position, None), regions.len());
    if seems_null && path.finds(&Region::not_null()) && !regions.contains(&Region::not_null()) {
        regions.push(Region::not_null());
    }
    if !regions.is_empty() {
        let counts = ranges::regions(stats, &path, &regions, Report::Never);
        let measured = regions.iter().zip(counts).take(relearned);
        measured.for_each(|(region, count)| stats.columns[position].learn(region, count.found));
    }
}
