//! Runs another plan of a running statement in a subtransaction, and holds its rows.
//!
//! It has the statement's snapshot, parameters and role, and passes no extension's executor hook. Its errors are
//! dropped, but for a cancellation or a timeout. It can run before the statement's own plan as well as in its midst.

use std::cell::Cell;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, QueryDesc, ScanDirection};

use super::alarm::attempt_within;
use super::progress::progress;
use super::rows::Rows;
use super::watch::{Poll, Watch};
use crate::pg::error::guard;
use crate::pg::planner::{Plan, Quiet};
use crate::pg::{Code, Error, in_scratch_memory, text, xact};
use crate::plan::runaway::Progress;

pub enum Outcome {
    /// With its plan as EXPLAIN ANALYZE shows it, if that was asked for.
    Finished {
        steps: u64,
        explained: Option<String>,
    },
    Stopped(Progress),
    Failed,
}

/// Gets the rival's steps so far. Returns those until it is asked again, or None to stop the rival.
pub type Timekeeper<'a> = &'a mut dyn FnMut(u64) -> Option<u32>;

struct Rival<'a, 'b> {
    timekeeper: Timekeeper<'b>,
    is_stopped: &'a Cell<bool>,
}

unsafe fn poll(watch: *mut Watch) -> u32 {
    // SAFETY: the watch's owner is the rival, which outlives the run. This frame owns nothing.
    unsafe {
        guard(|| {
            let rival = &mut *(*watch).owner.cast::<Rival>();
            let next = (rival.timekeeper)((*watch).steps).filter(|_| !xact::has_deferred_signal());
            next.unwrap_or_else(|| {
                rival.is_stopped.set(true);
                Error::new(Code::ERRCODE_PROGRAM_LIMIT_EXCEEDED, "the rival plan has used up its time").raise()
            })
        })
    }
}

/// Returns the rows of a rival that has finished, unless they have no `owner`. `count` is as for `ExecutorRun`. It is
/// stopped after `seconds`.
///
/// # Safety
/// `first` is a SELECT that runs under `owner`, whose snapshot is active, and `plan` was made from its query.
pub unsafe fn run(
    first: &QueryDesc,
    count: u64,
    owner: Option<pg_sys::ResourceOwner>,
    plan: Plan,
    explains: bool,
    seconds: f64,
    timekeeper: Timekeeper,
) -> (Outcome, Option<Rows>) {
    // Neither compiling nor a worker can be stopped quietly. A Gather without workers does their part itself.
    let mut statement = pg_sys::PlannedStmt { jitFlags: 0, parallelModeNeeded: false, ..*plan.0 };
    let explains = explains && first.instrument_options != 0;
    let (is_stopped, running) = (Cell::new(false), Cell::new(null_mut()));
    let mut rival = Rival { timekeeper, is_stopped: &is_stopped };
    // SAFETY: the usual steps of a nested query. After an error the subtransaction's rollback releases all.
    let work = || unsafe {
        let (_quiet, rows) = (Quiet::new(), owner.map(|_| Rows::in_subtransaction()));
        let options = if explains { first.instrument_options } else { 0 };
        let (text, snapshot, to) =
            (first.sourceText, pg_sys::GetActiveSnapshot(), rows.map_or(pg_sys::None_Receiver, |rows| rows.receiver()));
        let query = pg_sys::CreateQueryDesc(
            &mut statement,
            text,
            snapshot,
            null_mut(),
            to,
            first.params,
            first.queryEnv,
            options,
        );
        start(query);
        assert!(have_same_types((*query).tupDesc, first.tupDesc), "a plan of the same query has other columns");
        let watch = Watch::attach(query, true, 1);
        ((*watch).owner, (*watch).poll) = ((&raw mut rival).cast(), Some(poll as Poll));
        running.set(watch);
        #[cfg(not(feature = "pg18"))]
        pg_sys::standard_ExecutorRun(query, ScanDirection::ForwardScanDirection, count, true);
        #[cfg(feature = "pg18")]
        pg_sys::standard_ExecutorRun(query, ScanDirection::ForwardScanDirection, count);
        pg_sys::standard_ExecutorFinish(query);
        let outcome = Outcome::Finished { steps: (*watch).steps_so_far(), explained: explains.then(|| explain(query)) };
        running.set(null_mut());
        pg_sys::standard_ExecutorEnd(query);
        pg_sys::FreeQueryDesc(query);
        let rows = rows.zip(owner).map(|(mut rows, owner)| {
            rows.finish();
            rows.open(first.estate, first.tupDesc);
            rows.hand_to(first.estate, owner);
            rows
        });
        (outcome, rows)
    };
    // The rival's executor state is a child of the scratch memory, and so goes also after an error.
    in_scratch_memory(|| match attempt_within(seconds, work) {
        Ok(finished) => finished,
        Err(Some(_)) if !is_stopped.get() => (Outcome::Failed, None),
        Err(_) => {
            // SAFETY: the executor's state is still there, and describing it touches nothing that the rollback released.
            let seen = unsafe { running.get().as_ref().map(|watch| progress(watch)) };
            (Outcome::Stopped(seen.unwrap_or_else(|| Progress::new(Vec::new()))), None)
        }
    })
}

/// The server checks the role's privileges, but no extension does: pgaudit would take that for the first plan's check.
/// They have approved the first plan, and a rival reads nothing else.
unsafe fn start(query: *mut QueryDesc) {
    struct Restore(pg_sys::ExecutorCheckPerms_hook_type);
    impl Drop for Restore {
        fn drop(&mut self) {
            // SAFETY: the server has one thread.
            unsafe { pg_sys::ExecutorCheckPerms_hook = self.0 };
        }
    }
    // SAFETY: as above, and the query has just been made.
    unsafe {
        let _restore = Restore((&raw mut pg_sys::ExecutorCheckPerms_hook).replace(None));
        pg_sys::standard_ExecutorStart(query, pg_sys::EXEC_FLAG_SKIP_TRIGGERS as i32);
    }
}

unsafe fn have_same_types(a: pg_sys::TupleDesc, b: pg_sys::TupleDesc) -> bool {
    // SAFETY: both describe a query's result, and have that many columns.
    unsafe {
        (*a).natts == (*b).natts
            && (1..=(*a).natts).all(|at| pg_sys::SPI_gettypeid(a, at) == pg_sys::SPI_gettypeid(b, at))
    }
}

unsafe fn explain(query: *mut QueryDesc) -> String {
    use pg_sys::InstrumentOption::{INSTRUMENT_BUFFERS, INSTRUMENT_TIMER};
    // SAFETY: EXPLAIN's own sequence, for a query that has run with these options.
    unsafe {
        let (state, options) = (pg_sys::NewExplainState(), (*query).instrument_options as u32);
        ((*state).analyze, (*state).timing) = (true, options & INSTRUMENT_TIMER != 0);
        (*state).buffers = options & INSTRUMENT_BUFFERS != 0;
        pg_sys::ExplainPrintPlan(state, query);
        text::from_pointer((*(*state).str_).data).trim_end().into()
    }
}
