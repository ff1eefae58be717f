//! Reads how the relations of a query level are joined.

use pgrx::pg_sys::{self, JoinType, Node, NodeTag, Oid, PlannerInfo, RestrictInfo, SpecialJoinInfo};

use crate::pg::planner::harmless::{bytewise_kind, is_built_in};
use crate::pg::planner::paths::base_rels;
use crate::pg::{list, nodes};
use crate::stats::rows::graph::{Class, Graph, Kind, Link, Special, Test, Var};

pub struct Links {
    pub graph: Graph,
    /// The condition behind each of the graph's links.
    infos: Vec<*mut RestrictInfo>,
}

/// None if a member does not fit.
///
/// # Safety
/// The set is the planner's.
pub(super) unsafe fn mask(set: pg_sys::Relids) -> Option<u64> {
    // SAFETY: a set is null or has that many words.
    let words = unsafe { set.as_ref().map_or(&[][..], |own| (*set).words.as_slice(own.nwords as usize)) };
    words.iter().skip(1).all(|word| *word == 0).then(|| words.first().copied().unwrap_or(0))
}

/// The ordinary column that the expression is, beneath casts that change nothing.
///
/// # Safety
/// The expression is the planner's, and outlives the result.
pub(super) unsafe fn as_var<'a>(expression: *mut Node) -> Option<&'a pg_sys::Var> {
    // SAFETY: the cast follows the tag.
    unsafe {
        let node = nodes::unlabeled(expression);
        (nodes::tag(node) == NodeTag::T_Var).then(|| &*node.cast::<pg_sys::Var>()).filter(|var| var.varattno > 0)
    }
}

/// With the kind of its values, if those are equal exactly when their bytes are.
pub(super) unsafe fn comparable(expression: *mut Node, collation: Oid) -> Option<(Var, (Oid, i32))> {
    // SAFETY: as for `as_var`.
    let var = unsafe { as_var(expression) }?;
    Some(((var.varno as u32, var.varattno), bytewise_kind(var.vartype, var.vartypmod, collation)?))
}

unsafe fn has_built_in(families: *mut pg_sys::List) -> bool {
    // SAFETY: the list holds OIDs.
    unsafe { list::cells(families).iter().any(|family| is_built_in(family.oid_value)) }
}

/// One that has a constant links nothing, since each table is compared with that.
unsafe fn class(class: &pg_sys::EquivalenceClass, all: u64) -> Option<Class> {
    // SAFETY: the lists hold what their names say.
    unsafe {
        let members = nodes::items::<pg_sys::EquivalenceMember>(class.ec_members);
        (members.len() > 1 && (!class.ec_has_const || class.ec_broken)).then_some(())?;
        let is_usual = !class.ec_broken && has_built_in(class.ec_opfamilies);
        let (mut found, mut first) = (Class { tables: 0, columns: Vec::new() }, None);
        for member in members.iter().map(|member| &**member).filter(|member| !member.em_is_child) {
            let tables = mask(member.em_relids).unwrap_or(0);
            found.tables |= tables & all;
            let column = comparable(member.em_expr.cast(), class.ec_collation);
            let is_usable =
                |(_, kind): &(Var, _)| is_usual && tables & !all == 0 && *first.get_or_insert(*kind) == *kind;
            found.columns.extend(column.filter(is_usable).map(|(column, _)| column));
        }
        (found.tables.count_ones() > 1).then_some(found)
    }
}

unsafe fn test(info: &RestrictInfo) -> Option<Test> {
    // SAFETY: each cast follows the node's tag. Only an equality of a B-tree's family has families for merging.
    unsafe {
        match nodes::tag(info.clause) {
            NodeTag::T_OpExpr if has_built_in(info.mergeopfamilies) => {
                let call = &*info.clause.cast::<pg_sys::OpExpr>();
                let &[left, right] = nodes::items::<Node>(call.args) else { return None };
                let (left, right) = (comparable(left, call.inputcollid)?, comparable(right, call.inputcollid)?);
                (left.1 == right.1).then_some(Test::Equal(left.0, right.0))
            }
            NodeTag::T_NullTest => {
                let test = &*info.clause.cast::<pg_sys::NullTest>();
                let var = as_var(test.arg.cast()).filter(|_| test.nulltesttype == pg_sys::NullTestType::IS_NULL)?;
                (!test.argisrow).then_some(Test::IsNull((var.varno as u32, var.varattno)))
            }
            _ => None,
        }
    }
}

impl Links {
    /// None if the level has too many relations.
    ///
    /// # Safety
    /// `root` has been planned as far as the sizes of its relations.
    pub(super) unsafe fn of(root: *mut PlannerInfo) -> Option<Self> {
        // SAFETY: the caller's promise, and the lists hold what their names say.
        unsafe {
            let (all, specials) =
                (mask((*root).all_baserels)?, nodes::items::<SpecialJoinInfo>((*root).join_info_list));
            let special = |info: &*mut SpecialJoinInfo| {
                let kinds = [JoinType::JOIN_LEFT, JoinType::JOIN_SEMI, JoinType::JOIN_ANTI];
                let kind =
                    kinds.into_iter().zip([Kind::Left, Kind::Semi, Kind::Anti]).find(|it| it.0 == (**info).jointype);
                let [left, right, written] = [(**info).min_lefthand, (**info).min_righthand, (**info).syn_righthand];
                let (left, right, written_right) = (mask(left)? & all, mask(right)? & all, mask(written)? & all);
                Some(Special { kind: kind.map(|it| it.1), left, right, written_right })
            };
            let classes = nodes::items((*root).eq_classes).iter().filter_map(|it| class(&**it, all)).collect();
            let graph = Graph {
                tables: all,
                classes,
                links: Vec::new(),
                specials: specials.iter().map(special).collect::<Option<_>>()?,
            };
            let mut links = Self { graph, infos: Vec::new() };
            for rel in base_rels(root) {
                for &info in nodes::items::<RestrictInfo>((*rel).joininfo) {
                    let required = mask((*info).required_relids)?;
                    // From 16 a condition that waits for an outer join names that, rather than its tables.
                    #[cfg(not(feature = "pg15"))]
                    let tables = (specials.iter().zip(&links.graph.specials))
                        .filter(|(info, _)| required.checked_shr((***info).ojrelid).is_some_and(|it| it & 1 == 1))
                        .fold(required & all, |tables, (_, special)| tables | special.left | special.right);
                    #[cfg(not(feature = "pg15"))]
                    let is_copy = (*info).is_clone;
                    #[cfg(feature = "pg15")]
                    let (tables, is_copy) = (required & all, false);
                    // Each of its tables lists it.
                    if (required & all).trailing_zeros() == (*rel).relid && !(*info).pseudoconstant && !is_copy {
                        let (is_outer, test) = (!(*info).is_pushed_down, test(&*info).unwrap_or(Test::Other));
                        links.graph.links.push(Link { tables, is_outer, test });
                        links.infos.push(info);
                    }
                }
            }
            Some(links)
        }
    }

    /// The planner's, for the links within a join that samples do not try. None until it has estimated them all.
    pub fn selectivity_beside(&self, tables: u64) -> Option<f64> {
        let links = self.graph.links.iter().zip(&self.infos);
        let others = links.filter(|(link, _)| link.test == Test::Other && link.tables & !tables == 0);
        // SAFETY: the conditions last as long as their level. One that is marked as redundant has more than 1.
        others.map(|(_, info)| Some(unsafe { (**info).norm_selec }.min(1.0)).filter(|it| *it >= 0.0)).product()
    }
}
