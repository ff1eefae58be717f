//! The nodes between a join and its sides: Materialize, Memoize, and those that make a semi-join's side unique.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, JoinPathExtraData, JoinType, Node, NodeTag, Path, PlannerInfo};

use crate::pg::list::cells;
use crate::pg::nodes::{items, tag};
use crate::plan::Operation;

/// Puts the described node on top of a join's inner side, where the server's rules allow it there.
///
/// # Safety
/// `path` is a join that has just been made with `extra`, and nothing refers to it yet.
pub unsafe fn wrap(root: *mut PlannerInfo, path: *mut Path, top: Operation, extra: *mut JoinPathExtraData) {
    // SAFETY: the caller's promise. Each cast follows the path's tag.
    unsafe {
        let join = &mut *path.cast::<pg_sys::JoinPath>();
        let inner = join.innerjoinpath;
        join.innerjoinpath = match (tag(path), top) {
            (NodeTag::T_MergePath, Operation::Materialize) if pg_sys::enable_material => {
                return (*path.cast::<pg_sys::MergePath>()).materialize_inner = true;
            }
            (NodeTag::T_NestPath, Operation::Materialize) if pg_sys::enable_material => {
                pg_sys::create_material_path((*inner).parent, inner).cast()
            }
            (NodeTag::T_NestPath, Operation::Memoize) if pg_sys::enable_memoize => {
                let Some(cached) = memoize(root, join, &*extra) else { return };
                cached
            }
            _ => return,
        };
        let mut costs = pg_sys::JoinCostWorkspace::default();
        pg_sys::initial_cost_nestloop(root, &mut costs, join.jointype, join.outerjoinpath, join.innerjoinpath, extra);
        pg_sys::final_cost_nestloop(root, path.cast(), &mut costs, extra);
    }
}

/// A cache is only right if the inner side's rows depend on nothing but its keys, and if each entry gets complete. This
/// takes fewer cases than the server's `get_memoize_path`, which is not exported: no lateral reference, and no partition.
unsafe fn memoize(root: *mut PlannerInfo, join: &pg_sys::JoinPath, extra: &JoinPathExtraData) -> Option<*mut Path> {
    // SAFETY: the lists hold what their names say, and the cast follows the tag.
    unsafe {
        let (outer, inner) = (&*(*join.outerjoinpath).parent, &*(*join.innerjoinpath).parent);
        let clauses = items::<pg_sys::RestrictInfo>((*join.innerjoinpath).param_info.as_ref()?.ppi_clauses);
        let conditions = items::<pg_sys::RestrictInfo>(inner.baserestrictinfo).iter().chain(clauses);
        let is_complete = if extra.inner_unique {
            // The join stops at the first match, so the scan itself must decide what matches.
            items::<pg_sys::RestrictInfo>(extra.restrictlist)
                .iter()
                .all(|own| clauses.iter().any(|it| is_same(*own, *it)))
        } else {
            [JoinType::JOIN_INNER, JoinType::JOIN_LEFT].contains(&join.jointype)
        };
        let is_cacheable = is_complete
            && !clauses.is_empty()
            && inner.reloptkind == pg_sys::RelOptKind::RELOPT_BASEREL
            && inner.lateral_relids.is_null()
            && cells(inner.lateral_vars).is_empty()
            && !pg_sys::contain_volatile_functions(inner.reltarget.cast())
            && !conditions.into_iter().any(|it| pg_sys::contain_volatile_functions((*it).cast()));
        is_cacheable.then_some(())?;
        let (mut keys, mut operators, mut is_binary) = (null_mut(), null_mut(), false);
        for clause in clauses.iter().map(|clause| &**clause) {
            (tag(clause.clause) == NodeTag::T_OpExpr).then_some(())?;
            let &[left, right] = items::<Node>((*clause.clause.cast::<pg_sys::OpExpr>()).args) else { return None };
            let is_between = |of_outer, of_inner| {
                pg_sys::bms_is_subset(of_outer, outer.relids) && pg_sys::bms_is_subset(of_inner, inner.relids)
            };
            let (key, operator) = match () {
                _ if is_between(clause.left_relids, clause.right_relids) => (left, clause.left_hasheqoperator),
                _ if is_between(clause.right_relids, clause.left_relids) => (right, clause.right_hasheqoperator),
                _ => return None,
            };
            (operator != pg_sys::Oid::INVALID).then_some(())?;
            if !pg_sys::list_member(keys, key.cast()) {
                (keys, operators) = (pg_sys::lappend(keys, key.cast()), pg_sys::lappend_oid(operators, operator));
            }
            // Keys that are equal by their type may still differ for another operator.
            is_binary |= clause.hashjoinoperator == pg_sys::Oid::INVALID;
        }
        let (rel, calls) = ((*join.innerjoinpath).parent, (*join.outerjoinpath).rows);
        let is_single = extra.inner_unique;
        Some(
            pg_sys::create_memoize_path(root, rel, join.innerjoinpath, keys, operators, is_single, is_binary, calls)
                .cast(),
        )
    }
}

/// From 16 a condition may have copies. One that an equivalence class made may also come with its sides swapped.
unsafe fn is_same(a: *mut pg_sys::RestrictInfo, b: *mut pg_sys::RestrictInfo) -> bool {
    // SAFETY: both are conditions.
    unsafe {
        #[cfg(not(feature = "pg15"))]
        if (*a).rinfo_serial == (*b).rinfo_serial {
            return true;
        }
        let members = |it: *mut pg_sys::RestrictInfo| [(*it).left_em, (*it).right_em];
        a == b
            || !(*a).parent_ec.is_null()
                && (*a).parent_ec == (*b).parent_ec
                && members(a).iter().all(|member| !member.is_null() && members(b).contains(member))
    }
}

/// # Safety
/// `path` is a `UniquePath` that was made for the join of `extra`.
pub unsafe fn make_unique_by(path: *mut Path, sorting: bool, extra: *mut JoinPathExtraData) {
    use pg_sys::UniquePathMethod::{UNIQUE_PATH_HASH, UNIQUE_PATH_NOOP, UNIQUE_PATH_SORT};
    // SAFETY: the caller's promise.
    let (unique, special) = unsafe { (&mut *path.cast::<pg_sys::UniquePath>(), &*(*extra).sjinfo) };
    if unique.umethod != UNIQUE_PATH_NOOP && if sorting { special.semi_can_btree } else { special.semi_can_hash } {
        unique.umethod = if sorting { UNIQUE_PATH_SORT } else { UNIQUE_PATH_HASH };
    }
}
