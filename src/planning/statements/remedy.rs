//! The ways back to a statement's old plan.

use super::work::Plans;
use crate::pg::planner::{Join, Plan, Request, Walk};

/// The scans of a slow plan that are left out in turn.
const MOST_WALKS: usize = 4;

/// The statistics that changed the plan may have reached the catalogs. Then a part of the slow plan is ruled out.
#[derive(Clone, Copy, PartialEq)]
pub enum Remedy {
    CatalogsOnly,
    WithoutWalk(Walk),
    WithoutJoin(Join),
}

impl Remedy {
    pub fn plan(self, request: &Request) -> Option<Plan<'_>> {
        match self {
            Self::CatalogsOnly => request.plan_again(true),
            _ if request.has_hints() => None,
            Self::WithoutWalk(walk) => request.plan_without(&[walk]),
            Self::WithoutJoin(join) => request.plan_without_join(join),
        }
        .filter(|plan| !plan.is_forbidden())
    }

    /// The first that leads to a plan which the statement has had, and that plan's shape.
    pub fn find(request: &Request, slow: Plan, plans: &Plans) -> Option<(Self, u32)> {
        let (shape, route) = (slow.shape(), slow.route());
        let walks = slow.walks().take(MOST_WALKS).map(Self::WithoutWalk);
        let joins = Join::ALL.into_iter().filter(|join| slow.has(*join)).map(Self::WithoutJoin);
        [Self::CatalogsOnly].into_iter().chain(walks).chain(joins).find_map(|remedy| {
            let plan = remedy.plan(request)?;
            let by_route = || plans.all().find(|old| old.route == plan.route() && old.route != route);
            let old = plans.get(plan.shape()).or_else(by_route).filter(|old| old.shape != shape)?;
            Some((remedy, old.shape))
        })
    }
}
