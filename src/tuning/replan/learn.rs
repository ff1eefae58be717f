//! Keeps what a runaway run has shown, for the statement's next planning and for the view of races.

use crate::pg::executor::{Running, Work};
use crate::pg::planner::{self, Prepared};
use crate::pg::{Oid, clock, guc};
use crate::plan::observed::Observed;
use crate::plan::race::{Probation, lease_end};
use crate::settings::GENERIC_PLANS;
use crate::statements::generic::Refusal;
use crate::statements::lessons::{self, ANY, Lesson};
use crate::statements::local;
use crate::statements::races::MOST_RELATIONS;
use crate::statements::store::Key;

#[derive(Clone, Copy)]
pub struct Finding {
    pub observed: Observed,
    pub values: u32,
    /// Of the plan that it leads to, if that was made.
    pub shape: Option<u32>,
    /// The CPU time that a run under it has to beat.
    pub bar: f64,
    /// Whether that plan has run, and was quicker.
    pub is_proven: bool,
}

/// Returns whether the statement's next planning will use it.
pub fn keep(query: &Running, key: Key, finding: &Finding) -> bool {
    let (now, Finding { observed, values, shape, bar, is_proven }) = (clock::now(), *finding);
    let lesson = Lesson { observed, probation: Probation::new(bar), ends_at: lease_end(now, bar), runs: 0 };
    if !lessons::put(key, values, lesson, is_proven, now) {
        return false;
    }
    let holds_for_any = local::update(key, Some(query.plan()), true, |statement, _| {
        statement.compare_soon();
        statement.runaways.taught(lesson.ends_at, values, shape, statement.calls)
    });
    let holds_for_any = holds_for_any == Some(true) && lessons::put(key, ANY, lesson, false, now);
    if holds_for_any || !query.has_parameters() {
        drop_cached_plan(query);
    }
    true
}

/// Each other connection drops its own when that runs away.
pub fn drop_cached_plan(query: &Running) {
    let table = Prepared::with_generic_plan(query.plan()).and_then(|_| query.plan().relations().pop_first());
    table.inspect(|table| planner::replan_here((*table).into()));
}

/// A plan for the run's values has beaten the statement's generic plan, after that had done `work`. `saved` is set
/// against the `planning` that each run will take from now on.
pub fn refuse_generic_plan(query: &Running, key: Key, work: Work, saved: f64, planning: f64) {
    let generic =
        (query.has_parameters() && guc::is_on(&GENERIC_PLANS)).then(|| Prepared::with_generic_plan(query.plan()));
    let Some(prepared) = generic.flatten().filter(Prepared::is_left_to_the_server) else { return };
    let cost = planning * prepared.generic_runs();
    let is_refused = local::update(key, Some(query.plan()), true, |statement, at| {
        statement.generic.lost_race(Refusal { at, seconds: work.cpu_seconds, pages: work.pages as f64 }, saved, cost)
    });
    if is_refused == Some(true) {
        prepared.force_custom_plans();
    }
}

pub fn relations(query: &Running) -> Option<[Oid; MOST_RELATIONS]> {
    let mut all = query.plan().relations().into_iter().map(Oid::from);
    let first = std::array::from_fn(|_| all.next().unwrap_or(Oid::INVALID));
    all.next().is_none().then_some(first)
}
