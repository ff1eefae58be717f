//! Statistics that are newer than the catalogs', and lie over them.
//!
//! Each part names what it replaces in the catalogs, and holds only for a backend that still sees exactly that. So
//! anyone's write voids it with no word to us, for the writer at once and for all at commit, and a rollback revives it.

use serde::{Deserialize, Serialize};

use crate::pg::catalog::{self, SizeStamp};
use crate::pg::statistic::{Key, Stamp, Statistic, Tuple};
use crate::pg::{Relation, RelationKind, Timestamp};
use crate::store::cache::{self, Kind};
use crate::store::locks;

/// Stands for the table's size among the numbers of columns.
pub const SIZE: i16 = 0;

/// For a table's own statistics, or for its inherited ones.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Overlay {
    /// Changes with TRUNCATE and with any rewrite.
    file: u32,
    size: Option<(SizeStamp, Size)>,
    rows: Vec<Replacement>,
    covered: Vec<(i16, Stamp, Position)>,
    /// Tells it from an earlier overlay of the table.
    pub made_at: Timestamp,
}

/// How far a table's changes have come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Position {
    pub pages: u32,
    /// The server's counters, which a standby lacks.
    pub inserted: i64,
    /// Updated or deleted.
    pub replaced: i64,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Size {
    pub pages: u32,
    pub rows: f64,
}

#[derive(Clone, Serialize, Deserialize)]
struct Replacement {
    key: Key,
    replaces: Stamp,
    /// A change of type removes the catalog's row, but there may be none.
    column: Option<(u32, u32)>,
    tuple: Tuple,
}

impl Replacement {
    fn holds(&self) -> bool {
        self.key.stamp().unwrap_or(Stamp::ABSENT) == self.replaces
            && self.column.is_none_or(|_| self.column == column_type(self.key))
    }
}

fn column_type(key: Key) -> Option<(u32, u32)> {
    catalog::column_type(key.relation.into(), key.attnum)
        .map(|(sql_type, collation)| (sql_type.to_u32(), collation.to_u32()))
}

impl Size {
    /// As the planner reckons them for a table that now has this many pages.
    pub fn rows_at(self, pages: u32) -> f64 {
        (self.rows / f64::from(self.pages.max(1)) * f64::from(pages)).round()
    }
}

impl Overlay {
    pub fn empty(table: &Relation) -> Self {
        Self { file: table.file().to_u32(), ..Self::default() }
    }

    /// What shared memory has for the table, as far as it holds. Nothing for a locked table.
    pub fn of(table: &Relation, inherited: bool) -> Self {
        let cached = cache::get::<Self>(table.oid(), Kind::statistics(inherited));
        // A refresh that began before the lock may have ended after it.
        let unlocked = |_: &Self| locks::peek(table.oid()).is_ok_and(|sizes| sizes.is_none());
        cached.filter(unlocked).and_then(|overlay| overlay.checked(table)).unwrap_or_else(|| Self::empty(table))
    }

    /// Without the parts that are void. None if the table was rewritten.
    pub fn checked(mut self, table: &Relation) -> Option<Self> {
        self.rows.retain(Replacement::holds);
        let stamp = |column| Key::new(table.oid(), column, false).stamp().unwrap_or(Stamp::ABSENT);
        let before = (self.covered.len(), self.size.is_some());
        self.covered.retain(|(column, then, _)| *column == SIZE || stamp(*column) == *then);
        self.size = self.size.filter(|(replaces, _)| *replaces == catalog::size_stamp(table.oid()));
        // Whoever has written any of that has counted the rows too.
        if before != (self.covered.len(), self.size.is_some()) {
            self.covered.retain(|(column, ..)| *column != SIZE);
        }
        (self.file == table.file().to_u32()).then_some(self)
    }

    pub fn is_empty(&self) -> bool {
        self.rows.is_empty() && self.size.is_none()
    }

    pub fn bytes(&self) -> usize {
        let tuples: usize = self.rows.iter().map(|row| size_of_val(row) + row.tuple.size()).sum();
        size_of::<Self>() + size_of_val(&*self.covered) + tuples
    }

    /// Of the rows that it replaces.
    pub fn keys(&self) -> impl Iterator<Item = Key> {
        self.rows.iter().map(|row| row.key)
    }

    /// The row is checked against the catalog each time, since a new row of `pg_statistic` need not invalidate its table.
    pub fn tuple(&self, key: Key) -> Option<&Tuple> {
        self.rows.iter().find(|row| row.key == key).filter(|row| row.holds()).map(|row| &row.tuple)
    }

    /// What the planner gets: the overlay's row, or else the catalog's.
    pub fn read(&self, key: Key) -> Option<Statistic> {
        self.tuple(key).map(|tuple| tuple.deform()).or_else(|| key.read())
    }

    pub fn size(&self) -> Option<Size> {
        self.size.map(|(_, size)| size)
    }

    /// The changes that are counted in a column's statistics, whether they moved its row or not.
    pub fn position(&self, column: i16) -> Option<Position> {
        self.covered.iter().find(|(own, ..)| *own == column).map(|(.., position)| *position)
    }

    pub fn covers_anything(&self) -> bool {
        !self.covered.is_empty()
    }

    pub fn set_position(&mut self, column: i16, replaces: Stamp, position: Position) {
        self.covered.retain(|(own, ..)| *own != column);
        self.covered.push((column, replaces, position));
    }

    pub fn set_row(&mut self, key: Key, replaces: Stamp, statistic: &Statistic) {
        self.rows.retain(|row| row.key != key);
        let column = (replaces == Stamp::ABSENT).then(|| column_type(key).unwrap_or_default());
        self.rows.push(Replacement { key, replaces, column, tuple: Tuple::form(key, statistic) });
    }

    pub fn set_size(&mut self, replaces: SizeStamp, size: Size) {
        self.size = Some((replaces, size));
    }

    /// Moves it all into the catalogs, which voids its copy in shared memory. Needs the table's statistics lock.
    /// Returns the stamps that each row that it wrote had before, and has now.
    pub fn write(mut self, table: &Relation) -> Vec<(Key, Stamp, Stamp)> {
        self.rows.retain(Replacement::holds);
        if !self.rows.is_empty() {
            self.rows.iter().for_each(|row| row.key.write(&row.tuple));
            super::invalidate(table);
        }
        // Last, since a rollback does not undo it.
        if let Some(Size { pages, rows }) = self.size() {
            let pages = if table.kind() == RelationKind::Partitioned { u32::MAX } else { pages };
            crate::pg::statistic::set_size(table, pages, rows);
        }
        self.rows.iter().filter_map(|row| Some((row.key, row.replaces, row.key.stamp()?))).collect()
    }
}
