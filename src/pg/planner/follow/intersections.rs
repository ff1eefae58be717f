//! Makes a described `BitmapAnd`. The server adds an index to a bitmap only while its estimates say that this pays.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, IndexOptInfo, NodeTag, Path, PlannerInfo, RelOptInfo, Relids};

use crate::pg::list::of_pointers;
use crate::pg::nodes::{items, tag};
use crate::pg::planner::paths::paths;

/// Adds the paths that use all of the table's present indexes, in their order: one for each set of tables whose rows
/// they can use.
///
/// # Safety
/// `rel` is a plain table of `root`, and nothing refers to its paths yet.
pub unsafe fn add(root: *mut PlannerInfo, rel: *mut RelOptInfo) {
    // SAFETY: the caller's promise. The lists are emptied so that no path pushes out one with other indexes.
    unsafe {
        let take = || [&raw mut (*rel).pathlist, &raw mut (*rel).partial_pathlist].map(|it| it.replace(null_mut()));
        let (indexes, [mut serial, partial]) = ((*rel).indexlist, take());
        let bitmaps_of = |index: &*mut IndexOptInfo| {
            (*rel).indexlist = of_pointers([*index]);
            pg_sys::create_index_paths(root, rel);
            let bitmaps = Vec::from_iter(paths(rel).iter().filter_map(|path| bitmap(*path)));
            take();
            bitmaps
        };
        let by_index = Vec::from_iter(items(indexes).iter().map(bitmaps_of));
        (*rel).indexlist = indexes;
        let mut made = Vec::new();
        for outer in by_index.iter().flatten().map(|it| needed(*it)) {
            let best = |bitmaps: &Vec<*mut Path>| {
                let usable = bitmaps.iter().copied().filter(|it| pg_sys::bms_is_subset(needed(*it), outer));
                // Of equals the first, which is the cheapest.
                usable.rev().max_by_key(|it| pg_sys::bms_num_members(needed(*it)))
            };
            let parts = by_index.iter().map(best).collect::<Option<Vec<_>>>();
            let Some(parts) = parts.filter(|parts| !made.contains(parts)) else { continue };
            made.push(parts.clone());
            let bitmap = pg_sys::create_bitmap_and_path(root, rel, of_pointers(parts)).cast::<Path>();
            let outer = needed(bitmap);
            let path = pg_sys::create_bitmap_heap_path(root, rel, bitmap, outer, loops(root, outer), 0);
            serial = pg_sys::lappend(serial, path.cast());
            if (*rel).consider_parallel && outer.is_null() {
                pg_sys::create_partial_bitmap_paths(root, rel, bitmap);
            }
        }
        ((*rel).pathlist, (*rel).partial_pathlist) = (serial, pg_sys::list_concat(partial, (*rel).partial_pathlist));
    }
}

/// What a path has that can make a bitmap. The server makes none of an ordered scan that it expects to find every row.
unsafe fn bitmap(path: *mut Path) -> Option<*mut Path> {
    // SAFETY: each cast follows the path's tag.
    unsafe {
        match tag(path) {
            NodeTag::T_BitmapHeapPath => Some((*path.cast::<pg_sys::BitmapHeapPath>()).bitmapqual),
            NodeTag::T_IndexPath => {
                let own = &*path.cast::<pg_sys::IndexPath>();
                let is_search = !own.indexclauses.is_null() && own.indexorderbys.is_null();
                (is_search && (*own.indexinfo).amhasgetbitmap).then_some(path)
            }
            _ => None,
        }
    }
}

/// The tables whose rows a path needs.
unsafe fn needed(path: *mut Path) -> Relids {
    // SAFETY: the callers pass a path.
    unsafe { (*path).param_info.as_ref().map_or(null_mut(), |info| info.ppi_req_outer) }
}

/// How often the server expects a scan to be repeated: for each row of the smallest of these tables.
unsafe fn loops(root: *mut PlannerInfo, outer: Relids) -> f64 {
    // SAFETY: the array has that many entries, some of which are NULL.
    unsafe {
        let places = (1..(*root).simple_rel_array_size).filter(|place| pg_sys::bms_is_member(*place, outer));
        let rels = places.filter_map(|place| (*(*root).simple_rel_array.add(place as usize)).as_ref());
        rels.map(|rel| rel.rows).filter(|rows| *rows > 0.0).reduce(f64::min).unwrap_or(1.0)
    }
}
