//! The values of a row: its columns, and index expressions over them.

use pgrx::PgList;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, Oid, TupleTableSlot};

use super::Birth;
use crate::pg::Relation;
use crate::pg::security::Owner;
use crate::pg::value::{Value, ValueType};

unsafe extern "C" {
    /// Declared again to spare each row pgrx's guard. It fails only for another kind of slot.
    fn ExecStoreHeapTuple(tuple: pg_sys::HeapTuple, slot: *mut TupleTableSlot, free: bool) -> *mut TupleTableSlot;
}

/// ANALYZE keeps no value that is wider.
pub const WIDEST: usize = 1024;

/// Where a row's value comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Field {
    Column(i16),
    /// The expression at a position, from 1, of an index. It is the owner's code.
    Expression {
        index: Oid,
        position: i16,
    },
}

#[derive(Clone)]
pub enum Cell {
    Null,
    Value(Value),
    /// Too wide for statistics, and so never fetched.
    Wide,
}

impl Cell {
    pub fn value(&self) -> Option<&Value> {
        if let Self::Value(value) = self { Some(value) } else { None }
    }
}

pub(super) enum Source {
    Column(usize),
    Expression(*mut pg_sys::ExprState, Owner),
}

/// A heap page and an offset in it.
pub type Place = (u32, u16);

/// How the fields are read from the rows of one heap.
pub(super) struct Projection {
    pub fields: Vec<(Source, ValueType)>,
    pub context: *mut pg_sys::ExprContext,
    pub slot: *mut TupleTableSlot,
    pub passes_toast_over: bool,
}

/// A live row of the page that is being read.
pub struct Row<'a> {
    pub(super) projection: &'a Projection,
    pub(super) tuple: pg_sys::HeapTupleData,
    pub birth: Birth,
    /// Whether an UPDATE wrote this version.
    pub updated: bool,
}

impl Row<'_> {
    pub fn place(&self) -> Place {
        pgrx::itemptr::item_pointer_get_both(self.tuple.t_self)
    }

    /// The row's value of each field that the heap was opened with.
    pub fn cells(&mut self) -> Vec<Cell> {
        self.read(|cells| cells.collect())
    }

    pub fn first_cell(&mut self) -> Cell {
        self.read(|cells| cells.next()).expect("the heap was opened with a field")
    }

    fn read<T>(&mut self, take: impl FnOnce(&mut dyn Iterator<Item = Cell>) -> T) -> T {
        let Projection { slot, context, passes_toast_over, ref fields } = *self.projection;
        // SAFETY: the tuple's page is pinned, and the slot has the table's descriptor, to which the heap has matched the
        // fields. Each value is copied before the memory that expressions and decompression used is reset.
        unsafe {
            ExecStoreHeapTuple(&mut self.tuple, slot, false);
            let caller = pg_sys::MemoryContextSwitchTo((*context).ecxt_per_tuple_memory);
            let is_wide = |datum: pg_sys::Datum| {
                pg_sys::toast_raw_datum_size(datum) > WIDEST
                    || passes_toast_over && pgrx::varatt_is_1b_e(datum.cast_mut_ptr())
            };
            let cell = |(source, kind): &(Source, ValueType)| {
                let (datum, is_null) = match *source {
                    Source::Column(attnum) => {
                        if ((*slot).tts_nvalid as usize) < attnum {
                            pg_sys::slot_getsomeattrs_int(slot, attnum as i32);
                        }
                        (*(*slot).tts_values.add(attnum - 1), *(*slot).tts_isnull.add(attnum - 1))
                    }
                    Source::Expression(state, owner) => {
                        let (evaluate, mut is_null) = ((*state).evalfunc.expect("a prepared expression"), false);
                        (owner.run(|| pg_guard_ffi_boundary(|| evaluate(state, context, &mut is_null))), is_null)
                    }
                };
                match is_null {
                    true => Cell::Null,
                    false if kind.length() == -1 && is_wide(datum) => Cell::Wide,
                    false => Cell::Value(Value::from_datum(kind, datum)),
                }
            };
            let cells = take(&mut fields.iter().map(cell));
            pg_sys::MemoryContextSwitchTo(caller);
            if !(*(*context).ecxt_per_tuple_memory).isReset {
                pg_sys::MemoryContextReset((*context).ecxt_per_tuple_memory);
            }
            cells
        }
    }
}

/// A copy, in the current memory context, of the expression at a position of an index.
pub(super) fn index_expression(table: &Relation, index: Oid, position: i16) -> *mut pg_sys::Expr {
    let lock = pg_sys::AccessShareLock as pg_sys::LOCKMODE;
    // SAFETY: the index is open while it is read. It lists an expression for each key that names no column.
    unsafe {
        let index = pg_sys::index_open(index, lock);
        let form = (*index).rd_index;
        assert!((*form).indrelid == table.oid(), "the index is another table's");
        let keys = (*form).indkey.values.as_slice((*form).indnatts as usize);
        let earlier = keys[..position as usize - 1].iter().filter(|attnum| **attnum == 0).count();
        // Fetching them folds their constants.
        let all = table.owner().run(|| pg_sys::RelationGetIndexExpressions(index));
        let expression = PgList::<pg_sys::Expr>::from_pg(all).get_ptr(earlier);
        pg_sys::index_close(index, pg_sys::NoLock as pg_sys::LOCKMODE);
        expression.expect("an index has an expression for each key that is no column")
    }
}
