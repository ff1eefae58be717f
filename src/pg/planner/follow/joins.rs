//! Joins a query level's relations in the described order, each pair by the described method.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, JoinPathExtraData, List, NodeTag, Path, PlannerInfo, RelOptInfo};

use super::state::{self, Following, Setting, is_last_resort, keys_of, make_last_resort};
use super::{inner, stages};
use crate::pg::nodes::{items, tag};
use crate::pg::planner::describe::join_kind;
use crate::plan::recipe::{Join, JoinStep};
use crate::plan::{JoinMethod, Stage};

/// The join of all the `members`, or None if they are to be left to the planner's search.
///
/// # Safety
/// The arguments are those of `join_search_hook`.
#[cold]
pub unsafe fn join(root: *mut PlannerInfo, members: *mut List) -> Option<*mut RelOptInfo> {
    // SAFETY: the steps of `standard_join_search`. Joins that come to nothing are forgotten as the genetic search does.
    unsafe {
        let (following, members) = (state::of(root)?, items::<RelOptInfo>(members));
        following.allow_all_but(&[]);
        let steps = following.tree.join_order(&Vec::from_iter(members.iter().map(|member| keys_of(root, *member))))?;
        let known = items::<RelOptInfo>((*root).join_rel_list).len() as i32;
        (*root).join_rel_level = pg_sys::palloc0(3 * size_of::<*mut List>()).cast();
        (*root).join_cur_level = 2;
        // Each relation with the number of its members, and the position of the first.
        let mut stack: Vec<(*mut RelOptInfo, usize, usize)> = Vec::new();
        let is_top = move |rel: *mut RelOptInfo| pg_sys::bms_is_subset((*root).all_baserels, (*rel).relids);
        let joined = steps.iter().try_for_each(|step| {
            let made = match *step {
                JoinStep::Member(member) => (members[member], 1, member),
                JoinStep::Join(join) => {
                    let (inner, outer) = (stack.pop()?, stack.pop()?);
                    // The side that the server's search would name first, which shows in the conditions that it derives.
                    let rank = |(_, size, first): (_, usize, usize)| (size == 1, size, first);
                    let first = usize::from(rank(inner) < rank(outer));
                    let rel = make_join(&following, root, [outer.0, inner.0], join, first)?;
                    pg_sys::generate_partitionwise_join_paths(root, rel);
                    if !is_top(rel) {
                        pg_sys::generate_useful_gather_paths(root, rel, false);
                    }
                    pg_sys::set_cheapest(rel);
                    (rel, outer.1 + inner.1, outer.2.min(inner.2))
                }
            };
            stack.push(made);
            Some(())
        });
        (*root).join_rel_level = null_mut();
        if joined.is_none() {
            ((*root).join_rel_list, (*root).join_rel_hash) =
                (pg_sys::list_truncate((*root).join_rel_list, known), null_mut());
        }
        let (rel, ..) = joined.and(stack.pop())?;
        if is_top(rel) {
            stages::prepare(&following, root, rel, false);
        }
        Some(rel)
    }
}

/// None if the join is not legal, or has no path that the rest of the plan is sure to be able to use.
unsafe fn make_join(
    following: &Following,
    root: *mut PlannerInfo,
    sides: [*mut RelOptInfo; 2],
    join: Join,
    first: usize,
) -> Option<*mut RelOptInfo> {
    // SAFETY: the sides are relations of the root. The paths were made for this join, and are in no list.
    unsafe {
        for side in sides {
            let may_be_parallel = !(*sides[0]).partial_pathlist.is_null() && (*sides[1]).consider_parallel;
            stages::before_join(following, root, side, may_be_parallel);
        }
        following.allow_all_but(forbidden_for(join));
        following.join.set(Some((join, sides)));
        let rel = pg_sys::make_join_rel(root, sides[first], sides[1 - first]);
        following.join.set(None);
        following.allow_all_but(&[]);
        let found = following.found.take();
        rel.as_ref()?;
        if found.is_empty() {
            // It is known to be empty, or another server does it.
            return (!(*rel).pathlist.is_null()).then_some(rel);
        }
        ((*rel).pathlist, (*rel).partial_pathlist) = (null_mut(), null_mut());
        for (path, is_described, is_partial) in found {
            match (is_described, is_partial) {
                (true, true) => pg_sys::add_partial_path(rel, path),
                (true, false) => pg_sys::add_path(rel, path),
                (false, true) => {}
                (false, false) => {
                    // Twice, so that it also loses to a serial path that only stands in for a parallel one.
                    (0..2).for_each(|_| make_last_resort(path));
                    pg_sys::add_path(rel, path);
                }
            }
        }
        let needs = |path: *mut Path| (*path).param_info.as_ref().map_or(null_mut(), |info| info.ppi_req_outer);
        let is_usable = |path: &*mut Path| pg_sys::bms_is_subset(needs(*path), (*rel).lateral_relids);
        items::<Path>((*rel).pathlist).iter().any(is_usable).then_some(rel)
    }
}

/// Sets aside the paths that were just made for a join, so that those made next cannot displace them.
///
/// # Safety
/// The arguments are those of `set_join_pathlist_hook`.
#[cold]
pub unsafe fn sort_join_paths(
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    outer: *mut RelOptInfo,
    kind: pg_sys::JoinType::Type,
    extra: *mut JoinPathExtraData,
) -> Option<()> {
    // SAFETY: the lists hold paths, which stay in the planner's memory. Each cast follows the path's tag.
    unsafe {
        let following = state::of(root)?;
        let (join, sides) = following.join.get().filter(|(_, sides)| sides.contains(&outer))?;
        let is_second = !following.found.borrow().is_empty();
        for (list, is_partial) in [(&raw mut (*rel).pathlist, false), (&raw mut (*rel).partial_pathlist, true)] {
            // The server insists on seeing a full join's paths once it has tried both sides.
            let taken = if kind == pg_sys::JoinType::JOIN_FULL && is_second { *list } else { list.replace(null_mut()) };
            for &path in items::<Path>(taken) {
                let own = match join.method {
                    JoinMethod::NestedLoop => NodeTag::T_NestPath,
                    JoinMethod::Hash => NodeTag::T_HashPath,
                    JoinMethod::Merge => NodeTag::T_MergePath,
                };
                let parts = path.cast::<pg_sys::JoinPath>();
                let is_described = tag(path) == own && outer == sides[0] && join_kind((*parts).jointype) == join.kind;
                if is_described && !is_last_resort(path) {
                    for (side, part) in sides.into_iter().zip([(*parts).outerjoinpath, (*parts).innerjoinpath]) {
                        let top = (tag(part) == NodeTag::T_UniquePath).then(|| following.top_of(root, side)).flatten();
                        let stages = top.map(|top| following.tree.stages_above(top));
                        stages.inspect(|stages| inner::make_unique_by(part, stages.contains(&Stage::Unique), extra));
                    }
                    following.allow_all_but(&[]);
                    inner::wrap(root, path, join.inner, extra);
                    following.allow_all_but(forbidden_for(join));
                }
                following.found.borrow_mut().push((path, is_described, is_partial));
            }
        }
    }
    Some(())
}

/// `inner` adds Memoize and Materialize afterwards, so that they need not win by their costs.
fn forbidden_for(join: Join) -> &'static [Setting] {
    match join.method {
        JoinMethod::NestedLoop => &[Setting::HashJoin, Setting::MergeJoin, Setting::Memoize, Setting::Material],
        JoinMethod::Hash => &[Setting::NestLoop, Setting::MergeJoin, Setting::Memoize, Setting::Material],
        JoinMethod::Merge => &[Setting::NestLoop, Setting::HashJoin, Setting::Memoize, Setting::Material],
    }
}
