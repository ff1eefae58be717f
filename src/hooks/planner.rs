//! What the planner is told beside the catalogs.

use crate::pg::Oid;
use crate::pg::planner::{Callbacks, Planned};
use crate::pg::statistic::{Key, Tuple};
use crate::publish::planner;
use crate::settings::PLANNER;

pub struct Hooks;

impl Callbacks for Hooks {
    #[inline]
    fn relation_info(table: &Planned) {
        if PLANNER.get() {
            planner::set_size(table);
        }
    }

    #[inline]
    fn statistics(table: Oid, key: Key) -> Option<Tuple> {
        planner::statistics(table, key).filter(|_| PLANNER.get())
    }

    fn invalidated(relation: Option<Oid>) {
        planner::forget(relation);
    }
}
