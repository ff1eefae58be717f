//! The least that a statement is going to spend on a relation, before it has a plan.

use pgrx::pg_sys::{self, NodeTag, Path, PlannerInfo, RelOptInfo};

use crate::pg::nodes;
use crate::pg::planner::paths::{base_rels, paths};
use crate::plan::cost::FETCHED_ROW;

/// Assumes that a LIMIT stops the scan early, and that a lookup is repeated only for the rows of the smallest other table.
///
/// # Safety
/// `rel` is a relation of `root` that has its paths.
pub unsafe fn least_cost(root: *mut PlannerInfo, rel: *mut RelOptInfo) -> f64 {
    // SAFETY: the caller's promise.
    unsafe {
        let query = &*(*root).parse;
        let reads_all = query.hasAggs || query.hasWindowFuncs || !query.groupClause.is_null();
        let wanted = if (*root).tuple_fraction >= 1.0 && !reads_all { (*root).tuple_fraction } else { f64::MAX };
        let loops = || base_rels(root).filter(|other| *other != rel).map(|other| (*other).rows).fold(wanted, f64::min);
        let mut known_loops = None;
        let spent = |path: &*mut Path| {
            let (most, path) = (FETCHED_ROW * rows_visited(*path), &**path);
            let total = path.total_cost.min(most);
            if !path.param_info.is_null() {
                total * known_loops.get_or_insert_with(loops).max(1.0)
            } else if wanted < path.rows && pg_sys::pathkeys_contained_in((*root).query_pathkeys, path.pathkeys) {
                total.min(path.startup_cost + total * wanted / path.rows)
            } else {
                total
            }
        };
        paths(rel).iter().map(spent).reduce(f64::min).unwrap_or(0.0)
    }
}

/// Those that the path looks at, before its filter.
unsafe fn rows_visited(path: *mut Path) -> f64 {
    // SAFETY: each cast follows the node's tag.
    unsafe {
        let tuples = (*(*path).parent).tuples.max((*path).rows);
        let of_all = |paths| nodes::items::<Path>(paths).iter().map(|path| rows_visited(*path)).sum();
        match nodes::tag(path) {
            NodeTag::T_IndexPath => (*path.cast::<pg_sys::IndexPath>()).indexselectivity * tuples,
            NodeTag::T_BitmapHeapPath => {
                let (mut cost, mut share) = (0.0, 0.0);
                pg_sys::cost_bitmap_tree_node(
                    (*path.cast::<pg_sys::BitmapHeapPath>()).bitmapqual,
                    &mut cost,
                    &mut share,
                );
                share * tuples
            }
            NodeTag::T_Path => tuples,
            NodeTag::T_GatherPath => rows_visited((*path.cast::<pg_sys::GatherPath>()).subpath),
            NodeTag::T_GatherMergePath => rows_visited((*path.cast::<pg_sys::GatherMergePath>()).subpath),
            NodeTag::T_AppendPath => of_all((*path.cast::<pg_sys::AppendPath>()).subpaths),
            NodeTag::T_MergeAppendPath => of_all((*path.cast::<pg_sys::MergeAppendPath>()).subpaths),
            _ => (*path).rows,
        }
    }
}
