//! This backend's own transaction.

use std::cell::OnceCell;

use pgrx::pg_sys;

use super::Global;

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

/// Whether Citus has begun it on other servers too. It would repeat each subtransaction there, so the planner starts none.
pub fn is_distributed() -> bool {
    static CONNECTIONS: Global<OnceCell<*mut pg_sys::dlist_node>> = Global::new(OnceCell::new());
    // SAFETY: the symbol is null, or the head of a ring that is empty or unset without such connections. Citus can only
    // be preloaded, so it does not turn up later.
    unsafe {
        let find = || libc::dlsym(libc::RTLD_DEFAULT, c"InProgressTransactions".as_ptr()).cast();
        let head = *CONNECTIONS.get_or_init(find);
        !head.is_null() && !(*head).next.is_null() && (*head).next != head
    }
}
