//! This backend's own transaction.

use pgrx::pg_sys;

unsafe extern "C" {
    /// Declared again to spare each statement pgrx's guard. It cannot fail.
    safe fn GetTopTransactionIdIfAny() -> pg_sys::TransactionId;
}

/// Whether it has written anything.
#[inline]
pub fn has_id() -> bool {
    GetTopTransactionIdIfAny() != pg_sys::InvalidTransactionId
}

/// Whether that is this transaction, or one of its subtransactions that was not rolled back.
pub fn is_current(xid: u32) -> bool {
    // SAFETY: reads the process's own state.
    unsafe { pg_sys::TransactionIdIsCurrentTransactionId(xid.into()) }
}
