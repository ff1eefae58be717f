//! Counts what was done in a planning, and now and then plans the statement again from the catalogs alone. Only that
//! tells what we have changed, and whether the statement's account is well spent.

use super::generic_plans;
use crate::pg::planner::{Estimates, Plan, Request};
use crate::pg::{Oid, clock, guc};
use crate::plan::budget::{FLOOR, RETURN, SHARE};
use crate::plan::cost::SECONDS_PER_UNIT;
use crate::plan::runaway::MISTAKE;
use crate::plan::trials::Candidate;
use crate::settings::TRACK_BENEFITS;
use crate::statements::gain::Comparison;
use crate::statements::marks::{self, CORRECTED, Mark};
use crate::statements::store::Key;
use crate::statements::{Means, MeansSet, account, explain, local, tally};
use crate::stats::q_error;
use crate::store::benefits::Counts;

/// Comparisons are rare, so one may take this many times the floor of a budget.
const FLOORS: f64 = 2.0;

/// No step spends all that is left, so doing the same work again takes a larger allowance than that work.
const ROOM: f64 = 4.0;

/// Before a planning that is to be compared if we have a part in it. Returns the time.
#[cold]
pub fn begin(request: &Request) -> u64 {
    request.keep_query();
    Estimates::record();
    clock::ticks()
}

/// After a planning that is not compared. Returns the means that were used.
pub fn count(key: Key, plan: Plan) -> MeansSet {
    let mut means = MeansSet::NONE;
    for mark in marks::drain() {
        means = means.union(mark.means);
        add_to_table(mark.table, &counts_of(&mark));
    }
    let is_news = local::find(key).is_some_and(|slot| slot.means().union(means) != slot.means());
    if is_news && guc::is_on(&TRACK_BENEFITS) {
        local::update(key, Some(plan), true, |statement, _| {
            statement.gain.means = statement.gain.means.union(means);
            statement.compare_soon();
        });
    }
    means
}

fn add_to_table(table: Oid, counts: &Counts) {
    if guc::is_on(&TRACK_BENEFITS) {
        tally::add(table, counts);
    }
}

fn counts_of(mark: &Mark) -> Counts {
    let by_means = Means::ALL.map(|means| mark.means.has(means).into());
    Counts { plannings: (!mark.means.is_empty()).into(), by_means, planning_seconds: mark.seconds, ..Counts::default() }
}

/// Returns the means that were used, or none if the plan is the same without them.
#[cold]
pub fn compare(request: &Request, key: Key, plan: Plan, start: u64) -> MeansSet {
    let (ours, marks, account, started) = (Estimates::recorded(), marks::take(), account::current(), clock::ticks());
    let means = marks.iter().fold(MeansSet::NONE, |all, mark| all.union(mark.means));
    let planning = (clock::since(start) - f64::from(account.seconds)) / SECONDS_PER_UNIT;
    // A second planning must not call a user's function or another server once more, and might lose a hint.
    let compares = !means.is_empty()
        && planning <= (FLOORS * FLOOR + SHARE * plan.cost()).min(account::time_left() / SECONDS_PER_UNIT)
        && !plan.has_foreign_table()
        && !request.has_hints()
        && !request.calls_users_functions();
    let plain = compares.then(|| {
        Estimates::record();
        Some((request.plan_again(true)?, Estimates::recorded()))
    });
    let (plain, shape) = (plain.flatten(), plan.describe().shape());
    let (has_corrected, work) = (means.has(Means::SampleEstimates), f64::from(account.work));
    let saving = plain.as_ref().filter(|_| has_corrected).and_then(|(plain, _)| saving(request, plan, *plain, work));
    if let Some((plain, _)) = plain.as_ref().filter(|(plain, _)| has_corrected && plain.shape() == shape) {
        generic_plans::undo_discount(request, plain.cost() - plan.cost());
    }
    let spent = clock::since(started);

    // Both plannings were for the values, where the server would have used its generic plan.
    let other =
        |plain: Plan| Some(plain.describe().shape()).filter(|it| *it != shape || means.has(Means::GenericPlans));
    let mut comparison = plain.as_ref().map(|(plain, _)| Comparison { other_shape: other(*plain), factor: 1.0 });
    for mark in &marks {
        let mut counts = counts_of(mark);
        counts.planning_seconds += spent / marks.len() as f64;
        if let Some(((plain, theirs), comparison)) =
            plain.as_ref().zip(comparison.as_mut()).filter(|_| counts.plannings > 0)
        {
            let factor = factor(mark, (plan, &ours), (*plain, theirs));
            comparison.factor = comparison.factor.max(factor);
            (counts.compared, counts.plans_changed) = (1, comparison.other_shape.is_some().into());
            if factor >= CORRECTED {
                (counts.corrected, counts.log_sum, counts.largest) = (1, factor.ln(), factor);
            }
        }
        add_to_table(mark.table, &counts);
    }
    local::update(key, Some(plan), true, |statement, now| {
        if guc::is_on(&TRACK_BENEFITS) {
            statement.gain.planned(means, comparison, shape, &statement.plans);
        }
        statement.spent_seconds += spent;
        if let Some((plain, _)) = plain.as_ref().filter(|_| request.has_values()) {
            statement.custom_costs = [plain.cost(), statement.custom_costs[0]];
        }
        // A trial outweighs the estimates. Where plans cannot be compared, only a slow run shows that corrections matter.
        let is_refuted = statement.trials.in_force().any(|kept| kept.candidate == Candidate::Server);
        let saving = saving.unwrap_or(if statement.budget.has_run_that_pays_for(work) { f64::INFINITY } else { 0.0 });
        if has_corrected && !is_refuted && saving > RETURN * work {
            statement.budget.note_better_plan(account.limit_for_any_estimate().min(ROOM * work), saving);
        }
        if has_corrected && !is_refuted && comparison.is_some_and(|it| it.factor >= MISTAKE) {
            statement.budget.note_grave_misestimate(ROOM * work);
        }
        statement.budget.note_samples(account.samples_awaited == 0, now);
        statement.schedule_comparison();
    });
    if comparison.is_some_and(|it| it.other_shape.is_none()) { MeansSet::NONE } else { means }
}

/// What our plan saves. The other plan's own cost rests on the estimates that we have corrected, so it is made once more
/// from ours. `work` that is little beside our plan's cost pays in any case.
fn saving(request: &Request, ours: Plan, plain: Plan, work: f64) -> Option<f64> {
    let other = plain.describe();
    if other.shape() == ours.describe().shape() {
        return Some(0.0);
    }
    if work.max(FLOOR) <= SHARE * ours.cost() {
        return Some(f64::INFINITY);
    }
    let recosted = explain::unnoted(|| account::again(|| request.plan_as(other)));
    _ = marks::drain();
    let least = (work <= SHARE * ours.cost()).then(|| ours.cost());
    recosted.map(|plan| plan.cost() - ours.cost()).into_iter().chain(least).reduce(f64::max)
}

/// A table answers for its scans, and for joins and groups if they were estimated from its sample.
fn factor(mark: &Mark, ours: (Plan, &Estimates), theirs: (Plan, &Estimates)) -> f64 {
    let is_own = |table: Option<Oid>| table.map_or(mark.means.has(Means::SampleEstimates), |it| it == mark.table);
    let pairs = ours.1.beside(theirs.1).into_iter().chain([(None, ours.0.rows(), theirs.0.rows())]);
    pairs.filter(|(table, ..)| is_own(*table)).map(|(_, ours, theirs)| q_error(ours, theirs)).fold(1.0, f64::max)
}
