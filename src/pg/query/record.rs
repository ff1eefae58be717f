//! Hands a query's columns to a recorder, before its planning and for inlined functions after it.

use pgrx::pg_sys::{PlannedStmt, Query};

use super::inlined::Functions;
use super::{QueryLevel, Recorder, Walk};
use crate::pg::xact;

/// Returns whether the query calls functions whose bodies are for [`record_inlined`].
///
/// # Safety
/// `query` comes from the rewriter.
#[inline]
pub(in crate::pg) unsafe fn record<R: Recorder>(query: &Query, fingerprint: u64) -> bool {
    let Some(mut recorder) = R::start().filter(|it| it.is_new_statement(fingerprint)) else { return false };
    // SAFETY: the caller's promise.
    let calls = unsafe { walk(query, &mut recorder, Functions::Noting(false)) };
    recorder.finish();
    // Inlining takes a subtransaction.
    calls && xact::may_attempt()
}

/// # Safety
/// `copy` is a copy of the query that `plan` was made of.
#[cold]
pub(in crate::pg) unsafe fn record_inlined<R: Recorder>(copy: *mut Query, plan: &PlannedStmt) {
    if let Some(mut recorder) = R::start() {
        // SAFETY: the copy is ours to change.
        unsafe { walk(&*copy, &mut recorder, Functions::inlining(plan)) };
        recorder.finish();
    }
}

/// Returns whether it has met a function that may be inlined.
#[inline(never)]
unsafe fn walk(query: &Query, recorder: &mut dyn Recorder, functions: Functions) -> bool {
    let mut walk = Walk { recorder, visited: None, functions };
    // SAFETY: the callers pass a rewritten query.
    unsafe { walk.query(&QueryLevel { query, outer: None }) };
    matches!(walk.functions, Functions::Noting(true))
}
