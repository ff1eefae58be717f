//! Which tables a planner may sample or plan again for, as a backend remembers it.

use crate::assess;
use crate::pg::{Global, Oid, Relation, catalog, extension, planner, utility};
use crate::store::local::{Cached, TableCache};
use crate::store::{locks, options};

/// None once it must be found out again.
#[derive(Default)]
struct LeftAlone(Option<bool>);

impl Cached for LeftAlone {
    fn bytes(&self) -> usize {
        0
    }

    fn invalidate(&mut self) {
        self.0 = None;
    }
}

static LEFT_ALONE: Global<TableCache<LeftAlone>> = Global::new(TableCache::new());

pub(super) fn forget(table: Option<Oid>) {
    LEFT_ALONE.invalidate(table);
}

/// Whether the table is locked, opted out, not to be read now, or none of ours to look after.
/// The statement must have a lock on it.
pub fn is_left_alone(table: Oid) -> bool {
    if !extension::present() || planner::is_decoding() || utility::is_altering() {
        return true;
    }
    if let Some(known) = LEFT_ALONE.with(table, |known| known.0).flatten() {
        return known;
    }
    let before = LEFT_ALONE.invalidations();
    let is_ours = catalog::entry(table).is_some_and(|entry| entry.system || Some(entry.schema) == extension::schema());
    let (Ok(lock), Ok(options)) = (locks::peek(table), options::peek(table)) else { return true };
    let left_alone = is_ours || lock.is_some() || !assess::is_automatic(&Relation::locked_already(table), &options);
    LEFT_ALONE.update(table, |known| known.0 = Some(left_alone).filter(|_| LEFT_ALONE.invalidations() == before));
    left_alone
}
