//! The steps of one planning.

use crate::pg::planner::estimates::{Estimator, Grouping, Join, Scan, Subquery};
use crate::pg::planner::{Asked, Callbacks, Plan, Planned, Request};
use crate::pg::statistic::{Key, Tuple};
use crate::pg::{self, Oid, extension};
use crate::tuning::{Planning, STRATEGIES};
use crate::{publish, samples, statements, usage};

pub struct Hooks;

impl Callbacks for Hooks {
    /// With whether the statement calls functions that the planner may inline.
    type Planning = (Planning, bool);

    #[inline]
    fn before(request: &Request) -> Self::Planning {
        let is_the_applications = !pg::internal() && extension::serves_statements();
        let fingerprint = if is_the_applications { request.fingerprint() } else { None };
        let has_calls = fingerprint.is_some_and(|fingerprint| request.record_columns::<usage::Recorder>(fingerprint));
        (Planning::begin(request, fingerprint), has_calls)
    }

    #[inline]
    fn after<'a>(
        request: &'a Request,
        (planning, has_calls): Self::Planning,
        plan: Plan<'a>,
    ) -> (Plan<'a>, Option<(u64, u16)>) {
        if has_calls {
            request.record_inlined_columns::<usage::Recorder>(plan);
        }
        planning.end(request, plan)
    }

    #[inline]
    fn relation_info(table: &Planned) {
        STRATEGIES.iter().for_each(|strategy| strategy.size(table));
    }

    #[inline]
    fn has_statistics(table: Oid, inherited: bool) -> bool {
        STRATEGIES.iter().any(|strategy| strategy.has_statistics(table, inherited))
    }

    fn statistics(table: &Asked, key: Key) -> Option<Tuple> {
        let mut strategies = STRATEGIES.iter().filter(|strategy| strategy.has_statistics(table.oid, key.inherited));
        strategies.find_map(|strategy| strategy.statistics(table, key))
    }

    fn invalidated(relation: Option<Oid>) {
        publish::planner::forget(relation);
        samples::forget(relation);
        statements::held::forget(relation);
    }
}

impl Estimator for Hooks {
    #[inline]
    fn least_cost() -> f64 {
        STRATEGIES.iter().map(|strategy| strategy.least_cost()).fold(f64::INFINITY, |a, b| if b < a { b } else { a })
    }

    fn scan(scan: &Scan) -> bool {
        STRATEGIES.iter().any(|strategy| strategy.scan(scan))
    }

    fn subquery(subquery: &Subquery) -> Option<f64> {
        STRATEGIES.iter().find_map(|strategy| strategy.subquery(subquery))
    }

    fn join(join: &Join) -> Option<f64> {
        STRATEGIES.iter().find_map(|strategy| strategy.join(join))
    }

    fn groups(scan: &Scan, grouping: &Grouping) -> Option<f64> {
        STRATEGIES.iter().find_map(|strategy| strategy.groups(scan, grouping))
    }
}
