//! Plans a statement again, without some ways of reading or joining its tables.

use std::cell::{Cell, RefCell};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, List, NodeTag, Path, PlannerInfo, RangeTblEntry, RelOptInfo};

use super::{Plan, Request, Walk};
use crate::pg::error::guard;
use crate::pg::nodes::items;
use crate::pg::{Global, guc};

/// More than any plan that is worth having, and less than what an `enable_*` setting adds, which so comes first.
const PENALTY: f64 = 1e9;

static NEXT: Global<Cell<pg_sys::set_rel_pathlist_hook_type>> = Global::new(Cell::new(None));
static AVOIDED: Global<RefCell<Vec<Walk>>> = Global::new(RefCell::new(Vec::new()));

pub(super) fn install() {
    // SAFETY: the server has one thread.
    unsafe {
        NEXT.set(pg_sys::set_rel_pathlist_hook);
        pg_sys::set_rel_pathlist_hook = Some(hook);
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Join {
    NestedLoop,
    Hash,
    Merge,
}

impl Join {
    pub const ALL: [Self; 3] = [Self::NestedLoop, Self::Hash, Self::Merge];
}

impl Plan<'_> {
    pub fn has(self, join: Join) -> bool {
        let tag = [NodeTag::T_NestLoop, NodeTag::T_HashJoin, NodeTag::T_MergeJoin][join as usize];
        self.nodes().any(|node| node.type_ == tag)
    }

    /// Whether it could not do without something that was to be left out. Its cost alone would have it compiled.
    pub fn is_forbidden(self) -> bool {
        self.nodes().any(|node| node.total_cost >= PENALTY)
    }
}

impl Request {
    pub fn plan_without_join(&self, join: Join) -> Option<Plan<'_>> {
        let setting = [c"enable_nestloop", c"enable_hashjoin", c"enable_mergejoin"][join as usize];
        guc::with(&[(setting, "off")], || self.plan_again(false))
    }

    pub fn plan_without(&self, walks: &[Walk]) -> Option<Plan<'_>> {
        struct Restore(Vec<Walk>);
        impl Drop for Restore {
            fn drop(&mut self) {
                AVOIDED.replace(std::mem::take(&mut self.0));
            }
        }
        let _restore = Restore(AVOIDED.replace(walks.to_vec()));
        self.plan_again(false)
    }
}

unsafe extern "C-unwind" fn hook(
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    at: pg_sys::Index,
    entry: *mut RangeTblEntry,
) {
    // SAFETY: the arguments are the planner's, and this frame has no destructors for an error to skip.
    unsafe {
        if let Some(next) = NEXT.get() {
            next(root, rel, at, entry);
        }
        if !(*AVOIDED.as_ptr()).is_empty() {
            guard(|| avoid(root, rel, &*entry));
        }
    }
}

#[cold]
unsafe fn avoid(root: *mut PlannerInfo, rel: *mut RelOptInfo, entry: &RangeTblEntry) {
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
