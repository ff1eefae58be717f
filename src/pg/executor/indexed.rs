//! Recognises a table's index expressions in a scan's condition, since the planner has statistics for those too.

use std::ffi::c_int;

use pgrx::pg_sys::{self, Node, Oid};
use serde::{Deserialize, Serialize};

use crate::pg::nodes::{stack_has_room, unlabeled};
use crate::pg::scan::{Field, index_expression};
use crate::pg::{Lock, Relation};

unsafe extern "C-unwind" {
    fn ChangeVarNodes(node: *mut Node, from: c_int, to: c_int, levels_up: c_int);
}

/// An index expression that a condition tests.
#[derive(Clone, Serialize, Deserialize)]
pub struct Expression {
    /// What the condition has in place of a column's number. See [`field`].
    pub number: i16,
    pub sql_type: u32,
    pub collation: u32,
    /// The first of the columns that it is made of.
    pub column: i16,
}

/// What a number in a condition stands for: a column, or from -1 downwards one of the table's index expressions.
pub fn field(table: &Relation, number: i16) -> Option<Field> {
    if number > 0 {
        return table.column(number).map(|_| Field::Column(number));
    }
    Field::expressions(table).get(usize::from(number.unsigned_abs()).checked_sub(1)?).copied()
}

/// A table's index expressions as they would appear in one scan, each with its number.
pub(super) struct Indexed(Vec<(i16, *mut Node)>);

impl Indexed {
    /// `entry` is the table's place in the range table. An index that someone has locked is left out.
    pub fn of(table: Oid, entry: pg_sys::Index) -> Self {
        let copy = |(place, field): (i16, Field)| {
            let Field::Expression { index, position } = field else { return None };
            let locked = Relation::try_open(index, Lock::Read).ok()?;
            let expression = index_expression(index, position).cast();
            locked.release();
            // SAFETY: the copy is ours to change, and the planner has done the same with it.
            unsafe {
                pg_sys::ffi::pg_guard_ffi_boundary(|| ChangeVarNodes(expression, 1, entry as c_int, 0));
                Some((-place, unlabeled(expression)))
            }
        };
        let fields = Some(Relation::locked_already(table)).filter(|_| stack_has_room());
        Self((1..=i16::MAX).zip(fields.iter().flat_map(Field::expressions)).filter_map(copy).collect())
    }

    /// # Safety
    /// `node` is NULL or an expression.
    pub unsafe fn number_of(&self, node: *mut Node) -> Option<i16> {
        // SAFETY: the comparison goes no deeper than the index's expression.
        self.0.iter().find(|(_, own)| unsafe { pg_sys::equal(own.cast(), node.cast()) }).map(|(number, _)| *number)
    }

    pub fn all(&self) -> &[(i16, *mut Node)] {
        &self.0
    }
}
