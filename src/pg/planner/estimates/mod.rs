//! The one way to give a scan, a join or a grouping another number of rows.
//!
//! The server has no hook for an estimate, only for the paths that it has made from one. So those are made again.
//! That is done from frames without destructors, and the planner's own errors pass through untouched.

mod cost;
mod family;
mod groups;
mod join;
mod level;
mod links;
mod lookup;
mod query;
mod rel;
mod scalar;
mod scan;
mod subquery;

use std::ptr::null_mut;

use pgrx::pg_sys::{self, JoinPathExtraData, JoinType, PlannerInfo, RangeTblEntry, RelOptInfo, UpperRelationKind};

pub use family::Child;
pub use groups::Grouping;
pub use join::Join;
pub use links::Links;
pub use lookup::Lookup;
pub use query::Query;
pub use rel::{Condition, Rel};
pub use scan::Scan;
pub use subquery::{Branch, Output, Subquery};

use super::paths::{cost, restart_with_sequential_scans, server};
use super::{bitmaps, follow};
use crate::pg::error::guard;

pub trait Estimator {
    /// What a relation's cheapest path must cost for the other methods to be called. Every statement asks.
    fn least_cost() -> f64;
    /// Whether it has changed an estimate.
    fn scan(scan: &Scan) -> bool;
    /// Another number of rows for a subquery or a CTE in FROM.
    fn subquery(subquery: &Subquery) -> Option<f64>;
    /// A lower number of groups.
    fn groups(scan: &Scan, grouping: &Grouping) -> Option<f64>;
    /// Another number of rows.
    fn join(join: &Join) -> Option<f64>;
}

/// # Safety
/// The arguments are those of `set_rel_pathlist_hook`, whose frame owns nothing. Likewise below.
#[inline]
pub(super) unsafe fn correct_scan<E: Estimator>(root: *mut PlannerInfo, rel: *mut RelOptInfo, entry: &RangeTblEntry) {
    // SAFETY: the caller's promise. A table that is corrected has only the kinds of path that are made again here.
    unsafe {
        if entry.inh {
            guard(|| family::add_up_children(root, rel));
        } else if entry.rtekind != pg_sys::RTEKind::RTE_RELATION {
            if cost(rel) >= E::least_cost() {
                guard(|| subquery::correct(root, rel, E::subquery));
            }
        } else if cost(rel) >= E::least_cost() && guard(|| scan::correct::<E>(root, rel)) {
            restart_with_sequential_scans(root, rel);
            bitmaps::add_index_paths(root, rel, true);
            server::create_tidscan_paths(root, rel);
        }
    }
}

#[inline]
pub(super) unsafe fn correct_groups<E: Estimator>(root: *mut PlannerInfo, rel: *mut RelOptInfo) {
    // SAFETY: the caller's promise.
    unsafe {
        let query = &*(*root).parse;
        let is_grouped = !query.groupClause.is_null() || !query.distinctClause.is_null();
        if is_grouped && (*rel).reloptkind == pg_sys::RelOptKind::RELOPT_BASEREL && cost(rel) >= E::least_cost() {
            guard(|| groups::correct::<E>(root, rel));
        }
    }
}

/// Returns whether it has made the paths again, which calls `set_join_pathlist_hook` once more.
#[inline]
pub(super) unsafe fn correct_join<E: Estimator>(
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    [outer, inner]: [*mut RelOptInfo; 2],
    kind: JoinType::Type,
    extra: &JoinPathExtraData,
) -> bool {
    // SAFETY: the caller's promise. A join is corrected only while all its paths are from this call, so none is lost.
    unsafe {
        let matters = level::any() || cost(rel) >= E::least_cost();
        let rows = matters.then(|| guard(|| join::correct::<E>(root, rel, [outer, inner], kind, extra)));
        let Some(Some(rows)) = rows else { return false };
        let before = (*rel).pathlist;
        ((*rel).rows, (*rel).pathlist, (*rel).partial_pathlist, (*rel).ppilist) =
            (rows, null_mut(), null_mut(), null_mut());
        server::add_paths_to_joinrel(root, rel, outer, inner, kind, extra.sjinfo, extra.restrictlist);
        if (*rel).pathlist.is_null() && !follow::is_active() {
            (*rel).pathlist = before;
        }
        true
    }
}

#[inline]
pub(super) unsafe fn after_upper_stage(root: *mut PlannerInfo, stage: UpperRelationKind::Type) {
    if level::any() && stage != UpperRelationKind::UPPERREL_PARTIAL_DISTINCT {
        // SAFETY: the caller's promise.
        unsafe {
            guard(|| {
                groups::restore(root);
                if stage == UpperRelationKind::UPPERREL_FINAL {
                    level::finish(root);
                }
            });
        }
    }
}
