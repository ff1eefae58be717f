//! Whether another extension may have been told how to plan a statement. No hook says so, so it is read from the signs.

use std::cell::Cell;
use std::ffi::{c_char, c_int};

use pgrx::pg_sys::{self, ParamListInfo, PlannedStmt, Query};

use super::statement::{Planner, standard_planner};
use crate::pg::error::guard;
use crate::pg::{Global, guc};

static NEXT: Global<Cell<Planner>> = Global::new(Cell::new(standard_planner));
/// An error leaves it behind, until the next planning sets it.
static STEERED: Global<Cell<bool>> = Global::new(Cell::new(false));

/// Call once, while the library is preloaded.
pub(super) fn install() {
    // SAFETY: the server has one thread.
    unsafe {
        NEXT.set(pg_sys::planner_hook.unwrap_or(standard_planner));
        pg_sys::planner_hook = Some(hook);
    }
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

/// The planner's errors jump over this frame, which owns nothing.
unsafe extern "C-unwind" fn hook(
    query: *mut Query,
    text: *const c_char,
    options: c_int,
    parameters: ParamListInfo,
) -> *mut PlannedStmt {
    // SAFETY: the arguments are the server's.
    unsafe {
        if !is_join_search_replaced() {
            return NEXT.get()(query, text, options, parameters);
        }
        let outer = STEERED.replace(guard(|| may_apply(text)));
        let plan = NEXT.get()(query, text, options, parameters);
        STEERED.set(outer);
        plan
    }
}
