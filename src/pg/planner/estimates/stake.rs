//! What a statement is going to spend on a table at least, by the planner's own costs. Sampling may take a share of it.

use pgrx::pg_sys::{self, NodeTag, Path, PlannerInfo, RelOptInfo};

use super::{cost, paths};
use crate::pg::nodes;

/// The most that a row counts for. The planner charges a lookup for reading a page from disk, which it rarely does.
const ROW_COST: f64 = 0.3;

/// The tables and subqueries of the FROM list, without partitions.
///
/// # Safety
/// `root` is being planned.
#[inline]
pub unsafe fn base_rels(root: *mut PlannerInfo) -> impl Iterator<Item = *mut RelOptInfo> {
    // SAFETY: the array has that many entries.
    unsafe {
        let all = std::slice::from_raw_parts((*root).simple_rel_array, (*root).simple_rel_array_size as usize);
        let rels = all.iter().copied().filter(|rel| !rel.is_null());
        rels.filter(|rel| (**rel).reloptkind == pg_sys::RelOptKind::RELOPT_BASEREL)
    }
}

/// A test that every statement pays for: false if [`shared`] is sure to be lower than `least`.
///
/// # Safety
/// `rel` is a relation of `root` that has its paths.
#[inline]
pub unsafe fn may_reach(root: *mut PlannerInfo, rel: *mut RelOptInfo, least: f64) -> bool {
    // SAFETY: the caller's promise.
    unsafe {
        cost(rel) >= least
            || ((*rel).relid > 1
                && !(*rel).baserestrictinfo.is_null()
                && (*rel).reloptkind == pg_sys::RelOptKind::RELOPT_BASEREL
                && base_rels(root).any(|other| cost(other) >= least))
    }
}

/// The table's own, or that of a costlier one which it is joined to, as far as those have their paths yet.
///
/// # Safety
/// As for [`may_reach`].
pub unsafe fn shared(root: *mut PlannerInfo, rel: *mut RelOptInfo) -> f64 {
    // SAFETY: the caller's promise.
    unsafe {
        match (*rel).reloptkind {
            pg_sys::RelOptKind::RELOPT_BASEREL => base_rels(root).map(|rel| own(root, rel)).fold(0.0, f64::max),
            _ => own(root, rel),
        }
    }
}

/// It is hopeful: a LIMIT stops the scan early, and a lookup is repeated only for the rows of the smallest other table.
///
/// # Safety
/// As for [`may_reach`].
pub unsafe fn own(root: *mut PlannerInfo, rel: *mut RelOptInfo) -> f64 {
    // SAFETY: the caller's promise.
    unsafe {
        let query = &*(*root).parse;
        let reads_all = query.hasAggs || query.hasWindowFuncs || !query.groupClause.is_null();
        let wanted = if (*root).tuple_fraction >= 1.0 && !reads_all { (*root).tuple_fraction } else { f64::MAX };
        let loops = || base_rels(root).filter(|other| *other != rel).map(|other| (*other).rows).fold(wanted, f64::min);
        let mut known_loops = None;
        let spent = |path: &*mut Path| {
            let (most, path) = (ROW_COST * rows_visited(*path), &**path);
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
