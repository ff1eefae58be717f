//! Plans a statement again with the scans, the join order and the join methods of a description.
//!
//! Whatever the description does not cover, or can no longer be had, is left to the planner.

use std::cell::{Cell, RefCell};
use std::ptr::null_mut;
use std::rc::Rc;

use pgrx::pg_sys::{self, List, NodeTag, Path, PlannerInfo, RangeTblEntry, RelOptInfo};

use super::paths::{PENALTY, has_usual_paths, paths, restart_with_sequential_scans};
use super::{Plan, Request};
use crate::pg::Global;
use crate::pg::nodes::{items, stack_has_room};
use crate::pg::query::node_key;
use crate::plan::{JoinMethod, JoinStep, NodeKey, Operation, PlanTree, ScanMethod};

struct Following {
    tree: PlanTree,
    /// The sides of the join that is being made, the outer one first.
    sides: Cell<[*mut RelOptInfo; 2]>,
    /// Its paths with the wanted outer side, and the others. The flag marks partial ones.
    found: RefCell<[Vec<(*mut Path, bool)>; 2]>,
}

crate::pg::hot! {
    static FOLLOWING: Global<RefCell<Option<Rc<Following>>>> = Global::new(RefCell::new(None));
}

#[inline]
pub(super) fn is_active() -> bool {
    FOLLOWING.borrow().is_some()
}

impl Request {
    /// After the planning. None if it cannot be done now, or takes a kind of node that a setting has turned off.
    pub fn plan_as(&self, tree: PlanTree) -> Option<Plan<'_>> {
        struct Restore(Option<Rc<Following>>);
        impl Drop for Restore {
            fn drop(&mut self) {
                FOLLOWING.replace(self.0.take());
            }
        }
        let following = Following { tree, sides: Cell::new([null_mut(); 2]), found: RefCell::default() };
        let _restore = Restore(FOLLOWING.replace(Some(Rc::new(following))));
        self.plan_again(false).filter(|plan| !plan.is_penalized())
    }
}

/// Runs `work` with those of the planner's `enable_*` variables turned off that come with false.
unsafe fn allowing<const N: usize, T>(settings: [(*mut bool, bool); N], work: impl FnOnce() -> T) -> T {
    struct Restore<const N: usize>([(*mut bool, bool); N]);
    impl<const N: usize> Drop for Restore<N> {
        fn drop(&mut self) {
            // SAFETY: they are the process's own variables.
            self.0.iter().for_each(|(variable, before)| unsafe { variable.write(*before) });
        }
    }
    // SAFETY: the callers pass the process's own variables.
    let _restore = Restore(settings.map(|(it, allowed)| (it, unsafe { it.replace(*it && allowed) })));
    work()
}

/// # Safety
/// The arguments are those of `set_rel_pathlist_hook`.
#[cold]
pub(super) unsafe fn scan(root: *mut PlannerInfo, rel: *mut RelOptInfo, entry: &RangeTblEntry) -> Option<()> {
    let following = FOLLOWING.borrow().clone()?;
    let (method, indexes, is_parallel) = following.tree.scan_of(node_key(entry)?, entry.relid.to_u32())?;
    // SAFETY: the table's paths are complete, and nothing has been built on them yet.
    unsafe {
        (!entry.inh && has_usual_paths(rel)).then_some(())?;
        let (all, before) = ((*rel).indexlist, ((*rel).pathlist, (*rel).partial_pathlist));
        if method == ScanMethod::Sequential {
            pg_sys::ffi::pg_guard_ffi_boundary(|| restart_with_sequential_scans(root, rel));
        } else {
            ((*rel).pathlist, (*rel).partial_pathlist) = (null_mut(), null_mut());
            let wanted =
                items::<pg_sys::IndexOptInfo>(all).iter().filter(|it| indexes.contains(&(***it).indexoid.into()));
            (*rel).indexlist = list(wanted.copied());
            let settings = [
                (&raw mut pg_sys::enable_bitmapscan, method == ScanMethod::Bitmap),
                (&raw mut pg_sys::enable_indexscan, method != ScanMethod::Bitmap),
                (&raw mut pg_sys::enable_indexonlyscan, method != ScanMethod::Index),
            ];
            allowing(settings, || pg_sys::create_index_paths(root, rel));
            (*rel).indexlist = all;
            let fits =
                |path: &*mut Path| ((**path).pathtype == NodeTag::T_BitmapHeapScan) == (method == ScanMethod::Bitmap);
            (*rel).pathlist = list(paths(rel).iter().copied().filter(fits));
            (*rel).partial_pathlist = list(items((*rel).partial_pathlist).iter().copied().filter(fits));
        }
        if (*rel).pathlist.is_null() {
            ((*rel).pathlist, (*rel).partial_pathlist) = before;
        } else if paths(rel).iter().all(|path| !(**path).param_info.is_null()) {
            // The planner counts on a path that needs no other table's row.
            let last_resort = pg_sys::create_seqscan_path(root, rel, (*rel).lateral_relids, 0);
            (*last_resort).startup_cost += PENALTY;
            (*last_resort).total_cost += PENALTY;
            pg_sys::add_path(rel, last_resort);
        }
        if !is_parallel {
            (*rel).partial_pathlist = null_mut();
        }
    }
    Some(())
}

fn list<T>(pointers: impl Iterator<Item = *mut T>) -> *mut List {
    // SAFETY: the server only stores the pointers.
    pointers.fold(null_mut(), |list, pointer| unsafe { pg_sys::lappend(list, pointer.cast()) })
}

/// Adds the keys of the relations in `rel`, at any depth.
unsafe fn add_keys(root: *mut PlannerInfo, rel: *mut RelOptInfo, keys: &mut Vec<NodeKey>) {
    // SAFETY: the callers pass a relation of the root, whose arrays have a place for each member and each child.
    unsafe {
        let links = items::<pg_sys::AppendRelInfo>((*root).append_rel_list);
        let mut places = Vec::from_iter(
            (1..(*root).simple_rel_array_size)
                .filter(|place| rel.is_null() || pg_sys::bms_is_member(*place, (*rel).relids)),
        );
        while let Some(place) = places.pop() {
            keys.extend((*(*root).simple_rte_array.add(place as usize)).as_ref().and_then(node_key));
            let own = (*(*root).simple_rel_array.add(place as usize)).as_ref();
            if let Some(subquery) = own.map(|own| own.subroot).filter(|it| !it.is_null() && stack_has_room()) {
                add_keys(subquery, null_mut(), keys);
            }
            // The branches of a UNION ALL have keys of their own, unlike partitions.
            if own.is_some_and(|own| own.rtekind == pg_sys::RTEKind::RTE_SUBQUERY) && !rel.is_null() {
                let children = links.iter().filter(|link| (***link).parent_relid == place as u32);
                places.extend(children.map(|link| (**link).child_relid as i32));
            }
        }
    }
}

/// The join of all the `members`, or None if they are to be left to the planner's search.
///
/// # Safety
/// The arguments are those of `join_search_hook`.
#[cold]
pub(super) unsafe fn join(root: *mut PlannerInfo, members: *mut List) -> Option<*mut RelOptInfo> {
    let following = FOLLOWING.borrow().clone()?;
    // SAFETY: the steps of `standard_join_search`. Joins that come to nothing are forgotten as the genetic search does.
    unsafe {
        let members = items::<RelOptInfo>(members);
        let mut keys = vec![Vec::new(); members.len()];
        members.iter().zip(&mut keys).for_each(|(member, keys)| add_keys(root, *member, keys));
        let steps = following.tree.join_order(&keys)?;
        let known = items::<RelOptInfo>((*root).join_rel_list).len() as i32;
        (*root).join_rel_level = pg_sys::palloc0(3 * size_of::<*mut List>()).cast();
        (*root).join_cur_level = 2;
        let mut stack = Vec::new();
        let joined = steps.iter().enumerate().try_for_each(|(at, step)| {
            let rel = match *step {
                JoinStep::Member(member) => members[member],
                JoinStep::Join(method, inner_top) => {
                    let (inner, outer) = (stack.pop()?, stack.pop()?);
                    let rel = following.join(root, [outer, inner], method, inner_top)?;
                    pg_sys::generate_partitionwise_join_paths(root, rel);
                    if at + 1 < steps.len() || !pg_sys::bms_is_subset((*root).all_baserels, (*rel).relids) {
                        pg_sys::generate_useful_gather_paths(root, rel, false);
                    }
                    pg_sys::set_cheapest(rel);
                    rel
                }
            };
            stack.push(rel);
            Some(())
        });
        (*root).join_rel_level = null_mut();
        if joined.is_none() {
            ((*root).join_rel_list, (*root).join_rel_hash) =
                (pg_sys::list_truncate((*root).join_rel_list, known), null_mut());
        }
        joined.and(stack.pop())
    }
}

impl Following {
    /// None if the join is not legal, or has no path.
    unsafe fn join(
        &self,
        root: *mut PlannerInfo,
        sides: [*mut RelOptInfo; 2],
        method: JoinMethod,
        inner_top: Operation,
    ) -> Option<*mut RelOptInfo> {
        let settings = [
            (&raw mut pg_sys::enable_nestloop, method == JoinMethod::NestedLoop),
            (&raw mut pg_sys::enable_hashjoin, method == JoinMethod::Hash),
            (&raw mut pg_sys::enable_mergejoin, method == JoinMethod::Merge),
            (&raw mut pg_sys::enable_memoize, inner_top == Operation::Memoize),
            (&raw mut pg_sys::enable_material, inner_top == Operation::Materialize),
        ];
        self.sides.set(sides);
        // SAFETY: the sides are relations of the root. The paths were made for this join, and are in no list.
        unsafe {
            let rel = allowing(settings, || pg_sys::make_join_rel(root, sides[0], sides[1]));
            self.sides.set([null_mut(); 2]);
            let [wanted, others] = self.found.take();
            rel.as_ref()?;
            for (path, is_partial) in if wanted.is_empty() { others } else { wanted } {
                if is_partial { pg_sys::add_partial_path(rel, path) } else { pg_sys::add_path(rel, path) }
            }
            (!(*rel).pathlist.is_null()).then_some(rel)
        }
    }
}

/// Sets aside the paths that were just made for a join, so that those with the other outer side cannot displace them.
///
/// # Safety
/// The arguments are those of `set_join_pathlist_hook`.
#[cold]
pub(super) unsafe fn sort_join_paths(rel: *mut RelOptInfo, outer: *mut RelOptInfo, kind: pg_sys::JoinType::Type) {
    let Some(following) = FOLLOWING.borrow().clone() else { return };
    let Some(side) = following.sides.get().iter().position(|side| *side == outer) else { return };
    // The server insists on seeing the paths of a full join.
    if kind != pg_sys::JoinType::JOIN_FULL {
        // SAFETY: the lists hold paths, which stay in the planner's memory.
        unsafe {
            for (list, is_partial) in [(&raw mut (*rel).pathlist, false), (&raw mut (*rel).partial_pathlist, true)] {
                let taken = items::<Path>(list.replace(null_mut())).iter().map(|path| (*path, is_partial));
                following.found.borrow_mut()[side].extend(taken);
            }
        }
    }
}
