//! A refresh of some of a table's own columns that its caller takes step by step, and whose result it keeps.

use super::appended::{self, Report};
use super::column::Column;
use super::rel_stats::RelStats;
use super::state::Saved;
use crate::collect::reader::Reader;
use crate::pg::Relation;
use crate::pg::scan::Field;
use crate::pg::statistic::Statistic;
use crate::publish::{Overlay, slots};
use crate::stats::{Distribution, q_error};

pub struct Draft<'a>(RelStats<'a>);

/// The result of a sample from all over a table.
pub struct Resampled {
    pub rows: f64,
    /// Whether the sample had every row.
    pub is_exact: bool,
    pub columns: Vec<(i16, Option<Statistic>)>,
}

impl<'a> Draft<'a> {
    /// Goes on from the result of an earlier refresh. None if the table cannot be read.
    pub fn resume(
        table: &'a Relation,
        reader: &'a Reader<'a>,
        columns: &[i16],
        start: (Overlay, Saved),
    ) -> Option<Self> {
        let mut stats = RelStats::resume(table, reader, columns, start);
        stats.open().then_some(Self(stats))
    }

    fn position(&self, column: i16) -> Option<usize> {
        self.0.columns.iter().position(|own| own.field == Field::Column(column))
    }

    /// Whether the column has statistics that new rows can be merged into.
    pub fn can_merge(&self, column: i16) -> bool {
        self.position(column).is_some_and(|at| can_merge(&self.0.columns[at]))
    }

    pub fn merge_new_rows(&mut self, columns: &[i16]) {
        let positions: Vec<usize> = columns.iter().filter_map(|column| self.position(*column)).collect();
        appended::refresh(&mut self.0, &positions, Report::Never);
        self.0.heaps.iter_mut().for_each(|open| open.mark.counted = open.counted());
    }

    /// Makes a sample under the reader's snapshot the base of its columns, and of the row count.
    pub fn replace(&mut self, sample: Resampled) {
        self.0.heaps[0].start_anew(sample.rows);
        self.0.horizon = self.0.reader.snapshot.horizon().clone();
        for (column, row) in sample.columns {
            let Some(column) = self.position(column).map(|at| &mut self.0.columns[at]) else { continue };
            column.replacement = row.filter(|row| refutes(row, column, sample.rows, sample.is_exact));
            column.rebase(column.state.stamp, Some(self.0.horizon.clone()));
        }
    }

    /// The statistics, and the state that the next refresh can resume from.
    pub fn finish(mut self) -> (Overlay, Saved) {
        self.0.note_covered(&Vec::from_iter(0..self.0.columns.len()));
        self.0.overlay_columns();
        // The planner's guess for a table without rows is safer than the truth.
        if self.0.rows().round() >= 1.0 {
            self.0.overlay_size(true);
        }
        self.0.finish()
    }
}

fn can_merge(column: &Column) -> bool {
    column.has_statistics() && column.kind.is_ordered()
}

/// What the planner has may come from ten times as many rows, and is cheaper to hand to it. So it stays
/// unless it is far off.
fn refutes(row: &Statistic, column: &Column, rows: f64, is_exact: bool) -> bool {
    if !can_merge(column) {
        return true;
    }
    let [new, old] =
        [row, &column.published()].map(|row| Distribution::from_planner(&slots::read(row, &column.kind), rows));
    match is_exact {
        true => new.is_beyond_chance_of(&old, 1.0) || q_error(new.distinct(), old.distinct()) > 1.2,
        false => new.is_beyond_chance_of(&old, rows / 100.0),
    }
}
