//! Columns whose type has no B-tree order, such as `json`. Only their share of NULLs can be measured again.

use super::Refusal;
use crate::collect::pages::{Pages, spread};
use crate::collect::reader::Reader;
use crate::pg::scan::{Cell, Field, Heap};
use crate::pg::statistic::{self, Key, Statistic};
use crate::pg::value::Value;
use crate::pg::{Column, Relation};
use crate::publish::{self, slots};
use crate::stats::{Distribution, PlannerStats};
use crate::store::jobs::{Kind, Outcome};

/// The field's column, if it is one of these.
pub fn column(table: &Relation, field: Field) -> Option<Column> {
    let Field::Column(number) = field else { return None };
    table.column(number).filter(|_| !field.kind(table).is_ordered())
}

/// The NULLs, and the other rows with no values to place them by.
pub fn distribution(table: &Relation, column: &Column) -> Option<Distribution<Value>> {
    let null_frac = Key::new(table.oid(), column.number, false).null_frac()?.into();
    let stats = PlannerStats { null_frac, n_distinct: 0.0, common: Vec::new(), histogram: Vec::new() };
    let (pages, rows) = table.recorded_size();
    (pages > 0).then(|| Distribution::from_planner(&stats, rows / f64::from(pages) * f64::from(table.pages())))
}

/// Publishes the share of NULLs in a sample of pages.
pub fn remeasure(table: &Relation, column: Column, reader: &Reader) -> Outcome {
    let (key, field) = (Key::new(table.oid(), column.number, false), Field::Column(column.number));
    let mut row = key.read().unwrap_or_else(|| Refusal::NoStatistics.raise(table, None));
    if !Heap::holds(table) {
        Refusal::NoHeap.raise(table, None);
    }
    let heap = Heap::open(table, reader.snapshot, &[(field, field.kind(table))]);
    let (mut rows, mut nulls, mut bytes) = (0.0, 0.0, 0.0);
    for (_, block) in spread(&[Pages::run(0..heap.pages())], reader.effort.pages).0 {
        heap.read_page(block, |row| {
            let cell = row.first_cell();
            rows += 1.0;
            nulls += f64::from(u8::from(matches!(cell, Cell::Null)));
            bytes += cell.value().map_or(0, Value::width) as f64;
        });
        reader.pace();
    }
    if rows > 0.0 {
        if row.width == 0 && nulls < rows {
            row.width = (bytes / (rows - nulls)) as i32;
        }
        publish::write(table, [(key, Some(with_nulls(row, slots::null_frac(nulls / rows))))]);
    }
    Outcome { kind: Kind::Range, columns: vec![column.name], pages_read: reader.snapshot.pages_read() }
}

/// A type can have equality without an order, and then has common values, which are shares of all rows.
fn with_nulls(mut row: Statistic, null_frac: f32) -> Statistic {
    let scale = (1.0 - null_frac) / (1.0 - row.null_frac).max(f32::EPSILON);
    for slot in row.slots.iter_mut().filter(|slot| slot.kind == statistic::COMMON_VALUES) {
        slot.numbers.iter_mut().for_each(|share| *share *= scale);
    }
    Statistic { null_frac, ..row }
}
