//! SQL functions in FROM, which the planner inlines without calling its hook for their bodies.
//!
//! The first walk only notes that there are some. Once the planner has succeeded, a second walk inlines them in a
//! copy of the query. That parses each body again, so it is done only for calls that were not seen lately.

use std::ffi::c_void;

use pgrx::pg_sys::{self, FuncExpr, Node, NodeTag, PlannedStmt, RangeTblEntry, SysCacheIdentifier::PROCOID};

use crate::pg::nodes::{expression_tree_walker, items, stack_has_room, tag};
use crate::pg::{attempt, guc};

/// Bodies parsed again for one query, at most.
const MOST_INLINED: u8 = 64;
/// The nodes of an argument that is followed into a body, at most.
const LARGEST_ARGUMENT: u32 = 256;

pub(super) enum Functions<'a> {
    /// Whether one was met.
    Noting(bool),
    Inlining {
        plan: &'a PlannedStmt,
        left: u8,
    },
}

impl<'a> Functions<'a> {
    pub fn inlining(plan: &'a PlannedStmt) -> Self {
        Self::Inlining { plan, left: MOST_INLINED }
    }

    /// # Safety
    /// `entry` is a function's, and belongs to our own copy of the query when inlining.
    #[inline(never)]
    pub unsafe fn meet(&mut self, entry: *mut RangeTblEntry) {
        // SAFETY: the caller's promise, and the tag is checked before the cast.
        unsafe {
            let &[function] = items::<pg_sys::RangeTblFunction>((*entry).functions) else { return };
            let call = (*function).funcexpr.cast::<FuncExpr>();
            if tag(call) != NodeTag::T_FuncExpr
                || !(*call).funcretset
                || (*call).funcid.to_u32() < pg_sys::FirstNormalObjectId
            {
                return;
            }
            match self {
                Self::Noting(met) => *met = true,
                Self::Inlining { plan, left } if *left > 0 && depends_on(plan, (*call).funcid) => {
                    *left -= 1;
                    // The planner may have inlined another call of the function, and never reached this one.
                    let quietly = || guc::with(&[(c"client_min_messages", "error")], || inline(entry, call));
                    if attempt(quietly).is_err() {
                        *left = 0;
                    }
                }
                Self::Inlining { .. } => {}
            }
        }
    }
}

/// Parsing a function that the planner never reached would lock tables that the query does not.
fn depends_on(plan: &PlannedStmt, function: pg_sys::Oid) -> bool {
    let none = pg_sys::Datum::null();
    // SAFETY: PROCOID has one key, and `invalItems` holds PlanInvalItems.
    unsafe {
        let hash = pg_sys::GetSysCacheHashValue(PROCOID as _, function.into(), none, none, none);
        let mut dependencies = items::<pg_sys::PlanInvalItem>(plan.invalItems).iter();
        dependencies.any(|&item| (*item).cacheId == PROCOID as i32 && (*item).hashValue == hash)
    }
}

/// Turns the entry into a subquery, if the planner would.
unsafe fn inline(entry: *mut RangeTblEntry, call: *mut FuncExpr) {
    // SAFETY: inlining touches the planner's state only to note dependencies in `glob`. It evaluates nothing, and
    // expects named and default arguments to be in place.
    unsafe {
        let function = pg_sys::SearchSysCache1(PROCOID as _, (*call).funcid.into());
        if function.is_null() {
            return;
        }
        (*call).args = pg_sys::expand_function_arguments((*call).args, false, (*call).funcresulttype, function);
        pg_sys::ReleaseSysCache(function);
        // Either keeps the planner from inlining, and `reduced` would hide it.
        if pg_sys::contain_volatile_functions((*call).args.cast()) || pg_sys::contain_subplans((*call).args.cast()) {
            return;
        }
        let arguments = items::<Node>((*call).args).iter().map(|&argument| reduced(argument));
        (*call).args = arguments.fold(std::ptr::null_mut(), |list, argument| pg_sys::lappend(list, argument.cast()));
        let mut global = pg_sys::PlannerGlobal { type_: NodeTag::T_PlannerGlobal, ..Default::default() };
        let mut root = pg_sys::PlannerInfo { type_: NodeTag::T_PlannerInfo, glob: &mut global, ..Default::default() };
        let body = pg_sys::inline_set_returning_function(&mut root, entry);
        if !body.is_null() {
            (*entry).rtekind = pg_sys::RTEKind::RTE_SUBQUERY;
            (*entry).subquery = body;
        }
    }
}

/// The argument, or a NULL in its place if it names no column or is large. The planner folds constants, which ends a
/// recursion that here goes on, and would double an argument such as `x + x` at each level.
unsafe fn reduced(argument: *mut Node) -> *mut Node {
    #[derive(Default)]
    struct Seen {
        nodes: u32,
        column: bool,
    }

    unsafe extern "C-unwind" fn is_large(node: *mut Node, seen: *mut c_void) -> bool {
        // SAFETY: the context is the `Seen` below, and the stack has room.
        unsafe {
            let so_far = &mut *seen.cast::<Seen>();
            so_far.nodes += 1;
            so_far.column |= tag(node) == NodeTag::T_Var;
            so_far.nodes > LARGEST_ARGUMENT || !stack_has_room() || expression_tree_walker(node, is_large, seen)
        }
    }

    let mut seen = Seen::default();
    // SAFETY: the caller passes an expression.
    unsafe {
        if !is_large(argument, (&raw mut seen).cast()) && seen.column {
            return argument;
        }
        let (sql_type, modifier) = (pg_sys::exprType(argument), pg_sys::exprTypmod(argument));
        pg_sys::makeNullConst(sql_type, modifier, pg_sys::exprCollation(argument)).cast()
    }
}
