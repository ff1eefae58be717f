//! Why a refresh cannot be done.

use crate::pg::{Code, Error, Relation};

/// Nothing has changed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Refusal {
    NoStatistics,
    NoHeap,
    NoIndex,
    InUse,
}

impl Refusal {
    pub fn raise(self, table: &Relation, column: Option<&str>) -> ! {
        let subject = format!("table \"{}\"", table.name());
        let subject = column.map_or(subject.clone(), |column| format!("column \"{column}\" of {subject}"));
        let unready = |message| Error::new(Code::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, message);
        match self {
            Self::NoStatistics => unready(format!("{subject} has no full statistics to refresh"))
                .detail("A partial refresh starts from a full analysis of rows, and needs a type with a B-tree order.")
                .hint("Run statkeeper.analyze_table() or ANALYZE first."),
            Self::NoHeap => Error::new(Code::ERRCODE_FEATURE_NOT_SUPPORTED, format!("cannot read part of {subject}"))
                .detail("It is, or includes, a foreign table or one with another access method than heap.")
                .hint("Use statkeeper.analyze_table()."),
            Self::InUse => Error::new(Code::ERRCODE_LOCK_NOT_AVAILABLE, format!("could not obtain lock on {subject}")),
            Self::NoIndex => unready(format!("{subject} has no usable index"))
                .detail("It takes a valid B-tree index without a WHERE clause that leads with the column, in the column's collation and default order.")
                .hint("Create one, or use statkeeper.analyze_appended()."),
        }
        .raise()
    }
}
