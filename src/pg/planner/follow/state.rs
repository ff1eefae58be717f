//! The description that is being followed, and the `enable_*` settings meanwhile.

use std::cell::{Cell, RefCell};
use std::ptr::null_mut;
use std::rc::Rc;

use pgrx::pg_sys::{self, Path, PlannerInfo, RelOptInfo};

use crate::pg::Global;
use crate::pg::nodes::{items, stack_has_room};
use crate::pg::planner::Plan;
use crate::pg::query::node_key;
use crate::plan::recipe::Join;
use crate::plan::{NodeKey, Operation, PlanTree};

/// Beyond what any statistics can make a plan cost. The server's own penalty is raised to it meanwhile.
const PENALTY: f64 = 1e60;

#[derive(Clone, Copy, PartialEq)]
pub enum Setting {
    IndexScan,
    IndexOnlyScan,
    BitmapScan,
    NestLoop,
    HashJoin,
    MergeJoin,
    Memoize,
    Material,
    Sort,
    IncrementalSort,
    HashAgg,
    ParallelAppend,
}

/// In the order of [`Setting`], and then those that are never turned off.
pub fn variables() -> [*mut bool; 15] {
    [
        &raw mut pg_sys::enable_indexscan,
        &raw mut pg_sys::enable_indexonlyscan,
        &raw mut pg_sys::enable_bitmapscan,
        &raw mut pg_sys::enable_nestloop,
        &raw mut pg_sys::enable_hashjoin,
        &raw mut pg_sys::enable_mergejoin,
        &raw mut pg_sys::enable_memoize,
        &raw mut pg_sys::enable_material,
        &raw mut pg_sys::enable_sort,
        &raw mut pg_sys::enable_incremental_sort,
        &raw mut pg_sys::enable_hashagg,
        &raw mut pg_sys::enable_parallel_append,
        &raw mut pg_sys::enable_seqscan,
        &raw mut pg_sys::enable_gathermerge,
        &raw mut pg_sys::enable_parallel_hash,
    ]
}

pub struct Following {
    pub tree: PlanTree,
    /// Whether grouping and ordering may be steered by turning their other ways off. None of them may then be left.
    pub steers_stages: bool,
    pub has_steered_stages: Cell<bool>,
    /// The join that is being made, and its sides with the outer one first.
    pub join: Cell<Option<(Join, [*mut RelOptInfo; 2])>>,
    /// Its paths so far. The flags mark the described ones and the partial ones.
    pub found: RefCell<Vec<(*mut Path, bool, bool)>>,
    /// That of the planning. Whatever a function plans meanwhile has another.
    memory: pg_sys::MemoryContext,
    overrides_settings: bool,
    /// The server would otherwise make one even of partitions that have no parallel scan.
    has_parallel_append: bool,
    /// The user's settings, and whether they are in force.
    usual: [bool; 15],
    is_paused: Cell<bool>,
    usual_penalty: f64,
}

crate::pg::hot! {
    static FOLLOWING: Global<RefCell<Option<Rc<Following>>>> = Global::new(RefCell::new(None));
}

#[inline]
pub fn is_active() -> bool {
    FOLLOWING.borrow().is_some()
}

/// # Safety
/// `root` is being planned.
pub unsafe fn of(root: *mut PlannerInfo) -> Option<Rc<Following>> {
    // SAFETY: the caller's promise.
    FOLLOWING.borrow().clone().filter(|following| following.memory == unsafe { (*root).planner_cxt })
}

/// Gives the user's settings back to a statement that a function plans meanwhile, whose plan may be cached.
#[cold]
pub fn pause() {
    FOLLOWING.borrow().iter().filter(|it| !it.is_paused.replace(true)).for_each(|it| it.restore_settings());
}

/// The plan that `plan` makes under the description, unless that needs a last resort.
pub fn following<'a>(tree: &PlanTree, is_pinned: bool, plan: impl Fn() -> Option<Plan<'a>>) -> Option<Plan<'a>> {
    struct Restore(Option<Rc<Following>>);
    impl Drop for Restore {
        fn drop(&mut self) {
            FOLLOWING.replace(self.0.take()).inspect(|following| following.restore_settings());
        }
    }
    for steers_stages in [true, false] {
        let following = Rc::new(Following {
            tree: tree.clone(),
            steers_stages,
            has_steered_stages: Cell::new(false),
            join: Cell::new(None),
            found: RefCell::default(),
            // SAFETY: reads the process's own variable.
            memory: unsafe { pg_sys::CurrentMemoryContext },
            overrides_settings: is_pinned,
            has_parallel_append: tree.nodes.iter().any(|node| node.is_parallel && node.operation == Operation::Append),
            // SAFETY: as above.
            usual: variables().map(|variable| unsafe { *variable }),
            is_paused: Cell::new(false),
            // SAFETY: as above.
            usual_penalty: unsafe { pg_sys::disable_cost },
        });
        let _restore = Restore(FOLLOWING.replace(Some(following.clone())));
        following.allow_all_but(&[]);
        match plan()? {
            plan if !plan.has_cost_of(PENALTY) => return Some(plan),
            _ if following.has_steered_stages.get() => {}
            _ => break,
        }
    }
    None
}

impl Following {
    /// Holds until the next call.
    pub fn allow_all_but(&self, forbidden: &[Setting]) {
        self.is_paused.set(false);
        for (at, (variable, usual)) in variables().into_iter().zip(self.usual).enumerate() {
            let is_forbidden = forbidden.iter().any(|setting| *setting as usize == at)
                || at == Setting::ParallelAppend as usize && !self.has_parallel_append;
            // SAFETY: they are the process's own variables.
            unsafe { variable.write((usual || self.overrides_settings) && !is_forbidden) };
        }
        // SAFETY: as above.
        unsafe { pg_sys::disable_cost = PENALTY };
    }

    fn restore_settings(&self) {
        for (variable, usual) in variables().into_iter().zip(self.usual) {
            // SAFETY: as above.
            unsafe { variable.write(usual) };
        }
        // SAFETY: as above.
        unsafe { pg_sys::disable_cost = self.usual_penalty };
    }

    /// The position in the description of a relation of `root`, or with null of all of them together.
    ///
    /// # Safety
    /// `root` is being planned.
    pub unsafe fn top_of(&self, root: *mut PlannerInfo, rel: *mut RelOptInfo) -> Option<usize> {
        // SAFETY: the caller's promise.
        self.tree.top_of(&unsafe { keys_of(root, rel) })
    }
}

/// The keys of the relations in `rel`, or with null in `root`, at any depth.
///
/// # Safety
/// `rel` is a relation of `root`.
pub unsafe fn keys_of(root: *mut PlannerInfo, rel: *mut RelOptInfo) -> Vec<NodeKey> {
    let mut keys = Vec::new();
    // SAFETY: the root's arrays have a place for each member and each child.
    unsafe {
        let links = items::<pg_sys::AppendRelInfo>((*root).append_rel_list);
        let all = 1..(*root).simple_rel_array_size;
        let mut places = Vec::from_iter(all.filter(|it| rel.is_null() || pg_sys::bms_is_member(*it, (*rel).relids)));
        while let Some(place) = places.pop() {
            let own = (*(*root).simple_rel_array.add(place as usize)).as_ref();
            let key = (*(*root).simple_rte_array.add(place as usize)).as_ref().and_then(node_key);
            keys.extend(key.filter(|key| keys.last() != Some(key)));
            if let Some(subquery) = own.map(|own| own.subroot).filter(|it| !it.is_null() && stack_has_room()) {
                keys.extend(keys_of(subquery, null_mut()));
            }
            // The branches of a UNION ALL have keys of their own, unlike partitions.
            if own.is_some_and(|own| own.rtekind == pg_sys::RTEKind::RTE_SUBQUERY) && !rel.is_null() {
                let children = links.iter().filter(|link| (***link).parent_relid == place as u32);
                places.extend(children.map(|link| (**link).child_relid as i32));
            }
        }
    }
    keys
}

/// # Safety
/// `path` is the planner's, as it is in the next function.
pub unsafe fn is_last_resort(path: *mut Path) -> bool {
    // SAFETY: the caller's promise.
    unsafe {
        #[cfg(feature = "pg18")]
        if (*path).disabled_nodes > 0 {
            return true;
        }
        (*path).total_cost >= PENALTY
    }
}

/// # Safety
/// See above.
pub unsafe fn make_last_resort(path: *mut Path) {
    // SAFETY: the caller's promise.
    unsafe {
        (*path).startup_cost += PENALTY;
        (*path).total_cost += PENALTY;
    }
}
