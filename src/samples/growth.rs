//! Has a backend's cached plans made again when it has grown a table manyfold.
//!
//! A foreign key's check or a PL/pgSQL loop keeps the plan that it made while the table was small. No worker can tell it
//! of rows that are uncommitted or temporary, and a scan for each new row takes quadratic time.

use super::may_sample;
use crate::pg::planner::Planned;
use crate::pg::{self, Global, Oid, Relation, catalog, planner};
use crate::settings::{DYNAMIC_SAMPLING, PLANNER};
use crate::store::local::{Cached, TableCache};

/// Plans are made again each time that the table has grown by this factor.
const MANYFOLD: u64 = 4;
/// A table this small is cheap to read whatever the plan.
const FEW_ROWS: u64 = 32;

#[derive(Default)]
struct Growth {
    /// The rows that this backend's plans assume at least, and those that it has added since.
    planned: u64,
    added: u64,
    /// False once the table has been analyzed or truncated, for all we know.
    is_valid: bool,
}

impl Cached for Growth {
    fn bytes(&self) -> usize {
        0
    }

    fn invalidate(&mut self) {
        self.is_valid = false;
    }
}

static TABLES: Global<TableCache<Growth>> = Global::new(TableCache::new());

pub fn note_inserts(table: Oid, rows: u64) {
    if !PLANNER.get() || !DYNAMIC_SAMPLING.get() || pg::internal() {
        return;
    }
    let add = |growth: &mut Growth| {
        growth.is_valid.then(|| {
            growth.added += rows;
            growth.planned + growth.added >= MANYFOLD * growth.planned.max(FEW_ROWS)
        })
    };
    let is_due = TABLES.with(table, add).flatten().or_else(|| {
        note_planned(table, catalog::entry(table).map_or(0.0, |entry| entry.recorded_rows));
        TABLES.with(table, add)?
    });
    if is_due == Some(true) {
        if may_sample(table) {
            planner::replan_here(table);
        }
        TABLES.with(table, |growth| {
            *growth = Growth { planned: growth.planned + growth.added, added: 0, is_valid: true }
        });
    }
}

/// For a lookup by unique key, which takes no sample. The planner takes a table that was analyzed with one row to have
/// one on each page, and would scan it. Rows that were rolled back count too, but can only favour the index.
pub(super) fn raise_size(planned: &Planned) {
    let grown = TABLES.with(planned.oid, |growth| (growth.planned + growth.added) as f64);
    let most = f64::from(planned.pages()) * Relation::MOST_ROWS_PER_PAGE;
    if let Some(rows) =
        grown.map(|rows| rows.min(most)).filter(|rows| *rows > 2.0 * planned.tuples() && may_sample(planned.oid))
    {
        planned.set_rows(rows);
    }
}

/// The planner has been told that the table has this many rows.
pub(super) fn note_planned(table: Oid, rows: f64) {
    let planned = rows.max(0.0) as u64;
    TABLES.update(table, |growth| {
        if !growth.is_valid || growth.planned > planned.max(FEW_ROWS) * 2 {
            *growth = Growth { planned, added: 0, is_valid: true };
        }
    });
}

pub(super) fn forget(table: Option<Oid>) {
    TABLES.invalidate(table);
}
