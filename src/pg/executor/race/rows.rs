//! Rows that wait to be sent.

use std::ffi::c_int;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, EState, TupleDesc, TupleTableSlot};

use super::watch::keep;

unsafe extern "C-unwind" {
    /// Bare, for frames that own nothing: their errors are the statement's.
    fn tuplestore_puttupleslot(store: *mut pg_sys::Tuplestorestate, slot: *mut TupleTableSlot);
    fn tuplestore_gettupleslot(
        store: *mut pg_sys::Tuplestorestate,
        forward: bool,
        copy: bool,
        slot: *mut TupleTableSlot,
    ) -> bool;
    fn MemoryContextMemAllocated(context: pg_sys::MemoryContext, recurse: bool) -> usize;
    fn CreateTuplestoreDestReceiver() -> *mut pg_sys::DestReceiver;
    fn SetTuplestoreDestReceiverParams(
        receiver: *mut pg_sys::DestReceiver,
        store: *mut pg_sys::Tuplestorestate,
        context: pg_sys::MemoryContext,
        detoast: bool,
        target: TupleDesc,
        failure: *const std::ffi::c_char,
    );
}

#[derive(Clone, Copy)]
pub struct Rows {
    store: *mut pg_sys::Tuplestorestate,
    memory: pg_sys::MemoryContext,
    /// Of its temporary files. Null if it never has any.
    owner: pg_sys::ResourceOwner,
    /// Null until they are to be read.
    slot: *mut TupleTableSlot,
}

impl Rows {
    /// They stay in memory, so the caller must bound them.
    ///
    /// # Safety
    /// `state` is a running query's, which they last as long as. Likewise below.
    pub unsafe fn in_memory(state: *mut EState) -> Self {
        // SAFETY: the caller's promise.
        unsafe { Self::new((*state).es_query_cxt, c_int::MAX, null_mut()) }
    }

    /// They spill to files beyond `work_mem`. The present subtransaction's rollback frees all, until [`Self::hand_to`].
    pub unsafe fn in_subtransaction() -> Self {
        // SAFETY: a tuplestore's files belong to the owner that is current when it is made.
        unsafe {
            let usual = pg_sys::CurrentResourceOwner;
            pg_sys::CurrentResourceOwner = pg_sys::ResourceOwnerCreate(usual, c"pg_statkeeper rows".as_ptr());
            let rows = Self::new(pg_sys::CurTransactionContext, pg_sys::work_mem, pg_sys::CurrentResourceOwner);
            pg_sys::CurrentResourceOwner = usual;
            rows
        }
    }

    unsafe fn new(parent: pg_sys::MemoryContext, kilobytes: c_int, owner: pg_sys::ResourceOwner) -> Self {
        // SAFETY: a tuplestore keeps its rows in the context that is current when it is made.
        unsafe {
            let memory =
                pg_sys::AllocSetContextCreateInternal(parent, c"pg_statkeeper rows".as_ptr(), 0, 8 << 10, 8 << 20);
            let caller = pg_sys::MemoryContextSwitchTo(memory);
            let store = pg_sys::tuplestore_begin_heap(false, false, kilobytes);
            pg_sys::MemoryContextSwitchTo(caller);
            Self { store, memory, owner, slot: null_mut() }
        }
    }

    pub unsafe fn receiver(&self) -> *mut pg_sys::DestReceiver {
        // SAFETY: the server's sequence for a held cursor. Values stay toasted, since the snapshot outlasts the rows.
        unsafe {
            pg_sys::ffi::pg_guard_ffi_boundary(|| {
                let receiver = CreateTuplestoreDestReceiver();
                SetTuplestoreDestReceiverParams(receiver, self.store, self.memory, false, null_mut(), std::ptr::null());
                receiver
            })
        }
    }

    /// Returns the memory that they take.
    pub unsafe fn push(&self, slot: *mut TupleTableSlot) -> usize {
        // SAFETY: the slot has a row.
        unsafe {
            tuplestore_puttupleslot(self.store, slot);
            MemoryContextMemAllocated(self.memory, true)
        }
    }

    /// Writes what is still buffered, so that a full disk shows while the rows can be done without.
    pub unsafe fn finish(&self) {
        // SAFETY: the store is alive.
        unsafe {
            pg_sys::tuplestore_advance(self.store, true);
            pg_sys::tuplestore_rescan(self.store);
        }
    }

    /// Has the rows outlast their subtransaction, and go when the query ends. After an error `owner` closes the files.
    pub unsafe fn hand_to(&self, state: *mut EState, owner: pg_sys::ResourceOwner) {
        #[pgrx::pg_guard]
        unsafe extern "C-unwind" fn end(rows: pg_sys::Datum) {
            // SAFETY: the server calls this once, unless the query fails. The owner has had nothing but the files.
            unsafe {
                let rows = *rows.cast_mut_ptr::<Rows>();
                pg_sys::tuplestore_end(rows.store);
                pg_sys::ResourceOwnerDelete(rows.owner);
            }
        }
        // SAFETY: the query's memory and the owner under which it runs both last until it ends.
        unsafe {
            pg_sys::RegisterExprContextCallback(pg_sys::CreateExprContext(state), Some(end), keep(state, *self).into());
            pg_sys::MemoryContextSetParent(self.memory, (*state).es_query_cxt);
            pg_sys::ResourceOwnerNewParent(self.owner, owner);
        }
    }

    /// Before [`Self::next`].
    pub unsafe fn open(&mut self, state: *mut EState, columns: TupleDesc) {
        // SAFETY: the query's table of slots releases this one.
        unsafe {
            let caller = pg_sys::MemoryContextSwitchTo((*state).es_query_cxt);
            self.slot = pg_sys::ExecInitExtraTupleSlot(state, columns, &raw const pg_sys::TTSOpsMinimalTuple);
            pg_sys::MemoryContextSwitchTo(caller);
        }
    }

    pub unsafe fn next(&self) -> Option<*mut TupleTableSlot> {
        // SAFETY: the row is used up before the next is fetched.
        unsafe { tuplestore_gettupleslot(self.store, true, false, self.slot) }.then_some(self.slot)
    }
}
