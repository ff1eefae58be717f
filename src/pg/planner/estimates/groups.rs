//! The groups of a query on one table or parent, and the means of lowering their number.
//!
//! No hook comes between the planner's estimate and its choice among hashing, sorting and partial aggregation. But it
//! caps the estimate by the table's size, which nothing else reads between the table's paths and the grouping's. So
//! the size is understated for that time.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, List, Node, PlannerInfo, RelOptInfo};

use super::{Estimator, Scan, level};
use crate::pg::nodes;
use crate::pg::planner::clauses::Clause;
use crate::pg::planner::paths::base_rels;

const MOST_EXPRESSIONS: usize = 16;

pub struct Grouping {
    pub expressions: Vec<Clause>,

    pub planned: f64,
    /// Whether it is by one column as it is.
    pub plain: bool,
}

/// The clauses of GROUP BY, or else those of a DISTINCT that is applied straight to the table's rows.
unsafe fn clauses(root: &PlannerInfo) -> *mut List {
    // SAFETY: a root has its query.
    let query = unsafe { &*root.parse };
    #[cfg(feature = "pg15")]
    let (grouped, distinct) = (query.groupClause, query.distinctClause);
    #[cfg(not(feature = "pg15"))]
    let (grouped, distinct) = (root.processed_groupClause, root.processed_distinctClause);
    match () {
        _ if !query.groupingSets.is_null() || query.hasTargetSRFs => null_mut(),
        _ if !query.groupClause.is_null() => grouped,
        _ if query.hasAggs || query.hasWindowFuncs || root.hasHavingQual => null_mut(),
        _ => distinct,
    }
}

pub(super) unsafe fn correct<E: Estimator>(root: *mut PlannerInfo, rel: *mut RelOptInfo) {
    // SAFETY: the arguments are those of the hook, and the calls are those that the planner is about to make.
    unsafe {
        let clauses = clauses(&*root);
        if !(1..=MOST_EXPRESSIONS).contains(&nodes::items::<Node>(clauses).len()) || !base_rels(root).eq([rel]) {
            return;
        }
        let Some(scan) = Scan::of(root, rel) else { return };
        let list = pg_sys::get_sortgrouplist_exprs(clauses, (*(*root).parse).targetList);
        let items = nodes::items::<Node>(list);
        let Some(expressions) = items.iter().map(|item| Clause::admit(root, rel, *item)).collect() else { return };
        let estimate = || pg_sys::estimate_num_groups(root, list, scan.rows(), null_mut(), null_mut());
        let plain = matches!(items, [only] if nodes::tag(nodes::unlabeled(*only)) == pg_sys::NodeTag::T_Var);
        let Some(groups) = E::groups(&scan, &Grouping { expressions, planned: estimate(), plain }) else {
            return;
        };

        level::of(root).understated.set(Some((rel, (*rel).tuples)));
        let (mut low, mut high) = (1.0, (*rel).tuples);
        while high > low * 1.02 {
            (*rel).tuples = f64::sqrt(low * high);
            *(if estimate() < groups.round() { &mut low } else { &mut high }) = (*rel).tuples;
        }
        (*rel).tuples = high;
    }
}

/// # Safety
/// `root` is being planned.
pub(super) unsafe fn restore(root: *mut PlannerInfo) {
    if let Some((rel, tuples)) = level::find(root).and_then(|level| level.understated.take()) {
        // SAFETY: the entry lives as long as its root.
        unsafe { (*rel).tuples = tuples };
    }
}
