//! Locked statistics.
//!
//! A lock is a row of `_locks`, and four things keep it: our jobs pass the table over, an option keeps autovacuum's
//! ANALYZE away, the utility hook filters manual ones, and [`publish::locked_size`] hides what VACUUM writes to `pg_class`.
//! The row also has a copy of the statistics, which [`repair`] puts back if something got past all that.
//! Whoever changes a lock holds the lock on its table that ANALYZE takes.

use super::apply::{self, Origin};
use super::capture::capture;
use super::history;
use crate::document::{Document, Sizes};
use crate::pg::{self, Code, Error, Lock, Oid, Relation, catalog, security};
use crate::publish;
use crate::store::locks::{self, NEVER_ANALYZE, Stale, is_locked};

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
    if own && table.kind() != pg::RelationKind::Foreign {
        tell_of_threshold(table);
    }
}

/// The option travels with the table, and only the extension takes it off again.
fn tell_of_threshold(table: &Relation) {
    let holder = if table.kind() == pg::RelationKind::Partitioned { "the partitions of table" } else { "table" };
    let message =
        format!("locking sets autovacuum_analyze_threshold of {holder} \"{}\" to {NEVER_ANALYZE}", table.name());
    Error::new(Code::ERRCODE_SUCCESSFUL_COMPLETION, message)
        .detail(
            "Unlocking puts it back. A copy that is restored without pg_statkeeper keeps it, and is never analyzed.",
        )
        .hint("On such a copy, run ALTER TABLE ... RESET (autovacuum_analyze_threshold).")
        .notice();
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
    locks::put(table.oid(), document, own);
    publish::invalidate(table);
}

/// Unlocks the table, and the partitions that were only locked through it. Returns those.
pub fn unlock(table: &Relation) -> Vec<Relation> {
    let partitions = partitions(table);
    release(table);
    partitions.into_iter().filter(uncover).collect()
}

/// Unlocks a partition that has neither a lock of its own nor a locked parent.
fn uncover(partition: &Relation) -> bool {
    locks::is_orphaned(partition.oid()) && release(partition)
}

fn release(table: &Relation) -> bool {
    locks::delete(table.oid()).inspect(|threshold| put_threshold_back(table, threshold.as_deref())).is_some()
}

pub fn put_threshold_back(table: &Relation, threshold: Option<&str>) {
    locks::put_threshold_back(table.oid(), threshold);
    publish::invalidate(table);
}

/// Gives every table its option back, before the extension goes.
pub fn release_all() {
    for table in locks::all().into_iter().filter_map(|oid| Relation::open(oid, Lock::Statistics)) {
        release(&table);
    }
}

/// Puts locked statistics back if something has overwritten them, and follows the table's DDL. Cheap otherwise.
pub fn repair(table: &Relation) {
    let Some(Stale { document: saved, children: [before, now] }) = locks::stale(table.oid()) else { return };
    if before != now && follow_partitions(&before, &now) {
        locks::set_children(table.oid(), &now);
    }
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
    let stale = locks::stale_tables(tables);
    stale.into_iter().filter_map(|oid| Relation::try_open(oid, Lock::Statistics).ok()).for_each(|table| repair(&table));
}
