//! Which tables a planner may sample or probe, as a backend remembers it.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use crate::assess;
use crate::pg::{Global, Oid, Relation, catalog, extension, planner, utility};
use crate::store::{locks, options};

/// A backend remembers what it found out about this many tables, and then starts again.
const MOST_TABLES: usize = 4096;

static LEFT_ALONE: Global<RefCell<BTreeMap<u32, bool>>> = Global::new(RefCell::new(BTreeMap::new()));
/// Goes up with every invalidation, so that what was read while one arrived is not kept.
pub(super) static INVALIDATIONS: Global<Cell<u64>> = Global::new(Cell::new(0));

/// One relation was invalidated, or with `None` all.
pub fn forget(table: Option<Oid>) {
    INVALIDATIONS.set(INVALIDATIONS.get() + 1);
    match table {
        Some(table) => _ = LEFT_ALONE.borrow_mut().remove(&table.to_u32()),
        None => LEFT_ALONE.borrow_mut().clear(),
    }
}

/// Whether the table is locked, opted out, not to be read now, or none of ours to look after.
/// The statement must have a lock on it.
pub fn is_left_alone(table: Oid) -> bool {
    if !extension::present() || planner::is_decoding() || utility::is_altering() {
        return true;
    }
    if let Some(known) = LEFT_ALONE.borrow().get(&table.to_u32()) {
        return *known;
    }
    let before = INVALIDATIONS.get();
    let is_ours = catalog::entry(table).is_some_and(|entry| entry.system || Some(entry.schema) == extension::schema());
    let (Ok(lock), Ok(options)) = (locks::peek(table), options::peek(table)) else { return true };
    let left_alone = is_ours || lock.is_some() || !assess::is_automatic(&Relation::locked_already(table), &options);
    if INVALIDATIONS.get() == before {
        bounded(&mut LEFT_ALONE.borrow_mut()).insert(table.to_u32(), left_alone);
    }
    left_alone
}

/// A map by table, with room for one more.
pub(super) fn bounded<T>(tables: &mut BTreeMap<u32, T>) -> &mut BTreeMap<u32, T> {
    if tables.len() >= MOST_TABLES {
        tables.clear();
    }
    tables
}
