//! Has a backend's cached plans made again when it has grown a table manyfold.
//!
//! A foreign key's check or a PL/pgSQL loop keeps the plan that it made while the table was small. No worker can tell it
//! of rows that are uncommitted or temporary, and a scan for each new row takes quadratic time.

use std::cell::RefCell;
use std::collections::BTreeMap;

use super::{bounded, is_left_alone};
use crate::pg::planner::Planned;
use crate::pg::{self, Global, Oid, Relation, catalog, planner};
use crate::settings::{DYNAMIC_SAMPLING, PLANNER};

/// Plans are made again each time that the table has grown by this factor.
const MANYFOLD: u64 = 4;
/// A table this small is cheap to read whatever the plan.
const FEW_ROWS: u64 = 32;

struct Growth {
    /// The rows that this backend's plans assume at least, and those that it has added since.
    planned: u64,
    added: u64,
    /// Whether the table has been analyzed or truncated since, for all we know.
    is_outdated: bool,
}

static TABLES: Global<RefCell<BTreeMap<u32, Growth>>> = Global::new(RefCell::new(BTreeMap::new()));

pub fn note_inserts(table: Oid, rows: u64) {
    if !PLANNER.get() || !DYNAMIC_SAMPLING.get() || pg::internal() {
        return;
    }
    let is_known = TABLES.borrow().get(&table.to_u32()).is_some_and(|growth| !growth.is_outdated);
    if !is_known {
        note_planned(table, catalog::entry(table).map_or(0.0, |entry| entry.recorded_rows));
    }
    let is_due = TABLES.borrow_mut().get_mut(&table.to_u32()).is_some_and(|growth| {
        growth.added += rows;
        growth.planned + growth.added >= MANYFOLD * growth.planned.max(FEW_ROWS)
    });
    if is_due {
        if !is_left_alone(table) {
            planner::replan_here(table);
        }
        if let Some(growth) = TABLES.borrow_mut().get_mut(&table.to_u32()) {
            *growth = Growth { planned: growth.planned + growth.added, added: 0, is_outdated: false };
        }
    }
}

/// For a lookup by unique key, which takes no sample. The planner takes a table that was analyzed with one row to have
/// one on each page, and would scan it. Rows that were rolled back count too, but can only favour the index.
pub(super) fn raise_size(planned: &Planned) {
    let grown = TABLES.borrow().get(&planned.oid.to_u32()).map(|growth| (growth.planned + growth.added) as f64);
    let most = f64::from(planned.pages()) * Relation::MOST_ROWS_PER_PAGE;
    if let Some(rows) =
        grown.map(|rows| rows.min(most)).filter(|rows| *rows > 2.0 * planned.tuples() && !is_left_alone(planned.oid))
    {
        planned.set_rows(rows);
    }
}

/// The planner has been told that the table has this many rows.
pub(super) fn note_planned(table: Oid, rows: f64) {
    let (mut tables, planned) = (TABLES.borrow_mut(), rows.max(0.0) as u64);
    match tables.get_mut(&table.to_u32()) {
        Some(growth) if !growth.is_outdated && growth.planned <= planned.max(FEW_ROWS) * 2 => {}
        _ => _ = bounded(&mut tables).insert(table.to_u32(), Growth { planned, added: 0, is_outdated: false }),
    }
}

pub(super) fn forget(table: Option<Oid>) {
    let mut tables = TABLES.borrow_mut();
    match table {
        Some(table) => tables.get_mut(&table.to_u32()).into_iter().for_each(|growth| growth.is_outdated = true),
        None => tables.clear(),
    }
}
