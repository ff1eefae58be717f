//! What an operator in a scan's condition means for a column.

use pgrx::pg_sys::{self, Oid};
use serde::{Deserialize, Serialize};

use super::operand::{Operand, is_built_in, is_time};
use crate::pg::value::{Value, ValueType};
use crate::stats::condition::{Comparison, Condition, Test};

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Quantifier {
    One,
    Any,
    All,
}

/// `column operator operand`, or the same with ANY or ALL.
#[derive(Serialize, Deserialize)]
pub struct Operation {
    operator: u32,
    quantifier: Quantifier,
    operand: Operand,
}

enum Meaning {
    Compare(Comparison),
    Like,
    StartsWith,
    /// A bound that the planner derived from LIKE for an index, and that adds nothing to it.
    Derived,
}

impl Operation {
    /// `^@`, which is `starts_with()`.
    pub(super) const STARTS_WITH: Oid = Oid::from_u32(3877);

    pub(super) fn new(operator: Oid, quantifier: Quantifier, operand: Operand) -> Self {
        Self { operator: operator.to_u32(), quantifier, operand }
    }

    /// The tests that it amounts to, with values as the column's type prints them. Raises an error if one does not fit.
    pub fn interpret(&self, column: i16, kind: &ValueType) -> Condition<Test> {
        let test = |test| Condition::Test(column, test);
        let unknown = Condition::Opaque(vec![column]);
        let meaning = match meaning(self.operator.into(), kind) {
            None => return unknown,
            Some(Meaning::Derived) => return Condition::All(Vec::new()),
            Some(meaning) => meaning,
        };
        // This runs as the table's owner, who does not answer for a type that only the query chose.
        let is_trusted = |value: &Value| value.kind().base() == kind.base() || is_built_in(value.kind().base());
        let values = self.operand.values(self.quantifier != Quantifier::One);
        let Some(values) = values.filter(|values| values.iter().all(is_trusted)) else {
            return Condition::All(vec![test(Test::NotNull), unknown]);
        };
        let one = |value: &Value| match meaning {
            Meaning::Compare(comparison) => {
                // Reading it back needlessly could run a domain's check, which may never end.
                if value.kind().base() == kind.base() {
                    return test(Test::Compare(comparison, value.to_string()));
                }
                // A time that is cut to a date may move across the bound.
                let comparison = if is_time(kind.base()) { comparison.inclusive() } else { comparison };
                test(Test::Compare(comparison, kind.parse(&value.to_string()).to_string()))
            }
            Meaning::Like => Condition::like(column, &value.to_string()),
            _ => test(Test::StartsWith(value.to_string())),
        };
        let tests = values.iter().map(one).collect();
        if self.quantifier == Quantifier::All { Condition::All(tests) } else { Condition::Any(tests) }
    }
}

fn meaning(operator: Oid, kind: &ValueType) -> Option<Meaning> {
    use Comparison::{Above, AtLeast, AtMost, Below, Equal, Unequal};
    // SAFETY: catalog lookups, which return nothing for an operator that does not exist.
    unsafe {
        let family = (*pg_sys::lookup_type_cache(kind.base(), pg_sys::TYPECACHE_BTREE_OPFAMILY as i32)).btree_opf;
        let comparison = |operator| {
            let strategy = pg_sys::get_op_opfamily_strategy(operator, family) as usize;
            [Below, AtMost, Equal, AtLeast, Above].get(strategy.checked_sub(1)?).copied()
        };
        let patterns = [pg_sys::TEXT_PATTERN_BTREE_FAM_OID, pg_sys::BPCHAR_PATTERN_BTREE_FAM_OID];
        match (comparison(operator), pg_sys::get_opcode(operator).to_u32()) {
            (Some(comparison), _) => Some(Meaning::Compare(comparison)),
            (_, pg_sys::F_TEXTLIKE | pg_sys::F_BPCHARLIKE | pg_sys::F_NAMELIKE) => Some(Meaning::Like),
            (_, pg_sys::F_STARTS_WITH) => Some(Meaning::StartsWith),
            _ if comparison(pg_sys::get_negator(operator)) == Some(Equal) => Some(Meaning::Compare(Unequal)),
            _ => patterns.iter().any(|&family| pg_sys::op_in_opfamily(operator, family)).then_some(Meaning::Derived),
        }
    }
}
