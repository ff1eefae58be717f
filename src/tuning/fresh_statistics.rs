//! Gives the planner the sizes of locked tables, and the statistics that are newer than the catalogs'.

use super::strategy::Strategy;
use crate::pg::Oid;
use crate::pg::planner::{Asked, Planned};
use crate::pg::statistic::{Key, Tuple};
use crate::publish::planner;
use crate::samples::dynamic;
use crate::settings::PLANNER;
use crate::statements::{Means, marks};

pub struct FreshStatistics;

impl Strategy for FreshStatistics {
    #[inline]
    fn size(&self, table: &Planned) {
        if PLANNER.follows_locks() {
            planner::set_size(table, PLANNER.get());
        }
    }

    #[inline]
    fn has_statistics(&self, table: Oid, _: bool) -> bool {
        !planner::is_plain(table) && PLANNER.get()
    }

    fn statistics(&self, table: &Asked, key: Key) -> Option<Tuple> {
        let (tuple, is_sampled) = planner::statistics(table.oid, key, || _ = dynamic::consider_late(table))?;
        marks::note(table.oid, if is_sampled { Means::DynamicSampling } else { Means::FreshStatistics });
        Some(tuple)
    }
}
