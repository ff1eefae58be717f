//! Recognises a table's index expressions in a scan's condition, since the planner has statistics for those too.
//!
//! To fill its cache of an index's expressions or predicate, the server calls the functions in them that have constant
//! arguments. A query without us would not, least of all in a parallel worker. So what the planner has not left in
//! that cache is read as the catalog has it.

use std::ffi::c_int;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, List, Node, Oid};
use serde::{Deserialize, Serialize};

use crate::pg::nodes::{items, stack_has_room, unlabeled};
use crate::pg::scan::Field;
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
        let fields = if stack_has_room() { Field::expressions(&Relation::locked_already(table)) } else { Vec::new() };
        let copy = |(place, &field): (i16, &Field)| {
            let Field::Expression { index, .. } = field else { return None };
            let of_this_index = |other: &&Field| matches!(other, Field::Expression { index: its, .. } if *its == index);
            let earlier = fields[..place as usize - 1].iter().filter(of_this_index).count();
            let locked = Relation::try_open(index, Lock::Read).ok()?;
            // SAFETY: the index is open while it is read. The copy is ours to change, as the planner changes its own.
            unsafe {
                let all = expressions(locked.raw());
                locked.release();
                let expression = *items::<Node>(all).get(earlier)?;
                pg_sys::ffi::pg_guard_ffi_boundary(|| ChangeVarNodes(expression, 1, entry as c_int, 0));
                Some((-place, unlabeled(expression)))
            }
        };
        Self((1..=i16::MAX).zip(&fields).filter_map(copy).collect())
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

/// # Safety
/// `index` is an open index.
pub(super) unsafe fn is_partial(index: pg_sys::Relation) -> bool {
    // SAFETY: an open index has its row of pg_index.
    unsafe { !pg_sys::heap_attisnull((*index).rd_indextuple, pg_sys::Anum_pg_index_indpred as i32, null_mut()) }
}

/// A copy of the conjuncts of an index's WHERE clause.
///
/// # Safety
/// `index` is an open index, and a snapshot is active.
pub(super) unsafe fn predicate(index: pg_sys::Relation) -> *mut List {
    // SAFETY: the caller's promise. The column holds an expression, or NULL, which makes an empty list.
    unsafe {
        if (*index).rd_indpred.is_null() {
            pg_sys::make_ands_implicit(stored(index, pg_sys::Anum_pg_index_indpred).cast())
        } else {
            pg_sys::RelationGetIndexPredicate(index)
        }
    }
}

unsafe fn expressions(index: pg_sys::Relation) -> *mut List {
    // SAFETY: as for `predicate`. The column holds a list, or NULL.
    unsafe {
        if (*index).rd_indexprs.is_null() {
            stored(index, pg_sys::Anum_pg_index_indexprs).cast()
        } else {
            pg_sys::RelationGetIndexExpressions(index)
        }
    }
}

unsafe fn stored(index: pg_sys::Relation, column: u32) -> *mut Node {
    let (cache, mut null) = (pg_sys::SysCacheIdentifier::INDEXRELID as c_int, false);
    // SAFETY: the row is one of that cache's catalog, and the column is a node tree, which from 18 may be toasted.
    unsafe {
        let tree = pg_sys::SysCacheGetAttr(cache, (*index).rd_indextuple, column as i16, &mut null);
        if null { null_mut() } else { pg_sys::stringToNode(pg_sys::text_to_cstring(tree.cast_mut_ptr())).cast() }
    }
}
