//! Samples a whole heap for a planner, where there is no base to merge into, or too little of it is left.

use super::column::Column;
use super::rel_stats::RelStats;
use crate::collect::sample::RowSample;
use crate::pg::analyze;
use crate::pg::scan::Heap;
use crate::pg::statistic::Statistic;
use crate::publish::slots;
use crate::stats::{Distribution, q_error};

/// More buckets than ANALYZE usually makes would need a larger sample.
const LARGEST_TARGET: i32 = 100;

/// Not the session's default, since other sessions get the result too.
pub fn target(own: Option<i32>) -> i32 {
    own.unwrap_or(LARGEST_TARGET).min(LARGEST_TARGET)
}

pub fn sample(stats: &mut RelStats, positions: &[usize]) {
    let (reader, table) = (stats.reader, stats.table);
    let fields: Vec<_> =
        positions.iter().map(|at| (stats.columns[*at].field, stats.columns[*at].kind.clone())).collect();
    let heap = Heap::open(table, reader.snapshot, &fields);
    // A table that fits is read whole, and so counted exactly.
    let left = reader.effort.all_pages.saturating_sub(reader.snapshot.pages_read());
    let pages = if u64::from(heap.pages()) <= left { left } else { reader.allowed(left) };
    let sample = RowSample::draw(&[heap.pages()], pages, reader.effort.rows, |_, read| read(&heap));
    stats.heaps[0].start_anew(sample.total);
    stats.horizon = reader.snapshot.horizon().clone();
    let is_exact = sample.rows.len() as f64 >= sample.total;
    for (cell, position) in positions.iter().enumerate() {
        let column = &mut stats.columns[*position];
        let row = sample.statistic(cell, &column.kind, target(column.state.tuning.buckets));
        column.replacement = row.filter(|row| refutes(row, column, sample.total, is_exact)).map(|row| {
            let own = analyze::own_distinct(table.oid(), column.key.attnum, false);
            Statistic { n_distinct: own.unwrap_or(row.n_distinct), ..row }
        });
        column.rebase(column.state.stamp, Some(stats.horizon.clone()));
    }
}

/// What the planner has may come from ten times as many rows, and is cheaper to hand to it. So it stays
/// unless it is far off.
fn refutes(row: &Statistic, column: &Column, rows: f64, is_exact: bool) -> bool {
    if !column.has_statistics() || !column.kind.is_ordered() {
        return true;
    }
    let [new, old] =
        [row, &column.published()].map(|row| Distribution::from_planner(&slots::read(row, &column.kind), rows));
    match is_exact {
        true => new.is_beyond_chance_of(&old, 1.0) || q_error(new.distinct(), old.distinct()) > 1.2,
        false => new.is_beyond_chance_of(&old, rows / 100.0),
    }
}
