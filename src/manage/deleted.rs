//! Deleting a table's statistics: the planner goes back to the last measured ones, and the views show none.

use super::apply::{self, Origin};
use super::capture::{Layout, canonically};
use super::{history, locks};
use crate::pg::Relation;
use crate::publish;
use crate::store::history::{is_altered, last_measured};
use crate::store::locks::is_locked;
use crate::store::{deleted, index_stats};

pub fn delete(table: &Relation) {
    let was_locked = is_locked(table.oid());
    if !was_locked {
        history::keep_present(table);
    }
    locks::unlock(table).iter().for_each(|partition| undo_edits(partition, true));
    undo_edits(table, was_locked);
    index_stats::delete(table.oid(), None, None);
    deleted::insert(table.oid());
}

fn undo_edits(table: &Relation, was_locked: bool) {
    let altered = is_altered(table.oid());
    if !was_locked && !altered {
        return;
    }
    let measured = last_measured(table.oid()).map(|version| version.document);
    // A lock keeps its sizes to itself, so that `pg_class` has stayed true.
    if let Some(measured) = measured.as_ref().filter(|_| !was_locked) {
        publish::restore_size(table, &measured.size);
    }
    let document = measured.unwrap_or_else(|| canonically(table, || Layout::of(table).document));
    apply::apply(table, &document, Origin::Stored);
    if altered {
        history::save(table, "restore");
    }
}
