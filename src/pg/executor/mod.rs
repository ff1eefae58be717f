//! The executor's hook, which measures a run and compares each scan's estimated and real rows.
//!
//! A query's first run puts a counter in front of its filtered scans (`tree`, `counter`), and the end of each run reads
//! them. That is also the last moment at which its parameters are sure to exist. `parallel` adds up a scan that
//! several processes share, and `quals`, `indexed`, `operation` and `operand` describe a scan that was misestimated.
//! `race` suspends a run to try another plan, and `census` counts one for advice.

mod census;
mod counter;

mod indexed;

mod operand;
mod operation;
mod parallel;
mod quals;
mod race;
mod running;
mod tree;

use std::cell::Cell;

use pgrx::pg_sys::{self, QueryDesc, ScanDirection};

pub use census::Census;
pub use indexed::{Expression, field};
pub use parallel::{SHARES, WORKERS_TIME};
pub use quals::{Clause, Scan};
pub use race::{Outcome, Referee, Suspended, Watched};
pub use running::{Meter, Running, Work};

use super::Global;
use crate::pg::error::guard;
use crate::plan::misestimate::Miss;

/// The first two are on the path of every query.
pub trait Callbacks {
    type Run: Copy;

    fn before(query: &Running) -> Self::Run;
    /// Unless the run has failed.
    fn after(query: &Running, run: Self::Run);
    fn misestimated(scan: &Scan, miss: Miss);
}

/// Defines the hook, whose arguments differ between versions.
macro_rules! run_hook {
    ($($once:ident)?) => {
        type Run = unsafe extern "C-unwind" fn(*mut QueryDesc, ScanDirection::Type, u64 $(, $once: bool)?);

        unsafe extern "C-unwind" {
            fn standard_ExecutorRun(query: *mut QueryDesc, direction: ScanDirection::Type, count: u64 $(, $once: bool)?);
        }

        /// The executor's errors jump over this frame, which owns nothing, and so reach the client untouched.
        #[unsafe(link_section = "statkeeper_hot_text")]
unsafe extern "C-unwind" fn run<C: Callbacks>(query: *mut QueryDesc, direction: ScanDirection::Type, count: u64 $(, $once: bool)?) {
            // SAFETY: the executor was started for this query, and ends only after this call.
            unsafe {
                let run = guard(|| C::before(&Running { query: &*query, direction, count }));
                NEXT.get()(query, direction, count $(, $once)?);
                guard(|| C::after(&Running { query: &*query, direction, count }, run));
            }
        }
    };
}

#[cfg(not(feature = "pg18"))]
run_hook!(execute_once);
#[cfg(feature = "pg18")]
run_hook!();

crate::pg::hot! {
    static NEXT: Global<Cell<Run>> = Global::new(Cell::new(standard_ExecutorRun));
}

/// Call once, while the library is preloaded.
pub fn install<C: Callbacks>() {
    counter::MISESTIMATED.set(C::misestimated);
    // SAFETY: the server has one thread.
    unsafe {
        NEXT.set(pg_sys::ExecutorRun_hook.unwrap_or(standard_ExecutorRun));
        pg_sys::ExecutorRun_hook = Some(run::<C>);
    }
}

/// Has this backend plan each cached statement again when it is next used.
pub fn reset_plan_cache() {
    // SAFETY: plans may be invalidated at any time.
    unsafe { pg_sys::ResetPlanCache() }
}
