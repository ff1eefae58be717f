//! Keeps samples from costing a quick prepared statement its generic plan.
//!
//! The server stays with custom plans while their estimates are lower than the generic plan's. Samples can lower those
//! where the server sees no difference between values, and the statement would then pay for planning in every call.
//! If the generic plan proves slow, a trial brings the custom plans back.

use crate::pg::planner::{Prepared, Request};
use crate::settings::min_duration;
use crate::statements::store::{self, Key};
use crate::stats::q_error;

/// Estimates within this factor are the same to the server but for chance.
const ALIKE: f64 = 1.25;

/// Samples have lowered the estimate of a plan for the values by this much, and have not changed the plan.
pub fn undo_discount(request: &Request, discount: f64) {
    if request.has_values() && discount > 0.0 {
        request.prepared().inspect(|prepared| prepared.add_custom_cost(discount));
    }
}

/// After a planning for the values, in which samples have changed an estimate.
pub fn restore_choice(request: &Request, key: Key) -> Option<()> {
    let costs = store::read(key, |it| it.budget.is_quick(min_duration()).then_some(it.custom_costs))??;
    (costs[1] > 0.0 && q_error(costs[0], costs[1]) <= ALIKE * ALIKE).then_some(())?;
    let prepared = request.prepared().filter(Prepared::is_left_to_the_server)?;
    let generic = prepared.generic_cost()?;
    costs.iter().all(|cost| q_error(*cost, generic) <= ALIKE).then(|| prepared.prefer_generic_plan())
}
