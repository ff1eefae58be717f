//! Runs another plan of a running statement in a subtransaction, and holds its rows.
//!
//! It has the statement's snapshot, parameters and role, and passes no extension's executor hook. Its errors are
//! dropped, but for a cancellation or a timeout. It can run before the statement's own plan as well as in its midst.

use std::cell::Cell;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, QueryDesc, ScanDirection};

use super::progress::progress;
use super::rows::Rows;
use super::watch::{Poll, Watch};
use crate::pg::error::guard;
use crate::pg::planner::{Plan, Quiet};
use crate::pg::{Code, Error, attempt, in_scratch_memory, text, xact};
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
    stopped: &'a Cell<Option<Progress>>,
}

unsafe fn poll(watch: *mut Watch) -> u32 {
    // SAFETY: the watch's owner is the rival, which outlives the run. This frame owns nothing.
    unsafe {
        guard(|| {
            let rival = &mut *(*watch).owner.cast::<Rival>();
            let next = (rival.timekeeper)((*watch).steps).filter(|_| !xact::has_deferred_signal());
            next.unwrap_or_else(|| {
                rival.stopped.set(Some(progress(&*watch)));
                Error::new(Code::ERRCODE_PROGRAM_LIMIT_EXCEEDED, "the rival plan has used up its time").raise()
            })
        })
    }
}

/// Returns the rows of a rival that has finished. `count` is as for `ExecutorRun`.
///
/// # Safety
/// `first` is a SELECT that runs under `owner`, whose snapshot is active, and `plan` was made from its query and needs no workers.
pub unsafe fn run(
    first: &QueryDesc,
    count: u64,
    owner: pg_sys::ResourceOwner,
    plan: Plan,
    explains: bool,
    timekeeper: Timekeeper,
) -> (Outcome, Option<Rows>) {
    // Compiling cannot be stopped.
    let mut statement = pg_sys::PlannedStmt { jitFlags: 0, ..*plan.0 };
    let stopped = Cell::new(None);
    let mut rival = Rival { timekeeper, stopped: &stopped };
    // SAFETY: the usual steps of a nested query. After an error the subtransaction's rollback releases all.
    let work = || unsafe {
        let (_quiet, mut rows) = (Quiet::new(), Rows::in_subtransaction());
        let options = if explains { first.instrument_options } else { 0 };
        let (text, snapshot, to) = (first.sourceText, pg_sys::GetActiveSnapshot(), rows.receiver());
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
        pg_sys::standard_ExecutorStart(query, pg_sys::EXEC_FLAG_SKIP_TRIGGERS as i32);
        assert!(have_same_types((*query).tupDesc, first.tupDesc), "a plan of the same query has other columns");
        let watch = Watch::attach(query, true, 1);
        ((*watch).owner, (*watch).poll) = ((&raw mut rival).cast(), Some(poll as Poll));
        #[cfg(not(feature = "pg18"))]
        pg_sys::standard_ExecutorRun(query, ScanDirection::ForwardScanDirection, count, true);
        #[cfg(feature = "pg18")]
        pg_sys::standard_ExecutorRun(query, ScanDirection::ForwardScanDirection, count);
        pg_sys::standard_ExecutorFinish(query);
        let outcome = Outcome::Finished { steps: (*watch).steps_so_far(), explained: explains.then(|| explain(query)) };
        pg_sys::standard_ExecutorEnd(query);
        pg_sys::FreeQueryDesc(query);
        rows.finish();
        rows.open(first.estate, first.tupDesc);
        rows.hand_to(first.estate, owner);
        (outcome, Some(rows))
    };
    // The rival's executor state is a child of the scratch memory, and so goes also after an error.
    let result = in_scratch_memory(|| attempt(work));
    result.unwrap_or_else(|_| (stopped.take().map_or(Outcome::Failed, Outcome::Stopped), None))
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
