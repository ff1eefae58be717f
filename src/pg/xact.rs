//! This backend's own transaction.

use std::cell::OnceCell;

use pgrx::pg_sys;

use super::{Caught, Global, Lock, Relation, attempt, catalog, guc, nodes};

unsafe extern "C" {
    /// Declared again to spare each statement pgrx's guard. They cannot fail.
    safe fn GetTopTransactionIdIfAny() -> pg_sys::TransactionId;
    safe fn GetTopFullTransactionIdIfAny() -> pg_sys::FullTransactionId;
    safe fn TransactionIdIsCurrentTransactionId(xid: pg_sys::TransactionId) -> bool;
}

/// Whether it has written anything.
#[inline]
pub fn has_id() -> bool {
    GetTopTransactionIdIfAny() != pg_sys::InvalidTransactionId
}

/// With its epoch, or 0 if it has none.
pub(super) fn id() -> u64 {
    GetTopFullTransactionIdIfAny().value
}

/// Whether that is this transaction, or one of its subtransactions that was not rolled back.
pub fn is_current(xid: u32) -> bool {
    TransactionIdIsCurrentTransactionId(xid.into())
}

impl Relation {
    /// Whether this transaction may have changed its rows or its definition.
    pub fn may_be_written_by_us(&self) -> bool {
        // SAFETY: asks only this backend's own table of locks.
        has_id() && unsafe { pg_sys::CheckRelationLockedByMe(self.raw(), Lock::Write as i32, true) }
    }
}

/// Whether a statement may start a subtransaction for [`attempt`] without the application noticing. On a standby one
/// would turn a conflict with recovery from a cancelled statement into a lost connection.
pub fn may_attempt() -> bool {
    may_attempt_briefly() && !catalog::in_recovery()
}

/// The same for [`attempt_briefly`]. 15 and 16 refuse a subtransaction in parallel mode.
pub fn may_attempt_briefly() -> bool {
    // SAFETY: reads the process's own state.
    nodes::stack_has_room() && !unsafe { pg_sys::IsInParallelMode() } && !is_distributed()
}

/// As [`attempt`], and on a standby too, where conflicts with recovery wait until it is over. So the work must be short.
pub fn attempt_briefly<T>(work: impl FnOnce() -> T) -> Result<T, Caught> {
    if !catalog::in_recovery() {
        return attempt(work);
    }
    let _deferred = DeferredConflicts::new();
    // One that has arrived already.
    pgrx::check_for_interrupts!();
    // Recovery may hold the lock, and could not break that deadlock.
    attempt(|| guc::with(&[(c"lock_timeout", "1ms")], work))
}

/// Whether this is inside [`attempt_briefly`] on a standby, where a further subtransaction does no harm.
pub fn defers_conflicts() -> bool {
    // SAFETY: reads the process's own variable.
    unsafe { libc::sigismember(&raw const UnBlockSig, libc::SIGUSR1) == 1 }
}

/// Inside [`attempt_briefly`]: whether a conflict with recovery may be waiting for the work to end.
pub fn has_deferred_signal() -> bool {
    // SAFETY: the server has one thread, and `sigpending` fills the set.
    unsafe {
        let mut pending = std::mem::zeroed();
        defers_conflicts() && libc::sigpending(&mut pending) == 0 && libc::sigismember(&pending, libc::SIGUSR1) == 1
    }
}

/// Blocks the signal that announces them. Cancellation and timeouts have others.
struct DeferredConflicts {
    usual_mask: libc::sigset_t,
}

unsafe extern "C" {
    /// The mask that the server works under, and goes back to in a rollback.
    static mut UnBlockSig: libc::sigset_t;
}

impl DeferredConflicts {
    fn new() -> Self {
        // SAFETY: the set is valid, and the server has one thread.
        unsafe {
            let usual_mask = UnBlockSig;
            libc::sigaddset(&raw mut UnBlockSig, libc::SIGUSR1);
            libc::sigprocmask(libc::SIG_SETMASK, &raw const UnBlockSig, std::ptr::null_mut());
            Self { usual_mask }
        }
    }
}

impl Drop for DeferredConflicts {
    fn drop(&mut self) {
        // SAFETY: as above.
        unsafe {
            UnBlockSig = self.usual_mask;
            libc::sigprocmask(libc::SIG_SETMASK, &raw const UnBlockSig, std::ptr::null_mut());
        }
    }
}

/// Whether Citus has begun it on other servers too. It would repeat each subtransaction there.
fn is_distributed() -> bool {
    static CONNECTIONS: Global<OnceCell<*mut pg_sys::dlist_node>> = Global::new(OnceCell::new());
    // SAFETY: the symbol is null, or the head of a ring that is empty or unset without such connections. Citus can only
    // be preloaded, so it does not turn up later.
    unsafe {
        let find = || libc::dlsym(libc::RTLD_DEFAULT, c"InProgressTransactions".as_ptr()).cast();
        let head = *CONNECTIONS.get_or_init(find);
        !head.is_null() && !(*head).next.is_null() && (*head).next != head
    }
}
