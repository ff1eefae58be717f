//! Compares each scan's estimated and real rows while ordinary queries run.
//!
//! A query's first run puts a counter in front of its filtered scans (`tree`, `counter`), and the end of each run reads
//! them. That is also the last moment at which its parameters are sure to exist. `parallel` adds up a scan that
//! several processes share, and `quals`, `indexed`, `operation` and `operand` describe a scan that was misestimated.

mod counter;
mod estimate;
mod indexed;
mod meter;
mod operand;
mod operation;
mod parallel;
mod quals;
mod tree;

use std::cell::Cell;

use pgrx::pg_sys::{self, QueryDesc, ScanDirection};

pub use estimate::{Estimate, Extent, Miss, Tolerance};
pub use indexed::{Expression, field};
pub use meter::{Meter, Running, Work, install_meter, pages_touched};
pub use parallel::SHARES;
pub use quals::{Clause, Scan};

use super::Global;
use crate::pg::error::guard;

#[derive(Clone, Copy)]
pub struct Callbacks {
    /// Before each run of a query. None if its scans are not to be counted.
    pub before_run: fn() -> Option<Tolerance>,
    pub misestimated: fn(&Scan, Miss),
    /// A statement may have added about this many rows to the table.
    pub inserted: fn(pg_sys::Oid, u64),
}

static CALLBACKS: Global<Cell<Callbacks>> =
    Global::new(Cell::new(Callbacks { before_run: || None, misestimated: |_, _| (), inserted: |_, _| () }));

/// Defines the hook, whose arguments differ between versions.
macro_rules! run_hook {
    ($($once:ident)?) => {
        type Run = unsafe extern "C-unwind" fn(*mut QueryDesc, ScanDirection::Type, u64 $(, $once: bool)?);

        unsafe extern "C-unwind" {
            fn standard_ExecutorRun(query: *mut QueryDesc, direction: ScanDirection::Type, count: u64 $(, $once: bool)?);
        }

        /// The executor's errors jump over this frame, which owns nothing, and so reach the client untouched.
        unsafe extern "C-unwind" fn run(query: *mut QueryDesc, direction: ScanDirection::Type, count: u64 $(, $once: bool)?) {
            // SAFETY: the executor was started for this query, and ends only after this call.
            unsafe {
                let counts = guard(|| before(&*query, direction, count));
                NEXT.get()(query, direction, count $(, $once)?);
                if counts {
                    guard(|| counter::after_run((*query).estate, count == 0));
                }
                let (operation, in_with) = ((*query).operation, (*(*query).plannedstmt).hasModifyingCTE);
                if operation == pg_sys::CmdType::CMD_INSERT || operation == pg_sys::CmdType::CMD_MERGE || in_with {
                    guard(|| report_inserts(&*query));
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
pub fn install(callbacks: Callbacks) {
    CALLBACKS.set(callbacks);
    // SAFETY: the server has one thread.
    unsafe {
        NEXT.set(pg_sys::ExecutorRun_hook.unwrap_or(standard_ExecutorRun));
        pg_sys::ExecutorRun_hook = Some(run);
    }
}

/// Returns whether any of the query's scans is being counted. A `count` of 0 asks for all rows.
#[inline]
unsafe fn before(query: &QueryDesc, direction: ScanDirection::Type, count: u64) -> bool {
    let forward = direction == ScanDirection::ForwardScanDirection;
    let tolerance = (CALLBACKS.get().before_run)();
    // SAFETY: the caller's query has an executor state.
    unsafe {
        if query.already_executed {
            return counter::resume(query.estate, forward);
        }
        forward && tolerance.is_some_and(|tolerance| tree::watch(query, tolerance, count == 0))
    }
}

/// The executor counts only the rows of the statement itself, which stand in for those of a WITH clause.
unsafe fn report_inserts(query: &QueryDesc) {
    // SAFETY: the caller's query is running, and its list holds its open targets.
    unsafe {
        let state = &*query.estate;
        let rows = state.es_processed.max((*query.plannedstmt).hasModifyingCTE.into());
        for target in super::nodes::items::<pg_sys::ResultRelInfo>(state.es_opened_result_relations).iter().take(8) {
            (CALLBACKS.get().inserted)((*(**target).ri_RelationDesc).rd_id, rows);
        }
    }
}

/// Has this backend plan each cached statement again when it is next used.
pub fn reset_plan_cache() {
    // SAFETY: plans may be invalidated at any time.
    unsafe { pg_sys::ResetPlanCache() }
}
