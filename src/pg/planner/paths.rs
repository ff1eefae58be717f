//! The paths of a relation that is being planned.

use std::ptr::null_mut;

use std::cell::Cell;

use pgrx::pg_sys::{self, Path, PlannerInfo, RelOptInfo};

use crate::pg::Global;
use crate::pg::nodes;

/// More than any plan that is worth having, and less than what an `enable_*` setting adds, which so comes first.
pub const PENALTY: f64 = 1e9;

/// Bare, so that their errors are not ours to pass on.
pub mod server {
    use pgrx::pg_sys::{JoinType, List, Path, PlannerInfo, RelOptInfo, Relids, SpecialJoinInfo};

    unsafe extern "C-unwind" {
        pub fn add_path(rel: *mut RelOptInfo, path: *mut Path);
        pub fn add_partial_path(rel: *mut RelOptInfo, path: *mut Path);
        pub fn create_seqscan_path(
            root: *mut PlannerInfo,
            rel: *mut RelOptInfo,
            outer: Relids,
            workers: i32,
        ) -> *mut Path;
        pub fn compute_parallel_worker(rel: *mut RelOptInfo, heap_pages: f64, index_pages: f64, most: i32) -> i32;
        pub fn create_index_paths(root: *mut PlannerInfo, rel: *mut RelOptInfo);
        pub fn create_tidscan_paths(root: *mut PlannerInfo, rel: *mut RelOptInfo);
        pub fn add_paths_to_joinrel(
            root: *mut PlannerInfo,
            rel: *mut RelOptInfo,
            outer: *mut RelOptInfo,
            inner: *mut RelOptInfo,
            kind: JoinType::Type,
            special: *mut SpecialJoinInfo,
            clauses: *mut List,
        );
    }
}

/// # Safety
/// `rel` is the planner's, and gets no new path while the slice is used.
#[inline]
pub unsafe fn paths<'a>(rel: *mut RelOptInfo) -> &'a [*mut Path] {
    // SAFETY: the caller's promise.
    unsafe { nodes::items((*rel).pathlist) }
}

/// Whether another extension supplies rows that the table's pages lack, as for a chunk that was compressed.
///
/// # Safety
/// `rel` is one of the planner's tables, without its children.
pub unsafe fn has_rows_elsewhere(rel: *mut RelOptInfo) -> bool {
    use pg_sys::NodeTag::{T_AppendPath, T_CustomPath, T_MergeAppendPath};
    // SAFETY: the caller's promise. The server itself appends nothing for such a table, unless it is known to be empty.
    unsafe {
        paths(rel).iter().any(|path| matches!(nodes::tag(*path), T_CustomPath | T_AppendPath | T_MergeAppendPath))
    }
}

/// Our own hook for the paths of a table, and whether another was there before it.
pub(super) static SCAN_HOOK: Global<Cell<(usize, bool)>> = Global::new(Cell::new((0, false)));

/// The same for a table of a level that may have been planned, which frees some of its paths.
///
/// # Safety
/// `rel` is a table of `root`.
pub unsafe fn may_have_rows_elsewhere(root: *mut PlannerInfo, rel: *mut RelOptInfo) -> bool {
    // SAFETY: the caller's promise. A level gets its upper relations after its joins.
    unsafe {
        let (hook, (ours, has_other)) = ((&raw const pg_sys::set_rel_pathlist_hook).read(), SCAN_HOOK.get());
        let is_planned = (*root).upper_rels.iter().any(|stage| !stage.is_null());
        if is_planned { has_other || hook.map(|hook| hook as usize) != Some(ours) } else { has_rows_elsewhere(rel) }
    }
}

/// Of the cheapest path that needs no other table's row. Cheaper paths come first.
///
/// # Safety
/// `rel` is the planner's.
#[inline]
pub unsafe fn cost(rel: *mut RelOptInfo) -> f64 {
    // SAFETY: the caller's promise.
    unsafe { paths(rel).iter().find(|path| (***path).param_info.is_null()).map_or(0.0, |path| (**path).total_cost) }
}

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

/// Replaces a table's paths by its sequential scans, as the server makes them. Its errors are not guarded.
///
/// # Safety
/// `rel` is a plain table of `root`, and nothing refers to its paths yet.
pub unsafe fn restart_with_sequential_scans(root: *mut PlannerInfo, rel: *mut RelOptInfo) {
    // SAFETY: the caller's promise.
    unsafe {
        ((*rel).pathlist, (*rel).partial_pathlist) = (null_mut(), null_mut());
        add_sequential_scans(root, rel);
    }
}

/// # Safety
/// As above.
pub unsafe fn add_sequential_scans(root: *mut PlannerInfo, rel: *mut RelOptInfo) {
    // SAFETY: the caller's promise.
    unsafe {
        server::add_path(rel, server::create_seqscan_path(root, rel, (*rel).lateral_relids, 0));
        if (*rel).consider_parallel && (*rel).lateral_relids.is_null() {
            let most = pg_sys::max_parallel_workers_per_gather;
            let workers = server::compute_parallel_worker(rel, (*rel).pages.into(), -1.0, most);
            if workers > 0 {
                server::add_partial_path(rel, server::create_seqscan_path(root, rel, null_mut(), workers));
            }
        }
    }
}

/// False if it has another extension's paths, or scans by `ctid` or TABLESAMPLE, which could not be made again.
///
/// # Safety
/// `rel` is the planner's.
pub unsafe fn has_usual_paths(rel: *mut RelOptInfo) -> bool {
    use pg_sys::NodeTag::{T_BitmapHeapScan, T_IndexOnlyScan, T_IndexScan, T_SeqScan};
    let is_usual = |kind| matches!(kind, T_SeqScan | T_IndexScan | T_IndexOnlyScan | T_BitmapHeapScan);
    // SAFETY: the caller's promise.
    unsafe { paths(rel).iter().all(|path| is_usual((**path).pathtype)) }
}
