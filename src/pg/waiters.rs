//! Whether a worker stands in someone's way. Asked several times a second, so the usual answer takes no lock table.

use std::ffi::CStr;
use std::time::{Duration, Instant};

use pgrx::pg_sys::{self, LockTagType, Oid};

use super::{FromSql, Raw, clock};

/// Whether DROP DATABASE, CREATE DATABASE … TEMPLATE or the like waits for a database's connections to leave.
pub fn database_is_wanted(database: Oid) -> bool {
    let tag = pg_sys::LOCKTAG {
        locktag_field2: pg_sys::DatabaseRelationId.to_u32(),
        locktag_field3: database.to_u32(),
        locktag_type: LockTagType::LOCKTAG_OBJECT as u8,
        locktag_lockmethodid: pg_sys::DEFAULT_LOCKMETHOD as u8,
        ..Default::default()
    };
    // SAFETY: the lock that a new connection takes, as a session lock, which needs no transaction.
    unsafe {
        let mode = pg_sys::RowExclusiveLock as i32;
        let wanted = pg_sys::LockAcquire(&tag, mode, true, true) == pg_sys::LockAcquireResult::LOCKACQUIRE_NOT_AVAIL;
        if !wanted {
            pg_sys::LockRelease(&tag, mode, true);
        }
        wanted
    }
}

/// Takes the lock of DROP DATABASE ahead of the statement, which makes [`database_is_wanted`] true, and waits for our
/// workers to leave. With FORCE the server does not wait: it refuses at once if it may not terminate one of them.
pub fn see_workers_out(database: Oid) {
    /// As long as the server waits for a database's other connections.
    const PATIENCE: Duration = Duration::from_secs(5);
    // SAFETY: processes lie in shared memory that is never unmapped. A worker's type is copied to a static buffer.
    let is_our_worker = |at| unsafe {
        let process = (*pg_sys::ProcGlobal).allProcs.add(at);
        let pid = (&raw const (*process).pid).read_volatile();
        pid != 0 && (&raw const (*process).databaseId).read_volatile() == database && {
            let kind = pg_sys::GetBackgroundWorkerTypeByPid(pid);
            !kind.is_null() && CStr::from_ptr(kind).to_bytes().starts_with(b"pg_statkeeper ")
        }
    };
    // SAFETY: the transaction releases the lock. The number of processes is fixed at start-up.
    let processes = unsafe {
        pg_sys::LockSharedObject(pg_sys::DatabaseRelationId, database, 0, pg_sys::AccessExclusiveLock as i32);
        pg_sys::MaxBackends as usize
    };
    let start = Instant::now();
    while (0..processes).any(is_our_worker) && start.elapsed() < PATIENCE {
        clock::sleep(Duration::from_millis(10));
    }
}

/// The processes that might be waiting for `pid`. Read without locks, so it is only a hint.
pub fn suspects(pid: i32) -> Vec<i32> {
    // SAFETY: processes and locks lie in shared memory that is never unmapped, so a stale pointer reads stale data.
    unsafe {
        let worker = pg_sys::BackendPidGetProc(pid);
        if worker.is_null() {
            return Vec::new();
        }
        let (database, xid) = ((*worker).databaseId.to_u32(), (&raw const (*worker).xid).read_volatile());
        let all = (0..pg_sys::MaxBackends as usize).map(|at| (*pg_sys::ProcGlobal).allProcs.add(at));
        all.filter_map(|process| {
            let lock = (&raw const (*process).waitLock).read_volatile();
            let tag = (!lock.is_null()).then(|| (&raw const (*lock).tag).read_volatile())?;
            let possible = match u32::from(tag.locktag_type) {
                LockTagType::LOCKTAG_RELATION | LockTagType::LOCKTAG_OBJECT => {
                    [0, database].contains(&tag.locktag_field1)
                }
                LockTagType::LOCKTAG_TRANSACTION => tag.locktag_field1 == xid.into_inner(),
                LockTagType::LOCKTAG_VIRTUALTRANSACTION => true,
                _ => false,
            };
            possible.then(|| (&raw const (*process).pid).read_volatile())
        })
        .collect()
    }
}

/// Whether `pid` blocks `waiter`. Needs a transaction, for its memory.
pub fn blocks(pid: i32, waiter: i32) -> bool {
    // SAFETY: the function takes a process id, and returns a plain array of them.
    unsafe {
        let Some(array) = pgrx::direct_function_call_as_datum(pg_sys::pg_blocking_pids, &[Some(waiter.into())]) else {
            return false;
        };
        // Without a database there is no catalog to describe the type.
        let (mut datums, mut count, align) = (std::ptr::null_mut(), 0, pg_sys::TYPALIGN_INT as _);
        let (array, nulls) = (array.cast_mut_ptr(), std::ptr::null_mut());
        pg_sys::deconstruct_array(array, pg_sys::INT4OID, 4, true, align, &mut datums, nulls, &mut count);
        (0..count as usize)
            .any(|at| i32::from_sql(Raw { datum: Some(*datums.add(at)), sql_type: pg_sys::INT4OID }) == pid)
    }
}
