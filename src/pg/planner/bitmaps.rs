//! Keeps a `BitmapAnd` consistent with its table's corrected rows.
//!
//! The planner multiplies the selectivities of its indexes. For correlated conditions that promises fewer rows than the
//! scan returns, and so the path beats a single index that reads the same pages.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, NodeTag, Path, PlannerInfo, RelOptInfo};

use super::paths::{add_sequential_scans, paths, server};
use crate::pg::error::guard;
use crate::pg::nodes::{items, tag};

/// The rows are only an estimate, so a further index must exclude more than could be chance.
const MARGIN: f64 = 1.5;

/// Returns whether it has made any dearer.
///
/// # Safety
/// `rel` is a table of `root`, and has its paths.
#[cold]
pub(super) unsafe fn raise_intersections(root: *mut PlannerInfo, rel: *mut RelOptInfo) -> bool {
    // SAFETY: the caller's promise, and each cast follows the path's tag. A partial path may share another's bitmap.
    unsafe {
        // The rows are rounded.
        let (least, mut raised) = (((*rel).rows - 0.5) / (*rel).tuples, Vec::new());
        for &path in paths(rel).iter().chain(items::<Path>((*rel).partial_pathlist)) {
            if tag(path) != NodeTag::T_BitmapHeapPath || !(*path).param_info.is_null() {
                continue;
            }
            let bitmap = (*path.cast::<pg_sys::BitmapHeapPath>()).bitmapqual;
            let Some(and) = (tag(bitmap) == NodeTag::T_BitmapAndPath).then(|| bitmap.cast::<pg_sys::BitmapAndPath>())
            else {
                continue;
            };
            if (*and).bitmapselectivity < least || raised.contains(&and) {
                (*and).bitmapselectivity = (MARGIN * least).min(1.0);
                raised.push(and);
                pg_sys::cost_bitmap_heap_scan(path, root, rel, null_mut(), bitmap, 1.0);
            }
        }
        !raised.is_empty()
    }
}

/// Adds the paths of a table's indexes, and brings back those that an intersection has pushed out. So too the sequential
/// scans, if it `may_scan`. The server's errors are not guarded.
///
/// # Safety
/// As above, and the caller's frame owns nothing.
#[cold]
pub(super) unsafe fn add_index_paths(root: *mut PlannerInfo, rel: *mut RelOptInfo, may_scan: bool) {
    // SAFETY: the caller's promise. An error ends the planning, so the list need not be put back then.
    unsafe {
        server::create_index_paths(root, rel);
        if !guard(|| raise_intersections(root, rel)) {
            return;
        }
        if may_scan {
            add_sequential_scans(root, rel);
        }
        let all = (*rel).indexlist;
        for &index in items::<pg_sys::IndexOptInfo>(all) {
            (*rel).indexlist = guard(|| pg_sys::lappend(null_mut(), index.cast()));
            server::create_index_paths(root, rel);
        }
        (*rel).indexlist = all;
    }
}
