//! Compares index keys as the index does: by each column's support function, collation and options.

use std::cmp::Ordering;

use pgrx::{PgMemoryContexts, pg_sys};

use super::tuple::{Layout, Storage, Tuple};
use crate::pg::relation::attribute;
use crate::pg::security::Owner;
use crate::stats::btree::Comparison;

/// BTORDER_PROC, the three-way comparison that every B-tree operator class has.
const ORDER_PROC: u16 = 1;

struct Column {
    function: *mut pg_sys::FmgrInfo,
    collation: pg_sys::Oid,
    by_value: bool,
    descending: bool,
    nulls_first: bool,
}

pub struct KeyOrder {
    columns: Vec<Column>,
    /// Comparison functions may leave detoasted copies behind.
    scratch: PgMemoryContexts,
    owner: Owner,
}

impl KeyOrder {
    /// Returns the order and the storage of the key columns.
    ///
    /// # Safety
    /// `index` must be a B-tree that stays open for as long as the result is used.
    pub unsafe fn of(index: pg_sys::Relation, owner: Owner) -> (Self, Vec<Storage>) {
        // SAFETY: an open index has a descriptor, and a collation, options and support functions for each key column.
        // The relation cache keeps them in place while it is open.
        let (columns, storage) = unsafe {
            (0..(*(*index).rd_index).indnkeyatts as usize)
                .map(|i| {
                    let attribute = *attribute((*index).rd_att, i);
                    let options = *(*index).rd_indoption.add(i) as u32;
                    let column = Column {
                        function: pg_sys::index_getprocinfo(index, i as i16 + 1, ORDER_PROC),
                        collation: *(*index).rd_indcollation.add(i),
                        by_value: attribute.attbyval,
                        descending: options & pg_sys::INDOPTION_DESC != 0,
                        nulls_first: options & pg_sys::INDOPTION_NULLS_FIRST != 0,
                    };
                    (column, Storage { length: attribute.attlen, alignment: alignment(attribute.attalign as u8) })
                })
                .unzip()
        };
        (Self { columns, scratch: PgMemoryContexts::new("pg_statkeeper key comparison"), owner }, storage)
    }

    pub fn nulls_first(&self) -> bool {
        self.columns[0].nulls_first
    }

    /// Both tuples must have been decoded with `layout`, which must be this index's.
    pub fn compare(&mut self, a: &Tuple, b: &Tuple, layout: &Layout) -> Comparison {
        let mut shared = 0;
        // Decoding has checked every value, so flattening drops none.
        for (column, pair) in self.columns.iter().zip(a.values(layout).flatten().zip(b.values(layout).flatten())) {
            let order = match pair {
                (a, b) if a == b => Ordering::Equal,
                (Some(a), Some(b)) => self.owner.run(|| column.compare(a, b, &mut self.scratch)),
                (a, _) if a.is_none() == column.nulls_first => Ordering::Less,
                _ => Ordering::Greater,
            };
            if order.is_ne() {
                let distance = pair.0.zip(pair.1).and_then(|(a, b)| Some(column.word(a)?.abs_diff(column.word(b)?)));
                return Comparison { shared, order, distance };
            }
            shared += 1;
        }
        Comparison { shared, order: (a.columns(), a.row()).cmp(&(b.columns(), b.row())), distance: None }
    }
}

impl Column {
    fn compare(&self, a: &[u8], b: &[u8], scratch: &mut PgMemoryContexts) -> Ordering {
        let (a, b) = (self.datum(a), self.datum(b));
        // SAFETY: the datums are whole, aligned values of the function's type, in page copies that outlive the call.
        // Its result is an integer, so nothing points into the context when it is reset.
        let result = unsafe {
            let result = scratch.switch_to(|_| pg_sys::FunctionCall2Coll(self.function, self.collation, a, b));
            scratch.reset();
            result
        };
        let order = (result.value() as i32).cmp(&0);
        if self.descending { order.reverse() } else { order }
    }

    fn datum(&self, bytes: &[u8]) -> pg_sys::Datum {
        self.word(bytes).map_or(bytes.as_ptr().into(), |word| pg_sys::Datum::from(word as usize))
    }

    /// The value itself, for a type that is passed by value.
    fn word(&self, bytes: &[u8]) -> Option<i64> {
        match (self.by_value, bytes) {
            (true, &[a]) => Some((a as i8).into()),
            (true, &[a, b]) => Some(i16::from_ne_bytes([a, b]).into()),
            (true, &[a, b, c, d]) => Some(i32::from_ne_bytes([a, b, c, d]).into()),
            (true, _) => bytes.try_into().ok().map(i64::from_ne_bytes),
            (false, _) => None,
        }
    }
}

fn alignment(attalign: u8) -> usize {
    let bytes = match attalign {
        pg_sys::TYPALIGN_DOUBLE => pg_sys::ALIGNOF_DOUBLE,
        pg_sys::TYPALIGN_INT => pg_sys::ALIGNOF_INT,
        pg_sys::TYPALIGN_SHORT => pg_sys::ALIGNOF_SHORT,
        _ => 1,
    };
    bytes as usize
}
