//! Plans a statement again, without some ways of reading its tables.

use std::cell::RefCell;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, List, NodeTag, Path, PlannerInfo, RangeTblEntry, RelOptInfo};

use super::paths::PENALTY;
use super::{Plan, Request, Walk};
use crate::pg::Global;
use crate::pg::nodes::items;

crate::pg::hot! {
    static AVOIDED: Global<RefCell<Vec<Walk>>> = Global::new(RefCell::new(Vec::new()));
}

impl Request {
    /// None also if the plan cannot do without one of them.
    pub fn plan_without(&self, walks: &[Walk]) -> Option<Plan<'_>> {
        struct Restore(Vec<Walk>);
        impl Drop for Restore {
            fn drop(&mut self) {
                AVOIDED.replace(std::mem::take(&mut self.0));
            }
        }
        let _restore = Restore(AVOIDED.replace(walks.to_vec()));
        self.plan_again(false).filter(|plan| !plan.is_penalized())
    }
}

#[inline]
pub(super) fn is_active() -> bool {
    !AVOIDED.borrow().is_empty()
}

/// # Safety
/// The arguments are those of `set_rel_pathlist_hook`.
#[cold]
pub(super) unsafe fn avoid(root: *mut PlannerInfo, rel: *mut RelOptInfo, entry: &RangeTblEntry) {
    let walks: Vec<Walk> = AVOIDED.borrow().iter().copied().filter(|walk| walk.table == entry.relid).collect();
    // SAFETY: the table's paths are complete, and nothing has been built on them yet.
    unsafe {
        if walks.is_empty() || entry.inh || !entry.tablesample.is_null() || pg_sys::is_dummy_rel(rel) {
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
        let is_free = |index: &&*mut pg_sys::IndexOptInfo| walks.iter().all(|it| it.index != Some((***index).indexoid));
        (*rel).indexlist =
            items(all).iter().filter(is_free).fold(null_mut(), |list, it| pg_sys::lappend(list, it.cast()));
        pg_sys::create_index_paths(root, rel);
        (*rel).indexlist = all;
        if walks.iter().any(|walk| walk.bitmap) {
            penalize_all();
        }
    }
}

unsafe fn takes(path: *mut Path, walk: &Walk) -> bool {
    // SAFETY: the tag is checked before the cast.
    unsafe {
        match (*path).pathtype {
            NodeTag::T_SeqScan => walk.index.is_none() && !walk.bitmap,
            NodeTag::T_BitmapHeapScan => walk.bitmap,
            _ if (*path).type_ == NodeTag::T_IndexPath => {
                walk.index == Some((*(*path.cast::<pg_sys::IndexPath>()).indexinfo).indexoid)
            }
            _ => false,
        }
    }
}
