//! Refreshes by value: the ends of a column and given regions. What is measured replaces what was believed.

use std::ops::Bound::{Excluded, Included, Unbounded};

use super::access_path::AccessPath;
use super::appended::{self, Report};
use super::column::{PartialResult, RowsOf};
use super::rel_stats::RelStats;
use crate::collect::batch::{Batch, Record, samples};
use crate::collect::reader::Destination;
use crate::pg::scan::{Cell, Horizon};
use crate::pg::value::Value;
use crate::stats::{Noticeable, Region, Sample};
use crate::store::index_stats;
use crate::store::jobs::Kind;

/// A column remembers this many measured regions, so that a later search for appended rows can pass over them.
const MAX_COVERED: usize = 32;

/// The least and greatest value, if anything is known of them.
pub type Ends = Option<(Value, Value)>;

/// The rows in a region, as they were believed and as they were found.
#[derive(Clone, Copy)]
pub struct Count {
    pub believed: f64,
    pub found: f64,
}

impl Count {
    pub fn moved(&self) -> f64 {
        (self.found - self.believed).abs()
    }

    fn is_news(&self) -> bool {
        Noticeable::USUAL.between(self.believed, self.found)
    }
}

pub fn ends(stats: &mut RelStats, position: usize) -> Ends {
    let rows = stats.base_rows();
    stats.columns[position].believed(rows).ends().map(|(least, greatest)| (least.clone(), greatest.clone()))
}

/// Measures what lies beyond the `known` ends, or beyond the present ones if rows were deleted there. The NULLs and
/// the rows at the ends themselves are measured too if they are believed to be fewer than `allowance`.
pub fn extremes(stats: &mut RelStats, path: &AccessPath, known: Ends, allowance: f64, report: Report) -> Vec<Count> {
    let rows = stats.base_rows();
    let present = (path.end(stats, false), path.end(stats, true));
    let believed = stats.columns[path.position].believed(rows);
    [&present.0, &present.1].into_iter().filter_map(Cell::value).for_each(|end| believed.confirm(end));
    let is_cheap = |region: &Region<Value>| believed.estimate(region) <= allowance;
    let (mut shown, mut measured) = (vec![Region::not_null()], vec![Region::not_null()]);
    if let Some((least, greatest)) = known.filter(|_| !matches!(present.0, Cell::Null)) {
        let least = present.0.value().into_iter().chain([&least]).max().unwrap_or(&least).clone();
        let greatest = present.1.value().into_iter().chain([&greatest]).min().unwrap_or(&greatest).clone();
        // Today's date keeps gaining rows after it has become the end.
        let bound = |end: &Value| {
            if is_cheap(&Region::point(end.clone())) { Included(end.clone()) } else { Excluded(end.clone()) }
        };
        measured = Region::union([Region::Range(Unbounded, bound(&least)), Region::Range(bound(&greatest), Unbounded)]);
        shown =
            Region::union([Region::Range(Unbounded, Excluded(least)), Region::Range(Excluded(greatest), Unbounded)]);
    }
    if matches!(report, Report::Always) || is_cheap(&Region::Nulls) {
        measured.push(Region::Nulls);
        shown.push(Region::Nulls);
    }

    let (counts, mut batches) = replace(stats, path, &measured);
    for batch in &mut batches {
        batch.rows.retain(|row| {
            matches!(row.cells[0], Cell::Wide) || shown.iter().any(|it| it.contains(row.cells[0].value()))
        });
    }
    if report.shows(counts.iter().any(Count::is_news)) {
        show(stats, path, Kind::Extremes, shown, &batches);
    }
    for (index, cells) in
        path.composites.iter().filter(|_| stats.reader.effort.destination == Some(Destination::Catalog))
    {
        // The index's own sample has counted the rows that are older than it, and NULL is no new value.
        let Some(then) = index_stats::counted_at(stats.table.oid(), *index).map(Horizon::at) else { continue };
        let (snapshot, is_null) = (stats.reader.snapshot, |cell: &Cell| matches!(cell, Cell::Null));
        let new = prefixes(&batches, cells, |row| snapshot.is_newer(row.birth, &then) && !is_null(&row.cells[0]));
        index_stats::merge_prefixes(stats.table.oid(), *index, &new, true);
    }
    counts
}

pub fn regions(stats: &mut RelStats, path: &AccessPath, regions: &[Region<Value>], report: Report) -> Vec<Count> {
    let (counts, batches) = replace(stats, path, regions);
    if !matches!(report, Report::IfNew) {
        stats.columns[path.position].asked.extend_from_slice(regions);
    }
    for ((region, count), batch) in regions.iter().zip(&counts).zip(batches) {
        if report.shows(count.is_news()) {
            let batch = [batch];
            show(stats, path, Kind::Range, vec![region.clone()], &batch);
            for (index, cells) in
                path.composites.iter().filter(|_| stats.reader.effort.destination == Some(Destination::Catalog))
            {
                index_stats::merge_prefixes(stats.table.oid(), *index, &prefixes(&batch, cells, |_| true), false);
            }
        }
    }
    counts
}

fn replace(stats: &mut RelStats, path: &AccessPath, regions: &[Region<Value>]) -> (Vec<Count>, Vec<Batch>) {
    let kept = &stats.columns[path.position].state;
    if kept.since != *stats.reader.snapshot.horizon() && kept.covered.len() + regions.len() > MAX_COVERED {
        appended::refresh(stats, &[path.position], Report::Never);
    }
    let (rows, batches) = (stats.base_rows(), path.measure(stats, regions));
    let believed = stats.columns[path.position].believed(rows);
    let count = |(region, batch): (_, &Batch)| Count { believed: believed.estimate(region), found: batch.count() };
    let counts: Vec<Count> = regions.iter().zip(&batches).map(count).collect();
    stats.count_rows(counts.iter().map(|count| count.found - count.believed).sum());

    let measured = regions.iter().zip(&batches).filter_map(|(region, batch)| Some((region.clone(), sample(batch)?)));
    let (rows, horizon) = (stats.rows(), stats.reader.snapshot.horizon());
    let column = &mut stats.columns[path.position];
    column.replace(measured.collect(), horizon, rows);
    column.state.unpublished += counts.iter().map(Count::moved).sum::<f64>();
    (counts, batches)
}

/// A region holds either NULLs or values, so one sample serves.
fn sample(batch: &Batch) -> Option<Sample<Value>> {
    samples(batch.rows.iter().map(|row| &row.cells[0]), batch.weight)?.into_iter().next()
}

fn show(stats: &mut RelStats, path: &AccessPath, kind: Kind, regions: Vec<Region<Value>>, batches: &[Batch]) {
    let result = PartialResult {
        kind,
        rows_of: RowsOf::Regions(regions),
        rows: batches.iter().map(Batch::count).sum(),
        distinct: prefixes(batches, &[0], |row| row.cells[0].value().is_some())[0],
        prefixes: path.composites.first().map_or(Vec::new(), |(_, cells)| prefixes(batches, cells, |_| true)),
    };
    stats.columns[path.position].show(result);
}

/// The batches are of regions that share no value, so their counts add.
fn prefixes(batches: &[Batch], cells: &[usize], counts: impl Fn(&Record) -> bool) -> Vec<f64> {
    let add =
        |sum: Vec<f64>, batch: &Batch| sum.iter().zip(batch.prefixes(cells, &counts)).map(|(a, b)| a + b).collect();
    batches.iter().fold(vec![0.0; cells.len()], add)
}
