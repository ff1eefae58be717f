//! Keeps the planner from some ways of reading a table.

use std::ptr::null_mut;

use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, List, NodeTag, Oid, Path, PlannerInfo, RangeTblEntry, RelOptInfo};

use super::bitmaps;
use super::paths::PENALTY;
use crate::pg::catalog;
use crate::pg::list::of_pointers;
use crate::pg::nodes::items;
use crate::pg::query::node_key;
use crate::plan::observed::Walk;

/// The same walk of every partition, which is named by the parent's index.
pub fn of_all_partitions(walk: Walk) -> Walk {
    Walk { index: walk.index.map(|index| topmost(index.into())), ..walk }
}

fn topmost(index: Oid) -> u32 {
    // SAFETY: a catalog lookup, which is false for an index that is gone.
    let parents = unsafe { pg_sys::get_rel_relispartition(index) }.then(|| catalog::ancestors(index));
    parents.and_then(|mut parents| parents.pop()).unwrap_or(index).to_u32()
}

/// # Safety
/// The arguments are those of `set_rel_pathlist_hook`.
#[cold]
pub(super) unsafe fn avoid(
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    entry: &RangeTblEntry,
    walks: impl Iterator<Item = Walk>,
) {
    let walks: Vec<Walk> = walks.filter(|walk| Some(walk.relation) == node_key(entry)).collect();
    // SAFETY: the table's paths are complete, and nothing has been built on them yet.
    unsafe {
        if walks.is_empty()
            || entry.rtekind != pg_sys::RTEKind::RTE_RELATION
            || entry.inh
            || !entry.tablesample.is_null()
        {
            return;
        }
        let walks = &walks;
        let penalize = move |paths: *mut List, add: unsafe fn(*mut RelOptInfo, *mut Path)| {
            for &path in items::<Path>(paths) {
                if (*path).param_info.is_null() && walks.iter().any(|walk| takes(path, walk)) {
                    (*path).startup_cost += PENALTY;
                    (*path).total_cost += PENALTY;
                }
                add(rel, path);
            }
        };
        let penalize_all = move || {
            penalize((&raw mut (*rel).pathlist).replace(null_mut()), pg_sys::add_path);
            penalize((&raw mut (*rel).partial_pathlist).replace(null_mut()), pg_sys::add_partial_path);
        };
        // The walks may have beaten paths that are now the best.
        penalize_all();
        let all = (*rel).indexlist;
        let is_free =
            |index: &&*mut pg_sys::IndexOptInfo| walks.iter().all(|it| it.index != Some(topmost((***index).indexoid)));
        (*rel).indexlist = of_pointers(items(all).iter().filter(is_free).copied());
        let may_scan = walks.iter().all(|walk| walk.index.is_some() || walk.is_bitmap);
        pg_guard_ffi_boundary(|| bitmaps::add_index_paths(root, rel, may_scan));
        (*rel).indexlist = all;
        if walks.iter().any(|walk| walk.is_bitmap) {
            penalize_all();
        }
    }
}

unsafe fn takes(path: *mut Path, walk: &Walk) -> bool {
    // SAFETY: the tag is checked before the cast.
    unsafe {
        match (*path).pathtype {
            NodeTag::T_SeqScan => walk.index.is_none() && !walk.is_bitmap,
            NodeTag::T_BitmapHeapScan => walk.is_bitmap,
            _ if (*path).type_ == NodeTag::T_IndexPath => {
                walk.index == Some(topmost((*(*path.cast::<pg_sys::IndexPath>()).indexinfo).indexoid))
            }
            _ => false,
        }
    }
}
