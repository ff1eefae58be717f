//! Has a prepared statement planned for its values once its generic plan has proved slow.

use super::strategy::Strategy;
use crate::pg::executor::Running;
use crate::pg::planner::{Prepared, Request};
use crate::pg::{clock, guc};
use crate::samples::is_left_alone;
use crate::settings::{GENERIC_PLANS, PLANNER};
use crate::statements::generic::Custom;
use crate::statements::local::{self, Slot};
use crate::statements::measure::Measured;
use crate::statements::runs::HEAVY;
use crate::statements::store::{self, Key};
use crate::statements::{Means, explain, held, marks};

pub struct GenericPlans;

impl Strategy for GenericPlans {
    #[inline]
    fn prepare(&self, request: &Request, key: Key, slot: &Slot) -> bool {
        if slot.has_decisions() || request.is_forced() {
            apply(request, key);
        }
        false
    }

    fn inspect(&self, query: &Running, measured: &Measured) -> bool {
        let suspect = measured.run.seconds >= HEAVY
            && query.has_parameters()
            && is_on()
            && !held::is_fixed(measured.key)
            && query.plan().tables().next().is_some();
        let prepared = suspect.then(|| Prepared::with_generic_plan(query.plan())).flatten();
        prepared.filter(Prepared::is_left_to_the_server).is_some_and(|it| refuses(query, measured, &it))
    }
}

fn is_on() -> bool {
    guc::is_on(&GENERIC_PLANS) && PLANNER.get()
}

#[cold]
fn apply(request: &Request, key: Key) {
    let refused = store::get(key)
        .filter(|it| it.generic.refused.is_some() && is_on() && !request.first_table().is_some_and(is_left_alone));
    if refused.is_some() && !request.has_values() {
        // The server makes this generic plan, thinks again, and makes a custom one.
        request.prepared().inspect(|prepared| prepared.force_custom_plans());
    } else if refused.is_none() && request.is_forced() {
        request.prepared().inspect(|prepared| prepared.stop_forcing());
    }
    if let Some(statement) = refused.filter(|_| request.is_forced()) {
        statement.tables().for_each(|table| marks::note(table, Means::GenericPlans));
        explain::note(|| "has the statement planned for its values, since its generic plan was slow".into());
    }
}

fn refuses(query: &Running, Measured { key, run, .. }: &Measured, prepared: &Prepared) -> bool {
    let wants_check = local::update(*key, Some(query.plan()), true, |statement, _| statement.generic.wants_check(run));
    if wants_check != Some(true) || query.plan().tables().any(is_left_alone) {
        return false;
    }
    let (generic_runs, start) = (prepared.generic_runs(), clock::cpu_seconds());
    // If planning for these values fails, the generic plan has spared the statement an error.
    let custom = query.with_custom_plan(prepared, |plan| (plan.describe().shape(), plan.cost()));
    let (shape, cost) = custom.unwrap_or((run.shape, run.cost));
    let custom = Custom { shape, cost, planning_seconds: clock::cpu_seconds() - start };
    let refused = local::update(*key, None, true, |statement, now| {
        statement.spent_seconds += custom.planning_seconds;
        statement.generic.judge(run, &custom, &statement.plans, generic_runs, now);
        let refused = statement.generic.refused.is_some();
        if refused {
            statement.gain.refused_generic_plan(run);
        }
        refused
    });
    // It is looked for again, since planning can run any code.
    let prepared = Prepared::with_generic_plan(query.plan()).filter(|_| refused == Some(true));
    prepared.inspect(Prepared::force_custom_plans).is_some()
}
