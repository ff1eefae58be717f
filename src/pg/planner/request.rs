//! One call of the planner, whose statement may be planned again in other ways.

use std::cell::Cell;
use std::ffi::{c_char, c_int};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid, ParamListInfo, PlannedStmt, Query};

use super::mode::{Mode, STATE, marked};
use super::plan::users_table;
use super::prepared::FORCED;
use super::unnoticed::Quiet;
use super::{Plan, Prepared, Source, hints};
use crate::pg::nodes::items;
use crate::pg::query::{self, Fingerprint, Recorder};
use crate::pg::{Global, attempt, xact};

type Planner = unsafe extern "C-unwind" fn(*mut Query, *const c_char, c_int, ParamListInfo) -> *mut PlannedStmt;

unsafe extern "C-unwind" {
    fn standard_planner(query: *mut Query, text: *const c_char, options: c_int, _: ParamListInfo) -> *mut PlannedStmt;
}

crate::pg::hot! {
    /// The planner beneath our hook.
    pub(super) static NEXT: Global<Cell<Planner>> = Global::new(Cell::new(standard_planner));
}

pub struct Request {
    /// Null once the planner has used it up.
    pub(super) original: Cell<*mut Query>,
    /// Null unless [`Self::keep_query`] was called.
    pub(super) kept: Cell<*mut Query>,
    /// Null unless the plan was made before the planner's turn.
    pub(super) made: Cell<*mut PlannedStmt>,
    pub(super) is_transient: Cell<bool>,
    pub(super) text: *const c_char,
    pub(super) options: c_int,
    pub(super) parameters: ParamListInfo,
}

impl Request {
    /// As the rewriter left it. After the planning that takes [`Self::keep_query`].
    #[inline]
    pub(super) fn query(&self) -> &Query {
        // SAFETY: both are null or queries that last for the call, and that nobody changes while they are here.
        unsafe { self.original.get().as_ref().or(self.kept.get().as_ref()) }.expect("the query was not kept")
    }

    /// Before the planning. None if the statement reads no relation.
    #[inline]
    pub fn fingerprint(&self) -> Option<Fingerprint> {
        let query = Some(self.original.get()).filter(|query| !query.is_null())?;
        // SAFETY: the query comes from the rewriter.
        unsafe { query::fingerprint(query) }
    }

    /// Before the planning.
    #[cold]
    pub fn signature(&self) -> crate::plan::Signature {
        // SAFETY: the query comes from the rewriter.
        unsafe { query::signature(std::ptr::from_ref(self.query()).cast_mut()) }
    }

    /// Before the planning, which uses the query up. Whatever looks at it or plans it afterwards needs this.
    #[cold]
    pub fn keep_query(&self) {
        if self.kept.get().is_null() {
            // SAFETY: it is a query, which the server only reads.
            self.kept.set(unsafe { copy(self.query()) });
        }
    }

    /// Has the server's cache keep the plan only until the oldest running transaction has ended.
    pub fn make_transient(&self) {
        // SAFETY: reads the process's own state. The cache needs a snapshot's horizon for that.
        self.is_transient.set(unsafe { pg_sys::ActiveSnapshotSet() });
    }

    /// Before the planning, which then gets nothing from us.
    pub fn use_catalogs_only(&self) {
        STATE.mode.set(marked(Mode::CatalogsOnly));
    }

    /// Returns whether [`Self::record_inlined_columns`] is to follow the planning.
    #[inline]
    pub fn record_columns<R: Recorder>(&self, fingerprint: Fingerprint) -> bool {
        // SAFETY: the query comes from the rewriter.
        let has_calls = unsafe { query::record::<R>(self.query(), fingerprint.hash) };
        if has_calls {
            self.keep_query();
        }
        has_calls
    }

    pub fn record_inlined_columns<R: Recorder>(&self, plan: Plan) {
        // SAFETY: the copy is of the plan's query.
        unsafe { query::record_inlined::<R>(copy(self.query()), plan.0) }
    }

    pub fn source(&self, fingerprint: Fingerprint) -> Source<'_> {
        let query = self.query();
        // SAFETY: the text is NULL or lasts for the call.
        let source = unsafe { Source::new(self.text, query.stmt_location, query.stmt_len) };
        source.of_query(query, fingerprint.location)
    }

    /// One of the tables that the statement names, if a quick look finds any.
    pub fn first_table(&self) -> Option<Oid> {
        let mut query = self.query();
        // SAFETY: the lists are those of a rewritten query.
        unsafe {
            loop {
                let entries = items::<pg_sys::RangeTblEntry>(query.rtable).iter().map(|entry| &**entry);
                if let Some(table) = entries.clone().find_map(users_table) {
                    return Some(table);
                }
                query = entries.clone().find_map(|entry| entry.subquery.as_ref())?;
            }
        }
    }

    /// Whether it calls a user's function, or names a user's domain.
    pub fn calls_users_functions(&self) -> bool {
        let (mut tables, mut others, mut row_security) = (null_mut(), null_mut(), false);
        let query = std::ptr::from_ref(self.query()).cast_mut().cast();
        // SAFETY: the plan cache asks the same of a rewritten query.
        unsafe { pg_sys::extract_query_dependencies(query, &mut tables, &mut others, &mut row_security) };
        !others.is_null()
    }

    /// Whether it is planned for its values because of [`Prepared::force_custom_plans`].
    #[inline]
    pub fn is_forced(&self) -> bool {
        self.options & FORCED != 0
    }

    /// Whether another extension may have hints for it.
    pub fn has_hints(&self) -> bool {
        // SAFETY: the text is NULL or lasts for the call.
        unsafe { hints::may_apply(self.text) }
    }

    pub fn has_values(&self) -> bool {
        !self.parameters.is_null()
    }

    pub fn prepared(&self) -> Option<Prepared> {
        Prepared::with_text(self.text)
    }

    /// After the planning. None if it cannot be done now, or fails where the first one did not.
    pub fn plan_again(&self, catalogs_only: bool) -> Option<Plan<'_>> {
        let own = STATE.mode.get();
        // The plan is made in the caller's memory, and needs no lock that outlasts the subtransaction unless that commits.
        let plan = || {
            let _quiet = Quiet::new();
            STATE.mode.set(if catalogs_only { marked(Mode::CatalogsOnly) } else { own });
            self.plan_copy()
        };
        let plan = (xact::may_attempt() || xact::defers_conflicts()).then(|| attempt(plan).ok()).flatten();
        STATE.mode.set(own);
        plan
    }

    /// The planner's errors are the statement's.
    pub(super) fn plan_copy(&self) -> Plan<'_> {
        STATE.calls.set(STATE.calls.get() + 1);
        // SAFETY: the planner gets a fresh copy, and the caller's other arguments.
        unsafe {
            let (next, query, options) = (NEXT.get(), copy(self.query()), self.options & !FORCED);
            Plan(&*pg_sys::ffi::pg_guard_ffi_boundary(|| next(query, self.text, options, self.parameters)))
        }
    }
}

/// A hook that ran before ours may have marked a table with a name that it knows by its address, as TimescaleDB does.
unsafe fn copy(query: &Query) -> *mut Query {
    let query = std::ptr::from_ref(query).cast_mut();
    // SAFETY: the callers pass a query, and the copy's range table has the same entries. Nobody frees their names.
    unsafe {
        let copy: *mut Query = pg_sys::copyObjectImpl(query.cast()).cast();
        let entries = |query: *mut Query| items::<pg_sys::RangeTblEntry>((*query).rtable);
        for (&original, &copied) in entries(query).iter().zip(entries(copy)) {
            if (*original).rtekind == pg_sys::RTEKind::RTE_RELATION {
                (*copied).ctename = (*original).ctename;
            }
        }
        copy
    }
}
