//! Counts the rows that a scan returns, for about four instructions a row.
//!
//! The executor calls a node through a pointer, and passes it nothing but the node. So each of a fixed set of counters
//! has a function of its own, which counts a call down and jumps to the scan. All else happens when the count reaches
//! zero, or after the run. A scan has reached its end if it was called and its slot is empty.

use std::cell::{Cell, UnsafeCell};
use std::ffi::c_void;

use pgrx::pg_sys::{self, EState, PlanState, TupleTableSlot};

use super::parallel::{self, Key};
use super::quals::Scan;
use crate::pg::Global;
use crate::pg::error::guard;
use crate::plan::misestimate::{Estimate, Extent, Miss, Tolerance};

/// Scans that one process counts at a time.
const POOL_SIZE: usize = 256;
/// Passes of a rescanned node that may be cut short before we stop waiting for a whole one.
const MOST_PASSES: u8 = 16;

type Report = fn(&Scan, Miss);

pub static MISESTIMATED: Global<Cell<Report>> = Global::new(Cell::new(|_, _| ()));

type Next = unsafe extern "C-unwind" fn(*mut PlanState) -> *mut TupleTableSlot;

unsafe extern "C-unwind" {
    fn MemoryContextRegisterResetCallback(context: pg_sys::MemoryContext, callback: *mut pg_sys::MemoryContextCallback);
}

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    /// Read once, from its start towards its end.
    Once,
    /// The same beneath a LIMIT. The server counts the rows that its condition passes over.
    Limited,
    /// Each row is looked at, to tell the passes apart, until one of them reaches the end.
    Rescanned,
    /// This process's part of a parallel scan.
    Leader,
    Worker,
}

#[derive(Clone, Copy)]
struct Watch {
    node: *mut PlanState,
    role: Role,
    estimate: Estimate,
    tolerance: Tolerance,
    /// The number of rows that proves the estimate too low.
    ceiling: i64,
    /// For a rescanned node, the rows of this pass and the number of passes.
    rows: i64,
    passes: u8,
}

struct Counter {
    /// Calls until [`on_zero`] is next entered.
    left: Cell<i64>,
    scan: Cell<Option<Next>>,
    /// None once the scan is judged, though the counter stays taken until its query ends.
    watch: Cell<Option<Watch>>,
    share: Cell<Option<Key>>,
    on_query_end: UnsafeCell<pg_sys::MemoryContextCallback>,
}

struct Pool {
    counters: [Counter; POOL_SIZE],
    /// Tallies below this may be taken, and all from it on are free.
    top: Cell<usize>,
}

static POOL: Global<Pool> = Global::new(Pool {
    counters: [const {
        let callback =
            pg_sys::MemoryContextCallback { func: None, arg: std::ptr::null_mut(), next: std::ptr::null_mut() };
        Counter {
            left: Cell::new(0),
            scan: Cell::new(None),
            watch: Cell::new(None),
            share: Cell::new(None),
            on_query_end: UnsafeCell::new(callback),
        }
    }; POOL_SIZE],
    top: Cell::new(0),
});

unsafe extern "C-unwind" fn count<const HIGH: usize, const LOW: usize>(node: *mut PlanState) -> *mut TupleTableSlot {
    let counter = &POOL.counters[HIGH * 16 + LOW];
    counter.left.set(counter.left.get() - 1);
    // SAFETY: only `attach` hands this function out, after it has filled the counter for this node.
    unsafe {
        if counter.left.get() == 0 { on_zero(node, counter) } else { counter.scan.get().unwrap_unchecked()(node) }
    }
}

macro_rules! functions {
    ($($digit:literal)*) => { functions!(@rows [$($digit)*] $($digit)*) };
    (@rows $digits:tt $($high:literal)*) => { [$(functions!(@row $high $digits)),*] };
    (@row $high:literal [$($low:literal)*]) => { [$(count::<$high, $low>),*] };
}

static FUNCTIONS: [[Next; 16]; POOL_SIZE / 16] = functions!(0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15);

/// Returns false if no counter is free. Queries that may stay open get only half of them.
///
/// # Safety
/// `node` is a scan of a table, and has not run yet.
#[inline]
pub unsafe fn attach(
    node: *mut PlanState,
    role: Role,
    estimate: Estimate,
    tolerance: Tolerance,
    to_the_end: bool,
) -> bool {
    let top = POOL.top.get();
    let usable = if to_the_end { POOL_SIZE } else { POOL_SIZE / 2 };
    let is_free = |counter: &Counter| counter.scan.get().is_none();
    let Some(at) = (if top < usable { Some(top) } else { POOL.counters[..usable].iter().position(is_free) }) else {
        return false;
    };
    let counter = &POOL.counters[at];
    let ceiling = if role == Role::Worker { i64::MAX - 1 } else { estimate.ceiling(tolerance) };
    // SAFETY: the query's memory goes when it ends or fails, and the callback then frees the counter. The executor
    // copies `ExecProcNodeReal` on the first call, also beneath EXPLAIN ANALYZE's own wrapper.
    unsafe {
        if role == Role::Leader {
            let Some(key) = parallel::open(node) else { return false };
            counter.share.set(Some(key));
        }
        if role == Role::Limited && (*node).instrument.is_null() {
            let size = size_of::<pg_sys::Instrumentation>();
            (*node).instrument = pg_sys::MemoryContextAllocZero((*(*node).state).es_query_cxt, size).cast();
        }
        POOL.top.set(top.max(at + 1));
        counter.watch.set(Some(Watch { node, role, estimate, tolerance, ceiling, rows: 0, passes: 0 }));
        counter.left.set(if role == Role::Rescanned { 1 } else { ceiling + 1 });
        counter.scan.set((*node).ExecProcNodeReal.replace(FUNCTIONS[at / 16][at % 16]));
        let callback = counter.on_query_end.get();
        (*callback).func = Some(free);
        (*callback).arg = std::ptr::from_ref(counter).cast_mut().cast();
        MemoryContextRegisterResetCallback((*(*node).state).es_query_cxt, callback);
    }
    true
}

unsafe extern "C-unwind" fn free(counter: *mut c_void) {
    // SAFETY: `attach` passed a counter of the pool.
    let counter = unsafe { &*counter.cast::<Counter>() };
    counter.scan.set(None);
    counter.watch.set(None);
    while POOL.top.get() > 0 && POOL.counters[POOL.top.get() - 1].scan.get().is_none() {
        POOL.top.set(POOL.top.get() - 1);
    }
    if let Some(key) = counter.share.take() {
        // SAFETY: this frame owns nothing.
        unsafe { guard(|| parallel::close(&key)) };
    }
}

fn watches_of(state: *mut EState) -> impl Iterator<Item = (&'static Counter, Watch)> {
    let all = POOL.counters[..POOL.top.get()].iter().filter_map(|counter| Some((counter, counter.watch.get()?)));
    // SAFETY: a watched node lives until its counter is freed.
    all.filter(move |(_, watch)| unsafe { (*watch.node).state } == state)
}

/// Before a later run of a cursor. Gives up on scans that run backward or were rewound, and says if any are left.
#[inline(never)]
pub fn resume(state: *mut EState, forward: bool) -> bool {
    let mut any = false;
    for (counter, watch) in watches_of(state) {
        if !forward || watch.role != Role::Rescanned && counter.calls(&watch) > 0 && watch.slot_is_empty() {
            counter.stop();
        } else {
            any = true;
        }
    }
    any
}

/// Judges the scans that have reached their end, and all of them if the query has.
pub fn after_run(state: *mut EState, finished: bool) {
    for (counter, watch) in watches_of(state) {
        if watch.role == Role::Rescanned {
            continue;
        }
        let calls = counter.calls(&watch);
        let ended = calls > 0 && watch.slot_is_empty();
        let mut part = parallel::Part { rows: calls - i64::from(ended), ended, cut_short: calls > 0 && !ended };
        match (watch.role, counter.share.take()) {
            // SAFETY: the node is alive.
            (Role::Worker, _) => unsafe { parallel::contribute(watch.node, part) },
            (_, Some(key)) => part += parallel::close(&key),
            _ if !ended && !finished => continue,
            _ => {}
        }
        counter.stop();
        if watch.role != Role::Worker {
            watch.judge(part.rows, if part.ended && !part.cut_short { Extent::Whole } else { Extent::CutShort });
        }
    }
}

/// Entered for each row of a rescanned node, and for another once it has returned too many. That is reported at once,
/// because the query that suffers most from it may well be cancelled.
#[cold]
#[inline(never)]
unsafe fn on_zero(node: *mut PlanState, counter: &Counter) -> *mut TupleTableSlot {
    // SAFETY: the counter is the node's. The scan's errors jump over this frame, which owns nothing.
    unsafe {
        let scan = counter.scan.get().unwrap_unchecked();
        let Some(mut watch) = counter.watch.get() else { return scan(node) };
        if watch.role != Role::Rescanned {
            guard(|| watch.judge(watch.ceiling, Extent::SoFar));
            return scan(node);
        }
        if watch.slot_is_empty() {
            (watch.rows, watch.passes) = (0, watch.passes + 1);
        }
        let slot = scan(node);
        let ended = watch.slot_is_empty();
        watch.rows += i64::from(!ended);
        counter.watch.set(Some(watch));
        counter.left.set(1);
        if ended || watch.passes > MOST_PASSES {
            counter.stop();
        }
        if ended || watch.rows == watch.ceiling {
            guard(|| watch.judge(watch.rows, if ended { Extent::Whole } else { Extent::SoFar }));
        }
        slot
    }
}

impl Counter {
    fn calls(&self, watch: &Watch) -> i64 {
        watch.ceiling + 1 - self.left.get()
    }

    /// The counter stays in place, since someone may have wrapped it in turn, but never reaches zero again.
    fn stop(&self) {
        self.watch.set(None);
        self.left.set(-1);
    }
}

impl Watch {
    /// True before the first row, after the last, and after a rescan.
    fn slot_is_empty(&self) -> bool {
        // SAFETY: the node is a live scan, which has a slot.
        let flags = unsafe { (*(*self.node.cast::<pg_sys::ScanState>()).ss_ScanTupleSlot).tts_flags };
        u32::from(flags) & pg_sys::TTS_FLAG_EMPTY != 0
    }

    fn judge_stretch(&self, found: f64) -> Option<Miss> {
        // SAFETY: the node is a live scan of an open table.
        let (passed_over, table) = unsafe {
            (
                (*self.node).instrument.as_ref()?.nfiltered1,
                &*(*self.node.cast::<pg_sys::ScanState>()).ss_currentRelation,
            )
        };
        // SAFETY: an open table has its row of `pg_class`.
        let table_rows = Some(f64::from(unsafe { (*table.rd_rel).reltuples })).filter(|rows| *rows > 0.0)?;
        let is_limited = self.role == Role::Limited && found > 0.0;
        self.estimate.judge_stretch(found, found + passed_over, table_rows, self.tolerance).filter(|_| is_limited)
    }

    #[inline]
    fn judge(&self, rows: i64, extent: Extent) {
        let stretch = || (extent == Extent::CutShort).then(|| self.judge_stretch(rows as f64)).flatten();
        if let Some(miss) = self.estimate.judge(rows as f64, extent, self.tolerance).or_else(stretch) {
            // SAFETY: the node's query is running.
            MISESTIMATED.get()(&unsafe { Scan::new(self.node, self.role == Role::Rescanned) }, miss);
        }
    }
}
