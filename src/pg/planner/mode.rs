//! What is to be left out of the planning that is under way, or only pretended in it.

use std::cell::Cell;

use pgrx::pg_sys;

use crate::pg::Global;

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    /// The statement gets nothing from us.
    CatalogsOnly,
    /// Its plan is only to be shown.
    Trial,
}

/// With the transaction's start and the subtransaction in which it was set, since an error leaves it behind.
pub(super) type Marked = Option<(Mode, i64, pg_sys::SubTransactionId)>;

pub(super) struct State {
    /// Of the statement that is being planned, and of none that a function plans meanwhile, whose plan may be cached.
    pub mode: Cell<Marked>,
    pub next_mode: Cell<Marked>,
    /// Whether the statement may have hints for its joins.
    pub is_steered: Cell<bool>,
    pub is_for_cursor: Cell<bool>,
    pub calls: Cell<u64>,
}

crate::pg::hot! {
    pub(super) static STATE: Global<State> = Global::new(State {
        mode: Cell::new(None),
        next_mode: Cell::new(None),
        is_steered: Cell::new(false),
        is_for_cursor: Cell::new(false),
        calls: Cell::new(0),
    });
}

/// Of the statement that is being planned.
#[inline]
pub fn mode() -> Option<Mode> {
    #[cold]
    fn if_it_holds((mode, start, inner): (Mode, i64, pg_sys::SubTransactionId)) -> Option<Mode> {
        // SAFETY: reads the process's own state.
        unsafe { pg_sys::GetCurrentTransactionStartTimestamp() == start && pg_sys::SubTransactionIsActive(inner) }
            .then_some(mode)
    }
    STATE.mode.get().and_then(if_it_holds)
}

pub(super) fn marked(mode: Mode) -> Marked {
    // SAFETY: reads the process's own state.
    Some(unsafe { (mode, pg_sys::GetCurrentTransactionStartTimestamp(), pg_sys::GetCurrentSubTransactionId()) })
}

/// Tells one call of the planner from the next.
#[inline]
pub fn planner_calls() -> u64 {
    STATE.calls.get()
}
