//! A table of a query with its conditions, and the means of changing what the planner expects of them.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, IndexOptInfo, IndexPath, List, Node, NodeTag, Oid, PlannerInfo, RelOptInfo, RestrictInfo};

use super::cost::least_cost;
use super::{Estimator, level};
use crate::pg::planner::clauses::Clause;
use crate::pg::planner::paths::{has_rows_elsewhere, has_usual_paths, paths};
use crate::pg::planner::{Planned, rights};
use crate::pg::scan::Heap;
use crate::pg::{Relation, nodes};

/// For each level of a query, however many partitions it has.
const MOST_SCANS: usize = 64;
const MOST_CONDITIONS: usize = 32;

pub struct Scan {
    pub(super) root: *mut PlannerInfo,
    pub(super) rel: *mut RelOptInfo,
    pub table: Relation,
}

/// One that may be evaluated.
#[derive(Clone)]
pub struct Condition {
    info: *mut RestrictInfo,
    pub clause: Clause,

    /// Whether it only compares a column with constants, which is what the column's statistics are good at.
    pub plain: bool,
}

/// The conditions by which a path searches an index.
pub struct IndexSearch {
    index: *mut IndexOptInfo,
    pub conditions: Vec<Condition>,
}

#[cold]
pub(super) unsafe fn correct<E: Estimator>(root: *mut PlannerInfo, rel: *mut RelOptInfo) -> bool {
    // SAFETY: the arguments are those of the hook.
    unsafe {
        if (*rel).baserestrictinfo.is_null() || !has_usual_paths(rel) {
            return false;
        }
        let Some(scan) = Scan::of(root, rel).filter(|it| it.may_be_misjudged() && !it.is_unique_lookup()) else {
            return false;
        };
        let level = level::of(root);
        let corrected = level.scans.replace(level.scans.get() + 1) < MOST_SCANS && E::scan(&scan);
        level.corrected.set(level.corrected.get() || corrected);
        corrected
    }
}

impl Scan {
    /// None unless it is a plain scan of a user's permanent heap which has all of its rows, or of a parent.
    ///
    /// # Safety
    /// `rel` is a base relation of `root`, or a child of one, and has its paths.
    pub(super) unsafe fn of(root: *mut PlannerInfo, rel: *mut RelOptInfo) -> Option<Self> {
        // SAFETY: the caller's promise. The statement has locked its tables.
        unsafe {
            let entry = &**(*root).simple_rte_array.add((*rel).relid as usize);
            let plain = entry.rtekind == pg_sys::RTEKind::RTE_RELATION
                && entry.tablesample.is_null()
                && entry.relid.to_u32() >= pg_sys::FirstNormalObjectId
                && (*rel).tuples > 0.0
                && (*rel).rows > 0.0
                && !pg_sys::IsInParallelMode();
            let table = plain.then(|| Relation::locked_already(entry.relid))?;
            let is_readable = entry.inh || Heap::holds(&table) && !has_rows_elsewhere(rel);
            (!table.is_temporary() && is_readable).then_some(Self { root, rel, table })
        }
    }

    fn rel(&self) -> &RelOptInfo {
        // SAFETY: the planner's entry outlives the hook.
        unsafe { &*self.rel }
    }

    /// The table's rows.
    pub fn tuples(&self) -> f64 {
        self.rel().tuples
    }

    /// Those expected to meet its conditions.
    pub fn rows(&self) -> f64 {
        self.rel().rows
    }

    pub fn may_read(&self, columns: &[i16]) -> bool {
        // SAFETY: the relation is a table of the root.
        unsafe { rights::may_read(self.root, self.rel, columns) }
    }

    /// The transactions that may have given the role its right to read the table.
    pub fn grantors(&self) -> Vec<u32> {
        // SAFETY: the relation is a table of the root.
        unsafe { rights::grantors(self.root, self.rel) }
    }

    /// Whether a unique key bounds its rows.
    pub fn is_unique_lookup(&self) -> bool {
        Planned { oid: self.table.oid(), inherited: false, root: self.root, rel: self.rel }.is_unique_lookup()
    }

    /// What the statement will spend on the table at least.
    pub fn least_cost(&self) -> f64 {
        // SAFETY: the relation has its paths.
        unsafe { least_cost(self.root, self.rel) }
    }

    fn restrictions(&self) -> &[*mut RestrictInfo] {
        // SAFETY: the list holds those.
        unsafe { nodes::items(self.rel().baserestrictinfo) }
    }

    /// A quick test: false if the table's conditions are all plain, and on one column.
    fn may_be_misjudged(&self) -> bool {
        // SAFETY: the clauses are the planner's.
        let mut columns = self.restrictions().iter().map(|info| unsafe { plain_column((**info).clause.cast()) });
        columns.next().is_some_and(|first| first.is_none() || columns.any(|other| other != first))
    }

    /// The cheapest first, as the executor tries them, so that one which guards another comes before it.
    pub fn conditions(&self) -> Vec<Condition> {
        // SAFETY: the clauses are the table's.
        let admit = |info: &*mut RestrictInfo| unsafe {
            let (info, node) = (*info, (**info).clause.cast());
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

    fn selectivity_of(&self, infos: impl Iterator<Item = *mut RestrictInfo>, relid: u32) -> f64 {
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

    /// The same for all the table's conditions but these.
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

    /// Those of the paths so far that use nothing but some of these conditions, one for each index.
    pub fn index_searches(&self, conditions: &[Condition]) -> Vec<IndexSearch> {
        let mut searches: Vec<IndexSearch> = Vec::new();
        // SAFETY: each cast follows the node's tag, and the lists hold what their names say.
        unsafe {
            let mut open: Vec<*mut pg_sys::Path> = paths(self.rel).to_vec();
            while let Some(path) = open.pop() {
                match nodes::tag(path) {
                    NodeTag::T_BitmapHeapPath => open.push((*path.cast::<pg_sys::BitmapHeapPath>()).bitmapqual),
                    NodeTag::T_BitmapAndPath => {
                        open.extend(nodes::items((*path.cast::<pg_sys::BitmapAndPath>()).bitmapquals))
                    }
                    NodeTag::T_IndexPath => {
                        let IndexPath { indexinfo: index, indexclauses, .. } = *path.cast();
                        let used = nodes::items::<pg_sys::IndexClause>(indexclauses);
                        let is_used = |condition: &&Condition| {
                            used.iter().any(|used| (**used).rinfo == condition.info && !(**used).lossy)
                        };
                        let conditions: Vec<_> = conditions.iter().filter(is_used).cloned().collect();
                        let is_new = searches.iter().all(|search| search.index != index);
                        if is_new && !used.is_empty() && conditions.len() == used.len() && (*index).indpred.is_null() {
                            searches.push(IndexSearch { index, conditions });
                        }
                    }
                    _ => {}
                }
            }
        }
        searches
    }

    /// Has the index's paths find this share of the rows. It gets its own copies of the conditions, which carry their
    /// selectivities, so that other indexes keep theirs.
    pub fn set_selectivity(&self, search: &IndexSearch, selectivity: f64) {
        let mut factor = selectivity / self.selectivity(&search.conditions).max(1e-12);
        // SAFETY: the list is copied before it is changed, since it may be the table's own.
        unsafe {
            let list = pg_sys::list_copy((*search.index).indrestrictinfo);
            (*search.index).indrestrictinfo = list;
            // From the last, so that the leading columns still say how much of the index is read.
            for at in (0..nodes::items::<RestrictInfo>(list).len()).rev() {
                let cell = (*list).elements.add(at);
                let info = (*cell).ptr_value.cast::<RestrictInfo>();
                let own = (*info).norm_selec;
                if search.conditions.iter().any(|condition| condition.info == info)
                    && own > 0.0
                    && own <= 1.0
                    && !is_bound(info)
                {
                    let copy = pg_sys::palloc(size_of::<RestrictInfo>()).cast::<RestrictInfo>();
                    copy.copy_from(info, 1);
                    (*copy).norm_selec = (own * factor).min(1.0);
                    factor *= own / (*copy).norm_selec.max(1e-12);
                    (*cell).ptr_value = copy.cast();
                }
            }
        }
    }
}

/// Whether the planner may pair it with another into a range, whose selectivity is not their product.
unsafe fn is_bound(info: *mut RestrictInfo) -> bool {
    const ESTIMATORS: [u32; 4] =
        [pg_sys::F_SCALARLTSEL, pg_sys::F_SCALARLESEL, pg_sys::F_SCALARGTSEL, pg_sys::F_SCALARGESEL];
    // SAFETY: the cast follows the tag.
    unsafe {
        let clause = (*info).clause;
        nodes::tag(clause) == NodeTag::T_OpExpr
            && ESTIMATORS.contains(&Oid::to_u32(pg_sys::get_oprrest((*clause.cast::<pg_sys::OpExpr>()).opno)))
    }
}

/// The column, if the clause tests it for NULL or compares it with constants.
unsafe fn plain_column(clause: *mut Node) -> Option<i16> {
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
