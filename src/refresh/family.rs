//! The analysis of a parent that the server's ANALYZE must not be given: that would lock all its children at once,
//! and fetch the foreign ones. Here one local table at a time is opened, sampled and let go.

use super::target::ROWS_PER_BUCKET;
use crate::assess::Family;
use crate::collect::sample::RowSample;
use crate::pg::scan::{Field, Heap, Snapshot};
use crate::pg::statistic::{self, Key};
use crate::pg::value::ValueType;
use crate::pg::{Column, Lock, Oid, Relation, RelationKind, analyze, counters, locks};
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
    let sample = sample(tables, columns, &kinds, wanted);
    let computed = columns.iter().zip(&kinds).enumerate().filter_map(|(at, (column, kind))| {
        let mut row = sample.statistic(at, kind, target(column))?;
        row.n_distinct = analyze::own_distinct(parent.oid(), column.number, inherited).unwrap_or(row.n_distinct);
        Some((Key::new(parent.oid(), column.number, inherited), Some(row)))
    });
    publish::write(parent, computed);
    sample.total
}

fn sample(tables: &[Oid], columns: &[Column], kinds: &[ValueType], wanted: u64) -> RowSample {
    let sizes: Vec<u32> = tables.iter().map(|table| with_heap(*table, Relation::pages).unwrap_or(0)).collect();
    RowSample::draw(&sizes, wanted, wanted as usize, |at, read| {
        with_heap(tables[at], |table| {
            // A child numbers its columns in its own way, and may have been detached and altered since it was listed.
            let own = table.columns();
            let field = |(column, kind): (&Column, &ValueType)| {
                let found = own.iter().find(|it| it.name == column.name && it.sql_type == column.sql_type)?;
                Some((Field::Column(found.number), kind.clone()))
            };
            let Some(fields) = columns.iter().zip(kinds).map(field).collect::<Option<Vec<_>>>() else { return };
            Snapshot::latest(|snapshot| read(&Heap::open(table, snapshot, &fields)));
        });
    })
}

/// Holds the table's lock only during `work`. None if it is gone, or has no heap that others can read.
fn with_heap<T>(oid: Oid, work: impl FnOnce(&Relation) -> T) -> Option<T> {
    crate::pg::catalog::entry(oid).filter(|entry| entry.kind == RelationKind::Table && !entry.temporary)?;
    let table = Relation::open(oid, Lock::Read)?;
    let result = Heap::holds(&table).then(|| work(&table));
    table.release();
    result
}
