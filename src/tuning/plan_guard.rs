//! Gives a statement its earlier plan back once a new one has proved slower. `statements::guard` decides when.

use super::strategy::Strategy;
use crate::pg::guc;
use crate::pg::planner::{Plan, Request};
use crate::plan::PlanTree;
use crate::samples::is_left_alone;
use crate::settings::{PLAN_GUARD, PLANNER};
use crate::statements::guard::State;
use crate::statements::local::{self, Slot};
use crate::statements::measure::Measured;
use crate::statements::record::Statement;
use crate::statements::store::{self, Key};
use crate::statements::{Means, account, explain, marks};

pub struct PlanGuard;

impl Strategy for PlanGuard {
    #[inline]
    fn prepare(&self, request: &Request, key: Key, slot: &Slot) -> bool {
        slot.has_decisions() && applies(request, key)
    }

    fn review<'a>(&self, request: &'a Request, key: Key, plan: Plan<'a>) -> Plan<'a> {
        let (Some(statement), left_alone) = (store::get(key), plan.tables().any(is_left_alone)) else { return plan };
        if !statement.guard.is_taken_back() {
            look_for_way_back(request, key, plan, Some(&statement).filter(|_| !left_alone));
            plan
        } else if left_alone {
            // Without us a locked table would lose its locked size.
            store::forget(key);
            account::again(|| request.plan_again(false)).unwrap_or(plan)
        } else {
            take_back(request, key, plan, &statement)
        }
    }

    fn learn(&self, statement: &mut Statement, measured: &Measured, now: f64) {
        if measured.is_tuned && statement.tables().next().is_some() && guc::is_on(&PLAN_GUARD) {
            statement.guard.ran(&measured.run, &statement.plans, now);
        }
    }
}

#[cold]
fn applies(request: &Request, key: Key) -> bool {
    let is_on = guc::is_on(&PLAN_GUARD) && PLANNER.get() && !request.first_table().is_some_and(is_left_alone);
    let Some(statement) = store::get(key).filter(|it| is_on && it.guard.is_active()) else { return false };
    if statement.guard.is_taken_back() && statement.earlier_plan.is_none() {
        request.use_catalogs_only();
    }
    true
}

fn plan_as(request: &Request, earlier: PlanTree) -> Option<Plan<'_>> {
    (!request.has_hints()).then(|| explain::unnoted(|| account::again(|| request.plan_as(earlier))))?
}

fn take_back<'a>(request: &'a Request, key: Key, plan: Plan<'a>, statement: &Statement) -> Plan<'a> {
    let is_slow = |plan: Plan| plan.describe().shape() == statement.guard.case.slow.shape;
    let earlier = statement.earlier_plan.filter(|_| is_slow(plan));
    let earlier = earlier.and_then(|shape| plan_as(request, store::plan(key, shape)?));
    let plan = earlier.unwrap_or(plan);
    if is_slow(plan) {
        local::update(key, None, true, |statement, now| statement.guard.lost_remedy(now));
    } else if earlier.is_some() || statement.earlier_plan.is_none() {
        plan.tables().for_each(|table| marks::note(table, Means::PlanGuard));
        explain::note(|| "has taken back a plan that was slower than this one".into());
    }
    plan
}

/// The statistics that changed the plan may have reached the catalogs. Then an earlier plan's description is followed.
fn look_for_way_back(request: &Request, key: Key, plan: Plan, statement: Option<&Statement>) {
    let slow = plan.describe();
    let found = statement.filter(|it| it.guard.case.slow.shape == slow.shape()).and_then(|statement| {
        let known_as = |plan: Option<Plan>| {
            let (tree, plans) = (plan?.describe(), &statement.plans);
            let paths = Some(tree.access_paths()).filter(|paths| *paths != slow.access_paths());
            let old = plans.get(tree.shape()).or_else(|| plans.all().find(|old| Some(old.access_paths) == paths))?;
            Some(old.shape).filter(|shape| *shape != slow.shape())
        };
        let followed = |earlier: PlanTree| Some((Some(earlier.shape()), known_as(plan_as(request, earlier))?));
        let mut earlier = store::plans(key).into_iter().rev().filter(|it| it.shape() != slow.shape());
        known_as(request.plan_again(true)).map(|old| (None, old)).or_else(|| earlier.find_map(followed))
    });
    local::update(key, None, true, |statement, now| {
        if let Some((earlier, _)) = found.filter(|_| statement.guard.state == State::Suspected) {
            statement.earlier_plan = earlier;
        }
        statement.guard.compared(slow.shape(), found.map(|(_, old)| old), &statement.plans, now);
    });
}
