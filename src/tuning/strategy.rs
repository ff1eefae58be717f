//! What a means of changing plans is asked, and when. Each answers only the calls that it needs.

use crate::pg::Oid;
use crate::pg::executor::Running;
use crate::pg::planner::estimates::{Grouping, Join, Scan, Subquery};
use crate::pg::planner::{Asked, Plan, Planned, Request};
use crate::pg::statistic::{Key as StatisticKey, Tuple};
use crate::statements::local::Slot;
use crate::statements::measure::Measured;
use crate::statements::store::Key;

pub trait Strategy {
    /// Before the planning, unless the statement [`Slot::is_routine`]. Returns whether it wants to review the plan.
    fn prepare(&self, _: &Request, _: Key, _: &Slot) -> bool {
        false
    }

    /// The planner has read a table's size, and has not asked for its statistics yet.
    fn size(&self, _: &Planned) {}

    /// A quick look at whether [`Self::statistics`] is worth asking for a table, or for it with its children.
    fn has_statistics(&self, _: Oid, _: bool) -> bool {
        false
    }

    /// A row to use in place of the catalog's.
    fn statistics(&self, _: &Asked, _: StatisticKey) -> Option<Tuple> {
        None
    }

    /// What a relation must cost for the next four to be called.
    fn least_cost(&self) -> f64 {
        f64::INFINITY
    }

    /// Whether it has changed the rows of a scan.
    fn scan(&self, _: &Scan) -> bool {
        false
    }

    fn subquery(&self, _: &Subquery) -> Option<f64> {
        None
    }

    fn join(&self, _: &Join) -> Option<f64> {
        None
    }

    fn groups(&self, _: &Scan, _: &Grouping) -> Option<f64> {
        None
    }

    /// Returns the plan to use.
    fn review<'a>(&self, _: &'a Request, _: Key, plan: Plan<'a>) -> Plan<'a> {
        plan
    }

    /// After a run that was measured closely.
    fn inspect(&self, _: &Running, _: &Measured) {}
}
