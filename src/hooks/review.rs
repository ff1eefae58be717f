//! What happens around the planning of a whole statement.

use crate::pg::planner::{Orders, Plan, Request, Reviewer};
use crate::planning::benefits::{self, Watch};
use crate::planning::statements::orders::{self, Order};
use crate::planning::{early_stop, statements};

pub struct Review;

impl Reviewer for Review {
    /// What was decided about the statement, its signature if its plan's bets are to be tried, and whether its plan is
    /// to be compared.
    type Notes = (Option<Order>, Option<u32>, Option<Watch>);

    #[inline]
    fn before(request: &Request) -> Option<Orders<Self::Notes>> {
        let watch = benefits::before(request);
        let order = orders::before(request);
        let catalogs_only = order.is_some_and(Order::is_catalogs_only);
        let signature = if catalogs_only { None } else { early_stop::before(request) };
        (order.is_some() || signature.is_some() || watch.is_some())
            .then_some(Orders { catalogs_only, notes: (order, signature, watch) })
    }

    #[inline(never)]
    fn after<'a>(request: &'a Request, (order, signature, watch): Self::Notes, plan: Plan<'a>) -> Plan<'a> {
        let plan = signature.map_or(plan, |signature| early_stop::review(request, signature, plan));
        let plan = order.map_or(plan, |order| orders::after(order, request, plan));
        match watch.map(|watch| benefits::after(watch, request, plan)) {
            Some(Some((means, comparison))) => statements::note_planning(request, plan, means, comparison),
            Some(None) => {}
            None => Self::after_plain(),
        }
        plan
    }

    #[inline]
    fn after_plain() {
        if benefits::has_marks() {
            benefits::count();
        }
    }
}
