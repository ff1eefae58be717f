//! Mends a statement that runs away: while it runs if that is safe, and else for its next run. See docs/design/planning.md.
//!
//! This file is its part in a planning, which leaves the query with the plan and applies what earlier runs have taught.
//! `run` watches a run, `referee` decides about its races, `rival` plans one, and `learn` keeps what they show.

mod forced;
mod learn;
mod referee;
mod rival;
pub mod run;

use std::cell::Cell;

pub(super) use learn::drop_cached_plan;
pub(super) use referee::RIVAL_STEPS;
pub(super) use rival::{observe, off_the_record, off_the_record_with};
pub(super) use run::Opening;

use super::choice;
use super::strategy::Strategy;
use crate::pg::executor::Running;
use crate::pg::planner::{Notes, Plan, Request};
use crate::pg::{Global, clock, guc, xact};
use crate::plan::runaway::LEAST_STAKE;
use crate::plan::trials::SHORTEST_RUN;
use crate::samples::is_left_alone;
use crate::settings::{EARLY_STOP, FORCE_RACES, PLANNER, REPLAN, TRIALS};
use crate::statements::lessons::{self, ANY};
use crate::statements::local::{self, Slot};
use crate::statements::measure::Measured;
use crate::statements::store::Key;
use crate::statements::{Means, account, explain, held, marks};

/// The statement that is being planned, the CPU time at which that began, and the values of the lesson that it has, with whether that
/// avoids a walk. A statement that a function plans meanwhile replaces it.
type Planning = (Key, f64, Option<(u32, bool)>);

static PLANNING: Global<Cell<Planning>> = Global::new(Cell::new((Key::NONE, 0.0, None)));

pub struct Replan;

impl Strategy for Replan {
    #[inline]
    fn prepare(&self, request: &Request, key: Key, slot: &Slot) -> bool {
        let applies = !slot.is_quick() && keeps_queries() && !held::is_fixed(key);
        if applies {
            let lesson = (slot.has_lessons() && run::is_on()).then(|| apply_lesson(request, key)).flatten();
            PLANNING.set((key, clock::cpu_seconds(), lesson));
        }
        applies
    }

    fn review<'a>(&self, request: &'a Request, key: Key, mut plan: Plan<'a>) -> Plan<'a> {
        let (planned, start, mut lesson) = PLANNING.get();
        let planning_seconds = if planned == key { (clock::cpu_seconds() - start) as f32 } else { 0.0 };
        if request.uses_observed() && (planned != key || plan.is_penalized() || plan.tables().any(is_left_alone)) {
            request.use_observed(None);
            let again = || account::again(|| request.plan_again(false));
            plan = xact::attempt_briefly(again).ok().flatten().unwrap_or(plan);
        }
        lesson = lesson.filter(|_| request.uses_observed());
        match lesson {
            Some((_, true)) => {
                plan.tables().for_each(|table| marks::note(table, Means::EarlyStop));
                explain::note(|| "avoided a plan that bets on finding its rows early, and has failed to".into());
            }
            Some((_, false)) => {
                plan.tables().for_each(|table| marks::note(table, Means::Replan));
                explain::note(|| "planned the statement for the rows that an earlier run saw".into());
            }
            None => {}
        }
        let may_run_away =
            plan.has_nested_loop() || guc::is_on(&EARLY_STOP) && plan.stake() >= LEAST_STAKE || FORCE_RACES.get() != 0;
        let may_run_away = may_run_away && !request.is_for_cursor();
        let repeatable = (plan.is_native() && !request.has_hints()).then(|| request.repeatable());
        let (lesson, choice, has_values) = (lesson.map(|(values, _)| values), choice::get(key), request.has_values());
        request.leave_with(plan, Notes { planning_seconds, lesson, choice, has_values, may_run_away, repeatable })
    }

    /// A plan that was cached while the statement was quick has no query with it, and so is made again.
    fn inspect(&self, query: &Running, measured: &Measured) {
        let would_keep =
            |slot: &Slot| !slot.is_quick() && !slot.is_routine() && !slot.has_decisions() && !slot.may_be_held();
        let is_suspect =
            |slot: &Slot| measured.run.has_overrun() || slot.is_checked() && measured.run.seconds >= SHORTEST_RUN;
        if query.plan().kept().is_none()
            && keeps_queries()
            && measured.is_tuned
            && local::find(measured.key).is_some_and(|slot| is_suspect(slot) && would_keep(slot))
        {
            learn::drop_cached_plan(query);
        }
    }
}

/// Trials plan a running statement again too.
#[inline]
fn keeps_queries() -> bool {
    (guc::is_on(&REPLAN) || guc::is_on(&TRIALS)) && PLANNER.get()
}

#[cold]
fn apply_lesson(request: &Request, key: Key) -> Option<(u32, bool)> {
    let now = clock::now();
    let may_apply = !request.is_for_cursor() && !request.has_hints() && xact::may_attempt_briefly();
    let find = |values| Some((values, lessons::get(key, values, now)?.observed));
    let (values, observed) = may_apply.then(|| find(request.values()).or_else(|| find(ANY)))??;
    (guc::is_on(&EARLY_STOP) || !observed.has_walks()).then_some(())?;
    request.use_observed(Some(observed));
    Some((values, observed.has_walks()))
}
