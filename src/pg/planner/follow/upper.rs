//! Makes the described path for a grouping, a window, a DISTINCT or an ordering, when the server has discarded it as too costly.
//!
//! A description comes from a table, so it is never trusted to be right: each stage is checked as the server would.

use std::ptr::null_mut;

use pgrx::pg_sys::AggSplit::{AGGSPLIT_FINAL_DESERIAL, AGGSPLIT_INITIAL_SERIAL, AGGSPLIT_SIMPLE};
use pgrx::pg_sys::AggStrategy::{AGG_HASHED, AGG_PLAIN, AGG_SORTED};
use pgrx::pg_sys::{self, GroupPathExtraData, List, NodeTag, Path, PlannerInfo, RelOptInfo, UpperRelationKind};

use super::state::is_last_resort;
use crate::pg::nodes::{items, tag};
use crate::pg::planner::describe::{aggregate, set_operation};
use crate::pg::planner::paths::paths;
use crate::plan::{Grouping, Split, Stage};

unsafe extern "C-unwind" {
    fn get_agg_clause_costs(root: *mut PlannerInfo, split: pg_sys::AggSplit::Type, costs: *mut pg_sys::AggClauseCosts);
}

/// The stages of a path, from the lowest above its scans and joins.
///
/// # Safety
/// `path` is the planner's.
pub unsafe fn stages_of(mut path: *mut Path) -> Vec<Stage> {
    use NodeTag::*;
    let mut stages = Vec::new();
    // SAFETY: each cast follows the path's tag. All kinds that get past the match begin as a `SortPath` does.
    unsafe {
        loop {
            stages.extend(match tag(path) {
                T_SortPath => Some(Stage::Sort),
                T_IncrementalSortPath => Some(Stage::IncrementalSort),
                T_GatherPath => Some(Stage::Gather),
                T_GatherMergePath => Some(Stage::GatherMerge),
                T_GroupPath => Some(Stage::Group),
                T_UpperUniquePath => Some(Stage::Unique),
                T_WindowAggPath => Some(Stage::Window),
                T_AggPath => {
                    let own = &*path.cast::<pg_sys::AggPath>();
                    Some(aggregate(own.aggstrategy, own.aggsplit))
                }
                T_GroupingSetsPath => {
                    Some(aggregate((*path.cast::<pg_sys::GroupingSetsPath>()).aggstrategy, AGGSPLIT_SIMPLE))
                }
                // From 18 it has two inputs, as a join does.
                T_SetOpPath if cfg!(not(feature = "pg18")) => {
                    Some(set_operation((*path.cast::<pg_sys::SetOpPath>()).strategy))
                }
                T_ProjectionPath | T_ProjectSetPath | T_LimitPath | T_LockRowsPath | T_SubqueryScanPath
                | T_ModifyTablePath | T_MaterialPath => None,
                _ => break,
            });
            path = (*path.cast::<pg_sys::SortPath>()).subpath;
        }
    }
    stages.reverse();
    stages
}

struct Builder<'a> {
    root: *mut PlannerInfo,
    output: *mut RelOptInfo,
    stage: UpperRelationKind::Type,
    grouping: Option<&'a GroupPathExtraData>,
    order: *mut List,
}

/// Takes one of the input's paths through the `wanted` stages, up to the output's own.
///
/// # Safety
/// The arguments are those of `create_upper_paths_hook`, and the output has a path.
pub unsafe fn build(
    root: *mut PlannerInfo,
    stage: UpperRelationKind::Type,
    input: *mut RelOptInfo,
    output: *mut RelOptInfo,
    grouping: Option<&GroupPathExtraData>,
    wanted: &[Stage],
) -> Option<*mut Path> {
    // SAFETY: the caller's promise.
    unsafe {
        let order = match stage {
            UpperRelationKind::UPPERREL_GROUP_AGG => (*root).group_pathkeys,
            UpperRelationKind::UPPERREL_ORDERED => (*root).sort_pathkeys,
            UpperRelationKind::UPPERREL_WINDOW => (*(*first_window(output)?).subpath).pathkeys,
            _ => (*unique_path(output)?.subpath).pathkeys,
        };
        let builder = Builder { root, output, stage, grouping, order };
        let partial = items::<Path>((*input).partial_pathlist).iter().filter(|_| (*output).consider_parallel);
        // An ordering takes sorted inputs as its own paths, and frees those that lose. So the input's list is stale.
        let beneath = |path: &*mut Path| {
            let is_own = |path: *mut Path| {
                (*path).parent == output
                    && [NodeTag::T_SortPath, NodeTag::T_IncrementalSortPath, NodeTag::T_ProjectionPath]
                        .contains(&tag(path))
            };
            let below = |path: &*mut Path| is_own(*path).then(|| (*path.cast::<pg_sys::SortPath>()).subpath);
            std::iter::successors(Some(*path), below).last().filter(|path| (**path).parent == input)
        };
        let whole = match stage {
            UpperRelationKind::UPPERREL_ORDERED => paths(output).iter().filter_map(beneath).collect(),
            _ => paths(input).to_vec(),
        };
        let inputs = whole.into_iter().map(|path| (path, false)).chain(partial.map(|path| (*path, true)));
        let built = inputs
            .filter(|(path, _)| (**path).param_info.is_null())
            .filter_map(|(path, is_partial)| builder.build(path, is_partial, wanted.strip_prefix(&*stages_of(path))?));
        built.filter(|path| !is_last_resort(*path)).min_by(|a, b| (**a).total_cost.total_cmp(&(**b).total_cost))
    }
}

/// One of the server's own paths that does a DISTINCT by sorting, and so shows which order that takes.
unsafe fn unique_path<'a>(rel: *mut RelOptInfo) -> Option<&'a pg_sys::UpperUniquePath> {
    // SAFETY: the cast follows the tag.
    unsafe { paths(rel).iter().find(|path| tag(**path) == NodeTag::T_UpperUniquePath).map(|path| &*path.cast()) }
}

/// The lowest of the windows that this stage has put on the first of its paths.
unsafe fn first_window(rel: *mut RelOptInfo) -> Option<*mut pg_sys::WindowAggPath> {
    // SAFETY: the stage's paths are windows and sorts, which all begin as a `SortPath` does.
    unsafe {
        let kinds = [NodeTag::T_WindowAggPath, NodeTag::T_SortPath, NodeTag::T_IncrementalSortPath];
        let is_own = |path: &*mut Path| (**path).parent == rel && kinds.contains(&tag(*path));
        let input = |path: &*mut Path| Some((*path.cast::<pg_sys::SortPath>()).subpath).filter(is_own);
        let own = std::iter::successors(paths(rel).first().copied().filter(is_own), input);
        own.filter(|path| tag(*path) == NodeTag::T_WindowAggPath).last().map(|path| path.cast())
    }
}

impl Builder<'_> {
    unsafe fn build(&self, mut path: *mut Path, mut is_partial: bool, stages: &[Stage]) -> Option<*mut Path> {
        let (root, mut stages, mut is_split) = (self.root, stages.iter(), false);
        let is_ordering = self.stage == UpperRelationKind::UPPERREL_ORDERED;
        // SAFETY: the calls are those of the server's own stage, under its conditions.
        unsafe {
            loop {
                let (rel, target, mut presorted) = ((*path).parent, (*path).pathtarget, 0);
                let is_sorted = pg_sys::pathkeys_count_contained_in(self.order, (*path).pathkeys, &mut presorted);
                if is_ordering && is_sorted && !is_partial {
                    let wanted = (*paths(self.output)[0]).pathtarget;
                    let project = || pg_sys::create_projection_path(root, rel, path, wanted).cast();
                    return Some(if wanted == target { path } else { project() });
                }
                let mut rows = (*path).rows * f64::from((*path).parallel_workers.max(1));
                let limit = if is_ordering { (*root).limit_tuples } else { -1.0 };
                path = match *stages.next()? {
                    Stage::Sort if !is_sorted => pg_sys::create_sort_path(root, rel, path, self.order, limit).cast(),
                    Stage::IncrementalSort if !is_sorted && presorted > 0 => {
                        pg_sys::create_incremental_sort_path(root, rel, path, self.order, presorted, limit).cast()
                    }
                    Stage::Gather if std::mem::take(&mut is_partial) => {
                        pg_sys::create_gather_path(root, rel, path, target, null_mut(), &mut rows).cast()
                    }
                    Stage::GatherMerge if is_sorted && !self.order.is_null() && std::mem::take(&mut is_partial) => {
                        pg_sys::create_gather_merge_path(root, rel, path, target, self.order, null_mut(), &mut rows)
                            .cast()
                    }
                    Stage::Unique if self.stage == UpperRelationKind::UPPERREL_DISTINCT && is_sorted && !is_partial => {
                        let own = unique_path(self.output)?;
                        return Some(
                            pg_sys::create_upper_unique_path(root, self.output, path, own.numkeys, own.path.rows)
                                .cast(),
                        );
                    }
                    Stage::Window if self.stage == UpperRelationKind::UPPERREL_WINDOW && is_sorted && !is_partial => {
                        // The server's own windows get another input, in the same order.
                        let input = &mut (*first_window(self.output)?).subpath;
                        (!is_last_resort(path) && (*path).parallel_safe == (**input).parallel_safe).then_some(())?;
                        *input = path;
                        return Some(paths(self.output)[0]);
                    }
                    stage @ (Stage::Aggregate(..) | Stage::Group) => {
                        let split = match (is_partial, is_split) {
                            (true, true) => return None,
                            (true, false) => Split::Partial,
                            (false, true) => Split::Final,
                            (false, false) => Split::Whole,
                        };
                        let grouped = self.group(path, stage, split, is_sorted)?;
                        if !is_partial {
                            return Some(grouped);
                        }
                        is_split = true;
                        grouped
                    }
                    _ => return None,
                };
            }
        }
    }

    unsafe fn group(&self, path: *mut Path, stage: Stage, split: Split, is_sorted: bool) -> Option<*mut Path> {
        let (root, extra) = (self.root, self.grouping?);
        let can = |flag: u32| extra.flags as u32 & flag != 0;
        // SAFETY: as above. The relation for partial groups has its target once their costs are set.
        unsafe {
            let query = &*(*root).parse;
            if !query.groupingSets.is_null() {
                return (split == Split::Whole).then(|| self.grouping_sets(path, stage, is_sorted))?;
            }
            #[cfg(feature = "pg15")]
            let clauses = query.groupClause;
            #[cfg(not(feature = "pg15"))]
            let clauses = (*root).processed_groupClause;
            let (rel, having) = match split {
                Split::Partial if can(pg_sys::GROUPING_CAN_PARTIAL_AGG) && extra.partial_costs_set => {
                    let kind = pg_sys::UpperRelationKind::UPPERREL_PARTIAL_GROUP_AGG;
                    (pg_sys::fetch_upper_rel(root, kind, (*self.output).relids), null_mut())
                }
                Split::Partial => return None,
                _ => (self.output, extra.havingQual.cast()),
            };
            let groups = (*paths(self.output)[0]).rows.min((*path).rows).max(1.0);
            let may_sort = is_sorted && can(pg_sys::GROUPING_CAN_USE_SORT);
            let strategy = match stage {
                Stage::Aggregate(_, own) if own != split => return None,
                Stage::Aggregate(Grouping::Hashed, _) if can(pg_sys::GROUPING_CAN_USE_HASH) => AGG_HASHED,
                Stage::Aggregate(Grouping::Sorted, _) if may_sort && !query.groupClause.is_null() => AGG_SORTED,
                Stage::Aggregate(Grouping::Plain, _) if may_sort && query.groupClause.is_null() => AGG_PLAIN,
                Stage::Group if may_sort && !query.hasAggs && !query.groupClause.is_null() => {
                    return Some(pg_sys::create_group_path(root, rel, path, clauses, having, groups).cast());
                }
                _ => return None,
            };
            let split = [AGGSPLIT_SIMPLE, AGGSPLIT_INITIAL_SERIAL, AGGSPLIT_FINAL_DESERIAL][split as usize];
            let mut costs = pg_sys::AggClauseCosts::default();
            let into = &raw mut costs;
            pg_sys::ffi::pg_guard_ffi_boundary(|| get_agg_clause_costs(root, split, into));
            let target = (*rel).reltarget;
            Some(
                pg_sys::create_agg_path(root, rel, path, target, strategy, split, clauses, having, into, groups).cast(),
            )
        }
    }

    /// Only the server can divide the sets between sorting and hashing. So one of its paths gets another input.
    unsafe fn grouping_sets(&self, input: *mut Path, stage: Stage, is_sorted: bool) -> Option<*mut Path> {
        // SAFETY: the cast follows the tag. All inputs have the same target, and the order is kept if there was one.
        unsafe {
            let fits = |path: &&*mut Path| {
                tag(**path) == NodeTag::T_GroupingSetsPath && stages_of(**path).last() == Some(&stage)
            };
            let mut own = *paths(self.output).iter().find(fits)?.cast::<pg_sys::GroupingSetsPath>();
            let old = &*std::mem::replace(&mut own.subpath, input);
            (is_sorted || !pg_sys::pathkeys_contained_in(self.order, old.pathkeys)).then_some(())?;
            let cost = (*input).total_cost + (*input).rows * pg_sys::cpu_tuple_cost;
            (own.path.startup_cost, own.path.total_cost) = (cost, cost);
            (own.path.parallel_safe, own.path.parallel_workers) = (own.path.parallel_safe && (*input).parallel_safe, 0);
            #[cfg(feature = "pg18")]
            (own.path.disabled_nodes = (*input).disabled_nodes);
            let path = pg_sys::palloc(size_of_val(&own)).cast::<pg_sys::GroupingSetsPath>();
            path.write(own);
            Some(path.cast())
        }
    }
}
