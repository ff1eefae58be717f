//! Gives a table the described scan.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, NodeTag, Oid, Path, PlannerInfo, RangeTblEntry, RelOptInfo};

use super::state::{self, Following, Setting, is_last_resort, make_last_resort};
use super::{intersections, stages};
use crate::pg::list::{cells, of_pointers};
use crate::pg::nodes::{items, tag};
use crate::pg::planner::bitmaps;
use crate::pg::planner::describe::index_of_parent;
use crate::pg::planner::paths::{base_rels, has_usual_paths, paths};
use crate::pg::query::node_key;
use crate::plan::recipe::Access;
use crate::plan::{NodeKey, ScanMethod};

/// # Safety
/// The arguments are those of `set_rel_pathlist_hook`.
#[cold]
pub unsafe fn scan(root: *mut PlannerInfo, rel: *mut RelOptInfo, entry: &RangeTblEntry) -> Option<()> {
    // SAFETY: the relation's paths are complete, and nothing has been built on them yet.
    unsafe {
        let following = state::of(root)?;
        if entry.rtekind == pg_sys::RTEKind::RTE_RELATION && !entry.inh && has_usual_paths(rel) {
            replace_paths(&following, root, rel, entry);
        }
        following.allow_all_but(&[]);
        if entry.inh && !(*rel).partial_pathlist.is_null() {
            let top = following.top_of(root, rel).filter(|top| following.tree.nodes[*top].is_parallel);
            paths(rel).iter().filter(|it| top.is_some() && !is_last_resort(**it)).for_each(|it| make_last_resort(*it));
        }
        // The plan has taken `min` and `max` from the ends of an index, and so has no aggregation for this scan to feed.
        let feeds_nothing = |top| following.tree.stages_above(top).is_empty();
        let has_min_max_path = !(*root).upper_rels[pg_sys::UpperRelationKind::UPPERREL_GROUP_AGG as usize].is_null();
        if has_min_max_path && following.top_of(root, rel).is_some_and(feeds_nothing) {
            paths(rel).iter().for_each(|path| make_last_resort(*path));
        }
        if base_rels(root).eq([rel]) {
            stages::prepare(&following, root, rel, false);
        }
    }
    Some(())
}

unsafe fn replace_paths(
    following: &Following,
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    entry: &RangeTblEntry,
) -> Option<()> {
    // SAFETY: as in `scan`.
    unsafe {
        let accesses = following.tree.accesses(node_key(entry)?, entry.relid.to_u32());
        let is_child = (*rel).reloptkind == pg_sys::RelOptKind::RELOPT_OTHER_MEMBER_REL;
        let before = ((*rel).pathlist, (*rel).partial_pathlist);
        let made: Vec<_> = accesses.iter().map(|access| paths_for(following, root, rel, entry.relid, access)).collect();
        ((*rel).pathlist, (*rel).partial_pathlist) = (null_mut(), null_mut());
        following.allow_all_but(&[]);
        let (serial, partial): (Vec<_>, Vec<_>) = made.into_iter().unzip();
        if serial.iter().all(Vec::is_empty) {
            // A partition may lack its siblings' index, and the plan may have had no scan of the table at all.
            ((*rel).pathlist, (*rel).partial_pathlist) = before;
            if accesses.iter().any(|access| !is_child || access.table == entry.relid.to_u32()) {
                paths(rel).iter().chain(items(before.1)).for_each(|path| make_last_resort(*path));
            }
            return None;
        }
        serial.into_iter().flatten().for_each(|path| pg_sys::add_path(rel, path));
        partial.into_iter().flatten().for_each(|path| pg_sys::add_partial_path(rel, path));
        // The planner counts on a path that needs no other table's row.
        let last_resort = pg_sys::create_seqscan_path(root, rel, (*rel).lateral_relids, 0);
        if !paths(rel).iter().any(|path| (**path).param_info == (*last_resort).param_info) {
            make_last_resort(last_resort);
            pg_sys::add_path(rel, last_resort);
        }
    }
    Some(())
}

/// The table's paths that read it in this way, and its partial ones. Its own lists are left in any state.
unsafe fn paths_for(
    following: &Following,
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    table: Oid,
    access: &Access,
) -> (Vec<*mut Path>, Vec<*mut Path>) {
    // SAFETY: as in `scan`. What is changed in `rel` for the server's functions is put back.
    unsafe {
        // A described scan is only parallel where the server's rules allow one.
        let workers = i32::from(access.workers).min(pg_sys::max_parallel_workers_per_gather);
        let is_parallel = workers > 0 && (*rel).consider_parallel && (*rel).lateral_relids.is_null();
        let (serial, partial) = if access.method == ScanMethod::Sequential {
            following.allow_all_but(&[]);
            let partial = is_parallel.then(|| pg_sys::create_seqscan_path(root, rel, null_mut(), workers));
            (vec![pg_sys::create_seqscan_path(root, rel, (*rel).lateral_relids, 0)], Vec::from_iter(partial))
        } else {
            let own = std::mem::replace(&mut (*rel).rel_parallel_workers, if is_parallel { workers } else { 0 });
            let made = index_paths(following, root, rel, table, access);
            (*rel).rel_parallel_workers = own;
            made
        };
        if !partial.is_empty() {
            serial.iter().for_each(|path| make_last_resort(*path));
        }
        (serial, partial)
    }
}

unsafe fn index_paths(
    following: &Following,
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    table: Oid,
    access: &Access,
) -> (Vec<*mut Path>, Vec<*mut Path>) {
    let is_bitmap = access.method == ScanMethod::Bitmap;
    following.allow_all_but(match access.method {
        ScanMethod::Bitmap => &[Setting::IndexScan, Setting::IndexOnlyScan],
        ScanMethod::Index => &[Setting::BitmapScan, Setting::IndexOnlyScan],
        _ => &[Setting::BitmapScan],
    });
    // SAFETY: as in `paths_for`.
    unsafe {
        let position = |index: *mut pg_sys::IndexOptInfo| {
            let own = (*index).indexoid;
            let named =
                if access.table == table.to_u32() { Some(own) } else { index_of_parent(own, access.table.into()) };
            access.indexes.iter().position(|index| Some(*index) == named.map(Oid::to_u32))
        };
        let (all, rows) = ((*rel).indexlist, (*rel).rows);
        let mut wanted = Vec::from_iter(items(all).iter().filter_map(|index| Some((position(*index)?, *index))));
        wanted.sort_unstable();
        (*rel).indexlist = of_pointers(wanted.iter().map(|(_, index)| *index));
        let is_in_order = |path| searches(path).iter().map(|it| (**it).indexinfo).eq(wanted.iter().map(|it| it.1));
        // A path that needs more tables' rows only survives if it yields fewer rows, which it does not once all are
        // estimated at one. So the estimates are spread out while the paths are made.
        let known = items::<pg_sys::ParamPathInfo>((*rel).ppilist).iter().map(|info| (*info, (**info).ppi_rows));
        let known: Vec<_> = known.collect();
        (*rel).rows = rows + 64.0;
        for (info, _) in &known {
            (**info).ppi_rows = (*rel).rows - f64::from(pg_sys::bms_num_members((**info).ppi_req_outer).min(63));
        }
        ((*rel).pathlist, (*rel).partial_pathlist) = (null_mut(), null_mut());
        pg_sys::create_index_paths(root, rel);
        let is_described = |path: &*mut Path| conditions(*path) == access.conditions && is_in_order(*path);
        if is_bitmap && wanted.len() > 1 && !paths(rel).iter().any(is_described) {
            intersections::add(root, rel);
        }
        ((*rel).indexlist, (*rel).rows) = (all, rows);
        known.into_iter().for_each(|(info, rows)| (*info).ppi_rows = rows);
        if is_bitmap {
            bitmaps::raise_intersections(root, rel);
        }
        for &path in paths(rel).iter().chain(items((*rel).partial_pathlist)) {
            let own = (*path).param_info.as_ref().map_or(rows, |info| info.ppi_rows);
            (*path).rows = pg_sys::clamp_row_est(own / f64::from((*path).parallel_workers.max(1)));
        }
        let choose = |all: *mut pg_sys::List| {
            let mut own: Vec<_> = items::<Path>(all).to_vec();
            own.retain(|path| ((**path).pathtype == NodeTag::T_BitmapHeapScan) == is_bitmap);
            let is_backward = |path: *mut Path| {
                tag(path) == NodeTag::T_IndexPath
                    && (*path.cast::<pg_sys::IndexPath>()).indexscandir == pg_sys::ScanDirection::BackwardScanDirection
            };
            // Other constants can make for other conditions, so these are only preferred.
            prefer(&mut own, |path| access.sources.is_some() && sources(root, path) == access.sources);
            prefer(&mut own, |path| conditions(path) == access.conditions);
            prefer(&mut own, is_in_order);
            prefer(&mut own, |path| is_backward(path) == access.is_backward);
            own
        };
        (choose((*rel).pathlist), choose((*rel).partial_pathlist))
    }
}

fn prefer(paths: &mut Vec<*mut Path>, is_better: impl Fn(*mut Path) -> bool) {
    if paths.iter().any(|path| is_better(*path)) {
        paths.retain(|path| is_better(*path));
    }
}

/// The relations whose values a path needs.
unsafe fn sources(root: *mut PlannerInfo, path: *mut Path) -> Option<NodeKey> {
    // SAFETY: the callers pass a path of the root, whose array has an entry for each relation.
    unsafe {
        let needed = (*path).param_info.as_ref()?.ppi_req_outer;
        let places =
            std::iter::successors(Some(-1), |place| Some(pg_sys::bms_next_member(needed, *place)).filter(|it| *it > 0));
        let entries = places.skip(1).filter_map(|place| (*(*root).simple_rte_array.add(place as usize)).as_ref());
        Some(NodeKey::of_join(entries.filter_map(node_key)))
    }
}

/// Of each index that a path reads.
unsafe fn searches(path: *mut Path) -> Vec<*mut pg_sys::IndexPath> {
    // SAFETY: each cast follows the path's tag.
    unsafe {
        let all = |list| items::<Path>(list).iter().flat_map(|part| searches(*part)).collect();
        match tag(path) {
            NodeTag::T_IndexPath => vec![path.cast()],
            NodeTag::T_BitmapHeapPath => searches((*path.cast::<pg_sys::BitmapHeapPath>()).bitmapqual),
            NodeTag::T_BitmapAndPath => all((*path.cast::<pg_sys::BitmapAndPath>()).bitmapquals),
            NodeTag::T_BitmapOrPath => all((*path.cast::<pg_sys::BitmapOrPath>()).bitmapquals),
            _ => Vec::new(),
        }
    }
}

/// Those that a path searches its indexes by.
unsafe fn conditions(path: *mut Path) -> usize {
    // SAFETY: the lists hold what their names say.
    unsafe {
        let clauses = searches(path).into_iter().flat_map(|it| items::<pg_sys::IndexClause>((*it).indexclauses));
        clauses.map(|clause| cells((**clause).indexquals).len()).sum()
    }
}
