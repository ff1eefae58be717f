//! Comparisons of an integer, date or timestamp column with a constant, which are too frequent to call a function for.

use pgrx::pg_sys::{self, Node, NodeTag, Oid};

use crate::pg::nodes;

/// The values that meet one.
#[derive(Clone, Copy)]
pub struct Interval {
    least: i64,
    greatest: i64,
    /// Of a word, which the column's type leaves unused.
    spare_bits: u32,
}

/// Types of the same scale compare as the integers that they are stored as. Returns that, and the spare bits.
fn scale(sql_type: Oid) -> Option<(Oid, u32)> {
    match sql_type {
        pg_sys::INT2OID => Some((pg_sys::INT8OID, 48)),
        pg_sys::INT4OID => Some((pg_sys::INT8OID, 32)),
        pg_sys::DATEOID => Some((sql_type, 32)),
        pg_sys::INT8OID | pg_sys::TIMESTAMPOID | pg_sys::TIMESTAMPTZOID => Some((sql_type, 0)),
        _ => None,
    }
}

#[inline]
fn signed(word: u64, spare_bits: u32) -> i64 {
    (word << spare_bits) as i64 >> spare_bits
}

impl Interval {
    /// # Safety
    /// `clause` is an expression of the planner's.
    pub(super) unsafe fn of(clause: *mut Node) -> Option<Self> {
        // SAFETY: each cast follows the node's tag, and the rest are catalog lookups.
        unsafe {
            let call = (nodes::tag(clause) == NodeTag::T_OpExpr).then(|| &*clause.cast::<pg_sys::OpExpr>())?;
            let &[left, right] = nodes::items::<Node>(call.args) else { return None };
            if (nodes::tag(left), nodes::tag(right)) != (NodeTag::T_Var, NodeTag::T_Const) {
                return None;
            }
            let (column, constant) = (&*left.cast::<pg_sys::Var>(), &*right.cast::<pg_sys::Const>());
            let ((own, spare_bits), other) = (scale(column.vartype)?, scale(constant.consttype)?);
            if own != other.0 || constant.constisnull || size_of::<pg_sys::Datum>() < size_of::<i64>() {
                return None;
            }
            let value = signed(constant.constvalue.value() as u64, other.1);
            let family = (*pg_sys::lookup_type_cache(own, pg_sys::TYPECACHE_BTREE_OPFAMILY as i32)).btree_opf;
            let (least, greatest) = match pg_sys::get_op_opfamily_strategy(call.opno, family) as u32 {
                pg_sys::BTLessStrategyNumber => (i64::MIN, value.checked_sub(1)?),
                pg_sys::BTLessEqualStrategyNumber => (i64::MIN, value),
                pg_sys::BTEqualStrategyNumber => (value, value),
                pg_sys::BTGreaterEqualStrategyNumber => (value, i64::MAX),
                pg_sys::BTGreaterStrategyNumber => (value.checked_add(1)?, i64::MAX),
                _ => return None,
            };
            Some(Self { least, greatest, spare_bits })
        }
    }

    /// For a value of the column.
    #[inline]
    pub(super) fn contains(&self, word: u64) -> bool {
        (self.least..=self.greatest).contains(&signed(word, self.spare_bits))
    }
}
