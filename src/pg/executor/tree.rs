//! Finds the scans of a plan that are worth counting, and how each is run.

use pgrx::pg_sys::{self, NodeTag, PlanState, QueryDesc};

use super::counter::{self, Role};
use super::indexed::is_partial;
use super::parallel::{self, Workers};
use crate::pg::nodes::{items, stack_has_room, tag};
use crate::plan::misestimate::{LONG_SCAN, Tolerance};

/// What the nodes above a scan do with it.
#[derive(Clone, Copy)]
struct Place {
    /// It may be started again, or may run after the hook has returned.
    rescanned: bool,
    /// A merge join steps back in it, and so reads some rows twice.
    marked: bool,
    /// A LIMIT stops it, and takes each of its rows, which are therefore few.
    limited: bool,
    workers: Workers,
}

struct Search<'a> {
    query: &'a QueryDesc,
    tolerance: Tolerance,
    to_the_end: bool,
    found: bool,
}

/// Returns whether it found any.
///
/// # Safety
/// The query's executor is started and has not run yet.
#[inline]
pub unsafe fn watch(query: &QueryDesc, tolerance: Tolerance, to_the_end: bool) -> bool {
    let mut search = Search { query, tolerance, to_the_end, found: false };
    let top = Place { rescanned: false, marked: false, limited: false, workers: Workers::NONE };
    // SAFETY: the caller's promise. The list has a state, or NULL, for each of the statement's subplans.
    unsafe {
        search.visit(query.planstate, top);
        for (at, &subplan) in items::<PlanState>((*query.estate).es_subplanstates).iter().enumerate() {
            let Some(plan) = subplan.as_ref().map(|state| &*state.plan) else { continue };
            let rescanned = !plan.extParam.is_null()
                || plan.type_ == NodeTag::T_ModifyTable
                || pg_sys::bms_is_member(at as i32 + 1, (*query.plannedstmt).rewindPlanIDs);
            search.visit(subplan, Place { rescanned, ..top });
        }
    }
    search.found
}

impl Search<'_> {
    #[unsafe(link_section = "statkeeper_hot_text")]
    unsafe fn visit(&mut self, mut node: *mut PlanState, mut place: Place) {
        // SAFETY: the tag is checked before each cast, and a state's plan is of the matching type.
        unsafe {
            while let Some(state) = node.as_ref() {
                place.limited = match state.type_ {
                    NodeTag::T_LimitState => !(*self.query.plannedstmt).parallelModeNeeded,
                    NodeTag::T_ResultState
                    | NodeTag::T_LockRowsState
                    | NodeTag::T_AppendState
                    | NodeTag::T_MergeAppendState
                    | NodeTag::T_SeqScanState
                    | NodeTag::T_IndexScanState
                    | NodeTag::T_IndexOnlyScanState => place.limited,
                    _ => false,
                };
                let mut inner = Place { marked: false, workers: place.workers.of_a_branch(), ..place };
                // Only a Result passes a merge join's marks on.
                let marked = std::mem::take(&mut place.marked);
                match state.type_ {
                    NodeTag::T_SeqScanState
                    | NodeTag::T_IndexScanState
                    | NodeTag::T_IndexOnlyScanState
                    | NodeTag::T_BitmapHeapScanState
                    | NodeTag::T_TidRangeScanState
                    | NodeTag::T_SampleScanState => {
                        if !marked && is_worth_counting(node, place.rescanned) {
                            self.scan(node, place);
                        }
                        return;
                    }
                    NodeTag::T_ResultState => place.marked = marked,
                    NodeTag::T_NestLoopState | NodeTag::T_RecursiveUnionState => inner.rescanned = true,
                    NodeTag::T_MergeJoinState => {
                        inner.marked = !(*node.cast::<pg_sys::MergeJoinState>()).mj_SkipMarkRestore;
                    }
                    NodeTag::T_GatherState => {
                        place.workers = Workers::exactly((*state.plan.cast::<pg_sys::Gather>()).num_workers);
                    }
                    NodeTag::T_GatherMergeState => {
                        place.workers = Workers::exactly((*state.plan.cast::<pg_sys::GatherMerge>()).num_workers);
                    }
                    NodeTag::T_AppendState => {
                        let append = &*node.cast::<pg_sys::AppendState>();
                        self.branches(array(append.appendplans, append.as_nplans), inner);
                    }
                    NodeTag::T_MergeAppendState => {
                        let append = &*node.cast::<pg_sys::MergeAppendState>();
                        self.branches(array(append.mergeplans, append.ms_nplans), inner);
                    }
                    NodeTag::T_SubqueryScanState => {
                        self.branches(&[(*node.cast::<pg_sys::SubqueryScanState>()).subplan], place);
                    }
                    NodeTag::T_CustomScanState if stands_for_one_table(node) => return,
                    NodeTag::T_CustomScanState => {
                        let children = items((*node.cast::<pg_sys::CustomScanState>()).custom_ps);
                        self.branches(children, Place { rescanned: true, marked, ..inner });
                    }
                    _ => {}
                }
                if !state.righttree.is_null() {
                    self.branches(&[state.righttree], inner);
                }
                node = state.lefttree;
            }
        }
    }

    /// Last to first, so that the newest partitions are counted if there are more than counters.
    unsafe fn branches(&mut self, nodes: &[*mut PlanState], place: Place) {
        if stack_has_room() {
            // SAFETY: the callers pass a node's children.
            nodes.iter().rev().for_each(|&node| unsafe { self.visit(node, place) });
        }
    }

    #[inline(never)]
    unsafe fn scan(&mut self, node: *mut PlanState, place: Place) {
        // SAFETY: the node is a scan of this query.
        unsafe {
            let plan = &*(*node).plan;
            let role = match (plan.parallel_aware, place.rescanned) {
                (false, false) if place.limited && !plan.qual.is_null() && plan.total_cost >= LONG_SCAN => {
                    Role::Limited
                }
                (false, false) => Role::Once,
                (false, true) => Role::Rescanned,
                (true, false) if parallel::is_fragment(self.query) => Role::Worker,
                (true, false) if self.to_the_end => Role::Leader,
                // A query that may be suspended gets no workers.
                (true, false) => Role::Once,
                (true, true) => return,
            };
            let estimate =
                if plan.parallel_aware { place.workers.total(plan.plan_rows) } else { plan.plan_rows.into() };
            self.found |= counter::attach(node, role, estimate, self.tolerance, self.to_the_end);
        }
    }
}

/// Whether a custom scan reads a table in its own way, as opposed to appending children. The estimates beneath it are
/// then its extension's work, which no statistics would mend.
unsafe fn stands_for_one_table(node: *mut PlanState) -> bool {
    // SAFETY: a custom scan's state begins with a scan's, whose table is null or open.
    unsafe {
        (*node.cast::<pg_sys::ScanState>()).ss_currentRelation.as_ref().is_some_and(|it| !(*it.rd_rel).relhassubclass)
    }
}

/// Each with whether it is a join's inner side. What lies beneath a bitmap heap scan returns no rows, and is left out.
///
/// # Safety
/// `node` is of a query that has not ended.
pub(super) unsafe fn children(node: *mut PlanState) -> impl Iterator<Item = (*mut PlanState, bool)> {
    // SAFETY: the tag is checked before each cast, and the arrays have those lengths.
    unsafe {
        let outer = match tag(node) {
            NodeTag::T_BitmapHeapScanState => &[],
            NodeTag::T_AppendState => {
                let append = &*node.cast::<pg_sys::AppendState>();
                array(append.appendplans, append.as_nplans)
            }
            NodeTag::T_MergeAppendState => {
                let append = &*node.cast::<pg_sys::MergeAppendState>();
                array(append.mergeplans, append.ms_nplans)
            }
            NodeTag::T_SubqueryScanState => array(&raw mut (*node.cast::<pg_sys::SubqueryScanState>()).subplan, 1),
            _ => array(&raw mut (*node).lefttree, 1),
        };
        let all = outer.iter().map(|child| (*child, false)).chain([((*node).righttree, true)]);
        all.filter(|(child, _)| !child.is_null())
    }
}

unsafe fn array<'a>(nodes: *mut *mut PlanState, count: i32) -> &'a [*mut PlanState] {
    // SAFETY: the callers pass an array and its length.
    if count > 0 { unsafe { std::slice::from_raw_parts(nodes, count as usize) } } else { &[] }
}

/// Whether the scan is of a user's heap table, and has a condition whose estimate could be far off.
#[inline]
unsafe fn is_worth_counting(node: *mut PlanState, rescanned: bool) -> bool {
    // SAFETY: the node is a scan of an open table, and the tag is checked before each cast.
    unsafe {
        let table = &*(*node.cast::<pg_sys::ScanState>()).ss_currentRelation;
        if table.rd_id.to_u32() < pg_sys::FirstNormalObjectId || (*table.rd_rel).relam != pg_sys::HEAP_TABLE_AM_OID {
            return false;
        }
        let (index, keys, count, computed) = match tag(node) {
            NodeTag::T_IndexScanState => {
                let scan = &*node.cast::<pg_sys::IndexScanState>();
                (scan.iss_RelationDesc, scan.iss_ScanKeys, scan.iss_NumScanKeys, scan.iss_NumRuntimeKeys)
            }
            NodeTag::T_IndexOnlyScanState => {
                let scan = &*node.cast::<pg_sys::IndexOnlyScanState>();
                (scan.ioss_RelationDesc, scan.ioss_ScanKeys, scan.ioss_NumScanKeys, scan.ioss_NumRuntimeKeys)
            }
            NodeTag::T_BitmapHeapScanState => return true,
            _ => return !(*node).qual.is_null(),
        };
        if count == 0 {
            return !(*node).qual.is_null() || is_partial(index);
        }
        let shape = &*(*index).rd_index;
        let pins = |(at, key): (usize, &pg_sys::ScanKeyData)| {
            key.sk_attno as usize == at + 1
                && u32::from(key.sk_strategy) == pg_sys::BTEqualStrategyNumber
                && key.sk_flags as u32 & (pg_sys::SK_SEARCHARRAY | pg_sys::SK_SEARCHNULL) == 0
        };
        let one_row = shape.indisunique
            && count == i32::from(shape.indnkeyatts)
            && std::slice::from_raw_parts(keys, count as usize).iter().enumerate().all(pins);
        let keys_vary = rescanned && computed > 0 && !(*(*node).plan).extParam.is_null();
        !one_row && !keys_vary
    }
}
