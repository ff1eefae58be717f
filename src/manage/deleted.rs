//! Deleting a table's row of `table_stats`. That undoes its edits and its lock. If there is nothing to undo, the views
//! show none of its statistics until it has been analyzed again.

use super::apply::{self, Origin};
use super::capture::{Layout, canonically};
use super::{history, locks, transfer};
use crate::pg::{Relation, counters};
use crate::publish;
use crate::store::history::{VersionSource, alteration, last_measured};
use crate::store::locks::is_locked;
use crate::store::{deleted, index_stats};

pub fn delete(table: &Relation) {
    let was_locked = is_locked(table.oid());
    if !was_locked {
        history::keep_present(table);
    }
    locks::unlock(table).iter().for_each(|partition| _ = undo_edits(partition, true));
    index_stats::delete(table.oid(), None, None);
    deleted::insert(table.oid(), undo_edits(table, was_locked));
}

/// False if there was nothing to undo.
fn undo_edits(table: &Relation, was_locked: bool) -> bool {
    let altered = alteration(table.oid(), counters::reported(table.oid()).last_analysis).is_some();
    if !was_locked && !altered {
        return false;
    }
    let measured = last_measured(table.oid()).map(|version| version.document);
    // A lock keeps its sizes to itself, so that `pg_class` has stayed true.
    if let Some(measured) = measured.as_ref().filter(|_| !was_locked) {
        publish::restore_size(table, &transfer::without_bloat(table, measured.sizes()).table);
    }
    let document = measured.unwrap_or_else(|| canonically(table, || Layout::of(table).document));
    apply::apply(table, &document, Origin::Stored);
    if altered {
        history::save(table, VersionSource::Restore);
    }
    true
}
