//! The analysis of a parent that the server's ANALYZE must not be given: that would lock all its children at once,
//! and fetch the foreign ones. Here one local table at a time is opened, sampled and let go.

use super::target::ROWS_PER_BUCKET;
use crate::assess::Family;
use crate::collect::pages::{self, Pages};
use crate::collect::reservoir::Reservoir;
use crate::pg::scan::{self, Cell, Field, Heap, Snapshot, WIDEST};
use crate::pg::statistic::{self, Key, Statistic, typanalyze};
use crate::pg::value::ValueType;
use crate::pg::{Column, Lock, Oid, Relation, RelationKind, analyze, counters, locks, sql};
use crate::publish;

/// A call by hand asks for the foreign children too, and only ANALYZE can fetch them.
pub fn is_beyond_analyze(family: &Family, automatic: bool) -> bool {
    if family.remote > 0 { automatic } else { family.children > locks::allowance() }
}

/// Writes what ANALYZE would for these columns, except extended statistics.
pub fn analyze(table: &Relation, family: &Family, numbers: &[i16], usual_target: i32) {
    let columns: Vec<Column> = table.columns().into_iter().filter(|it| numbers.contains(&it.number)).collect();
    let members = [vec![table.oid()], table.descendants()].concat();
    let all_rows = analyze_rows(table, &members, &columns, usual_target, true) + family.remote_rows;
    if table.kind() == RelationKind::Partitioned {
        statistic::set_size(table, u32::MAX, all_rows.round());
        counters::report_analysis(table, 0.0);
    } else if Heap::holds(table) {
        let own_rows = analyze_rows(table, &members[..1], &columns, usual_target, false);
        statistic::set_size(table, table.pages(), own_rows.round());
        counters::report_analysis(table, own_rows);
    }
    publish::invalidate(table);
}

/// Returns the number of rows in the tables.
fn analyze_rows(parent: &Relation, tables: &[Oid], columns: &[Column], usual_target: i32, inherited: bool) -> f64 {
    let target = |column: &Column| analyze::own_target(parent.oid(), column.number).unwrap_or(usual_target);
    let wanted = ROWS_PER_BUCKET * columns.iter().map(target).max().unwrap_or(usual_target) as u64;
    let kinds: Vec<ValueType> = columns.iter().map(|column| Field::Column(column.number).kind(parent)).collect();
    let (sample, rows) = sample(tables, columns, &kinds, wanted);
    let computed = columns.iter().zip(&kinds).enumerate().filter_map(|(at, (column, kind))| {
        let mut row = compute(kind, sample.iter().map(|cells| &cells[at]), rows, target(column))?;
        row.n_distinct = own_distinct(parent, column, inherited).unwrap_or(row.n_distinct);
        Some((Key::new(parent.oid(), column.number, inherited), Some(row)))
    });
    publish::write(parent, computed);
    rows
}

/// An even sample of the tables' rows, and the number of all.
fn sample(tables: &[Oid], columns: &[Column], kinds: &[ValueType], wanted: u64) -> (Vec<Vec<Cell>>, f64) {
    let extent = |table: &Oid| with_heap(*table, |table| Pages::run(0..table.pages())).unwrap_or_default();
    let (blocks, weight) = pages::spread(&tables.iter().map(extent).collect::<Vec<_>>(), wanted);
    let mut rows = Reservoir::new(wanted as usize, scan::maintenance_memory() / 2);
    for blocks in blocks.chunk_by(|a, b| a.0 == b.0) {
        with_heap(tables[blocks[0].0], |table| {
            // A child numbers its columns in its own way, and may have been detached and altered since it was listed.
            let own = table.columns();
            let field = |(column, kind): (&Column, &ValueType)| {
                let found = own.iter().find(|it| it.name == column.name && it.sql_type == column.sql_type)?;
                Some((Field::Column(found.number), kind.clone()))
            };
            let Some(fields) = columns.iter().zip(kinds).map(field).collect::<Option<Vec<_>>>() else { return };
            Snapshot::latest(|snapshot| {
                let heap = Heap::open(table, snapshot, &fields);
                for (_, block) in blocks {
                    heap.read_page(*block, |row| {
                        rows.offer(|| {
                            let cells = row.cells();
                            let values: usize = cells.iter().filter_map(Cell::value).map(|value| value.size()).sum();
                            let bytes = values + size_of_val(&*cells);
                            (cells, bytes)
                        });
                    });
                }
            });
        });
    }
    let seen = rows.seen() as f64;
    (rows.finish().0, seen * weight)
}

/// Holds the table's lock only during `work`. None if it is gone, or has no heap that others can read.
fn with_heap<T>(oid: Oid, work: impl FnOnce(&Relation) -> T) -> Option<T> {
    crate::pg::catalog::entry(oid).filter(|entry| entry.kind == RelationKind::Table && !entry.temporary)?;
    let table = Relation::open(oid, Lock::Read)?;
    let result = Heap::holds(&table).then(|| work(&table));
    table.release();
    result
}

/// As in ANALYZE, each value that is too wide counts as a distinct one, and is in no list.
fn compute<'a>(kind: &ValueType, cells: impl Iterator<Item = &'a Cell>, rows: f64, target: i32) -> Option<Statistic> {
    let (wide, narrow): (Vec<&Cell>, Vec<&Cell>) = cells.partition(|cell| matches!(cell, Cell::Wide));
    let values: Vec<_> = narrow.iter().map(|cell| cell.value().cloned()).collect();
    if values.is_empty() {
        let unique = Statistic { null_frac: 0.0, width: WIDEST as i32, n_distinct: -1.0, slots: Vec::new() };
        return (!wide.is_empty()).then_some(unique);
    }
    let share = values.len() as f32 / (values.len() + wide.len()) as f32;
    let mut row = typanalyze::compute(kind, &values, rows * f64::from(share), target)?;
    if !wide.is_empty() {
        let distinct = if row.n_distinct < 0.0 { -row.n_distinct * share } else { row.n_distinct / rows as f32 };
        (row.null_frac, row.n_distinct) = (row.null_frac * share, -(distinct + 1.0 - share).min(1.0));
        let common = row.slots.iter_mut().filter(|slot| slot.kind == statistic::COMMON_VALUES);
        common.flat_map(|slot| &mut slot.numbers).for_each(|frequency| *frequency *= share);
    }
    Some(row)
}

/// What `ALTER COLUMN … SET (n_distinct = …)` says.
fn own_distinct(table: &Relation, column: &Column, inherited: bool) -> Option<f32> {
    let set: f64 = sql::one(
        "SELECT option_value::float8 FROM pg_attribute, pg_options_to_table(attoptions)
         WHERE attrelid = $1 AND attnum = $2 AND option_name = $3",
        &[&table.oid(), &column.number, &if inherited { "n_distinct_inherited" } else { "n_distinct" }],
    )?;
    (set != 0.0).then_some(set as f32)
}
