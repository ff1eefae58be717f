//! Keeps the messages and the memory of our work from showing in the application's session.

use pgrx::pg_sys;

/// Keeps notices and warnings from the client.
pub struct Quiet(i32);

impl Quiet {
    pub fn new() -> Self {
        // SAFETY: the process's own setting, which nothing else sets before it is put back.
        Self(unsafe { (&raw mut pg_sys::client_min_messages).replace(pg_sys::PGERROR as i32) })
    }
}

impl Drop for Quiet {
    fn drop(&mut self) {
        // SAFETY: as above.
        unsafe { pg_sys::client_min_messages = self.0 };
    }
}

/// Frees what `work` allocates. After an error that is left to the rollback.
pub(super) fn in_scratch_memory<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: the context is a child of the subtransaction's, and is left before it is deleted.
    unsafe {
        let (parent, name) = (pg_sys::CurTransactionContext, c"pg_statkeeper scratch".as_ptr());
        let scratch = pg_sys::AllocSetContextCreateInternal(parent, name, 0, 8 << 10, 8 << 20);
        let caller = pg_sys::MemoryContextSwitchTo(scratch);
        let result = work();
        pg_sys::MemoryContextSwitchTo(caller);
        pg_sys::MemoryContextDelete(scratch);
        result
    }
}
