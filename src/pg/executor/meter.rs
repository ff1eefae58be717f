//! Measures the work of a query's first run: the pages that it touched and, where asked, its CPU time.

use std::cell::Cell;
use std::ffi::c_void;

use pgrx::pg_sys::{self, QueryDesc, ScanDirection};

use crate::pg::error::guard;
use crate::pg::planner::{Plan, Prepared, Source, hash_parameters};
use crate::pg::{Global, clock};

/// Tables whose size is looked up.
const MOST_TABLES: usize = 8;

pub trait Meter {
    type Notes: Copy;
    /// A run that is not timed is reported from this many pages.
    const MANY_PAGES: i64;
    /// On the path of every query. Some if it is to be timed.
    fn before(query: &Running) -> Option<Self::Notes>;
    /// The notes are those of a timed run.
    fn after(query: &Running, notes: Option<Self::Notes>, work: Work);
    /// A timed run has failed or was cancelled. This is during the abort, so it must not fail or read a catalog.
    fn failed(notes: Self::Notes, work: Work);
}

#[derive(Clone, Copy)]
pub struct Work {
    /// Whether found in memory or read, and those of parallel workers too.
    pub pages: i64,
    /// This process's alone.
    pub cpu_seconds: Option<f64>,
}

pub struct Running<'a>(&'a QueryDesc);

/// Lies in the query's memory, whose end is the only news that we get of a failure.
struct Timer<T> {
    on_query_end: pg_sys::MemoryContextCallback,
    notes: Option<T>,
    pages: i64,
    cpu_seconds: f64,
}

/// Defines the hook, whose arguments differ between versions.
macro_rules! run_hook {
    ($($once:ident)?) => {
        type Run = unsafe extern "C-unwind" fn(*mut QueryDesc, ScanDirection::Type, u64 $(, $once: bool)?);

        unsafe extern "C-unwind" {
            fn standard_ExecutorRun(query: *mut QueryDesc, direction: ScanDirection::Type, count: u64 $(, $once: bool)?);
        }

        /// The executor's errors jump over this frame, which owns nothing, and so reach the client untouched.
        unsafe extern "C-unwind" fn run<M: Meter>(
            query: *mut QueryDesc, direction: ScanDirection::Type, count: u64 $(, $once: bool)?
        ) {
            // SAFETY: the executor was started for this query, and ends only after this call.
            unsafe {
                if (*query).already_executed {
                    return NEXT.get()(query, direction, count $(, $once)?);
                }
                let timer = guard(|| match M::before(&Running(&*query)) {
                    Some(notes) => start::<M>(&*query, notes),
                    None => std::ptr::null_mut(),
                });
                let before = pages_touched();
                NEXT.get()(query, direction, count $(, $once)?);
                if !timer.is_null() || pages_touched() - before >= M::MANY_PAGES {
                    finish::<M>(&*query, timer, before);
                }
            }
        }
    };
}

#[cfg(not(feature = "pg18"))]
run_hook!(execute_once);
#[cfg(feature = "pg18")]
run_hook!();

static NEXT: Global<Cell<Run>> = Global::new(Cell::new(standard_ExecutorRun));

/// Call once, while the library is preloaded.
pub fn install_meter<M: Meter>() {
    // SAFETY: the server has one thread.
    unsafe {
        NEXT.set(pg_sys::ExecutorRun_hook.unwrap_or(standard_ExecutorRun));
        pg_sys::ExecutorRun_hook = Some(run::<M>);
    }
}

#[inline]
pub fn pages_touched() -> i64 {
    let usage = &raw const pg_sys::pgBufferUsage;
    // SAFETY: reads the process's own counters, which only grow.
    unsafe { (*usage).shared_blks_hit + (*usage).shared_blks_read }
}

#[cold]
#[inline(never)]
unsafe fn start<M: Meter>(query: &QueryDesc, notes: M::Notes) -> *mut Timer<M::Notes> {
    const { assert!(align_of::<Timer<M::Notes>>() <= 8) };
    // SAFETY: the query's memory lasts until after its callbacks have run.
    unsafe {
        let memory = (*query.estate).es_query_cxt;
        let timer = pg_sys::MemoryContextAlloc(memory, size_of::<Timer<M::Notes>>()).cast::<Timer<M::Notes>>();
        let on_query_end =
            pg_sys::MemoryContextCallback { func: Some(query_ended::<M>), arg: timer.cast(), ..Default::default() };
        timer.write(Timer {
            on_query_end,
            notes: Some(notes),
            pages: pages_touched(),
            cpu_seconds: clock::cpu_seconds(),
        });
        pg_sys::MemoryContextRegisterResetCallback(memory, &raw mut (*timer).on_query_end);
        timer
    }
}

impl<T> Timer<T> {
    fn work(&self) -> Work {
        Work { pages: pages_touched() - self.pages, cpu_seconds: Some(clock::cpu_seconds() - self.cpu_seconds) }
    }
}

#[cold]
#[inline(never)]
unsafe fn finish<M: Meter>(query: &QueryDesc, timer: *mut Timer<M::Notes>, pages_before: i64) {
    // SAFETY: the timer is NULL or the query's. This frame owns nothing.
    unsafe {
        let (notes, work) = match timer.as_mut() {
            Some(timer) => (timer.notes.take(), timer.work()),
            None => (None, Work { pages: pages_touched() - pages_before, cpu_seconds: None }),
        };
        guard(|| M::after(&Running(query), notes, work));
    }
}

unsafe extern "C-unwind" fn query_ended<M: Meter>(timer: *mut c_void) {
    // SAFETY: `start` passed its timer. A process that is exiting may have left shared memory.
    unsafe {
        let timer = &mut *timer.cast::<Timer<M::Notes>>();
        if let Some(notes) = timer.notes.take().filter(|_| !pg_sys::proc_exit_inprogress) {
            guard(|| M::failed(notes, timer.work()));
        }
    }
}

impl Running<'_> {
    #[inline]
    pub fn plan(&self) -> Plan<'_> {
        // SAFETY: a query's plan outlives its run.
        Plan(unsafe { &*self.0.plannedstmt })
    }

    /// Tends to be the same for the runs of one statement under one plan, and takes a few instructions.
    #[inline]
    pub fn signature(&self) -> Option<u32> {
        let plan = self.plan();
        // SAFETY: the list has OIDs, and the plan has a tree.
        let (table, top) = unsafe { ((*plan.0.relationOids.as_ref()?.elements).oid_value, &*plan.0.planTree) };
        let magnitude = (top.total_cost.to_bits() >> 52) as u32;
        Some(table.to_u32() ^ (top.type_ as u32) << 12 ^ magnitude << 20 ^ (plan.0.stmt_len as u32 >> 3) << 26)
    }

    /// None for a parallel worker's piece of a plan.
    pub fn source(&self) -> Option<Source<'_>> {
        let plan = self.plan().0;
        // SAFETY: the text is NULL or outlives the run.
        let source = unsafe { Source::new(self.0.sourceText, plan.stmt_location, plan.stmt_len) };
        source.filter(|_| !super::parallel::is_fragment(self.0))
    }

    pub fn has_parameters(&self) -> bool {
        !self.0.params.is_null()
    }

    pub fn parameters_hash(&self) -> u32 {
        // SAFETY: the query is running.
        unsafe { hash_parameters(self.0.params) }
    }

    pub fn is_parallel(&self) -> bool {
        self.plan().0.parallelModeNeeded
    }

    /// The pages of the first few tables that it has opened.
    pub fn table_pages(&self) -> f64 {
        // SAFETY: the array has an open relation, or NULL, for each place in the range table.
        unsafe {
            let state = &*self.0.estate;
            let open = (0..state.es_range_table_size as usize).map(|at| *state.es_relations.add(at));
            let heaps = open.filter(|table| table.as_ref().is_some_and(|table| !table.rd_tableam.is_null()));
            let pages = |table| pg_sys::RelationGetNumberOfBlocksInFork(table, pg_sys::ForkNumber::MAIN_FORKNUM);
            heaps.take(MOST_TABLES).map(|table| f64::from(pages(table))).sum()
        }
    }

    /// Shows `look` the plan that the statement, whose generic plan this runs, would get for the present values.
    pub fn with_custom_plan<T>(&self, statement: &Prepared, look: impl FnOnce(Plan) -> T) -> Option<T> {
        // SAFETY: the query is running.
        unsafe { statement.with_custom_plan(self.0.params, look) }
    }
}
