//! Whether another extension may have been told how to plan a statement. No hook says so, so it is read from the signs.

use std::cell::Cell;
use std::ffi::c_char;

use pgrx::pg_sys;

use crate::pg::error::guard;
use crate::pg::{Global, guc};

/// An error leaves it behind, until the next planning sets it.
static STEERED: Global<Cell<bool>> = Global::new(Cell::new(false));

/// At the start of a planning. Returns what to give to [`leave`] at its end.
///
/// # Safety
/// `text` is null or a C string, and the caller is a hook whose frame owns nothing.
#[inline]
pub(super) unsafe fn enter(text: *const c_char) -> bool {
    // SAFETY: the caller's promise.
    STEERED.replace(is_join_search_replaced() && unsafe { guard(|| may_apply(text)) })
}

#[inline]
pub(super) fn leave(outer: bool) {
    STEERED.set(outer);
}

/// Whether the statement that is being planned may have hints for its joins.
pub(super) fn steer_joins() -> bool {
    STEERED.get()
}

/// The hints of a client's statement also hold for those in its functions. Hints from a table leave no sign at all.
///
/// # Safety
/// `text` is null or a C string.
pub(super) unsafe fn may_apply(text: *const c_char) -> bool {
    // SAFETY: the caller's promise, which holds for the client's statement too.
    let has_comment =
        |text: *const c_char| !text.is_null() && !unsafe { libc::strstr(text, c"/*+".as_ptr()) }.is_null();
    // SAFETY: reads the process's own variable.
    let of_client = unsafe { pg_sys::debug_query_string };
    has_comment(text)
        || is_join_search_replaced()
            && (of_client != text && has_comment(of_client)
                || guc::get::<String>(c"pg_hint_plan.enable_hint_table").is_some_and(|value| value == "on"))
}

#[inline]
fn is_join_search_replaced() -> bool {
    // SAFETY: reads the process's own variable.
    unsafe { (&raw const pg_sys::join_search_hook).read().is_some() }
}
