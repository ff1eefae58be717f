//! Deleting a table's statistics: the planner goes back to the last measured ones, and the views show none.

use super::apply::{self, Origin};
use super::capture::{Layout, canonically};
use super::{history, index_stats, locks};
use crate::pg::{Oid, Relation, sql};

/// Stands for the table's own row among the numbers of columns.
pub const TABLE_ROW: i16 = 0;

pub fn delete(table: &Relation) {
    let was_locked = locks::is_locked(table.oid());
    if !was_locked {
        history::keep_present(table);
    }
    locks::unlock(table).iter().for_each(|partition| undo_edits(partition, true));
    undo_edits(table, was_locked);
    index_stats::delete(table.oid(), None);
    sql::execute(
        "INSERT INTO statkeeper._deleted VALUES ($1, statkeeper._analyzed_at($1))
         ON CONFLICT (relid) DO UPDATE SET analyzed_at = excluded.analyzed_at, inserted = '{}'",
        &[&table.oid()],
    );
}

fn undo_edits(table: &Relation, was_locked: bool) {
    let altered = history::is_altered(table.oid());
    if !was_locked && !altered {
        return;
    }
    let measured = history::last_measured(table.oid()).map(|version| version.document);
    // A lock keeps its sizes to itself, so that `pg_class` has stayed true.
    if let Some(measured) = measured.as_ref().filter(|_| !was_locked) {
        apply::record_size(table, &measured.size);
    }
    let document = measured.unwrap_or_else(|| canonically(table, || Layout::of(table).document));
    apply::apply(table, &document, Origin::Stored);
    if altered {
        history::save(table, "restore");
    }
}

pub fn is_deleted(table: Oid) -> bool {
    sql::one("SELECT true FROM statkeeper._hidden WHERE relid = $1", &[&table]).unwrap_or(false)
}

/// Shows all of the table's rows again.
pub fn reveal(table: Oid) {
    sql::execute("DELETE FROM statkeeper._deleted WHERE relid = $1", &[&table]);
}

/// Shows one row again.
pub fn reveal_row(table: Oid, number: i16) {
    sql::execute(
        "UPDATE statkeeper._deleted SET inserted = inserted || $2 WHERE relid = $1 AND $2 <> ALL (inserted)",
        &[&table, &number],
    );
}

pub fn prune() {
    sql::execute(
        "DELETE FROM statkeeper._deleted WHERE relid IN (
             SELECT relid FROM statkeeper._deleted d WHERE NOT EXISTS (SELECT FROM pg_class WHERE oid = d.relid)
             FOR UPDATE SKIP LOCKED)",
        &[],
    );
}
