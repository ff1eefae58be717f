//! What the planner is told beside the catalogs.

use crate::pg::Oid;
use crate::pg::planner::{Asked, Callbacks, Planned};
use crate::pg::statistic::{Key, Tuple};
use crate::planning::benefits::{self, Means};
use crate::planning::{self, sampling};
use crate::publish::planner;
use crate::settings::PLANNER;

pub struct Hooks;

impl Callbacks for Hooks {
    #[inline]
    fn relation_info(table: &Planned) {
        if PLANNER.get() {
            planner::set_size(table, true);
            sampling::consider(table);
        } else if PLANNER.follows_locks() {
            planner::set_size(table, false);
        }
    }

    #[inline]
    fn statistics(table: &Asked, key: Key) -> Option<Tuple> {
        if planner::is_plain(table.oid) && !key.inherited { None } else { statistics(table, key) }
    }

    fn invalidated(relation: Option<Oid>) {
        planner::forget(relation);
        planning::forget(relation);
    }
}

#[inline(never)]
fn statistics(table: &Asked, key: Key) -> Option<Tuple> {
    if !PLANNER.get() {
        return None;
    }
    let (tuple, is_sampled) = planner::statistics(table.oid, key, || _ = sampling::consider_late(table))
        .or_else(|| Some((sampling::parent_statistics(table, key)?, true)))?;
    benefits::note(table.oid, if is_sampled { Means::DynamicSampling } else { Means::FreshStatistics });
    Some(tuple)
}
