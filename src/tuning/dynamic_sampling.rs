//! Takes one short look at a table whose statistics are missing, or that has changed much since they were made.

use super::strategy::Strategy;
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
    fn statistics(&self, table: &Asked, key: Key) -> Option<Tuple> {
        if key.inherited { of_parent(table, key) } else { None }
    }
}

#[inline(never)]
fn of_parent(table: &Asked, key: Key) -> Option<Tuple> {
    let tuple = PLANNER.get().then(|| dynamic::parent_statistics(table, key))??;
    marks::note(table.oid, Means::DynamicSampling);
    Some(tuple)
}
