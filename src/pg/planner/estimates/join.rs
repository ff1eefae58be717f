//! An inner join of tables or parents by equalities. A set of tables is a mask of their places in the range table.

use std::collections::BTreeMap;
use std::rc::Rc;

use pgrx::pg_sys::{self, JoinPathExtraData, Node, NodeTag, PlannerInfo, RelOptInfo};

use super::cost::least_cost;
use super::level::{self, Correction, Level};
use super::{Estimator, Scan};
use crate::pg::nodes;
use crate::pg::planner::harmless::{bytewise_kind, is_built_in};
use crate::pg::planner::mode::STATE;
use crate::pg::planner::paths::{base_rels, paths};

pub struct Join {
    root: *mut PlannerInfo,
    level: Rc<Level>,
    pub tables: u64,
    pub planned: f64,
}

/// Expressions that the query sets equal.
pub struct Class {
    pub tables: u64,
    /// Those among the tables whose part is no column that can be compared by its bytes.
    pub opaque: u64,
    /// By table.
    pub columns: Vec<(u32, i16)>,
}

/// None if a member does not fit.
unsafe fn mask(set: pg_sys::Relids) -> Option<u64> {
    // SAFETY: a set is null or has that many words.
    let words = unsafe { set.as_ref().map_or(&[][..], |own| (*set).words.as_slice(own.nwords as usize)) };
    words.iter().skip(1).all(|word| *word == 0).then(|| words.first().copied().unwrap_or(0))
}

const UNCORRECTED: Correction = Correction { factor: 1.0, sampled: 0 };

/// The planner estimates a join from the first two parts that it finds, which need not be those that were corrected.
/// Returns the correction that it has inherited in this way, and that of the best known part.
fn of_parts(known: &BTreeMap<u64, Correction>, outer: u64, inner: u64) -> (Correction, Correction) {
    let of = |tables: u64| known.get(&tables).copied().unwrap_or(UNCORRECTED);
    let inherited =
        Correction { factor: of(outer).factor * of(inner).factor, sampled: of(outer).sampled + of(inner).sampled };
    let parts = places(outer | inner).map(|place| of((outer | inner) ^ 1 << place));
    (inherited, parts.fold(inherited, |best, part| if part.sampled > best.sampled { part } else { best }))
}

pub fn places(tables: u64) -> impl Iterator<Item = u32> + Clone {
    (0..u64::BITS - tables.leading_zeros()).filter(move |place| tables >> place & 1 == 1)
}

#[cold]
pub(super) unsafe fn correct<E: Estimator>(
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    [outer, inner]: [*mut RelOptInfo; 2],
    kind: pg_sys::JoinType::Type,
    extra: &JoinPathExtraData,
) -> Option<f64> {
    // SAFETY: the arguments are those of the hook. Each cast follows the node's tag.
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
        if level.joins.borrow().contains_key(&tables) {
            return None;
        }
        let (inherited, best) = of_parts(&level.joins.borrow(), tables_of(outer)?, tables_of(inner)?);
        level.joins.borrow_mut().insert(tables, inherited);
        if kind != pg_sys::JoinType::JOIN_INNER {
            return None;
        }
        let may_sample = E::least_cost().is_finite() && is_by_equalities(root, rel);
        let is_from_this_call = |path: &*mut pg_sys::Path| {
            matches!(nodes::tag(*path), NodeTag::T_NestPath | NodeTag::T_MergePath | NodeTag::T_HashPath)
                && (*(*path.cast::<pg_sys::JoinPath>()).outerjoinpath).parent == outer
                && (*(*path.cast::<pg_sys::JoinPath>()).innerjoinpath).parent == inner
        };
        let has_better_part = best.sampled > inherited.sampled;
        if !(may_sample || has_better_part) || !paths(rel).iter().all(is_from_this_call) {
            return None;
        }
        // A figure that is not the server's own is someone's hint.
        let own = (*rel).rows;
        pg_sys::set_joinrel_size_estimates(root, rel, outer, inner, extra.sjinfo, extra.restrictlist);
        if (std::mem::replace(&mut (*rel).rows, own) - own).abs() > own * 1e-9 {
            return None;
        }
        let planned = pg_sys::clamp_row_est(own * best.factor / inherited.factor);
        let (rows, sampled) = match may_sample.then(|| E::join(&Join { root, level: level.clone(), tables, planned })) {
            Some(Some(rows)) => (pg_sys::clamp_row_est(rows), tables.count_ones()),
            _ => has_better_part.then_some((planned, best.sampled))?,
        };
        level.joins.borrow_mut().insert(tables, Correction { factor: inherited.factor * rows / own, sampled });
        Some(rows)
    }
}

/// Whether nothing but classes of equal expressions links the tables.
unsafe fn is_by_equalities(root: *mut PlannerInfo, rel: *mut RelOptInfo) -> bool {
    // SAFETY: the lists hold what their names say.
    unsafe {
        let tables = (*rel).relids;
        let is_inside = |special: &*mut pg_sys::SpecialJoinInfo| {
            pg_sys::bms_overlap((**special).syn_righthand, tables)
                || ((**special).jointype == pg_sys::JoinType::JOIN_FULL
                    && pg_sys::bms_overlap((**special).syn_lefthand, tables))
        };
        let has_other_link = |member: *mut RelOptInfo| {
            let links = nodes::items::<pg_sys::RestrictInfo>((*member).joininfo);
            !(*member).lateral_relids.is_null()
                || links.iter().any(|link| pg_sys::bms_is_subset((**link).required_relids, tables))
        };
        !nodes::items((*root).join_info_list).iter().any(is_inside)
            && !base_rels(root)
                .filter(|member| pg_sys::bms_is_member((**member).relid as i32, tables))
                .any(has_other_link)
    }
}

impl Join {
    /// Its tables.
    pub fn places(&self) -> impl Iterator<Item = u32> + Clone {
        places(self.tables)
    }

    /// What the statement will spend on the relations of this query level at least.
    pub fn least_cost(&self) -> f64 {
        // SAFETY: all relations have their paths before any is joined.
        unsafe { base_rels(self.root).map(|rel| least_cost(self.root, rel)).sum() }
    }

    /// Of any relation of this query level.
    pub fn scan(&self, table: u32) -> Option<Scan> {
        // SAFETY: the array has an entry for each member of a join, which is null for one that is no relation.
        unsafe {
            let rel = *(*self.root).simple_rel_array.add(table as usize);
            (!rel.is_null()).then(|| Scan::of(self.root, rel))?
        }
    }

    /// Those of the whole query level. One that has a constant links nothing, since each table is compared with that.
    pub fn classes(&self) -> Vec<Class> {
        // SAFETY: the lists hold what their names say, and the cast follows the tag.
        let read = |class: &*mut pg_sys::EquivalenceClass| unsafe {
            let class = &**class;
            let members = nodes::items::<pg_sys::EquivalenceMember>(class.ec_members);
            if members.len() < 2 || (class.ec_has_const && !class.ec_broken) {
                return None;
            }
            let families = crate::pg::list::cells(class.ec_opfamilies);
            let usual = !class.ec_broken && families.iter().any(|family| is_built_in(family.oid_value));
            let (mut found, mut first) = (Class { tables: 0, opaque: 0, columns: Vec::new() }, None);
            for member in members.iter().map(|member| &**member).filter(|member| !member.em_is_child) {
                let (tables, node) =
                    (mask(member.em_relids).unwrap_or(0), nodes::unlabeled(member.em_expr.cast::<Node>()));
                let column = (usual && nodes::tag(node) == NodeTag::T_Var).then(|| &*node.cast::<pg_sys::Var>());
                let kind = column
                    .filter(|column| column.varattno > 0)
                    .and_then(|column| bytewise_kind(column.vartype, column.vartypmod, class.ec_collation));
                found.tables |= tables;
                match column.zip(kind) {
                    Some((column, kind)) if *first.get_or_insert(kind) == kind => {
                        found.columns.push((column.varno as u32, column.varattno))
                    }
                    _ => found.opaque |= tables,
                }
            }
            Some(found)
        };
        // SAFETY: as above.
        unsafe { nodes::items((*self.root).eq_classes) }.iter().filter_map(read).collect()
    }

    /// Runs `work` with a value that lasts for all joins of the query level.
    pub fn with_memo<M: 'static, T>(&self, make: impl FnOnce() -> M, work: impl FnOnce(&mut M) -> T) -> T {
        let mut memo = self.level.memo.take().and_then(|memo| memo.downcast().ok()).unwrap_or_else(|| Box::new(make()));
        let result = work(&mut memo);
        self.level.memo.set(Some(memo));
        result
    }
}
