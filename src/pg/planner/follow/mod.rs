//! Plans a statement as a description says. Each hook narrows the planner's paths down to the described one.
//!
//! The planner always needs some path, so one that is only a last resort is kept at a penalty. A plan that ends up with
//! such a path has not followed the description. What the description does not cover is left to the planner.

mod inner;
mod intersections;
mod joins;
mod scans;
mod stages;
mod state;
mod upper;

pub(super) use joins::{join, sort_join_paths};
pub(super) use scans::scan;
pub(super) use stages::after_stage;
pub(super) use state::{is_active, pause, variables};

use super::{Plan, Request};
use crate::plan::PlanTree;

impl Request {
    /// After the planning. None if it cannot be done now, or takes a kind of node that a setting has turned off.
    pub fn plan_as(&self, tree: PlanTree) -> Option<Plan<'_>> {
        state::following(&tree, false, || self.plan_again(false))
    }

    /// Before the planning, which this replaces unless the description cannot be followed. Returns whether it could.
    /// With `is_pinned` the description comes before the `enable_*` settings, and decides whether the plan may be compiled.
    pub fn follow(&self, tree: &PlanTree, is_pinned: bool) -> bool {
        let plan = state::following(tree, is_pinned, || Some(self.plan_copy()));
        let Some(plan) = plan.filter(|plan| plan.describe().joins_as(tree)) else { return false };
        self.made.set(std::ptr::from_ref(plan.0).cast_mut());
        if is_pinned && !tree.is_compiled {
            // SAFETY: the plan has just been made, and is ours.
            unsafe { (*self.made.get()).jitFlags = 0 };
        }
        true
    }
}
