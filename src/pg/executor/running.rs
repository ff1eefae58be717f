//! A query that is about to run or has just run, and the work that this took.

use std::ffi::c_void;

use pgrx::pg_sys::{self, QueryDesc, ScanDirection};

use super::{counter, parallel, tree};
use crate::pg::clock;
use crate::pg::counters::pages_touched;
use crate::pg::error::guard;
use crate::pg::nodes::items;
use crate::pg::planner::{Plan, Source};
use crate::plan::misestimate::Tolerance;

/// The tables of one query that are looked at.
const MOST_TABLES: usize = 8;

#[derive(Clone, Copy, Default)]
pub struct Work {
    /// Whether found in memory or read, and those of parallel workers too.
    pub pages: i64,
    /// This process's alone.
    pub cpu_seconds: f64,
    /// That of the parallel workers which have finished.
    pub workers_seconds: f64,
}

/// One call of the executor.
pub struct Running<'a> {
    pub(super) query: &'a QueryDesc,
    pub(super) direction: ScanDirection::Type,
    /// The rows that are asked for, or 0 for all.
    pub(super) count: u64,
}

/// Lies in the query's memory, whose end is the only news that we get of a failure.
struct Reading<T> {
    on_query_end: pg_sys::MemoryContextCallback,
    notes: Option<T>,
    failed: fn(T, Work),
    start: Work,
}

/// Measures one call of the executor, and must not outlive it.
#[derive(Clone, Copy)]
pub struct Meter<T>(std::ptr::NonNull<Reading<T>>);

impl Work {
    pub fn so_far() -> Self {
        Self { pages: pages_touched(), cpu_seconds: clock::cpu_seconds(), workers_seconds: parallel::workers_seconds() }
    }

    /// The CPU time of a plan for so many `processes`. Workers that were cut off took about as long as their leader.
    pub fn of_all(self, processes: f64, finished: bool) -> f64 {
        // A function's statement would otherwise be charged with the workers of the query that calls it.
        let workers = if processes > 1.0 { self.workers_seconds } else { 0.0 };
        (self.cpu_seconds + workers).max(if finished { 0.0 } else { processes * self.cpu_seconds })
    }
}

impl std::ops::Sub for Work {
    type Output = Self;

    fn sub(self, earlier: Self) -> Self {
        Self {
            pages: self.pages - earlier.pages,
            cpu_seconds: self.cpu_seconds - earlier.cpu_seconds,
            workers_seconds: self.workers_seconds - earlier.workers_seconds,
        }
    }
}

impl<T: Copy> Meter<T> {
    /// None if it was stopped before.
    pub fn stop(mut self) -> Option<(T, Work)> {
        // SAFETY: the query's memory outlasts the call of the executor.
        let (Reading { notes, start, .. }, now) = (unsafe { self.0.as_mut() }, Work::so_far());
        Some((notes.take()?, now - *start))
    }
}

unsafe extern "C-unwind" fn query_ended<T: Copy>(reading: *mut c_void) {
    // SAFETY: `start_meter` passed its reading. A process that is exiting may have left shared memory.
    unsafe {
        let meter = Meter(std::ptr::NonNull::new_unchecked(reading.cast::<Reading<T>>()));
        if meter.0.as_ref().notes.is_some() && !pg_sys::proc_exit_inprogress {
            guard(|| meter.stop().map(|(notes, work)| (meter.0.as_ref().failed)(notes, work)));
        }
    }
}

impl Running<'_> {
    /// `failed` is called if the run fails or is cancelled. That is during the abort, so it must not fail or read a catalog.
    #[cold]
    pub fn start_meter<T: Copy>(&self, notes: T, failed: fn(T, Work)) -> Meter<T> {
        const { assert!(align_of::<Reading<T>>() <= 8) };
        // SAFETY: the query's memory lasts until after its callbacks have run, and allocating never returns NULL.
        unsafe {
            let memory = (*self.query.estate).es_query_cxt;
            let reading = pg_sys::MemoryContextAlloc(memory, size_of::<Reading<T>>()).cast::<Reading<T>>();
            let on_query_end = pg_sys::MemoryContextCallback {
                func: Some(query_ended::<T>),
                arg: reading.cast(),
                ..Default::default()
            };
            reading.write(Reading { on_query_end, notes: Some(notes), failed, start: Work::so_far() });
            pg_sys::MemoryContextRegisterResetCallback(memory, &raw mut (*reading).on_query_end);
            Meter(std::ptr::NonNull::new_unchecked(reading))
        }
    }

    /// Before the run. False for the later fetches of a cursor.
    #[inline]
    pub fn is_first(&self) -> bool {
        !self.query.already_executed
    }

    /// Before the run. Returns whether any scan is being counted, and so [`Self::judge_scans`] is to follow it.
    #[inline]
    pub fn count_scans(&self, tolerance: Option<Tolerance>) -> bool {
        let forward = self.direction == ScanDirection::ForwardScanDirection;
        if !self.is_first() {
            return counter::resume(self.query.estate, forward);
        }
        // SAFETY: the executor is started, and has not run yet.
        forward && tolerance.is_some_and(|tolerance| unsafe { tree::watch(self.query, tolerance, self.count == 0) })
    }

    /// After the run. A parallel worker tells its leader what its piece of the plan has taken.
    #[inline]
    pub fn report_to_leader(&self) {
        if parallel::is_fragment(self.query) {
            parallel::contribute_time();
        }
    }

    pub fn judge_scans(&self) {
        counter::after_run(self.query.estate, self.count == 0);
    }

    /// After the run: tables to which it may have added rows, and about how many. The executor counts only the rows of
    /// the statement itself, which stand in for those of a WITH clause.
    #[inline]
    pub fn inserts(&self) -> impl Iterator<Item = (pg_sys::Oid, u64)> {
        use pg_sys::CmdType::{CMD_INSERT, CMD_MERGE};
        let in_with = self.plan().0.hasModifyingCTE;
        let may_insert = in_with || matches!(self.query.operation, CMD_INSERT | CMD_MERGE);
        // SAFETY: the query is running, and the list holds its open targets.
        unsafe {
            let state = &*self.query.estate;
            let targets =
                if may_insert { items::<pg_sys::ResultRelInfo>(state.es_opened_result_relations) } else { &[] };
            let rows = state.es_processed.max(in_with.into());
            targets.iter().take(MOST_TABLES).map(move |target| ((*(**target).ri_RelationDesc).rd_id, rows))
        }
    }

    #[inline]
    pub fn plan(&self) -> Plan<'_> {
        // SAFETY: a query's plan outlives its run.
        Plan(unsafe { &*self.query.plannedstmt })
    }

    /// Tends to differ between the plans of one statement, and takes a few instructions.
    #[inline]
    pub fn plan_signature(&self) -> u32 {
        // SAFETY: the plan has a tree.
        let top = unsafe { &*self.plan().0.planTree };
        (top.type_ as u32).wrapping_mul(11).wrapping_add((top.total_cost.to_bits() >> 52) as u32)
    }

    pub fn source(&self) -> Source<'_> {
        let plan = self.plan().0;
        // SAFETY: the text is NULL or outlives the run.
        unsafe { Source::new(self.query.sourceText, plan.stmt_location, plan.stmt_len) }
    }

    pub fn has_parameters(&self) -> bool {
        !self.query.params.is_null()
    }

    pub fn is_parallel(&self) -> bool {
        self.plan().0.parallelModeNeeded
    }

    /// The pages of the first few tables that it has opened.
    pub fn table_pages(&self) -> f64 {
        // SAFETY: the array has an open relation, or NULL, for each place in the range table.
        unsafe {
            let state = &*self.query.estate;
            let open = (0..state.es_range_table_size as usize).map(|at| *state.es_relations.add(at));
            let heaps = open.filter(|table| table.as_ref().is_some_and(|table| !table.rd_tableam.is_null()));
            let pages = |table| pg_sys::RelationGetNumberOfBlocksInFork(table, pg_sys::ForkNumber::MAIN_FORKNUM);
            heaps.take(MOST_TABLES).map(|table| f64::from(pages(table))).sum()
        }
    }

    /// Tells it from the backend's other open queries.
    pub fn identity(&self) -> usize {
        std::ptr::from_ref(self.query).addr()
    }

    /// Whether this call asks for several rows, forward.
    pub fn fetches_ahead(&self) -> bool {
        self.direction == ScanDirection::ForwardScanDirection && self.count != 1
    }

    /// After such a call: whether the query has no more rows.
    pub fn is_drained(&self) -> bool {
        // SAFETY: the query has not ended.
        self.count == 0 || unsafe { (*self.query.estate).es_processed } < self.count
    }

    /// After the run: what JIT has taken of it in this process.
    pub fn compiling_seconds(&self) -> f64 {
        #[cfg(feature = "pg15")]
        let seconds = |time: pg_sys::instr_time| time.tv_sec as f64 + time.tv_nsec as f64 * 1e-9;
        #[cfg(not(feature = "pg15"))]
        let seconds = |time: pg_sys::instr_time| time.ticks as f64 * 1e-9;
        // SAFETY: the context is NULL, or lasts until the query ends.
        let times = unsafe { (*self.query.estate).es_jit.as_ref() }.map(|context| &context.instr);
        times.map_or(0.0, |it| {
            [it.inlining_counter, it.optimization_counter, it.emission_counter].map(seconds).iter().sum()
        })
    }
}
