//! A table's own autovacuum options, and reading at autovacuum's pace.

use std::cell::Cell;

use pgrx::pg_sys;
#[cfg(feature = "pg15")]
use pgrx::pg_sys::{VacuumCostDelay as COST_DELAY, VacuumCostLimit as COST_LIMIT};
#[cfg(not(feature = "pg15"))]
use pgrx::pg_sys::{vacuum_cost_delay as COST_DELAY, vacuum_cost_limit as COST_LIMIT};

use super::{Global, Relation, RelationKind, guc};

/// Nobody sets these to be reached. A threshold must also exceed the table's rows.
const HUGE_THRESHOLD: i32 = 100_000_000;
const HUGE_SCALE_FACTOR: f64 = 10.0;

static IS_PACED: Global<Cell<bool>> = Global::new(Cell::new(false));

impl Relation {
    /// A negative number stands for the server's setting.
    fn autovacuum_options(&self) -> Option<pg_sys::AutoVacOpts> {
        // SAFETY: the options of a table or materialized view are null or of this type, whatever its access method.
        (self.kind() == RelationKind::Table)
            .then(|| unsafe { (*self.raw()).rd_options.cast::<pg_sys::StdRdOptions>().as_ref() })?
            .map(|options| options.autovacuum)
    }

    /// The table's `autovacuum_analyze_threshold`, if it has one.
    pub fn analyze_threshold(&self) -> Option<i32> {
        Some(self.autovacuum_options()?.analyze_threshold).filter(|threshold| *threshold >= 0)
    }

    /// The option by which the owner keeps autovacuum's analysis away, if any. Reads only the open relation.
    pub fn opt_out(&self) -> Option<&'static str> {
        let options = self.autovacuum_options()?;
        let threshold = options.analyze_threshold;
        match () {
            _ if !options.enabled => Some("autovacuum_enabled"),
            _ if threshold >= HUGE_THRESHOLD && f64::from(threshold) > self.recorded_size().1 => {
                Some("autovacuum_analyze_threshold")
            }
            _ if options.analyze_scale_factor >= HUGE_SCALE_FACTOR => Some("autovacuum_analyze_scale_factor"),
            _ => None,
        }
    }
}

/// Runs a worker's job under the cost limit and delay that autovacuum would have on the table.
pub fn paced<T>(table: &Relation, work: impl FnOnce() -> T) -> T {
    struct Restore(f64, i32);
    impl Drop for Restore {
        fn drop(&mut self) {
            IS_PACED.set(false);
            // SAFETY: the process's own variables.
            unsafe { (pg_sys::VacuumCostActive, COST_DELAY, COST_LIMIT) = (false, self.0, self.1) };
        }
    }
    let own = table.autovacuum_options();
    let delays =
        [own.map(|it| it.vacuum_cost_delay), guc::get(c"autovacuum_vacuum_cost_delay"), guc::get(c"vacuum_cost_delay")];
    let limits =
        [own.map(|it| it.vacuum_cost_limit), guc::get(c"autovacuum_vacuum_cost_limit"), guc::get(c"vacuum_cost_limit")];
    let delay = delays.into_iter().flatten().find(|delay| *delay >= 0.0).unwrap_or(0.0);
    let limit = limits.into_iter().flatten().find(|limit| *limit > 0).unwrap_or(1);
    // SAFETY: the process's own variables. A worker reloads its settings only between transactions.
    let _restore = unsafe {
        let restore = Restore(COST_DELAY, COST_LIMIT);
        (COST_DELAY, COST_LIMIT, pg_sys::VacuumCostBalance, pg_sys::VacuumCostActive) = (delay, limit, 0, delay > 0.0);
        restore
    };
    IS_PACED.set(delay > 0.0);
    work()
}

/// Checks for interrupts, and within [`paced`] sleeps off the pages that were read. Never call it while one is locked.
#[inline]
pub(super) fn delay_point() {
    pgrx::check_for_interrupts!();
    // SAFETY: reads the process's own variables, and the server only sleeps.
    unsafe {
        if IS_PACED.get() && pg_sys::VacuumCostBalance >= COST_LIMIT {
            pg_sys::vacuum_delay_point(
                #[cfg(feature = "pg18")]
                true,
            );
        }
    }
}
