//! Counts the rows of a run's scans, subqueries, sorts and groups, as the evidence for advice.
//!
//! The counts lie in the query's memory and point nowhere, so they can still be read when the run has failed.
//! `survey` says which nodes to count, `conditions` how subqueries stand in them, and `spills` what went to disk.

mod conditions;
mod spills;
mod survey;

use std::cell::Cell;
use std::ffi::c_void;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, EState, ExprContext, ExprState, PlanState, TupleTableSlot};

use super::running::Running;
use crate::pg::Global;
use crate::plan::advice::{Counted, Spill};

type Next = unsafe extern "C-unwind" fn(*mut PlanState) -> *mut TupleTableSlot;

/// The rest of what is kept for a node.
#[derive(Clone, Copy)]
struct Place {
    /// Null for a number that no node has.
    node: *mut PlanState,
    next: Option<Next>,
    /// Those that share its rows.
    processes: f64,
    /// For a hash aggregate: the executor's first guess at the size of a group.
    group_bytes: f64,
}

/// Lies in the query's memory. Both arrays go by the nodes' numbers in the plan.
struct Sheet {
    on_query_end: pg_sys::MemoryContextCallback,
    older: *mut Sheet,
    state: *mut EState,
    counts: *mut Counted,
    places: *mut Place,
    length: usize,
    temporary_pages: i64,
}

/// Stands in for a node's filter.
#[repr(C)]
struct Filter {
    stand_in: ExprState,
    real: *mut ExprState,
    tried: *mut u64,
}

/// Must not outlive the query's memory.
#[derive(Clone, Copy)]
pub struct Census(*mut Sheet);

/// Those of all queries that have not ended. The one that is running is nearly always the first.
static NEWEST: Global<Cell<*mut Sheet>> = Global::new(Cell::new(null_mut()));

fn temporary_pages() -> i64 {
    // SAFETY: reads the process's own counter, to which those of its parallel workers are added.
    unsafe { pg_sys::pgBufferUsage.temp_blks_written }
}

/// # Safety
/// The query's executor is started.
unsafe fn keep<T: Copy>(state: *mut EState, values: &[T]) -> *mut T {
    const { assert!(align_of::<T>() <= 8) };
    // SAFETY: the caller's promise. Allocating never returns NULL.
    unsafe {
        let place = pg_sys::MemoryContextAlloc((*state).es_query_cxt, size_of_val(values)).cast::<T>();
        place.copy_from_nonoverlapping(values.as_ptr(), values.len());
        place
    }
}

impl Running<'_> {
    pub fn has_subqueries(&self) -> bool {
        !self.plan().0.subplans.is_null()
    }

    /// Before the first run. None if the plan has nothing that advice could be about, or nodes that are not the server's.
    #[cold]
    pub fn take_census(&self, counts_loops: bool) -> Option<Census> {
        (self.is_first() && self.plan().is_native()).then_some(())?;
        let state = self.query.estate;
        // SAFETY: the executor is started and has not run, and the server numbers its own nodes apart. The executor copies
        // `ExecProcNodeReal` on a node's first call. It calls a filter through its state, of which the stand-in begins
        // with a copy. All that is kept lasts as long as the query, whose end takes the sheet off the list.
        unsafe {
            let survey::Survey { counts, places, wanted } = survey::of(self.query, counts_loops)?;
            let (length, counts, places) = (counts.len(), keep(state, &counts), keep(state, &places));
            let sheet = pg_sys::MemoryContextAlloc((*state).es_query_cxt, size_of::<Sheet>()).cast::<Sheet>();
            let on_query_end =
                pg_sys::MemoryContextCallback { func: Some(unlist), arg: sheet.cast(), ..Default::default() };
            let (older, temporary_pages) = (NEWEST.get(), temporary_pages());
            sheet.write(Sheet { on_query_end, older, state, counts, places, length, temporary_pages });
            pg_sys::MemoryContextRegisterResetCallback((*state).es_query_cxt, &raw mut (*sheet).on_query_end);
            NEWEST.set(sheet);
            for (at, counts_filter) in wanted {
                let (place, node) = (places.add(at), (*places.add(at)).node);
                (*place).next = (*node).ExecProcNodeReal.replace(call);
                let real = (*node).qual;
                if counts_filter && !real.is_null() {
                    let filter =
                        pg_sys::MemoryContextAlloc((*state).es_query_cxt, size_of::<Filter>()).cast::<Filter>();
                    let stand_in = ExprState { evalfunc: Some(try_filter), ..*real };
                    filter.write(Filter { stand_in, real, tried: &raw mut (*counts.add(at)).tried });
                    (*node).qual = filter.cast();
                }
            }
            Some(Census(sheet))
        }
    }
}

impl Census {
    /// Also while a failed query's memory is being freed.
    pub fn nodes(&self) -> &[Counted] {
        // SAFETY: `take_census` made the array, and no node is running.
        unsafe { std::slice::from_raw_parts((*self.0).counts, (*self.0).length) }
    }

    /// What has been written to temporary files since the run began.
    pub fn temporary_bytes(&self) -> f64 {
        // SAFETY: the sheet is alive.
        (temporary_pages() - unsafe { (*self.0).temporary_pages }) as f64 * f64::from(pg_sys::BLCKSZ)
    }

    /// After a run of its query that has not failed.
    pub fn spills(&self, query: &Running) -> Vec<Spill> {
        // SAFETY: `take_census` made the array, and the nodes live until the executor ends.
        unsafe {
            assert!((*self.0).state == query.query.estate);
            let places = std::slice::from_raw_parts((*self.0).places, (*self.0).length);
            places.iter().filter(|it| !it.node.is_null()).filter_map(|it| spills::of(it, self.nodes())).collect()
        }
    }
}

/// # Safety
/// The node is alive.
unsafe fn number(node: *mut PlanState) -> usize {
    // SAFETY: the caller's promise.
    unsafe { (*(*node).plan).plan_node_id as usize }
}

unsafe extern "C-unwind" fn unlist(sheet: *mut c_void) {
    let mut link = NEWEST.as_ptr();
    // SAFETY: `take_census` listed this sheet, and each that is listed is alive.
    unsafe {
        while *link != sheet.cast() {
            link = &raw mut (**link).older;
        }
        *link = (**link).older;
    }
}

/// Errors and the jump of a race's winner pass over this frame, which owns nothing.
unsafe extern "C-unwind" fn call(node: *mut PlanState) -> *mut TupleTableSlot {
    let mut sheet = NEWEST.get();
    // SAFETY: only `take_census` hands this function out, for a node of a query whose sheet is listed.
    unsafe {
        while (*sheet).state != (*node).state {
            sheet = (*sheet).older;
        }
        let (count, place) = ((*sheet).counts.add(number(node)), (*sheet).places.add(number(node)));
        let slot = (*place).next.unwrap_unchecked()(node);
        if slot.is_null() || u32::from((*slot).tts_flags) & pg_sys::TTS_FLAG_EMPTY != 0 {
            (*count).ends += 1;
        } else {
            (*count).rows += 1;
        }
        slot
    }
}

unsafe extern "C-unwind" fn try_filter(state: *mut ExprState, context: *mut ExprContext, null: *mut bool) -> Datum {
    // SAFETY: only `take_census` hands this function out, in a `Filter`.
    unsafe {
        let filter = state.cast::<Filter>();
        *(*filter).tried += 1;
        (*(*filter).real).evalfunc.unwrap_unchecked()((*filter).real, context, null)
    }
}
