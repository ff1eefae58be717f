//! Who holds and who waits for the server's heavyweight locks.

use std::time::{Duration, Instant};

use pgrx::pg_sys::{self, Oid};

use super::{Code, Error, Lock, Relation, Unavailable, catalog, clock};

const POLL: Duration = Duration::from_millis(50);

/// Copies the lock table. It briefly takes all its partitions' locks, so do not call it in a tight loop.
fn with_all<T>(read: impl FnOnce(&[pg_sys::LockInstanceData]) -> T) -> T {
    // SAFETY: the server allocates the struct and its array for us.
    unsafe {
        let all = pg_sys::GetLockStatusData();
        let result = read(std::slice::from_raw_parts((*all).locks, (*all).nelements as usize));
        pg_sys::pfree((*all).locks.cast());
        pg_sys::pfree(all.cast());
        result
    }
}

/// Whether an autovacuum worker holds the lock that writing this table's statistics needs.
pub fn held_by_autovacuum(table: Oid) -> bool {
    let is_table = |tag: &pg_sys::LOCKTAG| {
        u32::from(tag.locktag_type) == pg_sys::LockTagType::LOCKTAG_RELATION
            && (tag.locktag_field1, tag.locktag_field2) == (catalog::database().to_u32(), table.to_u32())
    };
    let holders: Vec<i32> = with_all(|locks| {
        let holds = |lock: &&pg_sys::LockInstanceData| lock.holdMask & (1 << Lock::Statistics as i32) != 0;
        locks.iter().filter(|lock| is_table(&lock.locktag)).filter(holds).map(|lock| lock.pid).collect()
    });
    // SAFETY: a process's slot is never freed, and a flag of its next user would only make us poll once more.
    holders.into_iter().any(|pid| unsafe {
        let process = pg_sys::BackendPidGetProc(pid);
        !process.is_null() && u32::from((*process).statusFlags) & pg_sys::PROC_IS_AUTOVACUUM != 0
    })
}

/// Opens a table to write its statistics. Waiting in line would cancel an autovacuum, so that is sat out instead.
pub fn open_after_autovacuum(table: Oid) -> Option<Relation> {
    let start = Instant::now();
    loop {
        match Relation::try_open(table, Lock::Statistics) {
            Err(Unavailable::Locked) if held_by_autovacuum(table) => clock::sleep(POLL),
            Err(Unavailable::Locked) => return Relation::open(table, Lock::Statistics),
            opened => return opened.ok(),
        }
        // SAFETY: reads a setting.
        let limit = unsafe { pg_sys::LockTimeout };
        if limit > 0 && start.elapsed().as_millis() > limit as u128 {
            Error::new(Code::ERRCODE_LOCK_NOT_AVAILABLE, "canceling statement due to lock timeout").raise();
        }
    }
}

/// Takes this database's turn to move entries from shared memory to the tables, until the transaction ends.
/// Returns false if someone else has it and `wait` is false.
pub fn take_flush_turn(wait: bool) -> bool {
    let super::extension::State::Known { anchor, .. } = super::extension::state() else { return false };
    // An object lock in the class of one of our tables: nobody else's, and unlike an advisory lock not open to SQL.
    let tag = pg_sys::LOCKTAG {
        locktag_field1: catalog::database().to_u32(),
        locktag_field2: anchor.to_u32(),
        locktag_type: pg_sys::LockTagType::LOCKTAG_OBJECT as u8,
        locktag_lockmethodid: pg_sys::DEFAULT_LOCKMETHOD as u8,
        ..Default::default()
    };
    // SAFETY: the lock manager takes any tag, and releases the lock with the transaction.
    let result = unsafe { pg_sys::LockAcquire(&tag, pg_sys::ExclusiveLock as i32, false, !wait) };
    result != pg_sys::LockAcquireResult::LOCKACQUIRE_NOT_AVAIL
}
