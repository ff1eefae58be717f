//! Merges the rows that were added to the heaps into the columns that have not counted them yet.

use super::column::{Column, PartialResult, RowsOf};
use super::new_rows::NewRows;
use super::rel_stats::RelStats;
use crate::collect::batch::{Batch, Record, samples};
use crate::collect::reader::{Locking, Reader};
use crate::pg::value::Value;
use crate::stats::Sample;
use crate::store::jobs::Kind;

/// ANALYZE lists every value of a column that has no more than this many, unless it is very rare.
const LIST: f64 = 100.0;

/// When a refresh gets a row of `partial_stats`.
#[derive(Clone, Copy)]
pub enum Report {
    Always,
    IfNew,
    Never,
}

impl Report {
    pub fn shows(self, found_news: bool) -> bool {
        matches!((self, found_news), (Self::Always, _) | (Self::IfNew, true))
    }
}

/// Looks for new rows and adds them to the columns at these positions. Returns the inserts that it could not find.
pub fn refresh(stats: &mut RelStats, positions: &[usize], report: Report) -> f64 {
    let base_rows = stats.base_rows();
    let new = NewRows::read(stats, positions);
    let (rows, snapshot) = (stats.rows(), stats.reader.snapshot);
    for (cell, position) in positions.iter().enumerate() {
        let column = &mut stats.columns[*position];
        let samples = uncounted(column, cell, &new, stats.reader, base_rows).unwrap_or_default();
        let gained: f64 = samples.iter().map(Sample::rows).sum();
        if gained > 0.0 {
            column.add(&samples, rows);
        }
        column.catch_up(snapshot.horizon().clone());
        if report.shows(gained > 0.0) {
            let distinct = samples.iter().map(Sample::distinct).fold(0.0, f64::max);
            let rows_of = RowsOf::Heap(new.first_place);
            column.show(PartialResult { kind: Kind::Appended, rows_of, rows: gained, distinct, prefixes: Vec::new() });
        }
        stats.reader.pace();
    }
    new.missing
}

/// The new rows that this column has not counted, by way of an analysis or of a region that was measured.
fn uncounted(
    column: &mut Column,
    cell: usize,
    new: &NewRows,
    reader: &Reader,
    rows: f64,
) -> Option<Vec<Sample<Value>>> {
    new.batches.first()?;
    let (believed, snapshot) = (column.believed(rows), reader.snapshot);
    let ends = believed.ends().map(|(least, greatest)| (least.clone(), greatest.clone()));
    // If nothing says where the old values lie, the new ones would seem to be all there are.
    if ends.is_none() && believed.rows() - believed.nulls() >= 1.0 {
        return None;
    }
    // A refresh that cannot go on to open an index has only this chance to see an UPDATE to a new state.
    let is_list = believed.distinct() <= LIST && reader.effort.locking == Locking::Never;
    let listed: Vec<Value> =
        believed.buckets().iter().filter(|it| is_list && it.equal > 0.0).map(|it| it.upper.clone()).collect();
    let is_unknown = |value: &Value| is_list && listed.binary_search(value).is_err();
    let covered: Vec<_> = column.state.covered.iter().map(|it| (column.region(&it.region), &it.horizon)).collect();
    let mut owed = 0.5;
    let mut is_uncounted = |row: &&Record| {
        let value = row.cells[cell].value();
        if !(row.beyond_mark || snapshot.is_newer(row.birth, &column.state.since))
            || covered.iter().any(|(region, then)| !snapshot.is_newer(row.birth, then) && region.contains(value))
        {
            return false;
        }
        let beyond_ends = |value| ends.as_ref().is_none_or(|(least, greatest)| value < least || value > greatest);
        if !row.updated || value.is_some_and(|value| beyond_ends(value) || is_unknown(value)) {
            return true;
        }
        // Most versions that an UPDATE wrote replace a row that is counted already.
        owed += new.share_of_updated;
        let due = owed >= 1.0;
        owed -= f64::from(u8::from(due));
        due
    };
    let mut all = Vec::new();
    for Batch { rows, weight } in &new.batches {
        all.extend(samples(rows.iter().filter(&mut is_uncounted).map(|row| &row.cells[cell]), *weight)?);
    }
    Some(all)
}
