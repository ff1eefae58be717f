//! Rows that were read, and the samples and counts that are made of them.

use std::cmp::Ordering;

use super::reservoir::Reservoir;
use crate::pg::scan::{Birth, Cell, Row};
use crate::pg::value::Value;
use crate::stats::{Sample, estimate_distinct};

pub struct Record {
    pub cells: Vec<Cell>,
    pub birth: Birth,
    pub updated: bool,
    /// On a page that did not exist at the last search, and so new whatever wrote it.
    pub beyond_mark: bool,
}

impl Record {
    /// The record, and the bytes that it points to.
    pub fn of(row: &mut Row) -> (Self, usize) {
        let cells = row.cells();
        let size = cells.iter().map(|cell| cell.value().map_or(size_of::<Cell>(), Value::size)).sum();
        (Self { cells, birth: row.birth, updated: row.updated, beyond_mark: false }, size)
    }
}

/// Rows, each of which stands for `weight` of the table's.
pub struct Batch {
    pub rows: Vec<Record>,
    pub weight: f64,
}

impl Batch {
    /// Each row that was offered to the reservoir stands for `weight`.
    pub fn of(records: Reservoir<Record>, weight: f64) -> Self {
        let (rows, kept_weight) = records.finish();
        Self { rows, weight: weight * kept_weight }
    }

    pub fn count(&self) -> f64 {
        self.rows.len() as f64 * self.weight
    }

    /// The distinct values of the first of these cells, of the first two, and so on. NULL counts as a value.
    pub fn prefixes(&self, cells: &[usize], counts: impl Fn(&Record) -> bool) -> Vec<f64> {
        let first_difference = |a: &[Cell], b: &[Cell]| {
            let orders = cells.iter().map(|at| a[*at].value().cmp(&b[*at].value()));
            orders.enumerate().find(|(_, order)| order.is_ne()).unwrap_or((cells.len(), Ordering::Equal))
        };
        let mut rows: Vec<&Vec<Cell>> = self.rows.iter().filter(|row| counts(row)).map(|row| &row.cells).collect();
        rows.sort_by(|a, b| first_difference(a, b).1);
        let shared: Vec<usize> = rows.windows(2).map(|pair| first_difference(pair[0], pair[1]).0).collect();
        let distinct = |length: usize| {
            let runs = || shared.split(move |shared| *shared < length).take(rows.len());
            let (values, singletons) = (runs().count(), runs().filter(|run| run.is_empty()).count());
            estimate_distinct(rows.len() as f64, values as f64, singletons as f64, rows.len() as f64 * self.weight)
        };
        (1..=cells.len()).map(distinct).collect()
    }
}

/// A sample of cells. The narrow values stand in for those that are too wide for statistics, and the NULLs are then a
/// second sample. None if most values are wide.
pub fn samples<'a>(cells: impl Iterator<Item = &'a Cell>, weight: f64) -> Option<Vec<Sample<Value>>> {
    let mut wide = 0;
    let narrow = cells.filter(|cell| {
        wide += usize::from(matches!(cell, Cell::Wide));
        !matches!(cell, Cell::Wide)
    });
    let rows: Vec<Option<Value>> = narrow.map(|cell| cell.value().cloned()).collect();
    if wide == 0 {
        return Some(vec![Sample::new(rows, weight)]);
    }
    let (values, nulls): (Vec<_>, Vec<_>) = rows.into_iter().partition(Option::is_some);
    let share = values.len() as f64 / (values.len() + wide) as f64;
    (share >= 0.5).then(|| vec![Sample::new(values, weight / share), Sample::new(nulls, weight)])
}
