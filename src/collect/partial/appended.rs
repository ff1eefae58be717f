//! Merges the rows that were added to the heaps into the columns that have not counted them yet.

use super::batch::{Batch, Record, samples};
use super::column::Column;
use super::findings::{Finding, RowsOf};
use super::look::Look;
use super::scope::Scope;
use crate::collect::Kind;
use crate::pg::scan::Snapshot;
use crate::pg::value::Value;
use crate::stats::Sample;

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
pub fn refresh(scope: &mut Scope, positions: &[usize], report: Report) -> f64 {
    let base_rows = scope.base_rows();
    let look = Look::take(scope, positions);
    let (rows, snapshot) = (scope.rows(), scope.reader.snapshot);
    for (cell, position) in positions.iter().enumerate() {
        let column = &mut scope.columns[*position];
        let samples = uncounted(column, cell, &look, snapshot, base_rows).unwrap_or_default();
        let gained: f64 = samples.iter().map(Sample::rows).sum();
        if gained > 0.0 {
            column.add(&samples, rows);
        }
        column.catch_up(snapshot.horizon().clone());
        if report.shows(gained > 0.0) {
            let distinct = samples.iter().map(Sample::distinct).fold(0.0, f64::max);
            let rows_of = RowsOf::Heap(look.first_place);
            column.show(Finding { kind: Kind::Appended, rows_of, rows: gained, distinct, prefixes: Vec::new() });
        }
        scope.reader.pace();
    }
    look.missing
}

/// The new rows that this column has not counted, by way of an analysis or of a region that was measured.
fn uncounted(
    column: &mut Column,
    cell: usize,
    look: &Look,
    snapshot: &Snapshot,
    rows: f64,
) -> Option<Vec<Sample<Value>>> {
    look.batches.first()?;
    let believed = column.believed(rows);
    let ends = believed.ends().map(|(least, greatest)| (least.clone(), greatest.clone()));
    // If nothing says where the old values lie, the new ones would seem to be all there are.
    if ends.is_none() && believed.rows() - believed.nulls() >= 1.0 {
        return None;
    }
    let covered: Vec<_> =
        column.kept.covered.iter().map(|(region, horizon)| (column.region(region), horizon)).collect();
    let mut owed = 0.5;
    let mut is_uncounted = |row: &&Record| {
        let value = row.cells[cell].value();
        if !(row.beyond_mark || snapshot.is_newer(row.birth, &column.kept.since))
            || covered.iter().any(|(region, then)| !snapshot.is_newer(row.birth, then) && region.contains(value))
        {
            return false;
        }
        let beyond_ends = |value| ends.as_ref().is_none_or(|(least, greatest)| value < least || value > greatest);
        if !row.updated || value.is_some_and(beyond_ends) {
            return true;
        }
        // Most versions that an UPDATE wrote replace a row that is counted already.
        owed += look.share_of_updated;
        let due = owed >= 1.0;
        owed -= f64::from(u8::from(due));
        due
    };
    let mut all = Vec::new();
    for Batch { rows, weight } in &look.batches {
        all.extend(samples(rows.iter().filter(&mut is_uncounted).map(|row| &row.cells[cell]), *weight)?);
    }
    Some(all)
}
