//! A table of a query with its conditions, and the means of changing what the planner expects of its indexes.

use pgrx::pg_sys::{self, IndexOptInfo, IndexPath, NodeTag, Oid, PlannerInfo, RelOptInfo, RestrictInfo};

use super::rel::{Condition, Rel, plain_column};
use super::{Estimator, level};
use crate::pg::planner::paths::{has_usual_paths, may_have_rows_elsewhere, paths};
use crate::pg::planner::{Planned, rights};
use crate::pg::scan::Heap;
use crate::pg::{Relation, nodes};

/// For each level of a query, however many partitions it has.
const MOST_SCANS: usize = 64;

pub struct Scan {
    base: Rel,
    pub table: Relation,
}

impl std::ops::Deref for Scan {
    type Target = Rel;

    fn deref(&self) -> &Rel {
        &self.base
    }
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
            let is_readable = entry.inh || Heap::holds(&table) && !may_have_rows_elsewhere(root, rel);
            (!table.is_temporary() && is_readable).then_some(Self { base: Rel { root, rel }, table })
        }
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

    /// A quick test: false if the table's conditions are all plain, and on one column.
    fn may_be_misjudged(&self) -> bool {
        // SAFETY: the clauses are the planner's.
        let mut columns = self.restrictions().iter().map(|info| unsafe { plain_column((**info).clause.cast()) });
        columns.next().is_some_and(|first| first.is_none() || columns.any(|other| other != first))
            || !self.scalars().is_empty()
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
