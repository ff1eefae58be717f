//! Takes one short look at a table whose statistics are missing, or that has changed much since they were made.

use super::strategy::Strategy;
use crate::pg::Oid;
use crate::pg::planner::{Asked, Planned};
use crate::pg::statistic::{Key, Tuple};
use crate::samples::dynamic;
use crate::settings::PLANNER;
use crate::statements::{Means, marks};

pub struct DynamicSampling;

impl Strategy for DynamicSampling {
    #[inline]
    fn size(&self, table: &Planned) {
        if PLANNER.get() {
            dynamic::consider(table);
        }
    }

    #[inline]
    fn has_statistics(&self, _: Oid, inherited: bool) -> bool {
        inherited && PLANNER.get()
    }

    fn statistics(&self, table: &Asked, key: Key) -> Option<Tuple> {
        dynamic::parent_statistics(table, key).inspect(|_| marks::note(table.oid, Means::DynamicSampling))
    }
}
