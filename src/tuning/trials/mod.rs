//! Tries other plans for a costly statement, and gives it those that were quicker. `plan::trials` decides.
//!
//! This file is its part in a planning. `run` measures a run, `contest` tries candidates after it, and `probation` stands
//! in for that where a statement cannot be run twice. `standby` runs a kept plan that might fail, and `make` plans one.

mod contest;
mod cursor;
mod facts;
mod make;
mod probation;
pub mod run;
mod standby;

pub use contest::PAID_UNTIL;
pub use standby::Standby;

use super::choice;
use super::strategy::Strategy;
use crate::pg::planner::{Plan, Request};
use crate::pg::{utility, xact};
use crate::plan::cost::SECONDS_PER_UNIT;
use crate::plan::trials::{Candidate, Kept, State, Trials};
use crate::samples::is_left_alone;
use crate::statements::local::{self, Slot};
use crate::statements::store::{self, Key};
use crate::statements::{Means, account, explain, marks};

pub struct KeptPlans;

impl Strategy for KeptPlans {
    #[inline]
    fn prepare(&self, request: &Request, key: Key, slot: &Slot) -> bool {
        choice::set(key, None);
        (slot.has_decisions() || request.is_forced()) && prepare(request, key)
    }

    fn review<'a>(&self, request: &'a Request, key: Key, mut plan: Plan<'a>) -> Plan<'a> {
        let Some(trials) = store::get(key).map(|statement| statement.trials) else { return plan };
        let mut kept = choice::get(key).and_then(|id| trials.get(id));
        if plan.tables().any(is_left_alone) {
            choice::set(key, None);
            // Without us a locked table would lose its locked size.
            return kept.and_then(|_| again(|| request.plan_again(false))).unwrap_or(plan);
        }
        if kept.is_none() {
            let class = facts::class(plan, request.is_for_cursor());
            let found = trials.choose(values(request), Some(class)).filter(|kept| make::allows(kept.candidate));
            if let Some((found, other)) = found.and_then(|it| Some((it, replace(request, key, it, plan)?))) {
                (kept, plan) = (Some(found), other);
            }
        }
        choice::set(key, kept.map(|kept| kept.id));
        if let Some(kept) = kept {
            note(plan, kept.candidate);
            // The others have won without JIT.
            plan = if matches!(kept.candidate, Candidate::Server | Candidate::AllRows) {
                plan
            } else {
                request.uncompiled(plan)
            };
        }
        if request.is_forced() && trials.refuses_generic_plan() {
            note(plan, Candidate::Custom);
        }
        if plan.is_compiled() && trials.refuses_jit(facts::class(plan, request.is_for_cursor())) {
            note(plan, Candidate::Uncompiled);
            plan = request.uncompiled(plan);
        }
        plan
    }
}

/// A statement that has the same values as a kept plan needs no other planning.
#[cold]
fn prepare(request: &Request, key: Key) -> bool {
    let applies = make::is_on() && !request.has_hints() && !request.first_table().is_some_and(is_left_alone);
    let trials = store::get(key).filter(|_| applies).map(|statement| statement.trials);
    let is_refused = trials.as_ref().is_some_and(Trials::refuses_generic_plan) && make::allows(Candidate::Custom);
    if is_refused && !request.has_values() {
        // The server makes this generic plan, thinks again, and makes a custom one.
        request.prepared().inspect(|prepared| prepared.force_custom_plans());
    } else if !is_refused && request.is_forced() {
        request.prepared().inspect(|prepared| prepared.stop_forcing());
    }
    let Some(trials) = trials else { return false };
    let kept = trials.choose(values(request), None).filter(|it| !it.needs_standby && make::allows(it.candidate));
    let is_made = kept.is_some_and(|kept| {
        request.use_observed(None);
        if kept.candidate == Candidate::Server {
            request.use_catalogs_only();
            return true;
        }
        make::description(key, kept).is_some_and(|tree| account::without_funds(|| request.follow(&tree, false)))
    });
    choice::set(key, kept.filter(|_| is_made).map(|kept| kept.id));
    true
}

/// None if the plan may be cached and run with other values. Each run then looks for its own kept plan.
fn values(request: &Request) -> Option<u32> {
    let (values, may_vary) = request.values_and_variance();
    (!may_vary || request.prepared().is_none()).then(|| facts::mixed(values, request.is_for_cursor()))
}

/// Plans the statement once more, on a standby too.
fn again<'a>(plan: impl FnOnce() -> Option<Plan<'a>>) -> Option<Plan<'a>> {
    let plan = || explain::unnoted(|| account::again(plan));
    if crate::pg::catalog::in_recovery() {
        xact::may_attempt_briefly().then(|| xact::attempt_briefly(plan).ok()?)?
    } else {
        plan()
    }
}

/// None if the kept plan cannot take the place of the `usual` one.
fn replace<'a>(request: &'a Request, key: Key, kept: &Kept, usual: Plan<'a>) -> Option<Plan<'a>> {
    if kept.needs_standby && (!utility::is_only_explained() || request.prepared().is_some()) {
        explain::note(|| "runs a quicker plan first, and this one only if that fails".into());
        return None;
    }
    let had_lesson = request.uses_observed();
    request.use_observed(None);
    let is_way_back =
        kept.state == State::OnTrial && kept.candidate.is_way_back() && kept.shape.is_some() && !kept.needs_standby;
    let plan = again(|| match kept.candidate {
        Candidate::AllRows => request.plan_for_all_rows(usual),
        // The data may have outgrown the earlier plan, and nothing could stop its run.
        _ if is_way_back => {
            let followed = request.plan_as(make::description(key, kept)?)?;
            (followed.cost() * SECONDS_PER_UNIT <= kept.slow.seconds.into()).then_some(())?;
            make::kept(request, key, kept).filter(|plan| plan.shape() == followed.shape())
        }
        _ => make::kept(request, key, kept),
    });
    if kept.state == State::OnTrial && plan.is_none_or(|plan| plan.shape() == usual.shape()) && !had_lesson {
        local::update(key, None, true, |statement, _| statement.trials.withdraw(kept.id));
        return None;
    }
    plan
}

fn note(plan: Plan, candidate: Candidate) {
    let (means, text) = match candidate {
        Candidate::Custom => {
            (Means::GenericPlans, "has the statement planned for its values, since its generic plan was slow")
        }
        Candidate::Uncompiled => (Means::Trials, "leaves the plan uncompiled, since JIT took much of its time"),
        _ if candidate.is_way_back() => (Means::PlanGuard, "has taken back a plan that was slower than this one"),
        _ => (Means::Trials, "has the statement follow a plan that was quicker in a trial"),
    };
    plan.tables().for_each(|table| marks::note(table, means));
    explain::note(|| text.into());
}
