//! Draws the samples of rows that planners have asked for.

use super::assessor::Assessor;
use crate::pg::scan::Heap;
use crate::pg::{Lock, Relation, catalog, clock};
use crate::samples::{draw, wanted};
use crate::schedule::budget::Class;
use crate::schedule::workers;
use crate::store::locks;

/// The seconds after which other work gets its turn. The launcher calls again for the rest.
const TURN: f64 = 0.5;

/// Draws one at least, and more while the budget allows. `has_changes` if some of the database's tables have changed.
pub fn draw_wanted(assessor: &mut Assessor, has_changes: bool) {
    if has_changes {
        assessor.transaction("check the samples", draw::want_outdated);
    }
    let start = clock::ticks();
    for (table, share) in wanted::tables() {
        assessor.transaction("draw a sample", || {
            // A table that is locked or not committed yet is asked for again by its next planning.
            let table = catalog::entry(table).and_then(|_| Relation::try_open(table, Lock::Read).ok());
            table
                .filter(|table| Heap::holds(table) && !table.is_temporary() && !locks::is_locked(table.oid()))
                .inspect(|table| draw::draw(table, share));
        });
        wanted::remove(table);
        workers::charge(Class::Housekeeping);
        if clock::since(start) > TURN || !workers::gate(clock::now()).allows(Class::Housekeeping) {
            break;
        }
    }
}
