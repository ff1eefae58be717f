//! The planner's hooks, each installed once. The server's errors jump over their frames, which own nothing, and so
//! reach the client untouched.

use std::cell::Cell;
use std::ffi::{c_char, c_int, c_void};
use std::ptr::null_mut;

use pgrx::pg_sys::{
    self, Datum, JoinPathExtraData, JoinType, List, Oid, ParamListInfo, PlannedStmt, PlannerInfo, Query, RangeTblEntry,
    RelOptInfo, UpperRelationKind,
};

use super::estimates::{self, Estimator};
use super::mode::STATE;
use super::plan::{Tag, set_tag};
use super::prepared::FORCED;
use super::{Callbacks, Plan, Planned, Request, follow, hints, observed, recorded, request, rights, statistics};
use crate::pg::Global;
use crate::pg::error::guard;

/// The hooks that were there before ours.
#[derive(Clone, Copy)]
struct Next {
    relation_info: pg_sys::get_relation_info_hook_type,
    scan_paths: pg_sys::set_rel_pathlist_hook_type,
    join_paths: pg_sys::set_join_pathlist_hook_type,
    upper_paths: pg_sys::create_upper_paths_hook_type,
}

crate::pg::hot! {
    static NEXT: Global<Cell<Next>> =
        Global::new(Cell::new(Next { relation_info: None, scan_paths: None, join_paths: None, upper_paths: None }));
}

unsafe extern "C-unwind" {
    fn standard_join_search(root: *mut PlannerInfo, levels: c_int, members: *mut List) -> *mut RelOptInfo;
    fn geqo(root: *mut PlannerInfo, levels: c_int, members: *mut List) -> *mut RelOptInfo;
}

/// Call once, while the library is preloaded.
pub fn install<C: Callbacks + Estimator>() {
    unsafe extern "C-unwind" fn invalidate<C: Callbacks>(_: Datum, oid: Oid) {
        C::invalidated((oid != Oid::INVALID).then_some(oid));
    }

    // SAFETY: the server has one thread, and backends inherit the callback.
    unsafe {
        if let Some(next) = (&raw mut pg_sys::planner_hook).replace(Some(planner::<C>)) {
            request::NEXT.set(next);
        }
        NEXT.set(Next {
            relation_info: (&raw mut pg_sys::get_relation_info_hook).replace(Some(relation_info::<C>)),
            scan_paths: (&raw mut pg_sys::set_rel_pathlist_hook).replace(Some(scan_paths::<C>)),
            join_paths: (&raw mut pg_sys::set_join_pathlist_hook).replace(Some(join_paths::<C>)),
            upper_paths: (&raw mut pg_sys::create_upper_paths_hook).replace(Some(upper_paths)),
        });
        let ours = (&raw const pg_sys::set_rel_pathlist_hook).read().map_or(0, |hook| hook as usize);
        super::paths::SCAN_HOOK.set((ours, NEXT.get().scan_paths.is_some()));
        let next = (&raw mut pg_sys::join_search_hook).replace(Some(join_search));
        hints::JOIN_SEARCH.set([pg_sys::join_search_hook, next]);
        pg_sys::CacheRegisterRelcacheCallback(Some(invalidate::<C>), Datum::null());
    }
    rights::install();
    statistics::install::<C>();
}

#[unsafe(link_section = "statkeeper_hot_text")]
unsafe extern "C-unwind" fn planner<C: Callbacks>(
    query: *mut Query,
    text: *const c_char,
    options: c_int,
    parameters: ParamListInfo,
) -> *mut PlannedStmt {
    // SAFETY: the query comes from the rewriter, and is read and copied before the planner scribbles on it.
    unsafe {
        let (original, kept, made) = (Cell::new(query), Cell::new(null_mut()), Cell::new(null_mut()));
        let request = Request { original, kept, made, is_transient: Cell::new(false), text, options, parameters };
        if follow::is_active() {
            follow::pause();
        }
        let is_steered = hints::is_join_search_replaced() && guard(|| hints::may_apply(text));
        let mode = STATE.next_mode.take();
        let outer = (STATE.mode.replace(mode), STATE.is_steered.replace(is_steered));
        let outer_is_cursor = STATE.is_for_cursor.replace(request.is_for_cursor());
        let outer_observes = observed::IS_ACTIVE.replace(false);

        let planning = guard(|| C::before(&request));
        request.original.set(null_mut());
        STATE.calls.set(STATE.calls.get() + 1);
        let mut plan = request.made.get();
        if plan.is_null() {
            plan = request::NEXT.get()(query, text, options & !FORCED, parameters);
        }
        STATE.mode.set(mode);
        let (chosen, tag) = guard(|| {
            let (chosen, tag) = C::after(&request, planning, Plan(&*plan));
            (chosen, tag.map(|(fingerprint, origin)| Tag { fingerprint, shape: chosen.shape(), origin }))
        });
        if !std::ptr::eq(chosen.0, plan) {
            plan = std::ptr::from_ref(chosen.0).cast_mut();
        }
        if let Some(tag) = tag {
            set_tag(plan, tag);
            (*plan).transientPlan |= request.is_transient.get();
        }

        STATE.mode.set(outer.0);
        STATE.is_steered.set(outer.1);
        STATE.is_for_cursor.set(outer_is_cursor);
        observed::IS_ACTIVE.set(outer_observes);
        plan
    }
}

#[unsafe(link_section = "statkeeper_hot_text")]
unsafe extern "C-unwind" fn relation_info<C: Callbacks>(
    root: *mut PlannerInfo,
    oid: Oid,
    inherited: bool,
    rel: *mut RelOptInfo,
) {
    statistics::forget_rows();
    // SAFETY: the arguments are the planner's.
    unsafe {
        if oid.to_u32() >= pg_sys::FirstNormalObjectId {
            guard(|| C::relation_info(&Planned { oid, inherited, root, rel }));
        }
        if let Some(next) = NEXT.get().relation_info {
            next(root, oid, inherited, rel);
        }
    }
}

#[unsafe(link_section = "statkeeper_hot_text")]
unsafe extern "C-unwind" fn scan_paths<E: Estimator>(
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    index: pg_sys::Index,
    entry: *mut RangeTblEntry,
) {
    // SAFETY: the arguments are the planner's.
    unsafe {
        estimates::correct_scan::<E>(root, rel, &*entry);
        if let Some(next) = NEXT.get().scan_paths {
            next(root, rel, index, entry);
        }
        if follow::is_active() {
            guard(|| follow::scan(root, rel, &*entry));
        }
        if observed::IS_ACTIVE.get() {
            guard(|| observed::scan(root, rel, &*entry));
        }
        recorded::note(root, rel);
        estimates::correct_groups::<E>(root, rel);
    }
}

#[unsafe(link_section = "statkeeper_hot_text")]
unsafe extern "C-unwind" fn join_search(root: *mut PlannerInfo, levels: c_int, members: *mut List) -> *mut RelOptInfo {
    // SAFETY: the arguments are the planner's, and the choice among the searches is that of `make_rel_from_joinlist`.
    unsafe {
        if follow::is_active()
            && let Some(rel) = guard(|| follow::join(root, members))
        {
            return rel;
        }
        match hints::JOIN_SEARCH.get() {
            [_, Some(next)] => next(root, levels, members),
            _ if pg_sys::enable_geqo && levels >= pg_sys::geqo_threshold => geqo(root, levels, members),
            _ => standard_join_search(root, levels, members),
        }
    }
}

#[unsafe(link_section = "statkeeper_hot_text")]
unsafe extern "C-unwind" fn join_paths<E: Estimator>(
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    outer: *mut RelOptInfo,
    inner: *mut RelOptInfo,
    kind: JoinType::Type,
    extra: *mut JoinPathExtraData,
) {
    // SAFETY: the arguments are the planner's.
    unsafe {
        if !estimates::correct_join::<E>(root, rel, [outer, inner], kind, &*extra) {
            if observed::IS_ACTIVE.get() {
                guard(|| observed::join(root, rel, [outer, inner]));
            }
            recorded::note(root, rel);
            if let Some(next) = NEXT.get().join_paths {
                next(root, rel, outer, inner, kind, extra);
            }
        }
        if follow::is_active() {
            guard(|| follow::sort_join_paths(root, rel, outer, kind, extra));
        }
    }
}

#[unsafe(link_section = "statkeeper_hot_text")]
unsafe extern "C-unwind" fn upper_paths(
    root: *mut PlannerInfo,
    stage: UpperRelationKind::Type,
    input: *mut RelOptInfo,
    output: *mut RelOptInfo,
    extra: *mut c_void,
) {
    // SAFETY: the arguments are the planner's.
    unsafe {
        estimates::after_upper_stage(root, stage);
        if let Some(next) = NEXT.get().upper_paths {
            next(root, stage, input, output, extra);
        }
        if follow::is_active() {
            guard(|| follow::after_stage(root, stage, input, output, extra));
        }
    }
}
