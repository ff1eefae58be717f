//! Tries a bet while its statement is planned: the executor runs a copy of it, and is stopped when it has done enough.
//!
//! That is the start of what the statement would do, with its snapshot, its role, its privilege checks and its row
//! security. So it learns nothing that the role could not learn from EXPLAIN ANALYZE.

use std::cell::Cell;
use std::ffi::c_void;
use std::ptr::null_mut;

use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, Datum, ExprState, List, Node, NodeTag, PlanState};

use super::plan::{cast, descend};
use super::unnoticed::in_scratch_memory;
use super::{Bet, Request, harmless};
use crate::pg::counters::pages_touched;
use crate::pg::error::guard;
use crate::pg::nodes::{items, tag};
use crate::pg::xact::may_attempt;
use crate::pg::{Code, Error, Global, attempt, guc, sql};
use crate::plan::cost;

/// The most that a part may cost which must end before it returns a row.
const MOST_BLOCKING_COST: f64 = 500.0;
const STOP: Code = Code::ERRCODE_PROGRAM_LIMIT_EXCEEDED;

type Mutator = unsafe extern "C-unwind" fn(*mut Node, *mut c_void) -> *mut Node;
type StateVisitor = unsafe extern "C-unwind" fn(*mut PlanState, *mut c_void) -> bool;

unsafe extern "C-unwind" {
    #[cfg_attr(not(feature = "pg15"), link_name = "expression_tree_mutator_impl")]
    fn expression_tree_mutator(node: *mut Node, mutator: Mutator, context: *mut c_void) -> *mut Node;
    #[cfg_attr(not(feature = "pg15"), link_name = "planstate_tree_walker_impl")]
    fn planstate_tree_walker(state: *mut PlanState, visitor: StateVisitor, context: *mut c_void) -> bool;
}

/// The rows that a probe had found when half of its budget was spent, and at its end.
#[derive(Clone, Copy, Debug, Default)]
pub struct Probed {
    pub found_by_half: u64,
    pub found: u64,
    pub spent: f64,
    /// It found all that it wanted, or all that there is.
    pub ended: bool,
}

/// A probe runs only the server's own functions, so no other starts inside it.
struct Progress {
    budget: Cell<f64>,
    rows: Cell<f64>,
    pages_before: Cell<i64>,
    probed: Cell<Probed>,
}

static PROGRESS: Global<Progress> = Global::new(Progress {
    budget: Cell::new(0.0),
    rows: Cell::new(0.0),
    pages_before: Cell::new(0),
    probed: Cell::new(Probed { found_by_half: 0, found: 0, spent: 0.0, ended: false }),
});

impl Request {
    /// None if the bet cannot be tried unnoticed, or fails.
    pub fn probe(&self, bet: &Bet, budget: f64) -> Option<Probed> {
        // SAFETY: reads the process's own state.
        let has_snapshot = unsafe { pg_sys::ActiveSnapshotSet() && !pg_sys::HistoricSnapshotActive() };
        // A serializable transaction would keep the predicate locks.
        if !may_attempt() || !has_snapshot || sql::is_serializable() {
            return None;
        }
        PROGRESS.probed.set(Probed::default());
        // SAFETY: the planner has locked the tables, and the copy is ours.
        let work = || unsafe { copy(bet).map(|top| run(self, bet, top, budget)) };
        // Else the statement's own scan would start where this one stopped.
        let unshared = || guc::with(&[(c"synchronize_seqscans", "off")], work);
        let scans_heap = bet.nodes().any(|node| node.type_ == NodeTag::T_SeqScan);
        match attempt(|| sql::unobserved(|| in_scratch_memory(|| if scans_heap { unshared() } else { work() }))) {
            Ok(ran) => ran.map(|()| Probed { ended: true, ..PROGRESS.probed.get() }),
            Err(caught) => Some(PROGRESS.probed.get()).filter(|probed| caught.is(STOP) && probed.spent >= budget),
        }
    }
}

/// A copy in which each scan has a condition. None unless all of it is harmless, and can be stopped soon.
unsafe fn copy(bet: &Bet) -> Option<*mut pg_sys::Plan> {
    // SAFETY: the tag is checked before each cast, and only the copy is changed.
    unsafe {
        let top: *mut pg_sys::Plan = pg_sys::copyObjectImpl(std::ptr::from_ref(bet.top).cast()).cast();
        if bet.plan.table_of(&*top).is_some() || !(*top).righttree.is_null() {
            (*top).targetlist = null_mut();
        }
        let loops = descend(vec![top]).filter(|node| node.type_ == NodeTag::T_NestLoop);
        let supplied = loops.flat_map(|node| items::<pg_sys::NestLoopParam>(cast::<pg_sys::NestLoop>(node).nestParams));
        let mut supplied: Vec<i32> = supplied.map(|parameter| (**parameter).paramno).collect();
        let (mut pending, context) = (vec![top], (&raw mut supplied).cast());
        while let Some(node) = pending.pop() {
            for list in [(*node).targetlist, (*node).qual].into_iter().chain(own_expressions(&*node)?) {
                for &(mut expression) in items::<Node>(list) {
                    if tag(expression) == NodeTag::T_TargetEntry {
                        expression = (*expression.cast::<pg_sys::TargetEntry>()).expr.cast();
                    }
                    if tag(expression) != NodeTag::T_Var {
                        harmless::needs(pg_guard_ffi_boundary(|| without_inputs(expression, context)), 0)?;
                    }
                }
            }
            if bet.plan.table_of(&*node).is_some() && (*node).qual.is_null() {
                (*node).qual = pg_sys::lappend(null_mut(), pg_sys::makeBoolConst(true, false).cast());
            }
            // Nothing that is left refers to them.
            (*node).initPlan = null_mut();
            pending.extend(super::plan::children(&*node));
        }
        Some(top)
    }
}

/// The expressions that a node has beside its targets and conditions. None for a node that is not to be run.
unsafe fn own_expressions(node: &pg_sys::Plan) -> Option<[*mut List; 2]> {
    use NodeTag::*;
    let none = null_mut();
    // SAFETY: the tag is checked before each cast.
    unsafe {
        let join = || cast::<pg_sys::Join>(node).joinqual;
        match node.type_ {
            T_SeqScan | T_Append | T_MergeAppend | T_SubqueryScan | T_Material | T_Gather | T_GatherMerge
            | T_Unique | T_IncrementalSort | T_BitmapAnd | T_BitmapOr => Some([none; 2]),
            T_IndexScan => {
                let scan = cast::<pg_sys::IndexScan>(node);
                (scan.indexorderby.is_null() && narrows(scan.indexqual)).then_some([scan.indexqualorig, none])
            }
            T_IndexOnlyScan => {
                let scan = cast::<pg_sys::IndexOnlyScan>(node);
                (scan.indexorderby.is_null() && narrows(scan.indexqual)).then_some([scan.indexqual, none])
            }
            T_BitmapHeapScan if node.startup_cost <= MOST_BLOCKING_COST => {
                Some([cast::<pg_sys::BitmapHeapScan>(node).bitmapqualorig, none])
            }
            T_BitmapIndexScan => Some([cast::<pg_sys::BitmapIndexScan>(node).indexqualorig, none]),
            T_Result => Some([cast::<pg_sys::Result>(node).resconstantqual.cast(), none]),
            T_Memoize => Some([cast::<pg_sys::Memoize>(node).param_exprs, none]),
            T_NestLoop => Some([join(), none]),
            T_MergeJoin => Some([join(), cast::<pg_sys::MergeJoin>(node).mergeclauses]),
            T_HashJoin => Some([join(), cast::<pg_sys::HashJoin>(node).hashclauses]),
            T_Hash | T_Sort | T_Agg if node.startup_cost <= MOST_BLOCKING_COST => Some([none; 2]),
            _ => None,
        }
    }
}

/// Whether the conditions start at the index's first key. If not, the index passes over entries where none can stop it.
unsafe fn narrows(conditions: *mut List) -> bool {
    // SAFETY: an index's conditions come in the order of its keys, and the key is the first column that each names.
    unsafe {
        items::<Node>(conditions).first().is_none_or(|first| {
            items::<pg_sys::Var>(pg_sys::pull_var_clause(*first, 0)).first().is_some_and(|key| (**key).varattno == 1)
        })
    }
}

/// A copy with NULL for each column, and for each parameter that a nested loop of the bet supplies.
unsafe extern "C-unwind" fn without_inputs(node: *mut Node, supplied: *mut c_void) -> *mut Node {
    // SAFETY: the tag is checked before the cast, and the context is that of `copy`. This frame owns nothing.
    unsafe {
        let is_input = match tag(node) {
            NodeTag::T_Var => true,
            NodeTag::T_Param => {
                let parameter = &*node.cast::<pg_sys::Param>();
                parameter.paramkind == pg_sys::ParamKind::PARAM_EXEC
                    && (*supplied.cast::<Vec<i32>>()).contains(&parameter.paramid)
            }
            _ => false,
        };
        if !is_input {
            return expression_tree_mutator(node, without_inputs, supplied);
        }
        guard(|| pg_sys::makeNullConst(pg_sys::exprType(node), -1, pg_sys::exprCollation(node)).cast())
    }
}

unsafe fn run(request: &Request, bet: &Bet, top: *mut pg_sys::Plan, budget: f64) {
    let mut statement = pg_sys::PlannedStmt {
        commandType: pg_sys::CmdType::CMD_SELECT,
        queryId: 0,
        hasReturning: false,
        hasModifyingCTE: false,
        parallelModeNeeded: false,
        jitFlags: 0,
        planTree: top,
        resultRelations: null_mut(),
        subplans: null_mut(),
        rewindPlanIDs: null_mut(),
        rowMarks: null_mut(),
        ..*bet.plan.0
    };
    let text = if request.text.is_null() { c"".as_ptr() } else { request.text };
    // SAFETY: the usual steps of a nested query, through the hooks, so that an auditing extension sees it. After an
    // error the subtransaction's rollback releases all.
    unsafe {
        let (snapshot, nowhere) = (pg_sys::GetActiveSnapshot(), pg_sys::None_Receiver);
        let query =
            pg_sys::CreateQueryDesc(&mut statement, text, snapshot, null_mut(), nowhere, null_mut(), null_mut(), 0);
        pg_sys::ExecutorStart(query, 0);
        pg_guard_ffi_boundary(|| watch((*query).planstate, null_mut()));
        PROGRESS.budget.set(budget);
        PROGRESS.rows.set(0.0);
        PROGRESS.pages_before.set(pages_touched());
        #[cfg(not(feature = "pg18"))]
        pg_sys::ExecutorRun(query, pg_sys::ScanDirection::ForwardScanDirection, bet.wanted, true);
        #[cfg(feature = "pg18")]
        pg_sys::ExecutorRun(query, pg_sys::ScanDirection::ForwardScanDirection, bet.wanted);
        pg_sys::ExecutorFinish(query);
        pg_sys::ExecutorEnd(query);
        pg_sys::FreeQueryDesc(query);
    }
}

/// Puts [`step`] in front of each condition, since a node does not return while its rows fail one.
unsafe extern "C-unwind" fn watch(state: *mut PlanState, _: *mut c_void) -> bool {
    // SAFETY: the executor calls a condition through its state, of which the stand-in is a copy. It lies in memory
    // that outlasts the query. This frame owns nothing.
    unsafe {
        let joins =
            matches!(tag(state), NodeTag::T_NestLoopState | NodeTag::T_HashJoinState | NodeTag::T_MergeJoinState);
        let of_join = joins.then(|| &raw mut (*state.cast::<pg_sys::JoinState>()).joinqual);
        for place in [&raw mut (*state).qual].into_iter().chain(of_join).filter(|place| !(**place).is_null()) {
            let stand_in = guard(|| pg_sys::palloc(size_of::<ExprState>())).cast::<ExprState>();
            stand_in.write(ExprState {
                evalfunc: Some(step),
                evalfunc_private: (*place).cast(),
                parent: state,
                ..**place
            });
            *place = stand_in;
        }
        planstate_tree_walker(state, watch, null_mut())
    }
}

unsafe extern "C-unwind" fn step(state: *mut ExprState, context: *mut pg_sys::ExprContext, null: *mut bool) -> Datum {
    PROGRESS.rows.set(PROGRESS.rows.get() + 1.0);
    let spent =
        PROGRESS.rows.get() * cost::EXECUTOR_ROW + (pages_touched() - PROGRESS.pages_before.get()) as f64 * cost::PAGE;
    // SAFETY: `watch` made the state. Errors jump over this frame, which owns nothing.
    unsafe {
        let found = (*(*(*state).parent).state).es_processed;
        let found_by_half =
            if 2.0 * spent <= PROGRESS.budget.get() { found } else { PROGRESS.probed.get().found_by_half };
        PROGRESS.probed.set(Probed { found_by_half, found, spent, ended: false });
        if spent >= PROGRESS.budget.get() {
            guard(|| -> () { Error::new(STOP, "the probe has spent its budget").raise() });
        }
        let condition = (*state).evalfunc_private.cast::<ExprState>();
        (*condition).evalfunc.unwrap_unchecked()(condition, context, null)
    }
}
