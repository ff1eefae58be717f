//! Holds what a query level does after its scans and joins: gathering, grouping, sorting and the like.

use std::ffi::c_void;
use std::ptr::null_mut;

use pgrx::pg_sys::UpperRelationKind::{
    self, UPPERREL_DISTINCT, UPPERREL_FINAL, UPPERREL_GROUP_AGG, UPPERREL_ORDERED, UPPERREL_PARTIAL_DISTINCT,
    UPPERREL_WINDOW,
};
use pgrx::pg_sys::{self, Path, PlannerInfo, RelOptInfo};

use super::state::{self, Following, Setting, is_last_resort, make_last_resort};
use super::upper::{self, stages_of};
use crate::pg::list::of_pointers;
use crate::pg::nodes::items;
use crate::pg::planner::paths::paths;
use crate::plan::{Grouping, Split, Stage};

/// Makes last resorts of a relation's paths whose stages are not the first of `wanted`, if a good one is left, be that a
/// partial one. Returns whether one is.
unsafe fn prefer_described(rel: *mut RelOptInfo, wanted: &[Stage]) -> bool {
    // SAFETY: the callers pass the planner's relation.
    unsafe {
        let is_described = |path: &*mut Path| wanted.starts_with(&stages_of(*path));
        let is_good = |path: &*mut Path| (**path).param_info.is_null() && !is_last_resort(*path) && is_described(path);
        let has_partial = items((*rel).partial_pathlist).iter().any(is_good);
        if has_partial {
            (*rel).partial_pathlist = of_pointers(items((*rel).partial_pathlist).iter().copied().filter(is_described));
        }
        let has_good = has_partial || paths(rel).iter().any(is_good);
        for path in paths(rel).iter().filter(|path| has_good && !is_described(path) && !is_last_resort(**path)) {
            make_last_resort(*path);
        }
        has_good
    }
}

/// Gives one side of a join the Gather that it is described with, or keeps it partial for a Gather further up. Unless
/// the join `may_be_parallel`, the side then has to do with whatever it has.
///
/// # Safety
/// `rel` is a relation of `root`, with all its paths.
pub unsafe fn before_join(
    following: &Following,
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    may_be_parallel: bool,
) -> Option<()> {
    // SAFETY: the caller's promise, and the call that the server makes for the cheapest partial path.
    unsafe {
        let wanted = following.tree.stages_above(following.top_of(root, rel)?);
        if let Some(&partial) = items::<Path>((*rel).partial_pathlist).first()
            && let Some([Stage::Gather, ..]) = wanted.strip_prefix(&*stages_of(partial))
        {
            prefer_described(rel, &wanted);
            pg_sys::add_path(
                rel,
                pg_sys::create_gather_path(root, rel, partial, (*rel).reltarget, null_mut(), null_mut()).cast(),
            );
        }
        if !may_be_parallel || wanted.iter().any(|stage| matches!(stage, Stage::Gather | Stage::GatherMerge)) {
            (*rel).partial_pathlist = null_mut();
        }
        prefer_described(rel, &wanted);
        pg_sys::set_cheapest(rel);
    }
    Some(())
}

/// Before the stages that follow `rel`. The server chooses between hashing and sorting where no hook sees both, as for
/// DISTINCT, UNION and grouping sets, so the way that is not wanted next is turned off. So is a Sort where an order is to
/// come from below, until the level `is_ordered`.
///
/// # Safety
/// `rel` has all the relations of `root`.
pub unsafe fn prepare(following: &Following, root: *mut PlannerInfo, rel: *mut RelOptInfo, is_ordered: bool) {
    // SAFETY: the caller's promise.
    let will_order = !is_ordered && following.steers_stages && unsafe { !(*root).sort_pathkeys.is_null() };
    // SAFETY: as above.
    let (top, done) = unsafe {
        let all = paths(rel).iter().chain(items((*rel).partial_pathlist));
        (following.top_of(root, null_mut()), all.map(|path| stages_of(*path)))
    };
    let wanted = top.map(|top| following.tree.stages_above(top)).unwrap_or_default();
    let rest = &wanted[done.filter(|done| wanted.starts_with(done)).map(|done| done.len()).max().unwrap_or(0)..];
    let is_grouping = |stage: &Stage| match stage {
        Stage::Aggregate(_, split) => *split != Split::Partial,
        other => matches!(other, Stage::Group | Stage::Unique | Stage::SetOp(_)),
    };
    let hashes = |stage: &Stage| {
        matches!(stage, Stage::Aggregate(Grouping::Hashed | Grouping::Mixed, _) | Stage::SetOp(Grouping::Hashed))
    };
    let next = rest.iter().position(is_grouping).filter(|_| following.steers_stages).map(|last| &rest[..=last]);
    let forbidden: &[_] = match next {
        None if will_order && !rest.contains(&Stage::Sort) => &[Setting::Sort],
        None | Some([.., Stage::Aggregate(Grouping::Plain, _)]) => &[],
        Some(next) if !next.iter().any(hashes) => &[Setting::HashAgg],
        Some(next) if next.contains(&Stage::Sort) || next.contains(&Stage::IncrementalSort) => &[],
        Some(_) => &[Setting::Sort, Setting::IncrementalSort],
    };
    following.has_steered_stages.set(following.has_steered_stages.get() || !forbidden.is_empty());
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
        ((*output).reloptkind == pg_sys::RelOptKind::RELOPT_UPPER_REL).then_some(())?;
        following.allow_all_but(&[]);
        let top = following.top_of(root, null_mut())?;
        let wanted = following.tree.stages_above(top);
        let has_described = prefer_described(output, &wanted);
        if stage == UPPERREL_PARTIAL_DISTINCT {
            // The paths that do without this stage have been made already.
            let whole = pg_sys::fetch_upper_rel(root, UPPERREL_DISTINCT, null_mut());
            if has_described {
                paths(whole).iter().for_each(|path| make_last_resort(*path));
            } else {
                (*output).partial_pathlist = null_mut();
            }
        }
        if !has_described
            && !paths(output).is_empty()
            && [UPPERREL_GROUP_AGG, UPPERREL_WINDOW, UPPERREL_DISTINCT, UPPERREL_ORDERED].contains(&stage)
        {
            let grouping = (stage == UPPERREL_GROUP_AGG).then(|| &*extra.cast::<pg_sys::GroupPathExtraData>());
            if let Some(path) = upper::build(root, stage, input, output, grouping, &wanted) {
                (*output).pathlist = of_pointers([path]);
            }
        }
        if stage == UPPERREL_FINAL {
            choose_subplan(root, output, following.tree.is_in_correlated_subplan(top));
        }
        prepare(&following, root, output, [UPPERREL_ORDERED, UPPERREL_FINAL].contains(&stage));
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
                // Its hash table cannot spill, so it must still seem to fit by the server's rule.
                let bytes = (*path).rows * f64::from((*(*path).pathtarget).width.max(0) + 32);
                if bytes <= pg_sys::get_hash_memory_limit() as f64 {
                    ((*path).startup_cost, (*path).total_cost, (*path).rows) = (0.0, 0.0, 1.0);
                }
            }
        }
    }
    Some(())
}
