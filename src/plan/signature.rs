//! What names a statement across dumps and server versions.

use serde::{Deserialize, Serialize};

use super::tree::Mixer;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Signature {
    /// A hash of the query that rests on no OID and no column's number.
    pub structure: i64,
    /// What the query names, in order: each a table's OID and a column's number, or 0 for the table itself.
    pub columns: Vec<(u32, i16)>,
}

impl Signature {
    /// Of the statement in this database. Never zero.
    pub fn hash(&self) -> i64 {
        let columns = self.columns.iter().map(|(table, column)| u64::from(*table) << 16 | u64::from(*column as u16));
        columns.fold(self.structure as u64, |hash, column| Mixer::of((hash, column))) as i64 | 1
    }

    pub fn tables(&self) -> impl Iterator<Item = u32> {
        self.columns.iter().filter(|(_, column)| *column == 0).map(|(table, _)| *table)
    }
}
