//! Holds what a query level does after its scans and joins: gathering, grouping, sorting and the like.

use std::ffi::c_void;
use std::ptr::null_mut;

use pgrx::pg_sys::UpperRelationKind::{self, UPPERREL_FINAL, UPPERREL_GROUP_AGG, UPPERREL_ORDERED};
use pgrx::pg_sys::{self, Path, PlannerInfo, RelOptInfo};

use super::state::{self, Following, Setting, is_last_resort, list};
use super::upper::{self, stages_of};
use crate::pg::nodes::items;
use crate::pg::planner::paths::paths;
use crate::plan::{Grouping, Split, Stage};

/// Drops a relation's paths whose stages are not the first of `wanted`, if a good one is left. Returns whether it did.
///
/// # Safety
/// `rel` is the planner's.
pub unsafe fn keep_described(rel: *mut RelOptInfo, wanted: &[Stage]) -> bool {
    // SAFETY: the caller's promise.
    unsafe {
        let is_described = |path: &*mut Path| wanted.starts_with(&stages_of(*path));
        if items((*rel).partial_pathlist).iter().any(is_described) {
            (*rel).partial_pathlist = list(items((*rel).partial_pathlist).iter().copied().filter(is_described));
        }
        let is_good = |path: &*mut Path| (**path).param_info.is_null() && !is_last_resort(*path);
        let has_good = paths(rel).iter().any(|path| is_good(path) && is_described(path));
        if has_good {
            (*rel).pathlist = list(paths(rel).iter().copied().filter(is_described));
        }
        has_good
    }
}

/// Before the stages that follow `rel`. The server chooses between hashing and sorting where no hook sees both, as for
/// DISTINCT, UNION and grouping sets, so the way that is not wanted next is turned off.
///
/// # Safety
/// `rel` has all the relations of `root`.
pub unsafe fn prepare(following: &Following, root: *mut PlannerInfo, rel: *mut RelOptInfo) {
    // SAFETY: the caller's promise.
    let (top, done) = unsafe { (following.top_of(root, null_mut()), paths(rel).iter().map(|path| stages_of(*path))) };
    let wanted = top.map(|top| following.tree.stages_above(top)).unwrap_or_default();
    let rest = &wanted[done.filter(|done| wanted.starts_with(done)).map(|done| done.len()).max().unwrap_or(0)..];
    let is_grouping = |stage: &Stage| match stage {
        Stage::Aggregate(_, split) => *split != Split::Partial,
        other => matches!(other, Stage::Group | Stage::Unique | Stage::SetOp(_)),
    };
    let hashes = |stage: &Stage| {
        matches!(stage, Stage::Aggregate(Grouping::Hashed | Grouping::Mixed, _) | Stage::SetOp(Grouping::Hashed))
    };
    let next = rest.iter().position(is_grouping).filter(|_| following.steers_grouping).map(|last| &rest[..=last]);
    let forbidden: &[_] = match next {
        None | Some([.., Stage::Aggregate(Grouping::Plain, _)]) => &[],
        Some(next) if !next.iter().any(hashes) => &[Setting::HashAgg],
        Some(next) if next.contains(&Stage::Sort) || next.contains(&Stage::IncrementalSort) => &[],
        Some(_) => &[Setting::Sort, Setting::IncrementalSort],
    };
    following.has_steered_grouping.set(following.has_steered_grouping.get() || !forbidden.is_empty());
    following.allow_all_but(forbidden);
}

/// # Safety
/// The arguments are those of `create_upper_paths_hook`.
#[cold]
pub unsafe fn after_stage(
    root: *mut PlannerInfo,
    stage: UpperRelationKind::Type,
    input: *mut RelOptInfo,
    output: *mut RelOptInfo,
    extra: *mut c_void,
) -> Option<()> {
    // SAFETY: the caller's promise. The server picks the cheapest of the output's paths after the hook.
    unsafe {
        let following = state::of(root)?;
        let is_whole = (*output).reloptkind == pg_sys::RelOptKind::RELOPT_UPPER_REL
            && stage != UpperRelationKind::UPPERREL_PARTIAL_DISTINCT;
        (is_whole && !paths(output).is_empty()).then_some(())?;
        following.allow_all_but(&[]);
        let top = following.top_of(root, null_mut())?;
        let wanted = following.tree.stages_above(top);
        if !keep_described(output, &wanted) && [UPPERREL_GROUP_AGG, UPPERREL_ORDERED].contains(&stage) {
            let grouping = (stage == UPPERREL_GROUP_AGG).then(|| &*extra.cast::<pg_sys::GroupPathExtraData>());
            if let Some(path) = upper::build(root, input, output, grouping, &wanted) {
                (*output).pathlist = list([path]);
            }
        }
        if stage == UPPERREL_FINAL {
            choose_subplan(root, output, following.tree.is_in_correlated_subplan(top));
        }
        prepare(&following, root, output);
    }
    Some(())
}

/// The server plans EXISTS twice, to run for each row and to be hashed, and later takes the cheaper. The hashed plan
/// has the query's correlation taken out. It is made too large to hash if it is not wanted, and free if it is.
unsafe fn choose_subplan(root: *mut PlannerInfo, rel: *mut RelOptInfo, wants_correlated: Option<bool>) -> Option<()> {
    // SAFETY: the root is being planned, and nothing has been built on its final paths yet.
    unsafe {
        let (outer, query) = ((*root).parent_root.as_ref()?, &*(*root).parse);
        let earlier = *items::<PlannerInfo>((*(*root).glob).subroots).last()?;
        let is_second = outer.plan_params.is_null()
            && (*earlier).parent_root == (*root).parent_root
            && !query.rtable.is_null()
            && state::keys_of(earlier, null_mut()) == state::keys_of(root, null_mut())
            && (*(*earlier).parse).targetList.is_null()
            && !query.targetList.is_null();
        for &path in paths(rel).iter().filter(|path| is_second && !is_last_resort(**path)) {
            if wants_correlated? {
                (*path).rows = f64::from(f32::MAX);
            } else {
                ((*path).startup_cost, (*path).total_cost) = (0.0, 0.0);
            }
        }
    }
    Some(())
}
