//! Who holds and who waits for the server's heavyweight locks.

use std::time::{Duration, Instant};

use pgrx::pg_sys::{self, Oid};

use super::{Code, Error, Lock, Relation, Unavailable, catalog, clock, sql};

const POLL: Duration = Duration::from_millis(50);
/// An autovacuum that waits for a lock at this many polls in a row is stuck.
const STUCK_POLLS: u32 = 20;

#[derive(Default)]
struct Holder {
    flags: u32,
    /// For another lock.
    waits: bool,
}

fn relation_tag(table: Oid) -> pg_sys::LOCKTAG {
    pg_sys::LOCKTAG {
        locktag_field1: catalog::database().to_u32(),
        locktag_field2: table.to_u32(),
        locktag_type: pg_sys::LockTagType::LOCKTAG_RELATION as u8,
        locktag_lockmethodid: pg_sys::DEFAULT_LOCKMETHOD as u8,
        ..Default::default()
    }
}

/// Each other transaction that holds a lock on the table which conflicts with `mode`.
fn holders(table: Oid, mode: u32) -> Vec<Holder> {
    #[cfg(any(feature = "pg15", feature = "pg16"))]
    unsafe extern "C" {
        fn BackendIdGetProc(backend: i32) -> *mut pg_sys::PGPROC;
    }
    let tag = relation_tag(table);
    // SAFETY: the array is ours, and has `count` elements. Looking up a process cannot fail. A process's slot is never
    // freed, so for a transaction that has ended or is prepared this reads nothing, or another's flags as a false hint.
    unsafe {
        let mut count = 0;
        let found = pg_sys::GetLockConflicts(&tag, mode as i32, &mut count);
        let holders = std::slice::from_raw_parts(found, count as usize).iter().map(|holder| {
            #[cfg(any(feature = "pg15", feature = "pg16"))]
            let process = BackendIdGetProc(holder.backendId);
            #[cfg(not(any(feature = "pg15", feature = "pg16")))]
            let process = pg_sys::ProcNumberGetProc(holder.procNumber);
            let read = |it: &pg_sys::PGPROC| Holder { flags: it.statusFlags.into(), waits: !it.waitLock.is_null() };
            process.as_ref().map(read).unwrap_or_default()
        });
        let holders = holders.collect();
        pg_sys::pfree(found.cast());
        holders
    }
}

fn statistics_holder(table: Oid, flags: u32) -> Option<Holder> {
    holders(table, Lock::Statistics as u32).into_iter().find(|holder| holder.flags & flags != 0)
}

/// Whether a vacuum, automatic or manual, holds the lock that writing this table's statistics needs.
pub fn held_by_vacuum(table: Oid) -> bool {
    statistics_holder(table, pg_sys::PROC_IS_AUTOVACUUM | pg_sys::PROC_IN_VACUUM).is_some()
}

/// Whether anyone else holds that lock, as a vacuum or an index build may for hours.
pub fn is_taken(table: Oid) -> bool {
    !holders(table, Lock::Statistics as u32).is_empty()
}

/// The most locks that one job may hold on partitions and their indexes: a small part of the server's lock table.
pub fn allowance() -> usize {
    // SAFETY: reads two settings, which are fixed at start-up.
    let (each, backends) = unsafe { (pg_sys::max_locks_per_xact as usize, pg_sys::MaxBackends as usize) };
    each.max(each * backends / 32)
}

/// Whether this transaction has any lock on the table. A further one then takes no room in the server's lock table.
pub fn is_ours(table: Oid) -> bool {
    let tag = relation_tag(table);
    // SAFETY: looks the tag up in this backend's own table of locks.
    (pg_sys::AccessShareLock..=pg_sys::AccessExclusiveLock).any(|mode| unsafe {
        #[cfg(any(feature = "pg15", feature = "pg16"))]
        let held = pg_sys::LockHeldByMe(&tag, mode as i32);
        #[cfg(not(any(feature = "pg15", feature = "pg16")))]
        let held = pg_sys::LockHeldByMe(&tag, mode as i32, false);
        held
    })
}

/// Whether another open transaction may have written to the table.
pub fn has_writers(table: Oid) -> bool {
    !holders(table, pg_sys::ShareLock).is_empty()
}

/// Opens a table to write its statistics. Waiting in line would cancel an autovacuum, so that is sat out instead,
/// unless it is stuck behind a lock itself: that may be the caller's, and only waiting in line detects the deadlock.
pub fn open_after_autovacuum(table: Oid) -> Option<Relation> {
    let (start, mut stuck_polls) = (Instant::now(), 0);
    let mut autovacuum_works = || {
        statistics_holder(table, pg_sys::PROC_IS_AUTOVACUUM).is_some_and(|autovacuum| {
            stuck_polls = if autovacuum.waits { stuck_polls + 1 } else { 0 };
            stuck_polls < STUCK_POLLS
        })
    };
    loop {
        match Relation::try_open(table, Lock::Statistics) {
            Err(Unavailable::Locked) if autovacuum_works() => clock::sleep(POLL),
            Err(Unavailable::Locked) => {
                refuse_during_concurrent_build(table);
                return Relation::open(table, Lock::Statistics);
            }
            opened => return opened.ok(),
        }
        // SAFETY: reads a setting.
        let limit = unsafe { pg_sys::LockTimeout };
        if limit > 0 && start.elapsed().as_millis() > limit as u128 {
            Error::new(Code::ERRCODE_LOCK_NOT_AVAILABLE, "canceling statement due to lock timeout").raise();
        }
    }
}

/// Such a build waits for the caller's snapshot, so waiting for its lock is a deadlock, which may well cancel the build.
fn refuse_during_concurrent_build(table: Oid) {
    sql::execute("SELECT pg_stat_clear_snapshot()", &[]);
    let statement = "SELECT relname::text FROM pg_stat_progress_create_index p JOIN pg_class c ON c.oid = p.relid
                     WHERE relid = $1 AND datname = current_database() AND command LIKE '% CONCURRENTLY'";
    if let Some(name) = sql::one::<String>(statement, &[&table]) {
        Error::new(Code::ERRCODE_LOCK_NOT_AVAILABLE, format!("could not obtain lock on table \"{name}\""))
            .detail("An index on it is being built concurrently, and waiting for that would deadlock.")
            .hint("Try again when the build has finished.")
            .raise();
    }
}

/// Takes this database's turn to move entries from shared memory to the tables, until the transaction ends.
/// Returns false if someone else has it and `wait` is false.
pub fn take_flush_turn(wait: bool) -> bool {
    take_turn(Oid::INVALID, wait)
}

/// Takes the turn to refresh a table's statistics in shared memory, or to write them back, unless someone has it.
pub fn try_cache_turn(table: Oid) -> bool {
    take_turn(table, false)
}

fn take_turn(object: Oid, wait: bool) -> bool {
    let super::extension::State::Known { anchor, .. } = super::extension::state() else { return false };
    // An object lock in the class of one of our tables: nobody else's, and unlike an advisory lock not open to SQL.
    let tag = pg_sys::LOCKTAG {
        locktag_field1: catalog::database().to_u32(),
        locktag_field2: anchor.to_u32(),
        locktag_field3: object.to_u32(),
        locktag_type: pg_sys::LockTagType::LOCKTAG_OBJECT as u8,
        locktag_lockmethodid: pg_sys::DEFAULT_LOCKMETHOD as u8,
        ..Default::default()
    };
    // SAFETY: the lock manager takes any tag, and releases the lock with the transaction.
    let result = unsafe { pg_sys::LockAcquire(&tag, pg_sys::ExclusiveLock as i32, false, !wait) };
    result != pg_sys::LockAcquireResult::LOCKACQUIRE_NOT_AVAIL
}
