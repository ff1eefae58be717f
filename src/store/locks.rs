//! Locked statistics.
//!
//! A lock is a row of `_locks`, and four things keep it: our jobs pass the table over, an option keeps autovacuum's
//! ANALYZE away, the utility hook filters manual ones, and [`super::beliefs`] hides what VACUUM writes to `pg_class`.
//! The row also has a copy of the statistics, which [`repair`] puts back if something got past all that.
//! Whoever changes a lock holds the lock on its table that ANALYZE takes.

use super::apply::{self, Origin};
use super::capture::{self, capture};
use super::document::{Document, Sizes};
use super::history;
use crate::pg::{self, Code, Error, Lock, Oid, Relation, catalog, security, sql, statistic};

/// The `autovacuum_analyze_threshold` of a locked table.
pub const NEVER_ANALYZE: i32 = i32::MAX;

pub fn is_locked(table: Oid) -> bool {
    sql::one("SELECT true FROM statkeeper._locks WHERE relid = $1", &[&table]).unwrap_or(false)
}

pub fn refuse_if_locked(table: &Relation) {
    if is_locked(table.oid()) {
        let message = format!("statistics of table \"{}\" are locked", table.name());
        Error::new(Code::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, message)
            .hint("Unlock them with statkeeper.unlock_stats().")
            .raise();
    }
}

/// Opens the table's partitions and children at every depth, parents first, for a caller who may ANALYZE each.
pub fn partitions(table: &Relation) -> Vec<Relation> {
    let open = |oid| {
        let name = catalog::entry(oid).filter(|entry| !entry.temporary)?.name;
        if !security::may_analyze(oid) {
            Error::new(Code::ERRCODE_INSUFFICIENT_PRIVILEGE, format!("permission denied for table \"{name}\""))
                .detail(format!("It is a partition or child of \"{}\".", table.name()))
                .raise();
        }
        pg::locks::open_after_autovacuum(oid)
    };
    table.descendants().into_iter().filter_map(open).collect()
}

/// Locks the statistics that the table and its partitions have now. A table that is locked already takes its present
/// statistics into the lock, so call this after changing them, and [`repair`] before.
pub fn lock(table: &Relation) {
    for partition in partitions(table).iter().filter(|partition| !is_locked(partition.oid())) {
        cover(partition);
    }
    let own = !is_locked(table.oid());
    if own {
        history::keep_present(table);
    }
    hold(table, &capture(table), own);
}

/// Makes a lock outlast that of the table's parent.
pub fn claim(table: &Relation) {
    sql::execute("UPDATE statkeeper._locks SET own = true WHERE relid = $1 AND NOT own", &[&table.oid()]);
}

fn cover(partition: &Relation) {
    history::keep_present(partition);
    hold(partition, &capture(partition), false);
}

/// Replaces the sizes in a table's lock, and takes its present statistics into it.
pub fn resize(table: &Relation, sizes: &Sizes) {
    let mut document = capture(table);
    document.set_sizes(sizes);
    hold(table, &document, false);
}

fn hold(table: &Relation, document: &Document, own: bool) {
    let oid = table.oid();
    sql::execute(
        "INSERT INTO statkeeper._locks AS l (relid, sizes, own, threshold, children, document)
         VALUES ($1, $2, $3, statkeeper._threshold($1), statkeeper._children($1), $4)
         ON CONFLICT (relid) DO UPDATE SET sizes = $2, own = l.own OR $3, document = $4",
        &[&oid, &document.sizes().to_json(), &own, &document.to_json()],
    );
    // An option that someone has set during the lock is the one to come back to.
    sql::execute(
        "UPDATE statkeeper._locks SET threshold = statkeeper._threshold(relid)
         WHERE relid = $1 AND statkeeper._threshold(relid) IS DISTINCT FROM $2::text",
        &[&oid, &NEVER_ANALYZE],
    );
    sql::execute("SELECT statkeeper._set_threshold($1, $2::text)", &[&oid, &NEVER_ANALYZE]);
    statistic::publish(table);
    sql::execute(
        "UPDATE statkeeper._locks
         SET stamp = CASE WHEN children = statkeeper._children(relid) THEN statkeeper._lock_stamp(relid) END
         WHERE relid = $1",
        &[&oid],
    );
}

/// Unlocks the table, and the partitions that were only locked through it. Returns those.
pub fn unlock(table: &Relation) -> Vec<Relation> {
    let partitions = partitions(table);
    release(table);
    partitions.into_iter().filter(uncover).collect()
}

/// Unlocks a partition that has neither a lock of its own nor a locked parent.
fn uncover(partition: &Relation) -> bool {
    let orphaned = sql::one(
        "SELECT NOT own AND NOT EXISTS (SELECT FROM pg_inherits JOIN statkeeper._locks p ON p.relid = inhparent
                                        WHERE inhrelid = $1)
         FROM statkeeper._locks WHERE relid = $1",
        &[&partition.oid()],
    );
    orphaned == Some(true) && release(partition)
}

fn release(table: &Relation) -> bool {
    let thresholds: Vec<Option<String>> =
        sql::column("DELETE FROM statkeeper._locks WHERE relid = $1 RETURNING threshold", &[&table.oid()]);
    thresholds.iter().for_each(|threshold| put_threshold_back(table, threshold.as_deref()));
    !thresholds.is_empty()
}

pub fn put_threshold_back(table: &Relation, threshold: Option<&str>) {
    sql::execute(
        "SELECT statkeeper._set_threshold($1, $2) WHERE statkeeper._threshold($1) = $3::text",
        &[&table.oid(), &threshold, &NEVER_ANALYZE],
    );
    statistic::publish(table);
}

/// Gives every table its option back, before the extension goes.
pub fn release_all() {
    let tables: Vec<Oid> = sql::column("SELECT relid FROM statkeeper._locks ORDER BY relid", &[]);
    for table in tables.into_iter().filter_map(|oid| Relation::open(oid, Lock::Statistics)) {
        release(&table);
    }
}

/// Puts locked statistics back if something has overwritten them, and follows the table's DDL. Cheap otherwise.
pub fn repair(table: &Relation) {
    let stale = sql::query(
        "SELECT statkeeper._renamed(relid, document), children, statkeeper._children(relid)
         FROM statkeeper._locks WHERE relid = $1 AND stamp IS DISTINCT FROM statkeeper._lock_stamp(relid)",
        &[&table.oid()],
        |row| (row.get(0), row.get::<Vec<Oid>>(1), row.get::<Vec<Oid>>(2)),
    );
    let Some((json, before, now)) = stale.into_iter().next() else { return };
    if before != now && follow_partitions(&before, &now) {
        sql::execute("UPDATE statkeeper._locks SET children = $2 WHERE relid = $1", &[&table.oid(), &now]);
    }
    let saved = capture::stored(&json);
    let applied = apply::apply(table, &saved, Origin::Stored);
    let mut document = capture(table);
    document.set_sizes(&applied.sizes);
    // A restore of a dump brings the lock before the indexes.
    let awaited = saved.indexes.into_iter().filter(|it| it.id.is_none() && applied.missing_indexes.contains(&it.name));
    let awaited: Vec<_> = awaited.filter(|it| document.indexes.iter().all(|index| index.name != it.name)).collect();
    document.indexes.extend(awaited);
    hold(table, &document, false);
}

/// Covers the partitions that came, and uncovers those that left. False if one is in use, and must wait.
fn follow_partitions(before: &[Oid], now: &[Oid]) -> bool {
    let mut complete = true;
    let mut visit = |tops: &[Oid], except: &[Oid], work: fn(&Relation)| {
        for oid in tops
            .iter()
            .filter(|top| except.binary_search_by_key(&top.to_u32(), |it| it.to_u32()).is_err())
            .flat_map(|top| catalog::family(*top))
        {
            match Relation::try_open(oid, Lock::Statistics) {
                Ok(partition) if catalog::entry(oid).is_some_and(|entry| !entry.temporary) => work(&partition),
                opened => complete &= opened.err() != Some(pg::Unavailable::Locked),
            }
        }
    };
    visit(before, now, |partition| _ = uncover(partition));
    visit(now, before, |partition| {
        if !is_locked(partition.oid()) {
            cover(partition);
        }
    });
    complete
}

/// Repairs those of the tables that need it and are not in use, or with `None` of all tables.
pub fn repair_idle(tables: Option<&[Oid]>) {
    let stale: Vec<Oid> = sql::column(
        "SELECT relid FROM statkeeper._locks
         WHERE ($1 IS NULL OR relid = ANY ($1)) AND stamp IS DISTINCT FROM statkeeper._lock_stamp(relid)",
        &[&tables],
    );
    stale.into_iter().filter_map(|oid| Relation::try_open(oid, Lock::Statistics).ok()).for_each(|table| repair(&table));
}

pub fn prune() {
    sql::execute(
        "DELETE FROM statkeeper._locks WHERE relid IN (
             SELECT relid FROM statkeeper._locks l WHERE NOT EXISTS (SELECT FROM pg_class WHERE oid = l.relid)
             FOR UPDATE SKIP LOCKED)",
        &[],
    );
    repair_idle(None);
}
