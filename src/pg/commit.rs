//! What a transaction changed, read as it commits from what the server keeps anyway.

use std::cell::Cell;
use std::ffi::c_void;

use pgrx::pg_sys::{self, Oid, SharedInvalidationMessage as Message, XactEvent};

use super::Global;
use crate::pg::error::guard;

/// `PgStat_SubXactStatus`, which has no binding. The list and its count are one struct from 16, of the same size.
#[repr(C)]
struct Level {
    nesting: i32,
    previous: *mut Level,
    pending_drops: pg_sys::dlist_head,
    pending_drop_count: i32,
    first: *mut pg_sys::PgStat_TableXactStatus,
}

unsafe extern "C-unwind" {
    /// These two are called without pgrx's guard, which costs more than they do.
    fn pgstat_get_xact_stack_level(nesting: i32) -> *mut Level;
    fn xactGetCommittedInvalidationMessages(messages: *mut *mut Message, init_file: *mut bool) -> i32;
}

pub enum Change {
    Rows {
        table: Oid,
        count: i64,
        /// Among those.
        updated: i64,
    },
    /// Of a relation of any kind, which may be gone.
    Definition(Oid),
    Statistics,
    Databases,
}

#[derive(Clone, Copy, PartialEq)]
pub enum End {
    Committed,
    Prepared,
    Aborted,
}

/// A transaction that wrote something, just before it commits or prepares. It can still read the catalogs.
pub struct Ending {
    counts: *mut pg_sys::PgStat_TableXactStatus,
    messages: *mut Message,
    message_count: usize,
}

impl Ending {
    /// # Safety
    /// All subtransactions have ended, and the caller's frame owns nothing.
    #[inline]
    unsafe fn new() -> Self {
        let (mut messages, mut init_file) = (std::ptr::null_mut(), false);
        // SAFETY: the caller's promise, so all counts and messages are at the top level.
        unsafe {
            let message_count = xactGetCommittedInvalidationMessages(&mut messages, &mut init_file) as usize;
            Self { counts: (*pgstat_get_xact_stack_level(1)).first, messages, message_count }
        }
    }

    #[inline]
    pub fn changes(&self, mut visit: impl FnMut(Change)) {
        // SAFETY: reading the catalogs changes neither list. The messages are a copy that ends with the transaction.
        unsafe {
            let mut next = self.counts;
            while let Some(counts) = next.as_ref() {
                #[cfg(feature = "pg15")]
                let table = (*counts.parent).t_id;
                #[cfg(not(feature = "pg15"))]
                let table = (*counts.parent).id;
                next = counts.next;
                visit(Change::Rows {
                    table,
                    count: counts.tuples_inserted + counts.tuples_updated + counts.tuples_deleted,
                    updated: counts.tuples_updated,
                });
            }

            for message in (0..self.message_count).map(|at| &*self.messages.add(at)) {
                match i32::from(message.id) {
                    pg_sys::SHAREDINVALRELCACHE_ID => visit(Change::Definition(message.rc.relId)),
                    id if id == pg_sys::SysCacheIdentifier::STATRELATTINH as i32 => visit(Change::Statistics),
                    id if id == pg_sys::SysCacheIdentifier::DATABASEOID as i32 => visit(Change::Databases),
                    _ => {}
                }
            }
        }
    }

    /// Has the backend report its counters right after this transaction, and not up to ten seconds later.
    pub fn report_counters(&self) {
        REPORTS.set(true);
        // SAFETY: sets a flag.
        unsafe { pg_sys::pgstat_force_next_flush() }
    }
}

#[derive(Clone, Copy)]
pub struct Observer {
    /// Returns whether `after` has anything to do.
    pub before: fn(&Ending) -> bool,
    /// Must not fail, since the transaction is over.
    pub after: fn(End),
}

crate::pg::hot! {
    static OBSERVER: Global<Cell<Option<Observer>>> = Global::new(Cell::new(None));
    static AWAITED: Global<Cell<bool>> = Global::new(Cell::new(false));
    /// Whether the counters are to be reported at the next commit. A prepared transaction's move only with its COMMIT
    /// PREPARED, which a coordinator sends over the same connection.
    static REPORTS: Global<Cell<bool>> = Global::new(Cell::new(false));
}

/// Call once, while the library is preloaded.
pub fn observe(observer: Observer) {
    #[unsafe(link_section = "statkeeper_hot_text")]
    unsafe extern "C-unwind" fn callback(event: XactEvent::Type, _: *mut c_void) {
        let end = match event {
            XactEvent::XACT_EVENT_PRE_COMMIT | XactEvent::XACT_EVENT_PRE_PREPARE => None,
            XactEvent::XACT_EVENT_COMMIT => Some(End::Committed),
            XactEvent::XACT_EVENT_PREPARE => Some(End::Prepared),
            XactEvent::XACT_EVENT_ABORT => Some(End::Aborted),
            _ => return,
        };
        // SAFETY: the guard turns a panic back into the server's error, and this frame has no destructors.
        unsafe {
            if end == Some(End::Committed) && REPORTS.take() {
                pg_sys::panic::pgrx_extern_c_guard(|| pg_sys::pgstat_force_next_flush());
            }
            let wanted = if end.is_some() { AWAITED.replace(false) } else { super::xact::has_id() };
            if let Some(observer) = OBSERVER.get().filter(|_| wanted) {
                match end {
                    Some(end) => guard(|| (observer.after)(end)),
                    None => {
                        let ending = Ending::new();
                        AWAITED.set(guard(|| (observer.before)(&ending)));
                    }
                }
            }
        }
    }

    OBSERVER.set(Some(observer));
    // SAFETY: backends inherit the callback.
    unsafe { pg_sys::RegisterXactCallback(Some(callback), std::ptr::null_mut()) };
}

/// For a process that keeps track of its own changes.
pub fn stop_observing() {
    OBSERVER.set(None);
}
