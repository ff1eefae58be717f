//! The types that ANALYZE describes besides a column's own: of index expressions, elements and ranges.

use pgrx::pg_sys::{self, Oid};

use super::ValueType;
use crate::pg::{IndexShape, Relation, nodes};

impl Relation {
    /// The number and type of each key of this index that is an expression. An index's own columns have the type that it
    /// stores instead.
    pub fn expression_keys(&self) -> Vec<(i16, ValueType)> {
        let keys = IndexShape::of(self.oid()).map_or_else(Vec::new, |shape| shape.keys);
        let places = keys.iter().enumerate().filter(|(_, column)| **column == 0).map(|(place, _)| place);
        // The server folds the expressions' constants.
        // SAFETY: it is an open index, with a collation for each key and an expression for each key that is no column.
        self.owner().run(|| unsafe {
            let expressions = nodes::items::<pg_sys::Node>(pg_sys::RelationGetIndexExpressions(self.raw()));
            let describe = |(place, &expression): (usize, &*mut pg_sys::Node)| {
                let own = Some(*(*self.raw()).rd_indcollation.add(place)).filter(|own| *own != Oid::INVALID);
                let collation = own.unwrap_or_else(|| pg_sys::exprCollation(expression));
                (place as i16 + 1, ValueType::new(pg_sys::exprType(expression), collation))
            };
            places.zip(expressions).map(describe).collect()
        })
    }
}

impl ValueType {
    /// The type of an array's elements, or of a `tsvector`'s lexemes.
    pub fn elements(&self) -> Option<Self> {
        if self.has_lexemes() {
            return Some(self.related(pg_sys::TEXTOID, pg_sys::DEFAULT_COLLATION_OID));
        }
        // SAFETY: a catalog lookup.
        let element = unsafe { pg_sys::get_base_element_type(self.oid()) };
        (element != Oid::INVALID).then(|| self.related(element, self.collation()))
    }

    /// Whether its elements are lexemes, which statistics order by their length and bytes, and not as text.
    pub fn has_lexemes(&self) -> bool {
        self.base() == pg_sys::TSVECTOROID
    }

    /// A range type itself, or a multirange's ranges.
    pub fn ranges(&self) -> Option<Self> {
        // SAFETY: catalog lookups.
        let range = unsafe {
            if pg_sys::type_is_range(self.base()) { self.base() } else { pg_sys::get_multirange_range(self.base()) }
        };
        (range != Oid::INVALID).then(|| self.related(range, Oid::INVALID))
    }

    /// The type of a range's length.
    pub fn lengths() -> Self {
        Self::new(pg_sys::FLOAT8OID, Oid::INVALID)
    }
}
