//! The statistics of expression indexes, which ANALYZE leaves out when it is given columns.

use super::target::ROWS_PER_BUCKET;
use crate::collect::pages::{self, Pages};
use crate::collect::reservoir::Reservoir;
use crate::pg::scan::{self, Cell, Field, Heap, Snapshot};
use crate::pg::statistic::{Key, typanalyze};
use crate::pg::{IndexShape, Oid, Relation, analyze};
use crate::publish;

/// False if only an analysis of all columns can make them: for a partial index, another access method or very wide values.
pub fn analyze(table: &Relation, expressions: &[(Oid, i16)], usual_target: i32) -> bool {
    if expressions.is_empty() {
        return true;
    }
    if !Heap::holds(table) || expressions.iter().any(|&(index, _)| IndexShape::of(index).is_none_or(|it| it.partial)) {
        return false;
    }
    let fields = expressions.iter().map(|&(index, position)| Field::Expression { index, position });
    let fields: Vec<_> = fields.map(|field| (field, field.kind(table))).collect();
    let targets =
        expressions.iter().map(|&(index, position)| analyze::own_target(index, position).unwrap_or(usual_target));
    let wanted = ROWS_PER_BUCKET * targets.clone().max().unwrap_or(usual_target) as u64;

    let (mut rows, table_rows) = Snapshot::latest(|snapshot| {
        let heap = Heap::open(table, snapshot, &fields);
        let (blocks, weight) = pages::spread(&[Pages::run(0..heap.pages())], wanted);
        // Places are drawn first, so that the owner's code runs only for the rows that are kept.
        let mut places = Reservoir::new(wanted as usize, scan::maintenance_memory() / 4);
        for (_, block) in blocks {
            heap.read_page(block, |row| places.offer(|| (row.place(), 0)));
        }
        let table_rows = places.seen() as f64 * weight;
        let mut places = places.finish().0;
        places.sort_unstable();
        let mut rows = Reservoir::new(places.len(), scan::maintenance_memory() / 2);
        for page in places.chunk_by(|a, b| a.0 == b.0) {
            heap.read_page(page[0].0, |row| {
                if page.binary_search(&row.place()).is_ok() {
                    rows.offer(|| {
                        let cells = row.cells();
                        let bytes = cells.iter().filter_map(Cell::value).map(|value| value.size()).sum();
                        ((row.place(), cells), bytes)
                    });
                }
            });
        }
        (rows.finish().0, table_rows)
    });
    if rows.iter().flat_map(|(_, cells)| cells).any(|cell| matches!(cell, Cell::Wide)) {
        return false;
    }
    rows.sort_unstable_by_key(|(place, _)| *place);
    let computed = targets.enumerate().filter(|_| !rows.is_empty()).filter_map(|(at, target)| {
        let sample: Vec<_> = rows.iter().map(|(_, cells)| cells[at].value().cloned()).collect();
        let row = typanalyze::compute(&fields[at].1, &sample, table_rows, target)?;
        Some((Key::new(expressions[at].0, expressions[at].1, false), Some(row)))
    });
    publish::write(table, computed);
    true
}
