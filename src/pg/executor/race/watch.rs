//! Counts what each node of a running plan does, and calls back every so many steps.
//!
//! A step is a call of a node, or a row on which a filter is tried, since a scan does not return while its rows fail
//! one. No timer or signal is involved, so the callback only ever runs where the executor calls a node or a filter.

use std::cell::Cell;
use std::ffi::c_void;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, EState, ExprContext, ExprState, NodeTag, PlanState, QueryDesc, TupleTableSlot};

use crate::pg::Global;
use crate::pg::executor::tree::children;
use crate::pg::nodes::items;

pub type Next = unsafe extern "C-unwind" fn(*mut PlanState) -> *mut TupleTableSlot;
/// Returns the steps until it is to be called again. It may raise an error, or jump.
pub type Poll = unsafe fn(*mut Watch) -> u32;

pub struct Count {
    /// Null for a number that no node has.
    pub node: *mut PlanState,
    next: Option<Next>,
    pub calls: u64,
    pub rows: u64,
    pub ends: u64,
    pub tried: u64,
    /// The plan's steps at the last poll before its latest row.
    pub last_row_at: u64,
}

/// Lies in the query's memory.
pub struct Watch {
    on_query_end: pg_sys::MemoryContextCallback,
    older: *mut Watch,
    state: *mut EState,
    pub query: *mut QueryDesc,
    /// By the nodes' numbers in the plan.
    counts: *mut Count,
    length: usize,
    left: u32,
    interval: u32,
    /// Up to the latest poll.
    pub steps: u64,
    /// None while it is not to be called.
    pub poll: Option<Poll>,
    pub owner: *mut c_void,
}

/// Stands in for a node's filter.
#[repr(C)]
struct Filter {
    stand_in: ExprState,
    real: *mut ExprState,
    watch: *mut Watch,
    count: *mut Count,
}

/// The watches of all queries that have not ended. The one that is running is nearly always the first.
static NEWEST: Global<Cell<*mut Watch>> = Global::new(Cell::new(null_mut()));

/// A node with its parent's position among all nodes, and whether it is that parent's inner side.
pub type Placed = (*mut PlanState, Option<usize>, bool);

/// Parents come before their children. What lies beneath a bitmap heap scan returns no rows, and is left out.
///
/// # Safety
/// The query's executor is started.
pub unsafe fn nodes(query: &QueryDesc) -> Vec<Placed> {
    // SAFETY: the tag is checked before each cast, and the arrays have those lengths.
    unsafe {
        let tops = [query.planstate].into_iter().chain(items((*query.estate).es_subplanstates).iter().copied());
        let mut all: Vec<Placed> = tops.filter(|top| !top.is_null()).map(|top| (top, None, false)).collect();
        for at in 0.. {
            let Some(&(node, ..)) = all.get(at) else { break };
            all.extend(children(node).map(|(child, is_inner)| (child, Some(at), is_inner)));
        }
        all
    }
}

/// Memory that lasts as long as the query.
///
/// # Safety
/// The query's executor is started.
pub unsafe fn keep<T>(state: *mut EState, value: T) -> *mut T {
    const { assert!(align_of::<T>() <= 8 && !std::mem::needs_drop::<T>()) };
    // SAFETY: the caller's promise. Allocating never returns NULL.
    unsafe {
        let place = pg_sys::MemoryContextAlloc((*state).es_query_cxt, size_of::<T>()).cast::<T>();
        place.write(value);
        place
    }
}

impl Watch {
    /// Without `every_filter`, only those are counted that may run for long without a row: beneath a LIMIT, on the
    /// inner side of a nested loop, and in a subplan that stops early.
    ///
    /// # Safety
    /// The query's executor is started and has not run, and all its nodes are the server's own.
    pub unsafe fn attach(query: *mut QueryDesc, every_filter: bool, first_poll: u32) -> *mut Self {
        // SAFETY: the caller's promise. The executor copies `ExecProcNodeReal` on a node's first call, also beneath
        // EXPLAIN ANALYZE's own wrapper. It calls a filter through its state, of which the stand-in begins with a copy.
        unsafe {
            let (state, all) = ((*query).estate, nodes(&*query));
            let number = |node: *mut PlanState| (*(*node).plan).plan_node_id as usize;
            let length = all.iter().map(|(node, ..)| number(*node) + 1).max().unwrap_or(0);
            let counts =
                pg_sys::MemoryContextAllocZero((*state).es_query_cxt, length * size_of::<Count>()).cast::<Count>();
            let on_query_end = pg_sys::MemoryContextCallback { func: Some(unlist), ..Default::default() };
            let (older, left, owner) = (NEWEST.get(), first_poll.max(1), null_mut());
            let watch = Self {
                on_query_end,
                older,
                state,
                query,
                counts,
                length,
                left,
                interval: left,
                steps: 0,
                poll: None,
                owner,
            };
            let watch = keep(state, watch);
            (*watch).on_query_end.arg = watch.cast();
            pg_sys::MemoryContextRegisterResetCallback((*state).es_query_cxt, &raw mut (*watch).on_query_end);
            NEWEST.set(watch);
            let mut may_stall = Vec::with_capacity(all.len());
            for &(node, parent, is_inner) in &all {
                let (count, real) = (counts.add(number(node)), (*node).qual);
                may_stall.push(match parent.map(|at| (at, (*all[at].0).type_)) {
                    None => every_filter || node != (*query).planstate && (*(*node).plan).startup_cost == 0.0,
                    Some((_, NodeTag::T_LimitState)) => true,
                    Some((_, NodeTag::T_NestLoopState)) if is_inner => true,
                    Some((_, NodeTag::T_SortState | NodeTag::T_HashState)) => every_filter,
                    Some((at, _)) => may_stall[at],
                });
                ((*count).node, (*count).next) = (node, (*node).ExecProcNodeReal.replace(call));
                if !real.is_null() && may_stall.last() == Some(&true) {
                    let stand_in = ExprState { evalfunc: Some(try_filter), ..*real };
                    (*node).qual = keep(state, Filter { stand_in, real, watch, count }).cast();
                }
                if every_filter && matches!((*node).type_, NodeTag::T_HashJoinState | NodeTag::T_MergeJoinState) {
                    let place = &raw mut (*node.cast::<pg_sys::JoinState>()).joinqual;
                    if let Some(real) = Some(*place).filter(|real| !real.is_null()) {
                        let stand_in = ExprState { evalfunc: Some(try_filter), ..*real };
                        *place = keep(state, Filter { stand_in, real, watch, count }).cast();
                    }
                }
            }
            watch
        }
    }

    /// # Safety
    /// `node` belongs to a query that is watched.
    #[inline]
    pub unsafe fn of(node: *mut PlanState) -> *mut Self {
        let mut watch = NEWEST.get();
        // SAFETY: a watch is listed until its query's memory goes.
        unsafe {
            while (*watch).state != (*node).state {
                watch = (*watch).older;
            }
        }
        watch
    }

    pub fn counts(&self) -> &[Count] {
        // SAFETY: `attach` made the array.
        unsafe { std::slice::from_raw_parts(self.counts, self.length) }
    }

    pub fn steps_so_far(&self) -> u64 {
        self.steps + u64::from(self.interval - self.left)
    }
}

unsafe extern "C-unwind" fn unlist(watch: *mut c_void) {
    let mut link = NEWEST.as_ptr();
    // SAFETY: `attach` listed this watch, and each that is listed is alive.
    unsafe {
        while *link != watch.cast() {
            link = &raw mut (**link).older;
        }
        *link = (**link).older;
    }
}

/// Errors and the winner's jump pass over this frame and those of its callers, which own nothing.
#[inline(always)]
unsafe fn step(watch: *mut Watch) {
    #[cold]
    #[inline(never)]
    unsafe fn poll(watch: *mut Watch) {
        // SAFETY: the watch is alive.
        unsafe {
            (*watch).steps += u64::from((*watch).interval);
            ((*watch).left, (*watch).interval) = (u32::MAX, u32::MAX);
            if let Some(poll) = (*watch).poll {
                let interval = poll(watch).max(1);
                ((*watch).left, (*watch).interval) = (interval, interval);
            }
        }
    }
    // SAFETY: the watch is alive.
    unsafe {
        (*watch).left -= 1;
        if (*watch).left == 0 {
            poll(watch);
        }
    }
}

unsafe extern "C-unwind" fn call(node: *mut PlanState) -> *mut TupleTableSlot {
    // SAFETY: only `attach` hands this function out, after it has filled the node's count.
    unsafe {
        let watch = Watch::of(node);
        let count = (*watch).counts.add((*(*node).plan).plan_node_id as usize);
        (*count).calls += 1;
        step(watch);
        let slot = (*count).next.unwrap_unchecked()(node);
        if is_empty(slot) {
            (*count).ends += 1;
        } else {
            (*count).rows += 1;
            (*count).last_row_at = (*watch).steps;
        }
        slot
    }
}

unsafe extern "C-unwind" fn try_filter(state: *mut ExprState, context: *mut ExprContext, null: *mut bool) -> Datum {
    // SAFETY: only `attach` hands this function out, in a `Filter`.
    unsafe {
        let filter = state.cast::<Filter>();
        (*(*filter).count).tried += 1;
        step((*filter).watch);
        (*(*filter).real).evalfunc.unwrap_unchecked()((*filter).real, context, null)
    }
}

/// # Safety
/// `slot` is what a node has returned.
#[inline]
pub unsafe fn is_empty(slot: *mut TupleTableSlot) -> bool {
    // SAFETY: the caller's promise.
    slot.is_null() || u32::from(unsafe { (*slot).tts_flags }) & pg_sys::TTS_FLAG_EMPTY != 0
}
