//! How a subquery stands in the conditions of a plan's node.

use std::ffi::{CStr, c_void};

use pgrx::pg_sys::BoolExprType::{AND_EXPR, NOT_EXPR, OR_EXPR};
use pgrx::pg_sys::{self, Node, NodeTag, Oid, SubLinkType, SubPlan};

use crate::pg::Relation;
use crate::pg::nodes::{expression_tree_walker, items, stack_has_room, tag, unlabeled};
use crate::plan::advice::Form;

/// The arguments of an AND, OR or NOT of that kind, and none of anything else.
unsafe fn arms<'a>(node: *mut Node, kind: pg_sys::BoolExprType::Type) -> &'a [*mut Node] {
    // SAFETY: the callers pass NULL or an expression, and the tag is checked before the cast.
    unsafe {
        let own = node.cast::<pg_sys::BoolExpr>();
        if tag(node) == NodeTag::T_BoolExpr && (*own).boolop == kind { items((*own).args) } else { &[] }
    }
}

/// # Safety
/// The subplan belongs to an expression of the node.
pub unsafe fn form(subplan: &SubPlan, node: &pg_sys::Plan) -> Form {
    // SAFETY: the caller's promise. The tag is checked before each cast, and a name is NULL or a C string.
    unsafe {
        let compares_by = |wanted: &CStr| {
            let first = [AND_EXPR, OR_EXPR].into_iter().find_map(|kind| arms(subplan.testexpr, kind).first().copied());
            let test = Some(first.unwrap_or(subplan.testexpr)).filter(|it| tag(*it) == NodeTag::T_OpExpr);
            let name = test.map(|test| pg_sys::get_opname((*test.cast::<pg_sys::OpExpr>()).opno));
            name.is_some_and(|name| !name.is_null() && CStr::from_ptr(name) == wanted)
        };
        let is_negated = || {
            let is_join = matches!(node.type_, NodeTag::T_NestLoop | NodeTag::T_HashJoin | NodeTag::T_MergeJoin);
            let of_join = is_join.then(|| (*std::ptr::from_ref(node).cast::<pg_sys::Join>()).joinqual);
            let id = (&raw const subplan.plan_id).cast_mut().cast();
            [node.qual, node.targetlist].into_iter().chain(of_join).any(|list| negates(list.cast(), id))
        };
        match subplan.subLinkType {
            SubLinkType::EXISTS_SUBLINK => Form::Exists,
            SubLinkType::ANY_SUBLINK if compares_by(c"=") && is_negated() => Form::NotIn,
            SubLinkType::ANY_SUBLINK if compares_by(c"=") => Form::In,
            SubLinkType::ALL_SUBLINK if compares_by(c"<>") => Form::NotIn,
            SubLinkType::ANY_SUBLINK | SubLinkType::ALL_SUBLINK => Form::Comparison,
            _ => Form::Value,
        }
    }
}

unsafe extern "C-unwind" fn negates(node: *mut Node, plan_id: *mut c_void) -> bool {
    // SAFETY: the node is NULL or an expression, and `form` has passed a subplan's id. The stack is checked first.
    unsafe {
        let is_it = |arm: &*mut Node| {
            tag(*arm) == NodeTag::T_SubPlan && (*arm.cast::<SubPlan>()).plan_id == *plan_id.cast::<i32>()
        };
        arms(node, NOT_EXPR).iter().any(is_it) || stack_has_room() && expression_tree_walker(node, negates, plan_id)
    }
}

/// Whether the scan's filter has an OR with a subquery, and an index of the table leads with a column of each arm.
///
/// # Safety
/// The node is a scan of the table, which is locked.
pub unsafe fn has_or_with_subquery(scan: &pg_sys::Plan, table: Oid) -> bool {
    // SAFETY: the caller's promise. A filter is a list of expressions.
    unsafe {
        let is_subquery = |arm: &*mut Node| tag(*arm) == NodeTag::T_SubPlan;
        let has_subquery = |arm: &*mut Node| is_subquery(arm) || arms(*arm, AND_EXPR).iter().any(is_subquery);
        let ors = items::<Node>(scan.qual).iter().map(|condition| arms(*condition, OR_EXPR));
        ors.filter(|arms| arms.iter().any(has_subquery)).any(|arms| {
            let indexes = Relation::locked_already(table).indexes();
            let usable = indexes.iter().filter(|index| index.valid && index.btree && !index.partial);
            let leading: Vec<i16> = usable.filter_map(|index| index.keys.first().copied()).collect();
            arms.iter().all(|arm| fits_index(*arm, &leading))
        })
    }
}

unsafe fn fits_index(condition: *mut Node, leading: &[i16]) -> bool {
    // SAFETY: the callers pass NULL or an expression of a scan, and the tag is checked before each cast.
    unsafe {
        let is_leading = |operand: &*mut Node| {
            let operand = unlabeled(*operand);
            tag(operand) == NodeTag::T_Var && leading.contains(&(*operand.cast::<pg_sys::Var>()).varattno)
        };
        let is_ordered = |operator| !pg_sys::get_mergejoin_opfamilies(operator).is_null() || is_range(operator);
        let fits = |part: &*mut Node| stack_has_room() && fits_index(*part, leading);
        match tag(condition) {
            NodeTag::T_Var => is_leading(&condition),
            NodeTag::T_NullTest => is_leading(&(*condition.cast::<pg_sys::NullTest>()).arg.cast()),
            NodeTag::T_OpExpr => {
                let own = &*condition.cast::<pg_sys::OpExpr>();
                items(own.args).iter().any(is_leading) && is_ordered(own.opno)
            }
            NodeTag::T_ScalarArrayOpExpr => {
                let own = &*condition.cast::<pg_sys::ScalarArrayOpExpr>();
                own.useOr && items(own.args).first().is_some_and(is_leading) && is_ordered(own.opno)
            }
            NodeTag::T_SubPlan => {
                let own = &*condition.cast::<SubPlan>();
                match own.subLinkType {
                    SubLinkType::ANY_SUBLINK => own.parParam.is_null() && fits(&own.testexpr),
                    SubLinkType::EXISTS_SUBLINK => items(own.args).iter().any(is_leading),
                    _ => false,
                }
            }
            _ => arms(condition, AND_EXPR).iter().any(fits),
        }
    }
}

/// Whether it is `<`, `<=`, `>` or `>=`, going by the function that estimates it.
fn is_range(operator: Oid) -> bool {
    use pg_sys::{F_SCALARGESEL, F_SCALARGTSEL, F_SCALARLESEL, F_SCALARLTSEL};
    // SAFETY: a lookup in the catalog, which gives 0 for an unknown operator.
    let estimator = unsafe { pg_sys::get_oprrest(operator) };
    [F_SCALARLTSEL, F_SCALARLESEL, F_SCALARGTSEL, F_SCALARGESEL].contains(&estimator.to_u32())
}
