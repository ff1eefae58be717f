//! The hooks that correct the planner's estimates for scans, joins and groups.
//!
//! The server has no hook for an estimate, only for the paths that it has made from one. So those are made again.
//! That is done from frames without destructors, and the planner's own errors pass through untouched.

mod family;
mod groups;
mod join;
mod level;
mod scan;
mod stake;

use std::cell::Cell;
use std::ffi::c_void;
use std::ptr::null_mut;

use pgrx::pg_sys::{
    self, JoinPathExtraData, JoinType, Oid, Path, PlannerInfo, RangeTblEntry, RelOptInfo, UpperRelationKind,
};

pub use family::Child;
pub use groups::Grouping;
pub use join::{Class, Join};
pub use scan::{Condition, IndexSearch, Scan};

use super::recorded;
use crate::pg::error::guard;
use crate::pg::{Global, nodes};

pub trait Estimator {
    /// What a statement must at least cost, in the planner's units, for a scan or its groups to be looked at.
    const LEAST_SCAN_COST: f64;
    const LEAST_JOIN_COST: f64;

    fn is_on() -> bool;
    /// Whether it has changed an estimate.
    fn scan(scan: &Scan) -> bool;
    /// A quick test that comes before [`Self::lookup`].
    fn has_sample(table: Oid) -> bool;
    /// As [`Self::scan`], for a table of a small statement whose cheapest path searches an index by these columns.
    fn lookup(scan: &Scan, columns: &[i16]) -> bool;
    /// A lower number of groups.
    fn groups(scan: &Scan, grouping: &Grouping) -> Option<f64>;
    /// Another number of rows.
    fn join(join: &Join) -> Option<f64>;
}

static NEXT_FOR_SCAN: Global<Cell<pg_sys::set_rel_pathlist_hook_type>> = Global::new(Cell::new(None));
static NEXT_FOR_JOIN: Global<Cell<pg_sys::set_join_pathlist_hook_type>> = Global::new(Cell::new(None));
static NEXT_FOR_UPPER: Global<Cell<pg_sys::create_upper_paths_hook_type>> = Global::new(Cell::new(None));

/// Bare, so that their errors are not ours to pass on.
mod server {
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
        pub fn generate_useful_gather_paths(root: *mut PlannerInfo, rel: *mut RelOptInfo, override_rows: bool);
        pub fn set_cheapest(rel: *mut RelOptInfo);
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

/// Call once, while the library is preloaded, and after our other hooks on paths, which should see the corrections.
pub fn install<E: Estimator>() {
    // SAFETY: the server has one thread.
    unsafe {
        NEXT_FOR_SCAN.set(pg_sys::set_rel_pathlist_hook);
        NEXT_FOR_JOIN.set(pg_sys::set_join_pathlist_hook);
        NEXT_FOR_UPPER.set(pg_sys::create_upper_paths_hook);
        pg_sys::set_rel_pathlist_hook = Some(for_scan::<E>);
        pg_sys::set_join_pathlist_hook = Some(for_join::<E>);
        pg_sys::create_upper_paths_hook = Some(for_upper);
    }
}

/// # Safety
/// `rel` is the planner's, and gets no new path while the slice is used.
#[inline]
unsafe fn paths<'a>(rel: *mut RelOptInfo) -> &'a [*mut Path] {
    // SAFETY: the caller's promise.
    unsafe { nodes::items((*rel).pathlist) }
}

/// Whether another extension supplies rows that the table's pages lack, as for a chunk that was compressed.
///
/// # Safety
/// `rel` is one of the planner's tables, without its children.
pub(super) unsafe fn has_rows_elsewhere(rel: *mut RelOptInfo) -> bool {
    use pg_sys::NodeTag::{T_AppendPath, T_CustomPath, T_MergeAppendPath};
    // SAFETY: the caller's promise. The server itself appends nothing for such a table, unless it is known to be empty.
    unsafe {
        paths(rel).iter().any(|path| matches!(nodes::tag(*path), T_CustomPath | T_AppendPath | T_MergeAppendPath))
    }
}

/// Of the cheapest path that needs no other table's row. Cheaper paths come first.
///
/// # Safety
/// `rel` is the planner's.
#[inline]
unsafe fn cost(rel: *mut RelOptInfo) -> f64 {
    // SAFETY: the caller's promise.
    unsafe { paths(rel).iter().find(|path| (***path).param_info.is_null()).map_or(0.0, |path| (**path).total_cost) }
}

unsafe extern "C-unwind" fn for_scan<E: Estimator>(
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    index: pg_sys::Index,
    entry: *mut RangeTblEntry,
) {
    // SAFETY: the arguments are the planner's, and this frame has no destructors for an error to skip.
    unsafe {
        let matters = stake::may_reach(root, rel, E::LEAST_SCAN_COST) && E::is_on();
        if matters && !(*entry).inh && guard(|| scan::correct::<E>(root, rel)) {
            remake_scan_paths(root, rel);
        } else if let Some(search) = scan::search_by_several_columns(rel) {
            if E::is_on() && guard(|| E::has_sample((*entry).relid) && scan::correct_lookup::<E>(root, rel, search)) {
                remake_scan_paths(root, rel);
            }
        } else if (*entry).inh && level::any() {
            guard(|| family::add_up_children(root, rel));
        }
        if let Some(next) = NEXT_FOR_SCAN.get() {
            next(root, rel, index, entry);
        }
        recorded::note(root, rel);
        if matters && (*rel).reloptkind == pg_sys::RelOptKind::RELOPT_BASEREL {
            while index > 1
                && let Some(earlier) = guard(|| scan::correct_earlier::<E>(root, rel))
            {
                remake_finished_scan(root, earlier);
            }
            let query = &*(*root).parse;
            if !query.groupClause.is_null() || !query.distinctClause.is_null() {
                guard(|| groups::correct::<E>(root, rel));
            }
        }
    }
}

/// For one of several tables, whose paths the server was done with. Every extension gets its say on them again.
#[cold]
unsafe fn remake_finished_scan(root: *mut PlannerInfo, rel: *mut RelOptInfo) {
    // SAFETY: the server's own sequence. Only joins, which come later, refer to the paths of a table that is no child.
    unsafe {
        remake_scan_paths(root, rel);
        if let Some(first) = pg_sys::set_rel_pathlist_hook {
            first(root, rel, (*rel).relid, *(*root).simple_rte_array.add((*rel).relid as usize));
        }
        server::generate_useful_gather_paths(root, rel, false);
        server::set_cheapest(rel);
    }
}

/// What the server does for a plain table. From 18 it makes no other path beside a forced scan by `ctid`, and a table
/// that has such a path is never corrected.
#[cold]
unsafe fn remake_scan_paths(root: *mut PlannerInfo, rel: *mut RelOptInfo) {
    // SAFETY: nothing refers to the table's paths yet.
    unsafe {
        ((*rel).pathlist, (*rel).partial_pathlist) = (null_mut(), null_mut());
        server::add_path(rel, server::create_seqscan_path(root, rel, (*rel).lateral_relids, 0));
        if (*rel).consider_parallel && (*rel).lateral_relids.is_null() {
            let most = pg_sys::max_parallel_workers_per_gather;
            let workers = server::compute_parallel_worker(rel, (*rel).pages.into(), -1.0, most);
            if workers > 0 {
                server::add_partial_path(rel, server::create_seqscan_path(root, rel, null_mut(), workers));
            }
        }
        server::create_index_paths(root, rel);
        server::create_tidscan_paths(root, rel);
    }
}

unsafe extern "C-unwind" fn for_join<E: Estimator>(
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    outer: *mut RelOptInfo,
    inner: *mut RelOptInfo,
    kind: JoinType::Type,
    extra: *mut JoinPathExtraData,
) {
    // SAFETY: as above. A join is corrected only while all its paths are from this call, so none is lost.
    unsafe {
        if (cost(rel) >= E::LEAST_JOIN_COST || level::any())
            && E::is_on()
            && let Some(rows) = guard(|| join::correct::<E>(root, rel, [outer, inner], kind, &*extra))
        {
            let before = (*rel).pathlist;
            ((*rel).rows, (*rel).pathlist, (*rel).partial_pathlist, (*rel).ppilist) =
                (rows, null_mut(), null_mut(), null_mut());
            // This comes back here, and goes on to the next hook.
            server::add_paths_to_joinrel(root, rel, outer, inner, kind, (*extra).sjinfo, (*extra).restrictlist);
            if (*rel).pathlist.is_null() {
                (*rel).pathlist = before;
            }
        } else {
            recorded::note(root, rel);
            if let Some(next) = NEXT_FOR_JOIN.get() {
                next(root, rel, outer, inner, kind, extra);
            }
        }
    }
}

unsafe extern "C-unwind" fn for_upper(
    root: *mut PlannerInfo,
    stage: UpperRelationKind::Type,
    input: *mut RelOptInfo,
    output: *mut RelOptInfo,
    extra: *mut c_void,
) {
    // SAFETY: as above.
    unsafe {
        if level::any() && stage != UpperRelationKind::UPPERREL_PARTIAL_DISTINCT {
            guard(|| {
                groups::restore(root);
                if stage == UpperRelationKind::UPPERREL_FINAL {
                    level::forget(root);
                }
            });
        }
        if let Some(next) = NEXT_FOR_UPPER.get() {
            next(root, stage, input, output, extra);
        }
    }
}
