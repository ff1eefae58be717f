//! Evaluates a query's conditions on rows while it is being planned, unnoticed by the query.
//!
//! [`Clause::admit`] decides whether one may be, and [`evaluate`] keeps its errors and messages from the client.

use std::ptr::null_mut;

use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, Datum, Node, PlannerInfo, RelOptInfo};

use super::harmless;
use super::interval::Interval;
use super::rights::may_read;
use super::unnoticed::Quiet;
use crate::pg::scan::Form;
use crate::pg::{Code, attempt, nodes, xact};

/// A condition, or another expression, on one relation.
#[derive(Clone)]
pub struct Clause {
    root: *mut PlannerInfo,
    pub(super) expression: *mut Node,
    needs: harmless::Needs,
    pub(super) interval: Option<Interval>,
    /// The mean size of its columns in a row.
    pub width: f64,
    /// Of evaluating it once. An interval calls no function.
    pub cost: f64,
}

impl Clause {
    /// None unless it is harmless, and the role may read its columns in every row. For a subquery's columns that is
    /// asked where their values come from.
    ///
    /// # Safety
    /// `rel` is a base relation of `root`, and `expression` one of its expressions, such as a `RestrictInfo`'s clause. The
    /// result must not outlive the planning.
    pub(super) unsafe fn admit(root: *mut PlannerInfo, rel: *mut RelOptInfo, expression: *mut Node) -> Option<Self> {
        // SAFETY: the caller's promise.
        unsafe {
            let needs = harmless::needs(expression, (*rel).relid)?;
            let safe = !needs.may_fail || xact::may_attempt();
            let is_table = (*rel).rtekind == pg_sys::RTEKind::RTE_RELATION;
            (safe && (!is_table || may_read(root, rel, &needs.columns))).then_some(())?;
            let table = (**(*root).simple_rte_array.add((*rel).relid as usize)).relid;
            let width_of = |(column, sql_type): (&i16, &pg_sys::Oid)| {
                let known = is_table.then(|| pg_sys::get_attavgwidth(table, *column)).filter(|width| *width > 0);
                known.unwrap_or_else(|| pg_sys::get_typavgwidth(*sql_type, -1))
            };
            let width = needs.columns.iter().zip(&needs.types).map(width_of).map(f64::from).sum::<f64>();
            let mut planned = pg_sys::QualCost::default();
            pg_sys::cost_qual_eval_node(&mut planned, expression, root);
            // The planner counts a list's elements itself.
            let is_list = nodes::tag(expression) == pg_sys::NodeTag::T_ScalarArrayOpExpr;
            let interval = Interval::of(expression);
            let cost = match needs.per_byte {
                _ if interval.is_some() => 0.0,
                per_byte if is_list => planned.per_tuple + per_byte.cost(width) * needs.list_length.max(1) as f64,
                per_byte => planned.per_tuple + per_byte.cost(width + needs.constant_bytes as f64),
            };
            Some(Self { root, expression, needs, interval, width, cost })
        }
    }

    pub(super) fn sql_type(&self) -> pg_sys::Oid {
        // SAFETY: it is an expression of the planner's.
        unsafe { pg_sys::exprType(self.expression) }
    }

    pub(super) fn collation(&self) -> pg_sys::Oid {
        // SAFETY: it is an expression of the planner's.
        unsafe { pg_sys::exprCollation(self.expression) }
    }

    pub(super) fn type_modifier(&self) -> i32 {
        // SAFETY: it is an expression of the planner's.
        unsafe { pg_sys::exprTypmod(self.expression) }
    }

    pub fn columns(&self) -> &[i16] {
        &self.needs.columns
    }

    /// Of those.
    pub(super) fn forms(&self) -> Vec<Form> {
        self.needs.types.iter().copied().map(Form::of).collect()
    }

    pub(super) fn may_fail(&self) -> bool {
        self.needs.may_fail
    }

    /// The elements of its longest list.
    pub(super) fn list_length(&self) -> usize {
        self.needs.list_length
    }
}

/// Runs `work` with the clauses ready for rows of their relation. None if one of them raised an error, which is dropped.
pub fn evaluate<T>(clauses: &[Clause], work: impl FnOnce(&mut Evaluator) -> T) -> Option<T> {
    let run = || {
        let _quiet = Quiet::new();
        work(&mut Evaluator::new(clauses))
    };
    if !xact::may_attempt() {
        return Some(run());
    }
    match attempt(run) {
        Err(caught) if caught.is(Code::ERRCODE_DATA_CORRUPTED) => caught.into_error().raise(),
        result => result.ok(),
    }
}

pub struct Evaluator {
    states: Vec<*mut pg_sys::ExprState>,
    executor: *mut pg_sys::EState,
    context: *mut pg_sys::ExprContext,
    slot: *mut pg_sys::TupleTableSlot,
    calls: u32,
}

impl Evaluator {
    fn new(clauses: &[Clause]) -> Self {
        // SAFETY: all is allocated in the executor's context, a child of the planner's. The slot has its own
        // descriptor, so holds no pin. Folding copies the expression, and runs only what was admitted.
        unsafe {
            let executor = pg_sys::CreateExecutorState();
            let caller = pg_sys::MemoryContextSwitchTo((*executor).es_query_cxt);
            let columns = clauses.iter().flat_map(|clause| clause.needs.columns.iter().zip(&clause.needs.types));
            let count = columns.clone().map(|(number, _)| *number).max().unwrap_or(1);
            let descriptor = pg_sys::CreateTemplateTupleDesc(count.into());
            for number in 1..=count {
                let sql_type = columns.clone().find(|(own, _)| **own == number).map_or(pg_sys::BOOLOID, |it| *it.1);
                pg_sys::TupleDescInitEntry(descriptor, number, c"".as_ptr(), sql_type, -1, 0);
            }
            let slot = pg_sys::MakeSingleTupleTableSlot(descriptor, &raw const pg_sys::TTSOpsVirtual);
            pg_sys::ExecStoreAllNullTuple(slot);
            let context = pg_sys::MakePerTupleExprContext(executor);
            (*context).ecxt_scantuple = slot;
            let prepare = |clause: &Clause| {
                let folded = pg_sys::estimate_expression_value(clause.root, clause.expression);
                pg_sys::fix_opfuncids(folded);
                pg_sys::ExecInitExpr(folded.cast(), null_mut())
            };
            let states = clauses.iter().map(prepare).collect();
            pg_sys::MemoryContextSwitchTo(caller);
            Self { states, executor, context, slot, calls: 0 }
        }
    }

    /// Sets one column of the row.
    ///
    /// # Safety
    /// A clause reads the column, and the value is of its type and lasts while clauses that read it are evaluated.
    #[inline]
    pub(super) unsafe fn set(&mut self, column: i16, value: Option<Datum>) {
        // SAFETY: the caller's promise.
        unsafe {
            *(*self.slot).tts_values.add(column as usize - 1) = value.unwrap_or(Datum::null());
            *(*self.slot).tts_isnull.add(column as usize - 1) = value.is_none();
        }
    }

    /// Whether a clause holds for each of a few rows, under one guard, which costs more than most conditions do.
    /// `values` has the first row's value of each column, then the second's, and so on.
    ///
    /// # Safety
    /// As for [`Self::set`], and there are values for as many rows as `holds` has.
    pub(super) unsafe fn test(&mut self, clause: usize, columns: &[i16], values: &[Option<Datum>], holds: &mut [bool]) {
        let (state, context) = (self.states[clause], self.context);
        pgrx::check_for_interrupts!();
        // SAFETY: the caller's promise. An error jumps over the closure, which owns nothing and cannot panic.
        unsafe {
            pg_sys::MemoryContextReset((*context).ecxt_per_tuple_memory);
            let caller = (&raw mut pg_sys::CurrentMemoryContext).replace((*context).ecxt_per_tuple_memory);
            pg_guard_ffi_boundary(|| {
                let mut values = values.iter();
                for holds in holds {
                    columns.iter().zip(&mut values).for_each(|(column, value)| self.set(*column, *value));
                    let mut is_null = false;
                    *holds =
                        (*state).evalfunc.is_some_and(|run| run(state, context, &mut is_null).value() != 0 && !is_null);
                }
            });
            pg_sys::CurrentMemoryContext = caller;
        }
    }

    /// One clause's value for the row, which lasts until the next call.
    ///
    /// # Safety
    /// Its columns are set.
    #[inline]
    pub(super) unsafe fn value(&mut self, clause: usize) -> Option<Datum> {
        let (state, context, mut is_null) = (self.states[clause], self.context, false);
        self.calls = self.calls.wrapping_add(1);
        // SAFETY: the caller's promise. What the expression allocates goes to the context that is reset here.
        unsafe {
            if self.calls.is_multiple_of(64) {
                pgrx::check_for_interrupts!();
                pg_sys::MemoryContextReset((*context).ecxt_per_tuple_memory);
            }
            let run = (*state).evalfunc.expect("a prepared expression");
            let caller = (&raw mut pg_sys::CurrentMemoryContext).replace((*context).ecxt_per_tuple_memory);
            let value = pg_guard_ffi_boundary(|| run(state, context, &mut is_null));
            pg_sys::CurrentMemoryContext = caller;
            (!is_null).then_some(value)
        }
    }
}

impl Drop for Evaluator {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: made in `new`.
            unsafe { pg_sys::FreeExecutorState(self.executor) };
        }
    }
}
