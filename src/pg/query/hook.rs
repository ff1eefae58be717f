//! The planner hook.

use std::cell::Cell;
use std::ffi::{c_char, c_int};

use pgrx::pg_sys::{self, ParamListInfo, PlannedStmt, Query};

use super::inlined::Functions;
use super::{QueryLevel, Recorder, Walk};
use crate::pg::error::guard;
use crate::pg::{Global, xact};

type Planner = unsafe extern "C-unwind" fn(*mut Query, *const c_char, c_int, ParamListInfo) -> *mut PlannedStmt;

unsafe extern "C-unwind" {
    fn standard_planner(query: *mut Query, text: *const c_char, options: c_int, _: ParamListInfo) -> *mut PlannedStmt;
}

static NEXT: Global<Cell<Planner>> = Global::new(Cell::new(standard_planner));

static CALLS: Global<Cell<u64>> = Global::new(Cell::new(0));

/// Tells one call of the planner from the next.
#[inline]
pub fn planner_calls() -> u64 {
    CALLS.get()
}

/// Call once, while the library is preloaded.
pub fn install<R: Recorder>() {
    // SAFETY: the server has one thread.
    unsafe {
        NEXT.set(pg_sys::planner_hook.unwrap_or(standard_planner));
        pg_sys::planner_hook = Some(plan::<R>);
    }
}

/// The planner's errors jump over this frame, which owns nothing, and so reach the client untouched.
unsafe extern "C-unwind" fn plan<R: Recorder>(
    query: *mut Query,
    text: *const c_char,
    options: c_int,
    parameters: ParamListInfo,
) -> *mut PlannedStmt {
    CALLS.set(CALLS.get() + 1);
    // SAFETY: the query comes from the rewriter, and is read before the planner scribbles on it.
    unsafe {
        let copy = guard(|| record::<R>(query));
        if copy.is_null() {
            return NEXT.get()(query, text, options, parameters);
        }
        let plan = NEXT.get()(query, text, options, parameters);
        guard(|| record_inlined::<R>(copy, &*plan));
        plan
    }
}

/// Returns a copy of the query if it has functions whose bodies should be looked into, or else NULL.
unsafe fn record<R: Recorder>(query: *mut Query) -> *mut Query {
    // SAFETY: the caller's promise. The copy goes where the planner's own work does.
    unsafe {
        if (*query).rtable.is_null() && (*query).cteList.is_null() && !(*query).hasSubLinks {
            return std::ptr::null_mut();
        }
        let Some(mut recorder) = R::start() else { return std::ptr::null_mut() };
        let calls = walk(&*query, &mut recorder, Functions::Noting(0));
        // Inlining takes a subtransaction.
        let inline = calls.is_some_and(|signature| xact::may_attempt() && recorder.is_new_call(signature));
        recorder.finish();
        if inline { pg_sys::copyObjectImpl(query.cast()).cast() } else { std::ptr::null_mut() }
    }
}

#[cold]
unsafe fn record_inlined<R: Recorder>(copy: *mut Query, plan: &PlannedStmt) {
    if let Some(mut recorder) = R::start() {
        // SAFETY: the copy is ours to change.
        unsafe { walk(&*copy, &mut recorder, Functions::inlining(plan)) };
        recorder.finish();
    }
}

/// Returns the signature of the function calls that were noted.
#[inline]
unsafe fn walk(query: &Query, recorder: &mut dyn Recorder, functions: Functions) -> Option<u32> {
    let mut walk = Walk { recorder, visited: None, functions };
    // SAFETY: the callers pass a rewritten query.
    unsafe { walk.query(&QueryLevel { query, outer: None }) };
    walk.functions.signature()
}
