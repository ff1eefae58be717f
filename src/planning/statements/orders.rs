//! Carries out, while a statement is planned, what was decided about it.

use super::guard::State;
use super::memory::{self, Key, Statement};
use super::remedy::Remedy;
use super::runs::SAMPLER;
use crate::pg::planner::{Plan, Request};
use crate::pg::{self, clock, extension};
use crate::planning::benefits::{self, Means};
use crate::planning::{explain, is_left_alone};
use crate::settings::{GENERIC_PLANS, PLAN_GUARD, PLANNER};

#[derive(Clone, Copy)]
pub enum Order {
    /// With the shape of the slow plan.
    TakeBack(Key, Remedy, u32),
    /// Find a way back to the old plan.
    Compare(Key),
}

impl Order {
    pub fn is_catalogs_only(self) -> bool {
        matches!(self, Self::TakeBack(_, Remedy::CatalogsOnly, _))
    }
}

#[inline]
pub fn before(request: &Request) -> Option<Order> {
    let is_marked = memory::any_is_marked() && request.first_table().is_none_or(memory::is_marked);
    if is_marked || request.is_forced() { look_up(request) } else { None }
}

#[cold]
fn look_up(request: &Request) -> Option<Order> {
    let (key, _) = memory::identify(&request.source()?);
    let statement = memory::get(&key).filter(|_| {
        PLANNER.get()
            && !pg::internal()
            && extension::schema().is_some()
            && !request.first_table().is_some_and(is_left_alone)
    });
    let refused =
        crate::pg::guc::is_on(&GENERIC_PLANS) && statement.is_some_and(|statement| statement.generic.refused.is_some());
    if refused && !request.has_values() {
        // The server makes this generic plan, thinks again, and makes a custom one.
        request.prepared().inspect(|prepared| prepared.force_custom_plans());
    } else if !refused && request.is_forced() {
        request.prepared().inspect(|prepared| prepared.stop_forcing());
    }
    if refused && request.is_forced() {
        statement.iter().flat_map(Statement::tables).for_each(|table| benefits::note(table, Means::GenericPlans));
        explain::note(|| "has the statement planned for its values, since its generic plan was slow".into());
    }
    let Statement { guard, remedy, .. } = statement.filter(|_| crate::pg::guc::is_on(&PLAN_GUARD))?;
    if guard.is_active() {
        SAMPLER.insist();
    }
    if guard.is_taken_back() {
        Some(Order::TakeBack(key, remedy, guard.case.slow.shape))
    } else {
        guard.is_active().then_some(Order::Compare(key))
    }
}

/// Returns the plan to use.
#[cold]
pub fn after<'a>(order: Order, request: &'a Request, plan: Plan<'a>) -> Plan<'a> {
    let left_alone = plan.tables().any(is_left_alone);
    match order {
        // Without us a locked table would lose its locked size.
        Order::TakeBack(key, ..) if left_alone => {
            memory::forget(&key);
            request.plan_again(false).unwrap_or(plan)
        }
        Order::TakeBack(key, remedy, slow) => {
            let mends = remedy != Remedy::CatalogsOnly && plan.shape() == slow;
            let plan = mends.then(|| remedy.plan(request)).flatten().unwrap_or(plan);
            if plan.shape() == slow {
                let now = clock::now();
                memory::update(&key, None, true, |statement| statement.guard.lost_remedy(now));
            } else if mends || remedy == Remedy::CatalogsOnly {
                plan.tables().for_each(|table| benefits::note(table, Means::PlanGuard));
                explain::note(|| "has taken back a plan that was slower than this one".into());
            }
            plan
        }
        Order::Compare(key) => {
            let (ours, now) = (plan.shape(), clock::now());
            let statement = memory::get(&key).filter(|it| it.guard.case.slow.shape == ours && !left_alone);
            let found = statement.and_then(|statement| Remedy::find(request, plan, &statement.plans));
            memory::update(&key, None, true, |statement| {
                if let Some((remedy, _)) = found.filter(|_| statement.guard.state == State::Suspected) {
                    statement.remedy = remedy;
                }
                statement.guard.compared(ours, found.map(|(_, old)| old), &statement.plans, now);
            });
            plan
        }
    }
}
