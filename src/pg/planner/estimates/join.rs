//! A join that the planner has just made its first paths for.

use pgrx::pg_sys::{self, JoinPathExtraData, NodeTag, PlannerInfo, RelOptInfo};

use super::links::mask;
use super::{Estimator, Query, level};
use crate::pg::nodes;
use crate::pg::planner::mode::STATE;
use crate::pg::planner::paths::paths;
use crate::stats::rows::Correction;

pub struct Join {
    pub query: Query,
    pub tables: u64,
    /// With the corrections of its parts.
    pub planned: f64,
}

#[cold]
pub(super) unsafe fn correct<E: Estimator>(
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    [outer, inner]: [*mut RelOptInfo; 2],
    kind: pg_sys::JoinType::Type,
    extra: &JoinPathExtraData,
) -> Option<f64> {
    // SAFETY: the arguments are those of the hook. Each cast follows the node's tag. The first call for a join has
    // its sides in the order that its rows were estimated for.
    unsafe {
        // The genetic search, which has no levels, makes each join many times. A hint may give the server's own figure.
        if (*rel).reloptkind != pg_sys::RelOptKind::RELOPT_JOINREL
            || (*root).join_rel_level.is_null()
            || STATE.is_steered.get()
        {
            return None;
        }
        // From 16 outer joins are members too.
        let tables_of = |rel: *mut RelOptInfo| Some(mask((*rel).relids)? & mask((*root).all_baserels)?);
        let (tables, level) = (tables_of(rel)?, level::of(root));
        if level.joins.borrow().0.contains_key(&tables) {
            return None;
        }
        let (left, right) = (tables_of(outer)?, tables_of(inner)?);
        let inherited = level.joins.borrow().inherited(left, right);
        let expected = level.joins.borrow().expected(left, right);
        level.joins.borrow_mut().0.insert(tables, inherited);
        let is_from_this_call = |path: &*mut pg_sys::Path| {
            matches!(nodes::tag(*path), NodeTag::T_NestPath | NodeTag::T_MergePath | NodeTag::T_HashPath)
                && (*(*path.cast::<pg_sys::JoinPath>()).outerjoinpath).parent == outer
                && (*(*path.cast::<pg_sys::JoinPath>()).innerjoinpath).parent == inner
        };
        let may_sample = E::least_cost().is_finite();
        if !(may_sample || expected != inherited) || !paths(rel).iter().all(is_from_this_call) {
            return None;
        }
        // A figure that is not the server's own is someone's hint.
        let own = (*rel).rows;
        pg_sys::set_joinrel_size_estimates(root, rel, outer, inner, extra.sjinfo, extra.restrictlist);
        if (std::mem::replace(&mut (*rel).rows, own) - own).abs() > own * 1e-9 {
            return None;
        }
        let planned = pg_sys::clamp_row_est(own * expected.factor / inherited.factor);
        let found = may_sample.then(|| E::join(&Join { query: Query(root), tables, planned })).flatten();
        let most = match kind {
            pg_sys::JoinType::JOIN_SEMI | pg_sys::JoinType::JOIN_ANTI => (*outer).rows,
            _ => f64::MAX,
        };
        let rows = pg_sys::clamp_row_est(found.unwrap_or(planned).min(most));
        let sampled = found.map_or(expected.sampled, |_| tables.count_ones());
        level.joins.borrow_mut().0.insert(tables, Correction { factor: inherited.factor * rows / own, sampled });
        (rows != own).then_some(rows)
    }
}
