//! Where the rows of a subquery, a CTE or a UNION ALL come from. Their levels have been planned before the one above.

use std::ffi::CStr;

use pgrx::pg_sys::{self, List, Node, NodeTag, PlannerInfo, RTEKind, RelOptInfo, TargetEntry};

use super::family::children;
use super::links::{as_var, comparable};
use super::{Query, Rel};
use crate::pg::planner::mode::STATE;
use crate::pg::planner::paths::base_rels;
use crate::pg::scan::Form;
use crate::pg::{list, nodes};
use crate::stats::rows::Cell;
use crate::stats::rows::graph::Var;

const MOST_BRANCHES: usize = 16;

/// A relation of a FROM list whose rows are those of its branches.
pub struct Subquery {
    pub rel: Rel,
    is_union: bool,
}

pub struct Branch {
    pub query: Query,
    /// The one relation of that level that it reads. None if it is the join of all.
    pub place: Option<u32>,
    /// For each column that was asked for.
    pub outputs: Vec<Output>,
    /// The columns that it has one row for each value of, if it is grouped or distinct.
    pub groups: Option<Vec<Var>>,
    /// Those that the planner expects.
    pub rows: f64,
    pub is_limited: bool,
}

pub enum Output {
    Column(Var),
    Constant(Vec<u64>),
    Null,
    Unknown,
}

/// Gives a subquery's paths other rows. Their costs are those of making all its rows, and stay.
#[cold]
pub(super) unsafe fn correct(root: *mut PlannerInfo, rel: *mut RelOptInfo, estimate: fn(&Subquery) -> Option<f64>) {
    // SAFETY: the arguments are those of the hook. The topmost node of each path is this relation's own.
    unsafe {
        let is_joined = (*rel).reloptkind == pg_sys::RelOptKind::RELOPT_BASEREL && base_rels(root).nth(1).is_some();
        let subquery = Query(root).rel((*rel).relid).filter(|_| is_joined && !STATE.is_steered.get());
        let Some(rows) = subquery.and_then(Rel::subquery).as_ref().and_then(estimate) else { return };
        let factor = pg_sys::clamp_row_est(rows) / (*rel).rows;
        (*rel).rows = pg_sys::clamp_row_est(rows);
        (*rel).tuples = (*rel).tuples.max((*rel).rows);
        for path in
            [(*rel).pathlist, (*rel).partial_pathlist].into_iter().flat_map(|it| nodes::items::<pg_sys::Path>(it))
        {
            (**path).rows = pg_sys::clamp_row_est((**path).rows * factor);
        }
    }
}

impl Rel {
    pub fn subquery(self) -> Option<Subquery> {
        // SAFETY: the array has an entry for each relation.
        let entry = unsafe { &**(*self.root).simple_rte_array.add(self.place() as usize) };
        let is_subquery = matches!(entry.rtekind, RTEKind::RTE_SUBQUERY | RTEKind::RTE_CTE)
            && !entry.self_reference
            && !entry.security_barrier
            && self.rows() > 0.0
            && nodes::stack_has_room();
        is_subquery.then_some(Subquery { rel: self, is_union: entry.inh })
    }
}

impl Subquery {
    /// Whether its branches have its conditions already.
    pub fn is_union(&self) -> bool {
        self.is_union
    }

    /// None if one of them does more than to join, filter and group by columns.
    pub fn branches(&self, columns: &[i16]) -> Option<Vec<Branch>> {
        let Rel { root, rel } = self.rel;
        // SAFETY: the relation has its size, so its children have too, or its own level has been planned.
        unsafe {
            if !self.is_union {
                let below = if (*rel).rtekind == RTEKind::RTE_CTE { cte(root, rel)? } else { (*rel).subroot };
                return Some(vec![Branch::of(below, columns)?]);
            }
            let branch = |(link, child): (&pg_sys::AppendRelInfo, *mut RelOptInfo)| {
                let translated = nodes::items::<Node>(link.translated_vars);
                let outputs = columns.iter().map(|it| output(translated.get(*it as usize - 1).copied())).collect();
                Branch {
                    query: Query(root),
                    place: Some((*child).relid),
                    outputs,
                    groups: None,
                    rows: (*child).rows,
                    is_limited: false,
                }
            };
            Some(children(root, rel).take(MOST_BRANCHES + 1).map(branch).collect::<Vec<_>>())
                .filter(|all| all.len() <= MOST_BRANCHES)
        }
    }
}

impl Branch {
    /// # Safety
    /// `root` is null, or a level that has been planned.
    pub(super) unsafe fn of(root: *mut PlannerInfo, columns: &[i16]) -> Option<Self> {
        // SAFETY: the caller's promise. The lists hold what their names say.
        unsafe {
            let query = &*root.as_ref()?.parse;
            let clauses = match (query.groupClause.is_null(), query.distinctClause.is_null()) {
                (false, true) => query.groupClause,
                (true, _) if !query.hasAggs => query.distinctClause,
                _ => return None,
            };
            let is_plain = query.commandType == pg_sys::CmdType::CMD_SELECT
                && query.setOperations.is_null()
                && query.groupingSets.is_null()
                && query.havingQual.is_null()
                && query.limitOffset.is_null()
                && !query.hasDistinctOn
                && !query.hasTargetSRFs
                && !query.hasWindowFuncs
                && !(*root).simple_rel_array.is_null();
            let expression = |number: &i16| {
                let entry = pg_sys::get_tle_by_resno(query.targetList, *number).as_ref();
                output(entry.map(|entry: &TargetEntry| entry.expr.cast()))
            };
            is_plain.then_some(())?;
            let groups = if clauses.is_null() { None } else { Some(groups(clauses, query.targetList)?) };
            let (outputs, is_limited) = (columns.iter().map(expression).collect(), !query.limitCount.is_null());
            let last = pg_sys::fetch_upper_rel(root, pg_sys::UpperRelationKind::UPPERREL_FINAL, std::ptr::null_mut());
            let rows = (*last).cheapest_total_path.as_ref()?.rows;
            Some(Self { query: Query(root), place: None, outputs, groups, rows, is_limited })
        }
    }
}

unsafe fn groups(clauses: *mut List, targets: *mut List) -> Option<Vec<Var>> {
    // SAFETY: the planner's own call, which gives a list of expressions.
    unsafe {
        let all = nodes::items::<Node>(pg_sys::get_sortgrouplist_exprs(clauses, targets));
        let varying = all.iter().filter(|it| nodes::tag(**it) != NodeTag::T_Const);
        varying.map(|it| Some(comparable(*it, pg_sys::exprCollation(*it))?.0)).collect()
    }
}

unsafe fn output(expression: Option<*mut Node>) -> Output {
    // SAFETY: the cast follows the tag, and a constant's value is of its form.
    unsafe {
        let Some(node) = expression else { return Output::Unknown };
        if nodes::tag(node) != NodeTag::T_Const {
            return as_var(node).map_or(Output::Unknown, |var| Output::Column((var.varno as u32, var.varattno)));
        }
        let constant = &*node.cast::<pg_sys::Const>();
        match Form::of(constant.consttype).cell((!constant.constisnull).then_some(constant.constvalue), &mut Vec::new())
        {
            Cell::Null => Output::Null,
            Cell::Wide => Output::Unknown,
            Cell::Value(words) => Output::Constant(words.to_vec()),
        }
    }
}

/// The level of the CTE that the relation reads, as `set_cte_pathlist` finds it.
unsafe fn cte(root: *mut PlannerInfo, rel: *mut RelOptInfo) -> Option<*mut PlannerInfo> {
    // SAFETY: the lists hold what their names say, and a plan's id is its position from 1.
    unsafe {
        let entry = &**(*root).simple_rte_array.add((*rel).relid as usize);
        let mut levels = std::iter::successors(root.as_ref(), |level| level.parent_root.as_ref());
        let (owner, name) = (levels.nth(entry.ctelevelsup as usize)?, CStr::from_ptr(entry.ctename));
        let all = nodes::items::<pg_sys::CommonTableExpr>((*owner.parse).cteList);
        let at = all.iter().position(|it| CStr::from_ptr((**it).ctename) == name)?;
        planned(root, list::cells(owner.cte_plan_ids).get(at)?.int_value)
    }
}

/// The level that a subplan was made from.
///
/// # Safety
/// `root` is being planned.
pub(super) unsafe fn planned(root: *mut PlannerInfo, plan_id: i32) -> Option<*mut PlannerInfo> {
    // SAFETY: the list has a level for each subplan.
    unsafe { nodes::items((*(*root).glob).subroots).get(usize::try_from(plan_id).ok()?.checked_sub(1)?).copied() }
}
