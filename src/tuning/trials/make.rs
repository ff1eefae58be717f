//! Which candidates the settings allow, and the plan of one that was kept.

use crate::manage::pins;
use crate::pg::guc;
use crate::pg::planner::{self, Plan, Request};
use crate::plan::PlanTree;
use crate::plan::trials::{Candidate, Kept};
use crate::settings::{GENERIC_PLANS, PLAN_GUARD, PLANNER, TRIALS};
use crate::statements::store::{self, Key};
use crate::statements::{account, local};

#[inline]
pub fn is_on() -> bool {
    guc::is_on(&TRIALS) && PLANNER.get()
}

/// Whoever has turned a method off is steering the planner, and gets only what that planner makes.
pub fn allows(candidate: Candidate) -> bool {
    match candidate {
        Candidate::Usual | Candidate::Uncompiled => true,
        Candidate::Custom => guc::is_on(&GENERIC_PLANS),
        Candidate::Server => guc::is_on(&PLAN_GUARD),
        Candidate::Earlier => guc::is_on(&PLAN_GUARD) && !planner::has_method_off(),
        _ => !planner::has_method_off(),
    }
}

/// None if it has none. If a table or an index of it is gone, the plan is let go.
pub fn description(key: Key, kept: &Kept) -> Option<PlanTree> {
    let tree = pins::resolve(&store::plan(key, kept.shape?)?).ok();
    if tree.is_none() {
        local::update(key, None, true, |statement, _| statement.trials.release(kept.id));
    }
    tree
}

/// After the planning.
pub fn kept<'a>(request: &'a Request, key: Key, kept: &Kept) -> Option<Plan<'a>> {
    match kept.candidate {
        Candidate::Server => request.plan_again(true),
        Candidate::Without(method) if kept.shape.is_none() => request.without_workers(|it| it.plan_without(method)),
        // Samples could change nothing that matters.
        _ => account::without_funds(|| request.plan_as(description(key, kept)?)),
    }
}
