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
use crate::pg::{self, Code, Error, Lock, Oid, Relation, Unavailable, catalog, security};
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
        let holder = if table.kind() == pg::RelationKind::Partitioned { "the partitions of table" } else { "table" };
        tell_of_threshold(&format!("{holder} \"{}\"", table.name()));
    }
}

/// The option travels with the table, and only the extension takes it off again.
pub fn tell_of_threshold(holder: &str) {
    let message = format!("locking sets autovacuum_analyze_threshold of {holder} to {NEVER_ANALYZE}");
    Error::new(Code::ERRCODE_SUCCESSFUL_COMPLETION, message)
        .detail(
            "Unlocking puts it back. A copy that is restored without pg_statkeeper keeps it, and is never analyzed.",
        )
        .hint(
            "On such a copy, run ALTER TABLE ... RESET (autovacuum_analyze_threshold). \
             To hold one statement's plan, use statkeeper.pin_plan().",
        )
        .notice();
}

fn cover(partition: &Relation) {
    history::keep_present(partition);
    hold(partition, &capture(partition), false);
}

/// Replaces the sizes in a table's lock, and takes its present statistics into it. No sample overrules those.
pub fn resize(table: &Relation, sizes: &Sizes) {
    let mut document = capture(table);
    document.set_sizes(sizes);
    hold(table, &document, false);
    locks::set_measured(table.oid(), None);
}

fn hold(table: &Relation, document: &Document, own: bool) {
    locks::put(table.oid(), document, own);
    publish::invalidate(table);
}

/// Unlocks the table, and the partitions that were only locked through it. Returns those.
pub fn unlock(table: &Relation) -> Vec<Relation> {
    let partitions = partitions(table);
    partitions.iter().for_each(|partition| locks::drop_copied_threshold(partition.oid()));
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
    for child in locks::unmet_children().into_iter().filter_map(|oid| Relation::open(oid, Lock::Statistics)) {
        locks::drop_copied_threshold(child.oid());
    }
    for table in locks::all().into_iter().filter_map(|oid| Relation::open(oid, Lock::Statistics)) {
        release(&table);
    }
}

/// Puts locked statistics back if something has overwritten them, and follows the table's DDL. Cheap otherwise.
/// For a manual call, which may lock any number of partitions.
pub fn repair(table: &Relation) {
    repair_within(table, &mut Allowance { left: usize::MAX, progress: Progress::Done });
}

fn repair_within(table: &Relation, allowance: &mut Allowance) {
    let Some(Stale { document: saved, children: [before, now] }) = locks::stale(table.oid()) else { return };
    if before != now && follow_partitions(&before, &now, allowance) {
        locks::set_children(table.oid(), &now);
    }
    let applied = apply::apply(table, &saved, Origin::Stored);
    let mut document = capture(table);
    document.set_sizes(&applied.sizes);
    // A restore of a dump brings the lock before the indexes.
    let awaited = saved.indexes.into_iter().filter(|it| it.id.is_none() && applied.missing_indexes.contains(&it.name));
    let awaited: Vec<_> = awaited.filter(|it| document.indexes.iter().all(|index| index.name != it.name)).collect();
    document.indexes.extend(awaited);
    // And before the extended statistics.
    let awaited =
        saved.extended.into_iter().filter(|it| it.id.is_none() && applied.missing_extended.contains(&it.name));
    document.extended.extend(awaited);
    hold(table, &document, false);
}

/// Covers the partitions that came, and uncovers those that left. False if one must wait.
fn follow_partitions(before: &[Oid], now: &[Oid], allowance: &mut Allowance) -> bool {
    let mut complete = true;
    let mut visit = |tops: &[Oid], except: &[Oid], is_due: fn(Oid) -> bool, work: fn(&Relation)| {
        let tops = tops.iter().filter(|top| except.binary_search_by_key(&top.to_u32(), |it| it.to_u32()).is_err());
        // What is done takes no lock, so that the next turn gets further.
        for oid in tops.flat_map(|top| catalog::family(*top)).filter(|oid| is_due(*oid)) {
            if catalog::entry(oid).is_some_and(|entry| !entry.temporary) {
                match allowance.open(oid) {
                    Ok(partition) if is_due(oid) => work(&partition),
                    opened => complete &= opened.err() != Some(Unavailable::Locked),
                }
            }
        }
    };
    visit(before, now, locks::is_orphaned, |partition| _ = release(partition));
    visit(
        now,
        before,
        |oid| !is_locked(oid),
        |partition| {
            locks::drop_copied_threshold(partition.oid());
            cover(partition);
        },
    );
    complete
}

/// Repairs those of the tables that need it and are not in use, with a bounded number of locks. A sweep does the rest.
pub fn repair_idle(tables: &[Oid]) -> Progress {
    let mut allowance = Allowance { left: pg::locks::allowance(), progress: Progress::Done };
    for oid in locks::stale_tables(Some(tables)) {
        if let Ok(table) = allowance.open(oid) {
            // Even a parent with very many indexes gets one partition further.
            allowance.left = allowance.left.max(usize::from(tables.len() == 1));
            repair_within(&table, &mut allowance);
        }
    }
    allowance.progress
}

#[derive(Clone, Copy, PartialEq)]
pub enum Progress {
    Done,
    /// Another transaction can go on where this one stopped.
    OutOfLocks,
}

/// The locks that work which nobody asked for may still take.
struct Allowance {
    left: usize,
    progress: Progress,
}

impl Allowance {
    /// A table that the transaction has locked already is free, so all that a statement attaches is covered at once.
    fn open(&mut self, oid: Oid) -> Result<Relation, Unavailable> {
        let is_free = pg::locks::is_ours(oid);
        if self.left == 0 && !is_free {
            self.progress = Progress::OutOfLocks;
            return Err(Unavailable::Locked);
        }
        let table = Relation::try_open(oid, Lock::Statistics)?;
        if !is_free {
            // Reading the statistics of an expression locks its index.
            let indexes = table.indexes().iter().filter(|index| index.keys.contains(&0)).count();
            self.left = self.left.saturating_sub(1 + indexes);
        }
        Ok(table)
    }
}
