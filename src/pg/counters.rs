//! The server's cumulative counters of a table.

use std::cell::Cell;
use std::ffi::c_void;
use std::ptr::null_mut;

use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, Oid};

use super::{Global, Relation, Timestamp, catalog, xact};

/// All zero for a table that the server has no counters for. A crash or a reset sets them back.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Counters {
    /// These four count the work of aborted transactions too.
    pub inserted: i64,
    pub updated: i64,
    /// Among `updated`, those that added no index entries.
    pub hot_updated: i64,
    pub deleted: i64,
    /// VACUUM and ANALYZE overwrite these two with their own estimates.
    pub live: i64,
    pub dead: i64,
    /// Committed changes since the last analysis.
    pub modified: i64,
    /// By anyone, as is `analyses`.
    pub vacuums: i64,
    pub analyses: i64,
    pub last_analysis: Option<Timestamp>,
}

/// The start of `PgStat_EntryRef`, which has no binding. Later fields differ between minor versions.
#[repr(C)]
struct EntryRef {
    hash_entry: *mut c_void,
    shared: *mut c_void,
}

/// `PgStatShared_Relation` and its like.
#[repr(C)]
struct Shared<C> {
    magic: u32,
    lock: pg_sys::LWLock,
    counters: C,
}

const KIND_DATABASE: u32 = 1;
const KIND_RELATION: u32 = 2;

#[cfg(not(feature = "pg18"))]
type ObjectId = u32;
#[cfg(feature = "pg18")]
type ObjectId = u64;

unsafe extern "C-unwind" {
    fn pgstat_get_entry_ref(
        kind: u32,
        database: Oid,
        object: ObjectId,
        create: bool,
        created: *mut bool,
    ) -> *mut EntryRef;
}

fn with_entry<T>(database: Oid, table: Oid, work: impl FnOnce(&mut pg_sys::PgStat_StatTabEntry) -> T) -> Option<T> {
    // SAFETY: those are a relation's counters.
    unsafe { with_shared(KIND_RELATION, database, table, work) }
}

/// When any of a database's counters were last reset by hand, or zero. Needs no connection.
pub fn reset_at(database: Oid) -> i64 {
    let read = |entry: &mut pg_sys::PgStat_StatDBEntry| entry.stat_reset_timestamp;
    // SAFETY: those are a database's counters.
    unsafe { with_shared(KIND_DATABASE, database, Oid::INVALID, read) }.unwrap_or(0)
}

/// Uses the shared entry itself, because the usual accessor would answer from the transaction's snapshot of it.
///
/// # Safety
/// `C` is the struct of counters that the kind has.
unsafe fn with_shared<C, T>(kind: u32, database: Oid, object: Oid, work: impl FnOnce(&mut C) -> T) -> Option<T> {
    let object = object.to_u32() as ObjectId;
    // SAFETY: the reference keeps the entry alive, and its lock guards the counters.
    unsafe {
        let entry = pg_guard_ffi_boundary(|| pgstat_get_entry_ref(kind, database, object, false, std::ptr::null_mut()));
        let shared = entry.as_ref()?.shared.cast::<Shared<C>>();
        pg_sys::LWLockAcquire(&raw mut (*shared).lock, pg_sys::LWLockMode::LW_EXCLUSIVE);
        let result = work(&mut (*shared).counters);
        pg_sys::LWLockRelease(&raw mut (*shared).lock);
        Some(result)
    }
}

/// Reads a field that was renamed in 16.
macro_rules! renamed {
    ($old:expr, $new:expr) => {{
        #[cfg(feature = "pg15")]
        let field = $old;
        #[cfg(not(feature = "pg15"))]
        let field = $new;
        field
    }};
}

/// What backends have reported. They do so at most once a second, and up to ten seconds late.
pub fn reported(table: Oid) -> Counters {
    reported_in(catalog::database(), table)
}

/// The same for any database. Needs no connection.
pub fn reported_in(database: Oid, table: Oid) -> Counters {
    let Some(entry) = with_entry(database, table, |entry| *entry) else { return Counters::default() };
    let last_analysis = renamed!(
        entry.analyze_timestamp.max(entry.autovac_analyze_timestamp),
        entry.last_analyze_time.max(entry.last_autoanalyze_time)
    );
    Counters {
        inserted: entry.tuples_inserted,
        updated: entry.tuples_updated,
        hot_updated: entry.tuples_hot_updated,
        deleted: entry.tuples_deleted,
        live: renamed!(entry.n_live_tuples, entry.live_tuples),
        dead: renamed!(entry.n_dead_tuples, entry.dead_tuples),
        modified: renamed!(entry.changes_since_analyze, entry.mod_since_analyze),
        vacuums: entry.vacuum_count + renamed!(entry.autovac_vacuum_count, entry.autovacuum_count),
        analyses: entry.analyze_count + renamed!(entry.autovac_analyze_count, entry.autoanalyze_count),
        last_analysis: (last_analysis != 0).then_some(Timestamp(last_analysis)),
    }
}

/// This backend's unreported counts, or null if counting is off. The entry lasts until the transaction ends.
fn pending(relation: &Relation) -> *mut pg_sys::PgStat_TableStatus {
    let raw = relation.raw();
    // SAFETY: the relation is open.
    unsafe {
        if (*raw).pgstat_enabled && (*raw).pgstat_info.is_null() {
            pg_sys::pgstat_assoc_relation(raw);
        }
        (*raw).pgstat_info
    }
}

/// Keeps our own scans out of an index's counters, from which a DBA judges whether it is needed.
pub(super) fn uncounted<T>(index: &Relation, scan: impl FnOnce() -> T) -> T {
    let Some(status) = std::ptr::NonNull::new(pending(index)).map(std::ptr::NonNull::as_ptr) else { return scan() };
    // SAFETY: the entry outlasts the scan, and an index has only counts of reads.
    unsafe {
        let counts = renamed!(&raw mut (*status).t_counts, &raw mut (*status).counts);
        let before = *counts;
        let result = scan();
        *counts = before;
        result
    }
}

/// What is reported, plus what this backend has done and not yet reported, its open transaction included.
pub fn of(table: &Relation) -> Counters {
    let mut sum = reported(table.oid());
    // SAFETY: the entry's chain of open subtransactions cannot change during this call.
    unsafe {
        let Some(status) = pending(table).as_ref() else { return sum };
        let done = renamed!(&status.t_counts, &status.counts);
        sum.inserted += renamed!(done.t_tuples_inserted, done.tuples_inserted);
        sum.updated += renamed!(done.t_tuples_updated, done.tuples_updated);
        sum.hot_updated += renamed!(done.t_tuples_hot_updated, done.tuples_hot_updated);
        sum.deleted += renamed!(done.t_tuples_deleted, done.tuples_deleted);
        sum.live += renamed!(done.t_delta_live_tuples, done.delta_live_tuples);
        sum.dead += renamed!(done.t_delta_dead_tuples, done.delta_dead_tuples);
        sum.modified += renamed!(done.t_changed_tuples, done.changed_tuples);
        let mut level = status.trans;
        while let Some(open) = level.as_ref() {
            sum.inserted += open.tuples_inserted;
            sum.updated += open.tuples_updated;
            sum.deleted += open.tuples_deleted;
            sum.live += open.tuples_inserted - open.tuples_deleted;
            sum.dead += open.tuples_updated + open.tuples_deleted;
            sum.modified += open.tuples_inserted + open.tuples_updated + open.tuples_deleted;
            level = open.upper;
        }
    }
    sum
}

/// Reports an analysis that the server did not make, which found so many live rows. The changes are left as they are.
pub fn report_analysis(table: &Relation, rows: f64) {
    let dead = reported(table.oid()).dead;
    // SAFETY: the relation is open.
    unsafe {
        pg_sys::pgstat_report_analyze(
            table.raw(),
            rows as i64,
            dead,
            false,
            #[cfg(feature = "pg18")]
            Timestamp::now().0,
        );
    }
}

/// Whether this backend counts its changes, as it does unless `track_counts` is off.
pub fn are_kept(table: &Relation) -> bool {
    !pending(table).is_null()
}

/// The rows that the open transaction has inserted, updated or deleted, less those that it has rolled back.
pub fn uncommitted(table: &Relation) -> i64 {
    // SAFETY: the entry is this transaction's.
    unsafe { open_rows(pending(table)) }
}

/// The same for a table that the statement has locked, in a transaction that has an id. It opens the table only once.
pub fn uncommitted_in(table: Oid) -> i64 {
    type Known = (Oid, u64, *mut pg_sys::PgStat_TableStatus);
    static KNOWN: Global<[Cell<Known>; 16]> = Global::new([const { Cell::new((Oid::INVALID, 0, null_mut())) }; _]);
    let (slot, xid) = (&KNOWN[table.to_u32() as usize % KNOWN.len()], xact::id());
    if xid == 0 || (slot.get().0, slot.get().1) != (table, xid) {
        slot.set((table, xid, pending(&Relation::locked_already(table))));
    }
    // SAFETY: the entry was found in this transaction, and lasts until it ends.
    unsafe { open_rows(slot.get().2) }
}

/// # Safety
/// `status` is null or an entry of this transaction.
unsafe fn open_rows(status: *mut pg_sys::PgStat_TableStatus) -> i64 {
    let mut rows = 0;
    // SAFETY: the caller's promise, and the chain cannot change during this call.
    unsafe {
        let mut level = status.as_ref().and_then(|status| status.trans.as_ref());
        while let Some(open) = level {
            rows += open.tuples_inserted + open.tuples_updated + open.tuples_deleted;
            level = open.upper.as_ref();
        }
    }
    rows
}

/// Sets the changes since the last analysis, and nothing that vacuum relies on.
pub fn set_modified(table: Oid, changes: i64) {
    with_entry(catalog::database(), table, |entry| {
        *renamed!(&mut entry.changes_since_analyze, &mut entry.mod_since_analyze) = changes.max(0);
    });
}

/// The shared buffers that this process has used, and its finished parallel workers.
#[inline]
pub fn pages_touched() -> i64 {
    let usage = &raw const pg_sys::pgBufferUsage;
    // SAFETY: reads the process's own counters, which only grow.
    unsafe { (*usage).shared_blks_hit + (*usage).shared_blks_read }
}

/// Those of them that were not in shared memory.
pub fn pages_read() -> i64 {
    // SAFETY: reads the process's own counter.
    unsafe { pg_sys::pgBufferUsage.shared_blks_read }
}

impl Counters {
    pub fn written(&self) -> i64 {
        self.inserted + self.updated + self.deleted
    }
}
