//! Describes a watched plan and its counts without the server's types.

use pgrx::pg_sys::{self, NodeTag, PlanState};

use super::watch::{Watch, nodes};
use crate::pg::list::cells;
use crate::pg::nodes::{items, nth};
use crate::pg::query::node_key;
use crate::plan::observed::Walk;
use crate::plan::runaway::{Kind, NodeRun, Progress};

/// # Safety
/// The watch's query has not ended.
pub unsafe fn progress(watch: &Watch) -> Progress {
    // SAFETY: the caller's promise. The tag is checked before each cast, and the lists hold what their names say.
    unsafe {
        let all = nodes(&*watch.query);
        let (mut varying, mut exists) = (Vec::new(), Vec::new());
        for &(node, ..) in &all {
            varying.extend(supplied_parameters(node));
            let once = items::<pg_sys::SubPlanState>((*node).initPlan).iter().map(|once| &**once);
            exists.extend(
                once.filter(|it| (*it.subplan).subLinkType == pg_sys::SubLinkType::EXISTS_SUBLINK)
                    .map(|it| it.planstate),
            );
        }
        let describe = |&(node, parent, is_inner): &(*mut PlanState, Option<usize>, bool)| {
            let (plan, kind) = (&*(*node).plan, kind_of(node));
            let count = &watch.counts()[plan.plan_node_id as usize];
            let place = (kind == Kind::Scan).then(|| (*(*node).plan.cast::<pg_sys::Scan>()).scanrelid as i32);
            let entry =
                place.and_then(|place| nth::<pg_sys::RangeTblEntry>((*(*watch.query).plannedstmt).rtable, place));
            let key = entry.and_then(node_key);
            let limit = parent.map(|at| all[at].0).filter(|it| (**it).type_ == NodeTag::T_LimitState);
            let limit = limit.map(|it| &*it.cast::<pg_sys::LimitState>()).filter(|it| !it.noCount && it.count > 0);
            NodeRun {
                parent,
                is_inner,
                kind,
                key,
                table: entry.map(|entry| entry.relid.to_u32()).filter(|table| *table != 0),
                walk: key.zip(way_of(node)).map(|(relation, (index, is_bitmap))| Walk { relation, index, is_bitmap }),
                is_parameterized: !plan.extParam.is_null()
                    && varying.iter().any(|it| pg_sys::bms_is_member(*it, plan.extParam)),
                is_shared: plan.parallel_aware,
                wanted: limit.map(|it| it.count as f64 + it.offset as f64).or(exists.contains(&node).then_some(1.0)),
                estimate: plan.plan_rows,
                startup_cost: plan.startup_cost,
                total_cost: plan.total_cost,
                rows: count.rows as f64,
                ends: count.ends as f64,
                steps: (count.calls + count.tried) as f64,
                last_row_at: count.last_row_at as f64,
            }
        };
        Progress::new(all.iter().map(describe).collect())
    }
}

/// The parameters that a node sets anew, for its inner side or for its subplans.
unsafe fn supplied_parameters(node: *mut PlanState) -> Vec<i32> {
    // SAFETY: the tag is checked before each cast, and the lists hold what their names say.
    unsafe {
        let subplans = items::<pg_sys::SubPlanState>((*node).subPlan).iter();
        let mut all: Vec<_> =
            subplans.flat_map(|it| cells((*(**it).subplan).parParam)).map(|it| it.int_value).collect();
        match (*node).type_ {
            NodeTag::T_NestLoopState => {
                let own = items::<pg_sys::NestLoopParam>((*(*node).plan.cast::<pg_sys::NestLoop>()).nestParams);
                all.extend(own.iter().map(|it| (**it).paramno));
            }
            NodeTag::T_RecursiveUnionState => all.push((*(*node).plan.cast::<pg_sys::RecursiveUnion>()).wtParam),
            _ => {}
        }
        all
    }
}

unsafe fn kind_of(node: *mut PlanState) -> Kind {
    use NodeTag::*;
    // SAFETY: the tag is checked before each cast.
    unsafe {
        let plan = (*node).plan;
        match (*plan).type_ {
            T_SeqScan | T_SampleScan | T_IndexScan | T_IndexOnlyScan | T_BitmapHeapScan | T_TidScan
            | T_TidRangeScan | T_FunctionScan | T_TableFuncScan | T_ValuesScan | T_CteScan | T_WorkTableScan => {
                Kind::Scan
            }
            T_NestLoop => Kind::NestedLoop,
            T_HashJoin => Kind::HashJoin,
            T_MergeJoin => Kind::MergeJoin,
            T_Append | T_MergeAppend => Kind::Append,
            T_Sort | T_Hash | T_Material => Kind::Buffer,
            T_Result | T_Memoize | T_LockRows | T_IncrementalSort => Kind::Passage,
            T_Gather => Kind::Gather((*plan.cast::<pg_sys::Gather>()).num_workers as u16 + 1),
            T_GatherMerge => Kind::Gather((*plan.cast::<pg_sys::GatherMerge>()).num_workers as u16 + 1),
            _ => Kind::Other,
        }
    }
}

/// The index by which a scan reads its table, and whether it reads by a bitmap.
unsafe fn way_of(node: *mut PlanState) -> Option<(Option<u32>, bool)> {
    // SAFETY: the tag is checked before each cast.
    unsafe {
        let plan = (*node).plan;
        match (*plan).type_ {
            NodeTag::T_SeqScan => Some((None, false)),
            NodeTag::T_BitmapHeapScan => Some((None, true)),
            NodeTag::T_IndexScan => Some((Some((*plan.cast::<pg_sys::IndexScan>()).indexid.to_u32()), false)),
            NodeTag::T_IndexOnlyScan => Some((Some((*plan.cast::<pg_sys::IndexOnlyScan>()).indexid.to_u32()), false)),
            _ => None,
        }
    }
}
