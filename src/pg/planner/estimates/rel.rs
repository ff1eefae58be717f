//! A table or a subquery of a FROM list, with its conditions and what the planner expects of them.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, List, Node, NodeTag, Oid, PlannerInfo, RelOptInfo, RestrictInfo};

use super::cost::least_cost;
use super::level;
use crate::pg::nodes;
use crate::pg::planner::clauses::Clause;

const MOST_CONDITIONS: usize = 32;

#[derive(Clone, Copy)]
pub struct Rel {
    pub(super) root: *mut PlannerInfo,
    pub(super) rel: *mut RelOptInfo,
}

/// One that may be evaluated.
#[derive(Clone)]
pub struct Condition {
    pub(super) info: *mut RestrictInfo,
    pub clause: Clause,

    /// Whether it only compares a column with constants, which is what the column's statistics are good at.
    pub plain: bool,
}

impl Rel {
    pub(super) fn rel(&self) -> &RelOptInfo {
        // SAFETY: the planner's entry outlives the hook.
        unsafe { &*self.rel }
    }

    /// Its rows before its conditions.
    pub fn tuples(&self) -> f64 {
        self.rel().tuples
    }

    /// Those expected to meet its conditions.
    pub fn rows(&self) -> f64 {
        self.rel().rows
    }

    /// In the range table.
    pub fn place(&self) -> u32 {
        self.rel().relid
    }

    /// What the statement will spend on it at least.
    pub fn least_cost(&self) -> f64 {
        // SAFETY: the relation has its paths.
        unsafe { least_cost(self.root, self.rel) }
    }

    pub(super) fn restrictions(&self) -> &[*mut RestrictInfo] {
        // SAFETY: the list holds those.
        unsafe { nodes::items(self.rel().baserestrictinfo) }
    }

    /// The cheapest first, as the executor tries them, so that one which guards another comes before it.
    pub fn conditions(&self) -> Vec<Condition> {
        // SAFETY: the clauses are the relation's.
        let admit = |info: &*mut RestrictInfo| unsafe {
            let (info, node) = (*info, level::bound(self.root, *info).unwrap_or((**info).clause.cast()));
            let clause = (!(*info).pseudoconstant).then(|| Clause::admit(self.root, self.rel, node))??;
            Some(Condition { info, clause, plain: plain_column(node).is_some() })
        };
        let mut conditions: Vec<_> = self.restrictions().iter().take(MOST_CONDITIONS).filter_map(admit).collect();
        conditions.sort_by(|a, b| a.clause.cost.total_cmp(&b.clause.cost));
        conditions
    }

    pub fn has_only(&self, conditions: &[Condition]) -> bool {
        conditions.len() == self.restrictions().len()
    }

    pub(super) fn selectivity_of(&self, infos: impl Iterator<Item = *mut RestrictInfo>, relid: u32) -> f64 {
        // SAFETY: the planner's own call, for clauses that it has estimated before.
        unsafe {
            let list = infos.fold(null_mut::<List>(), |list, info| pg_sys::lappend(list, info.cast()));
            pg_sys::clauselist_selectivity(self.root, list, relid as i32, pg_sys::JoinType::JOIN_INNER, null_mut())
        }
    }

    /// The share of the rows that the planner expects to meet these conditions.
    pub fn selectivity(&self, conditions: &[Condition]) -> f64 {
        self.selectivity_of(conditions.iter().map(|condition| condition.info), 0)
    }

    /// The same for all the relation's conditions but these.
    pub fn selectivity_beside(&self, conditions: &[Condition]) -> f64 {
        let others = self.restrictions().iter().copied();
        self.selectivity_of(others.filter(|info| conditions.iter().all(|condition| condition.info != *info)), 0)
    }

    /// Also for the paths that look rows up for another table's.
    pub fn set_rows(&self, rows: f64) {
        // SAFETY: the planner's entry is ours to change during the hook. New paths reuse the entries of `ppilist`.
        unsafe {
            (*self.rel).rows = pg_sys::clamp_row_est(rows);
            for &lookup in nodes::items::<pg_sys::ParamPathInfo>(self.rel().ppilist) {
                let joined = nodes::items::<RestrictInfo>((*lookup).ppi_clauses).iter().copied();
                (*lookup).ppi_rows = pg_sys::clamp_row_est(rows * self.selectivity_of(joined, self.rel().relid));
            }
        }
    }
}

/// The column, if the clause tests it for NULL or compares it with constants.
pub(super) unsafe fn plain_column(clause: *mut Node) -> Option<i16> {
    // SAFETY: each cast follows the node's tag.
    unsafe {
        let column = |node: *mut Node| {
            let node = nodes::unlabeled(node);
            (nodes::tag(node) == NodeTag::T_Var).then(|| (*node.cast::<pg_sys::Var>()).varattno)
        };
        let compared = |operator: Oid, arguments: *mut List| {
            let &[left, right] = nodes::items::<Node>(arguments) else { return None };
            let is_constant =
                |node: *mut Node| nodes::tag(node) == NodeTag::T_Const || !pg_sys::contain_var_clause(node);
            let found =
                column(left).filter(|_| is_constant(right)).or_else(|| column(right).filter(|_| is_constant(left)))?;
            let estimators = [
                pg_sys::F_EQSEL,
                pg_sys::F_NEQSEL,
                pg_sys::F_SCALARLTSEL,
                pg_sys::F_SCALARLESEL,
                pg_sys::F_SCALARGTSEL,
                pg_sys::F_SCALARGESEL,
            ];
            estimators.contains(&pg_sys::get_oprrest(operator).to_u32()).then_some(found)
        };
        match nodes::tag(clause) {
            NodeTag::T_OpExpr => {
                let call = &*clause.cast::<pg_sys::OpExpr>();
                compared(call.opno, call.args)
            }
            NodeTag::T_ScalarArrayOpExpr => {
                let call = &*clause.cast::<pg_sys::ScalarArrayOpExpr>();
                compared(call.opno, call.args)
            }
            NodeTag::T_NullTest => column((*clause.cast::<pg_sys::NullTest>()).arg.cast()),
            _ => column(clause),
        }
    }
}
