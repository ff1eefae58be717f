//! Whether another extension may have been told how to plan a statement. No hook says so, so it is read from the signs.

use std::cell::Cell;
use std::ffi::c_char;

use pgrx::pg_sys;

use crate::pg::{Global, guc};

crate::pg::hot! {
    /// Our own hook for the search of join orders, and the one that was there before it.
    pub(super) static JOIN_SEARCH: Global<Cell<[pg_sys::join_search_hook_type; 2]>> = Global::new(Cell::new([None; 2]));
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
pub(super) fn is_join_search_replaced() -> bool {
    let address = |hook: pg_sys::join_search_hook_type| hook.map(|hook| hook as usize);
    let [ours, next] = JOIN_SEARCH.get();
    // SAFETY: reads the process's own variable.
    next.is_some() || address(unsafe { (&raw const pg_sys::join_search_hook).read() }) != address(ours)
}
