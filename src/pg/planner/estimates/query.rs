//! One level of a query, which is being planned or has been.

use std::iter::successors;

use pgrx::pg_sys::{self, PlannerInfo};

use super::cost::least_cost;
use super::links::{Links, as_var};
use super::{Rel, Scan, level};
use crate::pg::nodes;
use crate::pg::planner::mode::STATE;
use crate::pg::planner::paths::base_rels;

#[derive(Clone, Copy)]
pub struct Query(pub(super) *mut PlannerInfo);

impl Rel {
    pub fn query(&self) -> Query {
        Query(self.root)
    }

    /// None unless it is a table that may be sampled.
    pub fn scan(&self) -> Option<Scan> {
        // SAFETY: it is a base relation of its root, or a child of one.
        unsafe { Scan::of(self.root, self.rel) }
    }
}

impl Query {
    pub fn links(self) -> Option<Links> {
        // SAFETY: a query is only handed out once its relations have their sizes.
        unsafe { Links::of(self.0) }
    }

    /// The base relation or child at a place, unless it takes values from another relation.
    pub fn rel(self, place: u32) -> Option<Rel> {
        // SAFETY: the array has that many entries, which are null where there is no relation.
        unsafe {
            let rels = std::slice::from_raw_parts((*self.0).simple_rel_array, (*self.0).simple_rel_array_size as usize);
            let rel = *rels.get(place as usize)?;
            (!rel.is_null() && (*rel).lateral_relids.is_null()).then_some(Rel { root: self.0, rel })
        }
    }

    /// The columns of a relation that a subquery hands to the level above it, or groups by.
    pub fn outputs(self, place: u32) -> Vec<i16> {
        // SAFETY: a target list holds entries.
        unsafe {
            let list =
                if (*self.0).parent_root.is_null() { std::ptr::null_mut() } else { (*(*self.0).parse).targetList };
            let vars = nodes::items::<pg_sys::TargetEntry>(list).iter().filter_map(|it| as_var((**it).expr.cast()));
            vars.filter(|var| var.varno as u32 == place).map(|var| var.varattno).collect()
        }
    }

    /// What the statement will spend on the relations of this level at least.
    pub fn least_cost(self) -> f64 {
        // SAFETY: a relation without paths counts for nothing.
        unsafe { base_rels(self.0).map(|rel| least_cost(self.0, rel)).sum() }
    }

    /// Whether its joins may be stopped before their last row.
    pub fn may_stop_early(self) -> bool {
        // SAFETY: a root has its query.
        let (root, query) = unsafe { (&*self.0, &*(*self.0).parse) };
        (root.tuple_fraction > 0.0 || !query.limitCount.is_null()) && !query.hasAggs
    }

    /// Whether its statement writes or locks rows, or is a cursor's. No race can then stop a bad plan.
    pub fn is_unstoppable(self) -> bool {
        // SAFETY: each root has its query, and lasts as long as those beneath it.
        let mut queries = unsafe { successors(self.0.as_ref(), |root| root.parent_root.as_ref()).map(|it| &*it.parse) };
        STATE.is_for_cursor.get()
            || queries
                .any(|it| it.commandType != pg_sys::CmdType::CMD_SELECT || it.hasModifyingCTE || !it.rowMarks.is_null())
    }

    /// Whether that is so, and a LIMIT makes a scan in order seem the cheaper the more rows are expected.
    pub fn has_unguarded_limit(self) -> bool {
        // SAFETY: the root lasts as long as the planning.
        unsafe { (*self.0).limit_tuples > 0.0 && self.is_unstoppable() }
    }

    /// Whether it is a subquery whose first row is enough, as for EXISTS.
    pub fn is_asked_for_one_row(self) -> bool {
        // SAFETY: the root lasts as long as the planning.
        let root = unsafe { &*self.0 };
        !root.parent_root.is_null() && root.tuple_fraction == 1.0
    }

    /// Whether it has an EXISTS that may yet be hashed. The planner charges for running that for each row.
    pub fn has_alternative_subplan(self) -> bool {
        // SAFETY: the root lasts as long as the planning.
        unsafe { (*self.0).hasAlternativeSubPlans }
    }

    /// Runs `work` with a value that lasts until this level, or the one that looks into it, has been planned.
    pub fn with_memo<M: 'static, T>(self, make: impl FnOnce() -> M, work: impl FnOnce(&mut M) -> T) -> T {
        // SAFETY: the root lasts as long as the planning.
        let level = unsafe { level::of(self.0) };
        let mut memo = level.memo.take().and_then(|memo| memo.downcast().ok()).unwrap_or_else(|| Box::new(make()));
        let result = work(&mut memo);
        level.memo.set(Some(memo));
        result
    }
}
