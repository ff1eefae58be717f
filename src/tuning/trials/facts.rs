//! What is known of a run before it starts, and how its outcome reaches the statement's record.

use crate::pg::executor::{Running, Work};
use crate::pg::planner::{Plan, Prepared, Repeatable};
use crate::pg::{Code, Error, clock};
use crate::plan::trials::{self, Candidate, Class, Kept, Run};
use crate::settings::min_duration;
use crate::statements::history::Origin;
use crate::statements::local;
use crate::statements::record::Statement;
use crate::statements::runs;
use crate::statements::store::Key;

/// The seconds between two log lines about one statement.
const LOG_PAUSE: f64 = 3600.0;

#[derive(Clone, Copy)]
pub struct Facts {
    pub key: Key,
    pub run: Run,
    /// That of the plan, without the mark that a cursor's class has.
    pub shape: u32,
    pub repeatable: Repeatable,
    /// Our estimates may have changed its plan.
    pub is_ours: bool,
    pub is_generic: bool,
    pub is_cursor: bool,
    /// Its rows are fetched in several calls, as a cursor's or a loop's.
    pub is_in_parts: bool,
    pub has_nested_loop: bool,
    pub ticks: u64,
    pub processes: f64,
    /// Once the run has ended.
    pub done: Work,
}

/// A cursor is judged by all its fetches, so its runs are not compared with others of the same query.
pub fn mixed(hash: u32, is_cursor: bool) -> u32 {
    hash ^ u32::from(is_cursor)
}

pub fn class(plan: Plan, is_cursor: bool) -> Class {
    Class {
        shape: mixed(plan.tag().map_or_else(|| plan.shape(), |tag| tag.shape), is_cursor),
        cost: plan.cost() as f32,
    }
}

impl Facts {
    /// None if the plan has not kept its query.
    pub fn of(query: &Running, key: Key) -> Option<Self> {
        let (plan, kept) = (query.plan(), query.plan().kept()?);
        let (tag, repeatable, is_cursor) = (plan.tag()?, kept.notes.repeatable?, kept.is_for_cursor());
        let run = Run {
            class: class(plan, is_cursor),
            kept: kept.notes.choice,
            values: mixed(query.with_request(|request| request.values())?, is_cursor),
            can_stop: !is_cursor && query.may_try_out(),
            is_parallel: query.is_parallel(),
            is_compiled: plan.is_compiled(),
            is_forced: kept.is_forced(),
            planning_seconds: kept.notes.planning_seconds.into(),
            now: clock::now(),
            ..Run::default()
        };
        Some(Self {
            key,
            run,
            shape: tag.shape,
            repeatable: repeatable.read_in_part(!is_cursor && query.may_stop_early()),
            is_ours: Origin::from_bits(tag.origin) != Origin::SERVER,
            is_generic: !kept.notes.has_values && query.has_parameters(),
            is_cursor,
            is_in_parts: is_cursor || query.is_fetched_in_parts(),
            has_nested_loop: plan.has_nested_loop(),
            ticks: clock::ticks(),
            processes: plan.processes(),
            done: Work::default(),
        })
    }

    /// Workers count in full only on a busy machine. With cores to spare they take no time, and waiting does not count.
    pub fn ended(self, done: Work, finished: bool) -> Self {
        let seconds = done.of_all(self.processes, finished).min(clock::since(self.ticks).max(done.cpu_seconds));
        let work = trials::Work { seconds: seconds as f32, pages: done.pages as f32 };
        Self { run: Run { work, finished, ..self.run }, done, ..self }
    }

    pub fn seconds(&self) -> f64 {
        self.run.work.seconds.into()
    }

    /// Such a run tries nothing new, and only whether a change of plan is to be undone.
    pub fn is_brief(&self) -> bool {
        self.seconds() < min_duration()
    }

    pub fn has_overrun(&self) -> bool {
        self.as_measured().has_overrun()
    }

    pub fn as_measured(&self) -> runs::Run {
        let (cost, pages) = (self.run.class.cost.into(), self.run.work.pages.into());
        runs::Run { shape: self.shape, cost, seconds: self.seconds(), pages, ..runs::Run::default() }
    }

    /// Changes the record. `change` returns, with its result, a plan of ours that has proved slower. That is logged.
    pub fn update<T>(
        &mut self,
        plan: Option<Plan>,
        change: impl FnOnce(&Self, &mut Statement) -> (T, bool),
    ) -> Option<T> {
        let (result, is_due) = local::update(self.key, plan, true, |statement, now| {
            (self.run.calls, self.run.total_seconds, self.run.now) = (statement.calls, statement.seconds, now);
            self.run.waiting_share = 1.0 - statement.budget.busy_share();
            let (result, has_lost) = change(self, statement);
            let is_due = has_lost && (now - statement.loss_logged_at).abs() > LOG_PAUSE;
            statement.loss_logged_at = if is_due { now } else { statement.loss_logged_at };
            (result, is_due)
        })?;
        if is_due {
            let message =
                format!("pg_statkeeper has given up a plan of statement {}, which proved slower", self.key.id());
            Error::new(Code::ERRCODE_WARNING, message).hint("See statkeeper.plans and statkeeper.take_backs.").log();
        }
        Some(result)
    }
}

/// Whether it is a plan of our making, and not a way back from one.
pub fn is_our_plan(kept: &Kept) -> bool {
    !kept.candidate.is_way_back() && kept.candidate != Candidate::Custom
}

/// The statement of a generic plan, unless `plan_cache_mode` or its maker has asked for that.
pub fn prepared(query: &Running) -> Option<Prepared> {
    Prepared::with_generic_plan(query.plan()).filter(Prepared::is_left_to_the_server)
}
