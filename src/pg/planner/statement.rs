//! The hook around the planning of a whole statement, which may have it planned again and pick one of the plans.

use std::cell::Cell;
use std::ffi::{c_char, c_int};

use pgrx::pg_sys::{self, Oid, ParamListInfo, PlannedStmt, Query};

use super::plan::users_table;
use super::prepared::FORCED;
use super::{Plan, Prepared, Source, hints};
use crate::pg::error::guard;
use crate::pg::nodes::items;
use crate::pg::{Global, attempt, xact};

type Planner = unsafe extern "C-unwind" fn(*mut Query, *const c_char, c_int, ParamListInfo) -> *mut PlannedStmt;

unsafe extern "C-unwind" {
    fn standard_planner(query: *mut Query, text: *const c_char, options: c_int, _: ParamListInfo) -> *mut PlannedStmt;
}

static NEXT: Global<Cell<Planner>> = Global::new(Cell::new(standard_planner));
/// Of the statement that is being planned, and of none that a function plans meanwhile, whose plan may be cached.
static MODE: Global<Cell<Option<Marked>>> = Global::new(Cell::new(None));
static NEXT_MODE: Global<Cell<Option<Marked>>> = Global::new(Cell::new(None));

/// With the transaction's start and the subtransaction in which it was set, since an error leaves it behind.
type Marked = (Mode, i64, pg_sys::SubTransactionId);

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    /// It gets nothing from us.
    CatalogsOnly,
    /// Its plan is only to be shown.
    Trial,
}

pub trait Reviewer {
    type Notes: Copy;
    /// On the path of every query. None if the plan needs nothing of us.
    fn before(request: &Request) -> Option<Orders<Self::Notes>>;
    /// Returns the plan to use.
    fn after<'a>(request: &'a Request, notes: Self::Notes, plan: Plan<'a>) -> Plan<'a>;
    /// In its place if there were no orders, and so on the path of every query.
    fn after_plain();
}

#[derive(Clone, Copy)]
pub struct Orders<T> {
    pub catalogs_only: bool,
    pub notes: T,
}

/// A call of the planner.
pub struct Request {
    /// Before the planning the query itself, and afterwards a copy, since the planner uses up the one that it gets.
    pub(super) query: *mut Query,
    pub(super) text: *const c_char,
    options: c_int,
    pub(super) parameters: ParamListInfo,
}

/// Call once, while the library is preloaded, and after our other planner hooks, which a second planning passes again.
pub fn install_reviewer<R: Reviewer>() {
    // SAFETY: the server has one thread.
    unsafe {
        NEXT.set(pg_sys::planner_hook.unwrap_or(standard_planner));
        pg_sys::planner_hook = Some(hook::<R>);
    }
    super::avoid::install();
}

/// Of the statement that is being planned.
#[inline]
pub fn mode() -> Option<Mode> {
    #[cold]
    fn if_it_holds((mode, start, inner): Marked) -> Option<Mode> {
        // SAFETY: reads the process's own state.
        unsafe { pg_sys::GetCurrentTransactionStartTimestamp() == start && pg_sys::SubTransactionIsActive(inner) }
            .then_some(mode)
    }
    MODE.get().and_then(if_it_holds)
}

fn marked(mode: Mode) -> Option<Marked> {
    // SAFETY: reads the process's own state.
    Some(unsafe { (mode, pg_sys::GetCurrentTransactionStartTimestamp(), pg_sys::GetCurrentSubTransactionId()) })
}

/// For the next call of the planner.
pub(super) fn set_next_mode(mode: Option<Mode>) {
    NEXT_MODE.set(mode.and_then(marked));
}

/// The planner's errors jump over this frame, which owns nothing, and so reach the client untouched.
unsafe extern "C-unwind" fn hook<R: Reviewer>(
    query: *mut Query,
    text: *const c_char,
    options: c_int,
    parameters: ParamListInfo,
) -> *mut PlannedStmt {
    // SAFETY: the query comes from the rewriter, and is read and copied before the planner scribbles on it.
    unsafe {
        let mut request = Request { query, text, options, parameters };
        let (outer, steered) = (MODE.replace(NEXT_MODE.take()), hints::enter(text));
        let plan = if let Some(orders) = guard(|| R::before(&request)) {
            let own = MODE.get();
            guard(|| {
                request.query = copy(query);
                MODE.set(if orders.catalogs_only { marked(Mode::CatalogsOnly) } else { own });
            });
            let plan = NEXT.get()(query, text, options & !FORCED, parameters);
            MODE.set(own);
            guard(|| std::ptr::from_ref(R::after(&request, orders.notes, Plan(&*plan)).0).cast_mut())
        } else {
            let plan = NEXT.get()(query, text, options & !FORCED, parameters);
            guard(R::after_plain);
            plan
        };
        MODE.set(outer);
        hints::leave(steered);
        plan
    }
}

impl Request {
    pub fn source(&self) -> Option<Source<'_>> {
        // SAFETY: the text is NULL or lasts for the call.
        unsafe { self.query.as_ref().and_then(|query| Source::new(self.text, query.stmt_location, query.stmt_len)) }
    }

    /// One of the tables that the statement names, if a quick look finds any.
    #[inline]
    pub fn first_table(&self) -> Option<Oid> {
        let mut query = self.query;
        // SAFETY: the lists are those of a rewritten query.
        unsafe {
            loop {
                let entries = items::<pg_sys::RangeTblEntry>(query.as_ref()?.rtable).iter().map(|entry| &**entry);
                if let Some(table) = entries.clone().find_map(users_table) {
                    return Some(table);
                }
                query = entries.map(|entry| entry.subquery).find(|inner| !inner.is_null())?;
            }
        }
    }

    /// Tends to be the same for the plannings of one statement, and takes a few instructions. None if it reads nothing.
    #[inline]
    pub fn signature(&self) -> Option<u32> {
        // SAFETY: the lists are those of a rewritten query.
        unsafe {
            let (query, length) = (&*self.query, |list| items::<pg_sys::Node>(list).len() as u32);
            let first = items::<pg_sys::RangeTblEntry>(query.rtable).first().map(|entry| (**entry).relid.to_u32());
            let form = length(query.rtable) << 16 ^ length(query.targetList) << 20 ^ query.commandType << 28;
            (first.is_some() || query.hasSubLinks).then(|| first.unwrap_or(0) ^ form ^ query.queryId as u32)
        }
    }

    /// Or names a user's domain. Ask after the planning.
    pub fn calls_users_functions(&self) -> bool {
        let (mut tables, mut others, mut row_security) = (std::ptr::null_mut(), std::ptr::null_mut(), false);
        // SAFETY: the plan cache asks the same of a rewritten query.
        unsafe { pg_sys::extract_query_dependencies(self.query.cast(), &mut tables, &mut others, &mut row_security) };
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
        let own = MODE.get();
        // SAFETY: the planner gets a fresh copy, and the caller's other arguments. The plan is made in the caller's
        // memory, and needs no lock that outlasts the subtransaction unless that commits.
        let plan = || unsafe {
            let _quiet = super::clauses::Quiet::new();
            MODE.set(if catalogs_only { marked(Mode::CatalogsOnly) } else { own });
            let query = copy(self.query);
            let (next, options) = (NEXT.get(), self.options & !FORCED);
            Plan(&*pg_sys::ffi::pg_guard_ffi_boundary(|| next(query, self.text, options, self.parameters)))
        };
        let plan = xact::may_attempt().then(|| attempt(plan).ok()).flatten();
        MODE.set(own);
        plan
    }
}

/// A hook that ran before ours may have marked a table with a name that it knows by its address, as TimescaleDB does.
unsafe fn copy(query: *mut Query) -> *mut Query {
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

/// Frees what `work` allocates. Call it in a subtransaction, whose rollback does that after an error.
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
