//! Describes a plan's nodes before its run, and picks those whose rows are to be counted.

use std::collections::BTreeMap;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, NodeTag, PlanState, QueryDesc, SubPlanState};

use super::{Place, conditions, number};
use crate::pg::executor::tree::children;
use crate::pg::nodes::items;
use crate::plan::advice::{Counted, Scanned, Subquery};

/// A plan with more nodes, as on thousands of partitions, is not worth the memory and the search.
const MOST_NODES: usize = 2000;

/// By the nodes' numbers.
#[derive(Default)]
pub struct Survey {
    pub counts: Vec<Counted>,
    pub places: Vec<Place>,
    /// With whether the rows that reach its filter are to be counted too.
    pub wanted: BTreeMap<usize, bool>,
}

/// None if the plan has no subquery, nothing that could spill, and no nested loop to count.
///
/// # Safety
/// The query's executor is started, and all its nodes are the server's own.
pub unsafe fn of(query: &QueryDesc, counts_loops: bool) -> Option<Survey> {
    let (mut survey, mut may_spill) = (Survey::default(), false);
    let mut pending = vec![(query.planstate, Counted::default(), 1.0, counts_loops)];
    // SAFETY: the caller's promise. The tag is checked before each cast, and the lists hold the states of subplans.
    unsafe {
        while let Some((node, mut count, mut processes, counts_loops)) = pending.pop() {
            let at = Some(number(node)).filter(|at| *at < MOST_NODES)?;
            if survey.places.len() <= at {
                survey.places.resize(at + 1, Place { node: null_mut(), next: None, processes: 1.0, group_bytes: 0.0 });
                survey.counts.resize(at + 1, Counted::default());
            }
            // The scans of a table's partitions share their subqueries.
            if !std::mem::replace(&mut survey.places[at].node, node).is_null() {
                continue;
            }
            survey.places[at].processes = processes;
            match (*node).type_ {
                NodeTag::T_SortState => _ = survey.wanted.entry(number((*node).lefttree)).or_default(),
                NodeTag::T_AggState if (*node.cast::<pg_sys::AggState>()).num_hashes > 0 => {
                    survey.places[at].group_bytes = (*node.cast::<pg_sys::AggState>()).hashentrysize;
                    survey.wanted.insert(at, true);
                }
                NodeTag::T_HashState => may_spill = true,
                NodeTag::T_GatherState => processes += f64::from((*(*node).plan.cast::<pg_sys::Gather>()).num_workers),
                NodeTag::T_GatherMergeState => {
                    processes += f64::from((*(*node).plan.cast::<pg_sys::GatherMerge>()).num_workers)
                }
                NodeTag::T_MaterialState if count.subquery.is_some() => count.stores = Some(number((*node).lefttree)),
                _ => {}
            }
            let is_counted = count.subquery.is_some() || count.loops_expected.is_some();
            for at in is_counted.then_some(at).into_iter().chain(count.stores) {
                survey.wanted.entry(at).or_default();
            }
            survey.counts[at] = Counted { scan: scanned(node), ..count };
            let once = items::<SubPlanState>((*node).initPlan).iter().map(|it| (**it).planstate);
            for child in children(node).map(|(child, _)| child).chain(once).filter(|it| !it.is_null()) {
                let is_loop = (*node).type_ == NodeTag::T_NestLoopState;
                let is_outer = counts_loops && is_loop && child == (*node).lefttree;
                let loops_expected = is_outer.then(|| (*(*child).plan).plan_rows);
                // Passes that stop early are not counted, so a loop that is run again and again tells nothing.
                let counts_loops = counts_loops && !(is_loop && child == (*node).righttree);
                let below = Counted { within: count.within, loops_expected, ..Counted::default() };
                pending.push((child, below, processes, counts_loops));
            }
            for &state in items::<SubPlanState>((*node).subPlan) {
                let (subplan, top) = (&*(*state).subplan, (*state).planstate);
                let subquery = Some(Subquery {
                    form: conditions::form(subplan, &*(*node).plan),
                    is_correlated: !(*(*top).plan).extParam.is_null() && !subplan.parParam.is_null(),
                    is_hashed: subplan.useHashTable,
                    estimate: (*(*top).plan).plan_rows,
                });
                let count = Counted { subquery, within: Some(number(top)), caller: Some(at), ..Counted::default() };
                pending.push((top, count, 1.0, false));
            }
        }
    }
    if survey.counts.iter().any(|count| count.subquery.is_some()) {
        let scans = survey.counts.iter().enumerate().filter(|(_, count)| count.scan.is_some());
        survey.wanted.extend(scans.map(|(at, _)| (at, true)));
    }
    (may_spill || !survey.wanted.is_empty()).then_some(survey)
}

unsafe fn scanned(node: *mut PlanState) -> Option<Scanned> {
    use NodeTag::*;
    // SAFETY: each of these states begins with a scan's, and those of tables have theirs open.
    unsafe {
        match (*node).type_ {
            T_SeqScanState
            | T_SampleScanState
            | T_IndexScanState
            | T_IndexOnlyScanState
            | T_BitmapHeapScanState
            | T_TidRangeScanState => {
                let table = (*node.cast::<pg_sys::ScanState>()).ss_currentRelation.as_ref()?;
                // An index-only scan's filter names the index's columns.
                let has_or = (*node).type_ != T_IndexOnlyScanState
                    && !(*node).subPlan.is_null()
                    && conditions::has_or_with_subquery(&*(*node).plan, table.rd_id);
                let table_rows = (*table.rd_rel).reltuples.max(0.0).into();
                Some(Scanned { table: table.rd_id.to_u32(), table_rows, has_or })
            }
            T_CteScanState
            | T_FunctionScanState
            | T_TableFuncScanState
            | T_ValuesScanState
            | T_WorkTableScanState
            | T_NamedTuplestoreScanState => Some(Scanned::default()),
            _ => None,
        }
    }
}
