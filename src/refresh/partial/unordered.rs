//! Columns whose type has no B-tree order, such as `json`. Only their share of NULLs can be measured again.

use super::column::Column;
use super::rel_stats::RelStats;
use crate::collect::pages::{Pages, spread};
use crate::pg::scan::{Cell, Heap};
use crate::pg::statistic::{self, Statistic};
use crate::pg::value::Value;
use crate::publish::slots;
use crate::stats::{Distribution, PlannerStats};

/// The NULLs, and the other rows with no values to place them by.
pub fn distribution(column: &Column, rows: f64) -> Distribution<Value> {
    let null_frac = column.published().null_frac.into();
    Distribution::from_planner(
        &PlannerStats { null_frac, n_distinct: 0.0, common: Vec::new(), histogram: Vec::new() },
        rows,
    )
}

/// Takes the share of NULLs from a sample of pages.
pub fn measure(stats: &mut RelStats, position: usize) {
    let (reader, column) = (stats.reader, &mut stats.columns[position]);
    let sets: Vec<Pages> = stats.heaps.iter().map(|open| Pages::run(0..open.relation.pages())).collect();
    let (mut rows, mut nulls, mut bytes) = (0.0, 0.0, 0.0);
    for pages in spread(&sets, reader.effort.pages).0.chunk_by(|a, b| a.0 == b.0) {
        let table = &stats.heaps[pages[0].0].relation;
        let heap = Heap::open(table, reader.snapshot, &[(column.field_in(table), column.kind.clone())]);
        for (_, block) in pages {
            heap.read_page(*block, |row| {
                let cell = row.first_cell();
                rows += 1.0;
                nulls += f64::from(u8::from(matches!(cell, Cell::Null)));
                bytes += cell.value().map_or(0, Value::width) as f64;
            });
            reader.pace();
        }
    }
    if rows > 0.0 {
        let mut row = column.published();
        if row.width == 0 && nulls < rows {
            row.width = (bytes / (rows - nulls)) as i32;
        }
        column.replacement = Some(with_nulls(row, slots::null_frac(nulls / rows)));
    }
}

/// A type can have equality without an order, and then has common values, which are shares of all rows.
fn with_nulls(mut row: Statistic, null_frac: f32) -> Statistic {
    let scale = (1.0 - null_frac) / (1.0 - row.null_frac).max(f32::EPSILON);
    for slot in row.slots.iter_mut().filter(|slot| slot.kind == statistic::COMMON_VALUES) {
        slot.numbers.iter_mut().for_each(|share| *share *= scale);
    }
    Statistic { null_frac, ..row }
}
