//! What the planner is told beside the catalogs.

use crate::pg::Oid;
use crate::pg::planner::{Asked, Callbacks, Planned};
use crate::pg::statistic::{Key, Tuple};
use crate::planning::{self, sampling};
use crate::publish::planner;
use crate::settings::PLANNER;

pub struct Hooks;

impl Callbacks for Hooks {
    #[inline]
    fn relation_info(table: &Planned) {
        if PLANNER.get() {
            planner::set_size(table);
            sampling::consider(table);
        }
    }

    #[inline]
    fn statistics(table: &Asked, key: Key) -> Option<Tuple> {
        PLANNER
            .get()
            .then(|| planner::statistics(table.oid, key).or_else(|| sampling::parent_statistics(table, key)))?
    }

    fn invalidated(relation: Option<Oid>) {
        planner::forget(relation);
        planning::forget(relation);
    }
}
