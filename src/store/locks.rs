//! `_locks`, and the option that goes with a lock. A row is written under its table's statistics lock.

use serde::{Deserialize, Serialize};

use super::stored_document;
use crate::document::{Document, Sizes};
use crate::pg::catalog::RowVersion;
use crate::pg::{Oid, Unavailable, extension, lookup, sql};

/// The `autovacuum_analyze_threshold` of a locked table.
pub const NEVER_ANALYZE: i32 = i32::MAX;

pub fn is_locked(table: Oid) -> bool {
    !lookup::rows(c"_locks", table, |_| ()).is_empty()
}

/// Makes a lock outlast that of the table's parent.
pub fn claim(table: Oid) {
    sql::execute("UPDATE statkeeper._locks SET own = true WHERE relid = $1 AND NOT own", &[&table]);
}

/// The sizes in a table's lock, if it has one.
pub fn sizes(table: Oid) -> Option<Sizes> {
    serde_json::from_value(sql::one("SELECT sizes FROM statkeeper._locks WHERE relid = $1", &[&table])?).ok()
}

/// The same for a hook, which must not wait.
pub fn peek(table: Oid) -> Result<Option<Sizes>, Unavailable> {
    let Some(schema) = extension::state().schema_of_locks() else { return Ok(None) };
    Ok(lookup::by_oid(schema, c"_locks", table, |row| serde_json::from_value(row.get(1)).ok())?.flatten())
}

/// The mark of a lock whose statistics were measured, and not edited, restored or imported.
///
/// Locking rewrites the table's row of `pg_class`, as a grant would. While `row` stands, the privileges are still those
/// that the `earlier_writer` left, and so a sample from before the lock may be used as it was.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Measured {
    pub row: RowVersion,
    pub earlier_writer: u32,
}

/// For a hook.
pub fn peek_measured(table: Oid) -> Option<Measured> {
    let read = |row: &sql::Row| serde_json::from_value(row.get::<serde_json::Value>(1).get("measured")?.clone()).ok();
    lookup::by_oid(extension::schema()?, c"_locks", table, read).ok()??
}

pub fn set_measured(table: Oid, mark: Option<Measured>) {
    sql::execute(
        "UPDATE statkeeper._locks SET sizes = sizes - 'measured' || jsonb_strip_nulls(jsonb_build_object('measured', $2))
         WHERE relid = $1 AND sizes -> 'measured' IS DISTINCT FROM $2",
        &[&table, &mark.and_then(|mark| serde_json::to_value(mark).ok())],
    );
}

/// Makes or replaces a lock, and gives the table the option that keeps autovacuum's analysis away.
pub fn put(oid: Oid, document: &Document, own: bool) {
    sql::execute(
        "INSERT INTO statkeeper._locks AS l (relid, sizes, own, threshold, children, document)
         VALUES ($1, $2, $3, statkeeper._threshold($1), statkeeper._children($1), $4)
         ON CONFLICT (relid) DO UPDATE SET sizes = l.sizes || $2, own = l.own OR $3, document = $4",
        &[&oid, &document.sizes().to_json(), &own, &document.to_json()],
    );
    // An option that someone has set during the lock is the one to come back to.
    sql::execute(
        "UPDATE statkeeper._locks SET threshold = statkeeper._threshold(relid)
         WHERE relid = $1 AND statkeeper._threshold(relid) IS DISTINCT FROM $2::text",
        &[&oid, &NEVER_ANALYZE],
    );
    sql::execute("SELECT statkeeper._set_threshold($1, $2::text)", &[&oid, &NEVER_ANALYZE]);
    sql::execute(
        "UPDATE statkeeper._locks
         SET stamp = CASE WHEN children = statkeeper._children(relid) THEN statkeeper._lock_stamp(relid) END
         WHERE relid = $1",
        &[&oid],
    );
}

/// Takes in a lock from a dump, which has yet to be applied.
pub fn restore(table: Oid, document: &Document, own: bool, threshold: Option<&str>) {
    sql::execute(
        "INSERT INTO statkeeper._locks (relid, sizes, own, threshold, children, document)
             VALUES ($1, $2, $3, $4, statkeeper._children($1), $5)
             ON CONFLICT (relid) DO UPDATE SET sizes = $2, own = $3, document = $5, stamp = NULL",
        &[&table, &document.sizes().to_json(), &own, &threshold, &document.to_json()],
    );
}

/// Whether the partition has neither a lock of its own nor a locked parent, and is locked all the same.
pub fn is_orphaned(partition: Oid) -> bool {
    sql::one(
        "SELECT NOT own AND NOT EXISTS (SELECT FROM pg_inherits JOIN statkeeper._locks p ON p.relid = inhparent
                                        WHERE inhrelid = $1)
         FROM statkeeper._locks WHERE relid = $1",
        &[&partition],
    )
    .unwrap_or(false)
}

/// Returns the table's threshold from before the lock, if there was a lock.
pub fn delete(table: Oid) -> Option<Option<String>> {
    sql::column("DELETE FROM statkeeper._locks WHERE relid = $1 RETURNING threshold", &[&table]).pop()
}

pub fn put_threshold_back(table: Oid, threshold: Option<&str>) {
    sql::execute(
        "SELECT statkeeper._set_threshold($1, $2) WHERE statkeeper._threshold($1) = $3::text",
        &[&table, &threshold, &NEVER_ANALYZE],
    );
}

/// A child that came during its parent's lock may have been made with a copy of the lock's option, as TimescaleDB's
/// chunks are. It gets the threshold that it would have copied without the lock.
pub fn drop_copied_threshold(child: Oid) {
    sql::execute(
        "SELECT statkeeper._set_threshold($1, threshold) FROM pg_inherits JOIN statkeeper._locks ON relid = inhparent
         WHERE inhrelid = $1 AND $1 <> ALL (children) AND statkeeper._threshold($1) = $2::text
           AND NOT EXISTS (SELECT FROM statkeeper._locks WHERE relid = $1)
         LIMIT 1",
        &[&child, &NEVER_ANALYZE],
    );
}

/// The children that came during a lock, and that it has yet to cover.
pub fn unmet_children() -> Vec<Oid> {
    sql::column("SELECT c FROM statkeeper._locks, unnest(statkeeper._children(relid)) c WHERE c <> ALL (children)", &[])
}

pub fn all() -> Vec<Oid> {
    sql::column("SELECT relid FROM statkeeper._locks ORDER BY relid", &[])
}

/// A lock with which the catalogs may no longer agree.
pub struct Stale {
    pub document: Document,
    /// The table's partitions as the lock has met them, and as they are.
    pub children: [Vec<Oid>; 2],
}

pub fn stale(table: Oid) -> Option<Stale> {
    let rows = sql::query(
        "SELECT statkeeper._renamed(relid, document), children, statkeeper._children(relid)
         FROM statkeeper._locks WHERE relid = $1 AND stamp IS DISTINCT FROM statkeeper._lock_stamp(relid)",
        &[&table],
        |row| (row.get(0), [row.get(1), row.get(2)]),
    );
    rows.into_iter().next().map(|(json, children)| Stale { document: stored_document(&json), children })
}

/// Those of the tables whose lock is [`Stale`], or with `None` of all tables.
pub fn stale_tables(tables: Option<&[Oid]>) -> Vec<Oid> {
    sql::column(
        "SELECT relid FROM statkeeper._locks
         WHERE ($1 IS NULL OR relid = ANY ($1)) AND stamp IS DISTINCT FROM statkeeper._lock_stamp(relid)",
        &[&tables],
    )
}

pub fn set_children(table: Oid, children: &[Oid]) {
    sql::execute("UPDATE statkeeper._locks SET children = $2 WHERE relid = $1", &[&table, &children]);
}

/// Whether the running statement edits the table. None if it has no lock.
pub fn is_edited(table: Oid) -> Option<bool> {
    sql::one("SELECT editing FROM statkeeper._locks WHERE relid = $1", &[&table])
}

pub fn begin_edit(table: Oid) {
    sql::execute("UPDATE statkeeper._locks SET editing = true WHERE relid = $1", &[&table]);
}

/// Returns the edited tables, partitions first. No other transaction's marks are ever visible.
pub fn finish_edits() -> Vec<Oid> {
    sql::column(
        "WITH edited AS (UPDATE statkeeper._locks SET editing = false WHERE editing RETURNING relid)
         SELECT relid FROM edited ORDER BY (SELECT count(*) FROM pg_partition_ancestors(relid)) DESC",
        &[],
    )
}

pub fn prune() {
    sql::execute(
        "DELETE FROM statkeeper._locks WHERE relid IN (
             SELECT relid FROM statkeeper._locks l WHERE NOT EXISTS (SELECT FROM pg_class WHERE oid = l.relid)
             FOR UPDATE SKIP LOCKED)",
        &[],
    );
}
