//! Runs another plan of a statement that has just run, on its snapshot, only to see what that takes.

use pgrx::pg_sys::{self, PlanState, TupleTableSlot};

use super::watch::Watch;
use super::{Outcome, Suspended, Timekeeper, Track, Watched, rival, top};
use crate::pg::clock;
use crate::pg::executor::Running;
use crate::pg::planner::{Plan, Request};

/// The time that a run has spent above its top node: on sending rows, and waiting for the client.
#[derive(Clone, Copy, Default)]
pub(super) struct Outside {
    left_at: Option<u64>,
    seconds: f64,
}

impl Running<'_> {
    /// Whether this call of the executor is the query's only one, and it could be run once more unnoticed.
    pub fn may_try_out(&self) -> bool {
        self.can_be_watched() && !self.is_fetched_in_parts() && self.may_race()
    }

    pub fn is_fetched_in_parts(&self) -> bool {
        self.rows_wanted() != self.count
    }

    /// As [`Self::with_request`], for plans that may have workers. A rival does their part itself.
    pub fn with_whole_request<T>(&self, look: impl FnOnce(&Request) -> T) -> Option<T> {
        // SAFETY: the plan is running.
        unsafe { self.plan().kept()?.with_request(self.query.sourceText, self.query.params, true, look) }
    }
}

impl<R> Watched<R> {
    /// Before the run, for [`Suspended::seconds_outside`].
    pub fn time_rows(&self) {
        // SAFETY: the query is started, and its top node has not been called.
        unsafe { (*(*(*(*self.0).watch).query).planstate).ExecProcNodeReal = Some(timed_top) };
    }
}

/// The executor's errors jump over this frame, which owns nothing.
unsafe extern "C-unwind" fn timed_top(node: *mut PlanState) -> *mut TupleTableSlot {
    // SAFETY: only `time_rows` hands this function out, for a query that has a track.
    unsafe {
        let outside = &raw mut (*(*Watch::of(node)).owner.cast::<Track>()).outside;
        (*outside).seconds += (*outside).left_at.map_or(0.0, clock::since);
        let slot = top(node);
        (*outside).left_at = Some(clock::ticks());
        slot
    }
}

impl Suspended {
    pub fn seconds_outside(&self) -> f64 {
        self.track().outside.seconds
    }

    /// After a run that [`Running::may_try_out`], and inside [`Self::aside`]. The plan's rows are dropped.
    pub fn try_out(&mut self, plan: Plan, seconds: f64, timekeeper: Timekeeper) -> Outcome {
        let first = self.query();
        if !self.admits(plan) {
            return Outcome::Failed;
        }
        // SAFETY: the first query is a SELECT that has not ended, whose snapshot `aside` has made active.
        unsafe { rival::run(first.query, first.count, None, plan, false, seconds, timekeeper).0 }
    }

    /// After the run. Other extensions count `work` to the statement's time.
    pub fn on_the_statements_time<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let total = self.query().query.totaltime;
        if total.is_null() {
            return work(self);
        }
        // SAFETY: the executor has stopped this clock, as it does after each of its calls. After an error nobody reads it.
        unsafe {
            pg_sys::InstrStartNode(total);
            let result = work(self);
            pg_sys::InstrStopNode(total, 0.0);
            result
        }
    }
}
