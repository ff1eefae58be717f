//! What happens around the planning of a whole statement.

use crate::pg::planner::{Orders, Plan, Request, Reviewer};
use crate::planning::early_stop;
use crate::planning::statements::orders::{self, Order};

pub struct Review;

impl Reviewer for Review {
    /// What was decided about the statement, and its signature if its plan's bets are to be tried.
    type Notes = (Option<Order>, Option<u32>);

    #[inline]
    fn before(request: &Request) -> Option<Orders<Self::Notes>> {
        let order = orders::before(request);
        let catalogs_only = order.is_some_and(Order::is_catalogs_only);
        let signature = if catalogs_only { None } else { early_stop::before(request) };
        (order.is_some() || signature.is_some()).then_some(Orders { catalogs_only, notes: (order, signature) })
    }

    fn after<'a>(request: &'a Request, (order, signature): Self::Notes, plan: Plan<'a>) -> Plan<'a> {
        let plan = signature.map_or(plan, |signature| early_stop::review(request, signature, plan));
        order.map_or(plan, |order| orders::after(order, request, plan))
    }
}
