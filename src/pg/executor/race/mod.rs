//! Suspends a running query, runs a rival plan, and either gives the rival's rows or lets the first plan go on.
//!
//! `watch` counts the plan's steps and now and then calls the [`Referee`], from inside whatever node is at work. The
//! referee may run a `rival` there. If that loses, the call returns and the plan goes on where it stood. If it wins,
//! the call jumps to a wrapper around the top node, which from then on returns the rival's `rows`. The jump crosses only
//! the executor's own frames, and the server ends the abandoned nodes as it ends those beneath a LIMIT.

mod alarm;
mod progress;
mod rival;
mod rows;
mod trial;
mod watch;

use std::ffi::c_void;
use std::ptr::{null, null_mut};

use pgrx::pg_sys::{self, NodeTag, PlanState, ScanDirection, TupleTableSlot};

pub use rival::{Outcome, Timekeeper};
use rows::Rows;
use watch::{Next, Poll, Watch, is_empty, keep};

use super::running::Running;
use crate::pg::error::guard;
use crate::pg::planner::{Plan, Request};
use crate::pg::{attempt_and_undo, guc, sql, xact};
use crate::plan::runaway::Progress;

/// The server sends nothing until it has this many bytes, so holding as much back delays no client.
const SEND_BUFFER: usize = 8192;
/// The memory at which rows are no longer held back, however narrow the planner takes them to be.
const MOST_HELD: usize = 64 << 10;

unsafe extern "C-unwind" {
    /// Bare, for a frame that owns nothing: its errors are the statement's.
    fn ProcessInterrupts();
}

pub trait Referee: Copy {
    /// Returns the steps until it is to be called again.
    fn check(&mut self, run: &mut Suspended) -> u32;
}

/// Lies in the query's memory.
struct Track {
    watch: *mut Watch,
    referee: *mut c_void,
    /// The rows that the executor is asked for, or 0 for all.
    count: u64,
    owner: pg_sys::ResourceOwner,
    top: Next,
    /// Until the top node is first called, whether to hold its first rows back.
    holds_back: bool,
    /// What is to be returned before the top node is asked for more.
    rows: Option<Rows>,
    has_ended: bool,
    is_won: bool,
    /// Null unless rows are being held back. With the stacks of error handlers and contexts that were current there.
    landing: cee_scape::SigJmpBuf,
    stacks: [usize; 2],
    outside: trial::Outside,
}

/// A run in the midst of a step, or at its end.
pub struct Suspended(*mut Track);

/// Must not outlive the call of the executor.
#[derive(Clone, Copy)]
pub struct Watched<R>(*mut Track, *mut R);

fn error_stacks() -> [usize; 2] {
    // SAFETY: reads the process's own variables.
    unsafe { [pg_sys::PG_exception_stack.addr(), pg_sys::error_context_stack.addr()] }
}

impl Running<'_> {
    /// The portal whose own query this is.
    fn portal(&self) -> Option<&pg_sys::PortalData> {
        // SAFETY: the portal is null or live.
        unsafe { pg_sys::ActivePortal.as_ref() }.filter(|portal| std::ptr::eq(portal.queryDesc, self.query))
    }

    /// Before the run. Whether the query will only be read forward, nobody can ask where its scans stand, as
    /// WHERE CURRENT OF does, and it is no part of another query's parallel work.
    pub fn can_be_watched(&self) -> bool {
        let again = pg_sys::EXEC_FLAG_BACKWARD | pg_sys::EXEC_FLAG_REWIND;
        // SAFETY: the query is started.
        unsafe {
            // A pinned portal is that of a loop in PL/pgSQL.
            (self.count == 0 || self.portal().is_none_or(|portal| portal.portalPinned))
                && self.is_first()
                && self.direction == ScanDirection::ForwardScanDirection
                && (*self.query.estate).es_top_eflags as u32 & again == 0
                && !pg_sys::IsInParallelMode()
        }
    }

    /// The rows that will be asked for in this call and all later ones, or 0 for all.
    fn rows_wanted(&self) -> u64 {
        // SAFETY: a running query has a receiver.
        let is_only_call =
            unsafe { (*self.query.dest).mydest } == pg_sys::CommandDest::DestSPI && self.portal().is_none();
        if is_only_call { self.count } else { 0 }
    }

    /// Whether the caller asks for only some of the rows, as SELECT INTO and a loop do.
    pub fn may_stop_early(&self) -> bool {
        self.count != 0
    }

    /// Whether a second run of the query, in a subtransaction, could pass unnoticed.
    pub fn may_race(&self) -> bool {
        // SAFETY: a backend has its entry.
        let progress = unsafe { (*pg_sys::MyBEEntry).st_progress_command };
        // Its rollback would interrupt a COPY's report of progress, and a serializable transaction would keep its predicate locks.
        progress == pg_sys::ProgressCommandType::PROGRESS_COMMAND_INVALID
            && !sql::is_serializable()
            && !alarm::is_set()
            && self.plan().kept().and_then(|kept| kept.notes.repeatable).is_some_and(|it| it.running)
            && self.query.operation == pg_sys::CmdType::CMD_SELECT
            && self.plan().0.rowMarks.is_null()
            && !self.plan().0.hasModifyingCTE
    }

    /// Shows `look` the means of planning the running statement again, without workers, since a worker cannot be
    /// stopped quietly. None if its plan has no query.
    pub fn with_request<T>(&self, look: impl FnOnce(&Request) -> T) -> Option<T> {
        // SAFETY: the plan is running.
        unsafe { self.plan().kept()?.with_request(self.query.sourceText, self.query.params, false, look) }
    }

    /// Before a run that [`Self::can_be_watched`], of a plan that [`Plan::is_native`].
    pub fn watch<R: Referee>(&self, referee: R, first_check: u32) -> Watched<R> {
        assert!(self.can_be_watched() && self.plan().is_native());
        let (query, holds_back) = (std::ptr::from_ref(self.query).cast_mut(), self.may_race());
        // SAFETY: the executor is started and has not run. All that is kept lasts as long as the query.
        unsafe {
            let (state, watch) = (self.query.estate, Watch::attach(query, false, first_check));
            let referee = keep(state, referee);
            let track = Track {
                watch,
                referee: referee.cast(),
                count: self.count,
                owner: pg_sys::CurrentResourceOwner,
                top: (*self.query.planstate).ExecProcNodeReal.replace(top).expect("a node has a function"),
                holds_back,
                rows: None,
                has_ended: false,
                is_won: false,
                landing: null(),
                stacks: [0; 2],
                outside: trial::Outside::default(),
            };
            let track = keep(state, track);
            ((*watch).owner, (*watch).poll) = (track.cast(), Some(poll::<R> as Poll));
            Watched(track, referee)
        }
    }
}

impl<R: Referee> Watched<R> {
    /// After the run.
    pub fn finish(self) -> (R, Suspended) {
        // SAFETY: the query's memory outlasts the call of the executor.
        unsafe {
            (*(*self.0).watch).poll = None;
            (*self.1, Suspended(self.0))
        }
    }
}

unsafe fn poll<R: Referee>(watch: *mut Watch) -> u32 {
    // SAFETY: the watch's owner is its track. `race` has checked that nothing between here and the landing has to be
    // unwound, and this frame owns nothing.
    unsafe {
        let track = (*watch).owner.cast::<Track>();
        let next = guard(|| (*(*track).referee.cast::<R>()).check(&mut Suspended(track)));
        if (*track).is_won {
            cee_scape::siglongjmp((*track).landing, 1);
        }
        next
    }
}

/// Stands in for the top node. The executor's errors jump over this frame, which owns nothing.
unsafe extern "C-unwind" fn top(node: *mut PlanState) -> *mut TupleTableSlot {
    // SAFETY: only `watch` hands this function out, after it has made the track.
    unsafe {
        let track = (*Watch::of(node)).owner.cast::<Track>();
        if std::mem::take(&mut (*track).holds_back) {
            let (memory, state) = (pg_sys::CurrentMemoryContext, (*node).state);
            cee_scape::call_with_sigsetjmp(false, |landing| {
                ((*track).landing, (*track).stacks) = (landing, error_stacks());
                hold_back(track, node);
                0
            });
            (*track).landing = null();
            if (*track).is_won {
                (pg_sys::CurrentMemoryContext, (*state).es_direction) = (memory, ScanDirection::ForwardScanDirection);
                // The rival's rows have lost their junk columns already.
                ((*state).es_junkFilter, (*track).has_ended) = (null_mut(), true);
                guard(|| stop_instruments(&*(*track).watch, node));
            }
        }
        // Each node checks for itself, and while these rows are sent none is called.
        if (&raw const pg_sys::InterruptPending).read_volatile() != 0 {
            ProcessInterrupts();
        }
        if let Some(slot) = (*track).rows.as_ref().and_then(|rows| rows.next()) {
            return slot;
        }
        (*track).rows = None;
        if (*track).has_ended { null_mut() } else { ((*track).top)(node) }
    }
}

/// Collects the plan's first rows, since no race can start once a row has been sent.
unsafe fn hold_back(track: *mut Track, node: *mut PlanState) {
    // SAFETY: the node is the track's top node. Its errors and a winner's jump pass over this frame, which owns nothing.
    unsafe {
        let most = (SEND_BUFFER / ((*(*node).plan).plan_width.max(0) as usize + 16)).max(1) as u64;
        for _ in 0..if (*track).count == 0 { most } else { most.min((*track).count) } {
            let slot = ((*track).top)(node);
            if is_empty(slot) {
                (*track).has_ended = true;
                return;
            }
            let rows = (*track).rows.get_or_insert_with(|| {
                guard(|| {
                    // EXPLAIN ANALYZE takes the end of a node's first call for the time of its first row.
                    if let Some(instrument) = (*node).instrument.as_mut() {
                        pg_sys::InstrStopNode(instrument, 0.0);
                        pg_sys::InstrStartNode(instrument);
                    }
                    let mut rows = Rows::in_memory((*node).state);
                    rows.open((*node).state, (*node).ps_ResultTupleDesc);
                    rows
                })
            });
            if rows.push(slot) > MOST_HELD {
                return;
            }
        }
    }
}

/// Ends the calls that the jump has left open, or EXPLAIN ANALYZE would refuse their nodes.
unsafe fn stop_instruments(watch: &Watch, top: *mut PlanState) {
    // SAFETY: the nodes are alive. A time is plain numbers, which are all zero unless the node's clock is running.
    unsafe {
        for count in watch.counts().iter().filter(|count| !count.node.is_null() && count.node != top) {
            let Some(instrument) = (*count.node).instrument.as_mut() else { continue };
            let start = std::slice::from_raw_parts(
                (&raw const instrument.starttime).cast::<u8>(),
                size_of::<pg_sys::instr_time>(),
            );
            let is_open = if instrument.need_timer {
                start.iter().any(|byte| *byte != 0)
            } else {
                count.calls > count.rows + count.ends
            };
            if is_open {
                pg_sys::InstrStopNode(instrument, 0.0);
            }
        }
    }
}

impl Suspended {
    fn track(&self) -> &Track {
        // SAFETY: the track lasts as long as its query.
        unsafe { &*self.0 }
    }

    fn watch(&self) -> &Watch {
        // SAFETY: as above.
        unsafe { &*self.track().watch }
    }

    pub fn query<'a>(&self) -> Running<'a> {
        // SAFETY: the callers are inside the call of the executor.
        let query = unsafe { &*self.watch().query };
        Running { query, direction: ScanDirection::ForwardScanDirection, count: self.track().count }
    }

    #[inline]
    pub fn steps(&self) -> u64 {
        self.watch().steps_so_far()
    }

    pub fn progress(&self) -> Progress {
        // SAFETY: the query has not ended.
        unsafe { progress::progress(self.watch()) }
    }

    /// Whether no row has been sent, and nothing but the executor lies between here and the top node.
    pub fn can_be_replaced(&self) -> bool {
        let track = self.track();
        // SAFETY: reads the process's own variables.
        let is_interruptible = unsafe { pg_sys::InterruptHoldoffCount == 0 && pg_sys::CritSectionCount == 0 };
        !track.landing.is_null() && track.stacks == error_stacks() && is_interruptible && !track.is_won
    }

    /// Runs `work` outside parallel mode, on the statement's snapshot, and without waiting for any lock. `work` may plan
    /// and race, and its locks are given back. None if a worker may still be running, or if `work` fails.
    pub fn aside<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> Option<T> {
        // SAFETY: the query is running. The mode is the query's own, since it was not set when the run began, and no
        // parallel context is left. After an error the abort puts the mode and the snapshot right.
        unsafe {
            let was_parallel = pg_sys::IsInParallelMode();
            if was_parallel {
                self.shut_down_gathers()?;
                pg_sys::ExitParallelMode();
            }
            let snapshot = (*self.query().query.estate).es_snapshot;
            let result = xact::may_attempt_briefly().then(|| {
                let undone = || {
                    pg_sys::PushActiveSnapshot(snapshot);
                    let has_locks = self.query().plan().lock_indexes();
                    let result = has_locks.then(|| guc::with(&[(c"lock_timeout", "1ms")], || work(self)));
                    pg_sys::PopActiveSnapshot();
                    result
                };
                xact::attempt_briefly(|| attempt_and_undo(undone).ok()?)
            });
            if was_parallel {
                pg_sys::EnterParallelMode();
            }
            result?.ok()?
        }
    }

    /// None unless each Gather has yet to start, or has ended for good.
    unsafe fn shut_down_gathers(&self) -> Option<()> {
        // SAFETY: the tag is checked before each cast. The executor shuts each node down likewise at its end, which is
        // safe for one that is never started again.
        unsafe {
            let (all, mut ended) = (watch::nodes(self.query().query), Vec::new());
            let mut is_repeated = Vec::with_capacity(all.len());
            for &(node, parent, is_inner) in &all {
                let plan = &*(*node).plan;
                is_repeated.push(match parent.map(|at| (at, (*all[at].0).type_)) {
                    None => node != self.query().query.planstate && !self.runs_once(&all, node),
                    Some((_, NodeTag::T_NestLoopState | NodeTag::T_RecursiveUnionState)) if is_inner => true,
                    Some((at, _)) => is_repeated[at],
                });
                let shared = match (*node).type_ {
                    NodeTag::T_GatherState => (*node.cast::<pg_sys::GatherState>()).pei,
                    NodeTag::T_GatherMergeState => (*node.cast::<pg_sys::GatherMergeState>()).pei,
                    _ => continue,
                };
                if !shared.is_null() {
                    let has_ended = self.watch().counts()[plan.plan_node_id as usize].ends > 0;
                    (has_ended && is_repeated.last() == Some(&false)).then_some(())?;
                    ended.push(node);
                }
            }
            // The workers' figures for EXPLAIN are left in the current memory, which in a filter lasts for one row.
            let caller = pg_sys::MemoryContextSwitchTo((*self.query().query.estate).es_query_cxt);
            for node in ended {
                pg_sys::ExecShutdownNode(node);
            }
            pg_sys::MemoryContextSwitchTo(caller);
            (!pg_sys::ParallelContextActive()).then_some(())
        }
    }

    /// Whether a subplan is a CTE or is worked out in advance, and no parameter can make it start again.
    unsafe fn runs_once(&self, all: &[watch::Placed], subplan: *mut PlanState) -> bool {
        // SAFETY: the nodes are alive, and the lists hold the states of subplans.
        unsafe {
            let mut once =
                all.iter().flat_map(|(node, ..)| crate::pg::nodes::items::<pg_sys::SubPlanState>((**node).initPlan));
            (*(*subplan).plan).extParam.is_null() && once.any(|it| (**it).planstate == subplan)
        }
    }

    fn admits(&self, rival: Plan) -> bool {
        let first = self.query();
        // The planning may have met an index that was not there before it.
        rival.reads_the_same_as(first.plan()) && first.plan().lock_indexes() && rival.is_native()
    }

    /// Inside [`Self::aside`], with a plan from [`Running::with_request`]. If the rival finishes, the first plan is
    /// abandoned as soon as the referee returns.
    pub fn race(&mut self, rival: Plan, explains: bool, timekeeper: Timekeeper) -> Outcome {
        self.race_within(f64::INFINITY, rival, explains, timekeeper)
    }

    /// The same, and the rival is also stopped in the midst of a step once it has had these seconds.
    pub fn race_within(&mut self, seconds: f64, rival: Plan, explains: bool, timekeeper: Timekeeper) -> Outcome {
        let first = self.query();
        if self.track().landing.is_null() || !self.admits(rival) {
            return Outcome::Failed;
        }
        // SAFETY: the first query is a running SELECT, whose snapshot `aside` has made active.
        unsafe {
            let (outcome, rows) = rival::run(
                first.query,
                first.rows_wanted(),
                Some(self.track().owner),
                rival,
                explains,
                seconds,
                timekeeper,
            );
            if rows.is_some() {
                ((*self.0).rows, (*self.0).is_won) = (rows, true);
            }
            outcome
        }
    }
}
