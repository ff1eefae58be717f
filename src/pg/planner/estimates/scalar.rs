//! Conditions that compare a column with a scalar subquery. Given its value, they are estimated as if it were written there.

use pgrx::pg_sys::{self, Node, NodeTag, RestrictInfo};

use super::rel::plain_column;
use super::subquery::planned;
use super::{Branch, Rel, level};
use crate::pg::planner::clauses::Clause;
use crate::pg::scan::Form;
use crate::pg::{list, nodes};

pub struct Scalar {
    info: *mut RestrictInfo,
    /// Which operand the subquery is.
    side: usize,
    pub branch: Branch,
}

impl Rel {
    /// Those whose subqueries are run only once.
    pub fn scalars(&self) -> Vec<Scalar> {
        // SAFETY: each cast follows the node's tag, and the lists hold what their names say.
        let scalar = |info: &*mut RestrictInfo| unsafe {
            let call =
                (nodes::tag((**info).clause) == NodeTag::T_OpExpr).then(|| (**info).clause.cast::<pg_sys::OpExpr>())?;
            let operands = nodes::items::<Node>((*call).args).iter().map(|it| nodes::unlabeled(*it));
            let (side, operand) = operands.enumerate().find(|(_, it)| nodes::tag(*it) == NodeTag::T_Param)?;
            let parameter = &*operand.cast::<pg_sys::Param>();
            (parameter.paramkind == pg_sys::ParamKind::PARAM_EXEC).then(|| plain_column(call.cast()))??;
            let levels = std::iter::successors(self.root.as_ref(), |level| level.parent_root.as_ref());
            let sets_it = |plan: &&pg_sys::SubPlan| {
                plan.subLinkType == pg_sys::SubLinkType::EXPR_SUBLINK
                    && matches!(list::cells(plan.setParam), [only] if only.int_value == parameter.paramid)
            };
            let plan = levels.flat_map(|level| nodes::items(level.init_plans)).map(|it| &**it).find(sets_it)?;
            Some(Scalar { info: *info, side, branch: Branch::of(planned(self.root, plan.plan_id)?, &[1])? })
        };
        self.restrictions().iter().filter_map(scalar).collect()
    }

    /// Has all estimates of the condition take this for the subquery's value. It must be one of the branch's output.
    /// The condition that is run stays as it is.
    pub fn assume(&self, scalar: &Scalar, words: &[u64]) -> Option<()> {
        // SAFETY: the clause is one that `scalars` has found. The value is of the subquery's type, or of one with the
        // same form, and is copied. Only a comparison that cannot fail is shown to the planner's estimators.
        unsafe {
            let call = pg_sys::copyObjectImpl((*scalar.info).clause.cast()).cast::<pg_sys::OpExpr>();
            let cell = (*(*call).args).elements.add(scalar.side);
            let operand = (*cell).ptr_value.cast::<Node>();
            let (sql_type, modifier, collation) =
                (pg_sys::exprType(operand), pg_sys::exprTypmod(operand), pg_sys::exprCollation(operand));
            let form @ Form { length, by_value } = Form::of(sql_type);
            let kept = pg_sys::palloc(size_of_val(words)).cast::<u64>();
            kept.copy_from_nonoverlapping(words.as_ptr(), words.len());
            let value = form.datum(std::slice::from_raw_parts(kept, words.len()));
            (*cell).ptr_value =
                pg_sys::makeConst(sql_type, modifier, collation, length.into(), value, false, by_value).cast();
            Clause::admit(self.root, self.rel, call.cast()).filter(|clause| !clause.may_fail())?;
            let inner = pg_sys::JoinType::JOIN_INNER;
            (*scalar.info).norm_selec =
                pg_sys::clause_selectivity(self.root, call.cast(), 0, inner, std::ptr::null_mut());
            level::of(self.root).bound.borrow_mut().push((scalar.info, call.cast()));
        }
        self.set_rows(self.tuples() * self.selectivity_beside(&[]));
        Some(())
    }
}
