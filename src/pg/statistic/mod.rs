//! Reads and writes what the planner believes: rows of `pg_statistic`, and a relation's size in `pg_class`.
//!
//! A writer must hold ShareUpdateExclusiveLock on the table, as ANALYZE does, and end with [`invalidate`].

pub mod extended;
mod toast;
mod tuple;
pub mod typanalyze;

use pgrx::pg_sys::{self, Oid};
use serde::{Deserialize, Serialize};

pub use tuple::{Tuple, elements};

use super::Relation;
use super::value::{Value, ValueType};

pub const COMMON_VALUES: i16 = pg_sys::STATISTIC_KIND_MCV as i16;
pub const HISTOGRAM: i16 = pg_sys::STATISTIC_KIND_HISTOGRAM as i16;
pub const CORRELATION: i16 = pg_sys::STATISTIC_KIND_CORRELATION as i16;
pub const MAX_SLOTS: usize = pg_sys::STATISTIC_NUM_SLOTS as usize;

const CACHE: i32 = pg_sys::SysCacheIdentifier::STATRELATTINH as i32;

/// Names a row. For an index expression, `relation` is the index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Key {
    pub relation: u32,
    pub attnum: i16,
    /// Whether the row describes the table together with its children.
    pub inherited: bool,
}

/// Differs after each write of a row, by anyone.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Stamp {
    /// The transaction that wrote the row.
    pub xmin: u32,
    pub command: u32,
    pub place: (u32, u16),
}

impl Stamp {
    /// Stands for a row that does not exist.
    pub const ABSENT: Self = Self { xmin: 0, command: 0, place: (0, 0) };
}

/// An update that is rolled back overwrites the command, and VACUUM FULL changes the place. A new row has both anew.
impl PartialEq for Stamp {
    fn eq(&self, other: &Self) -> bool {
        self.xmin == other.xmin && (self.place == other.place || self.command == other.command)
    }
}

#[derive(Clone, Debug, Default)]
pub struct Statistic {
    pub null_frac: f32,
    pub width: i32,
    /// Negative for a share of the rows.
    pub n_distinct: f32,
    /// Those in use, at most [`MAX_SLOTS`].
    pub slots: Vec<Slot>,
}

#[derive(Clone, Debug)]
pub struct Slot {
    pub kind: i16,
    pub operator: Oid,
    pub collation: Oid,
    pub numbers: Vec<f32>,
    /// All of one type, which in the slots for arrays, ranges and text search is not the column's.
    pub values: Vec<Value>,
}

impl Slot {
    /// The planner expects the most frequent first.
    pub fn common_values(kind: &ValueType, values: Vec<Value>, frequencies: Vec<f32>) -> Self {
        let (operator, collation) = (kind.equal_operator(), kind.collation());
        Self { kind: COMMON_VALUES, operator, collation, numbers: frequencies, values }
    }

    pub fn histogram(kind: &ValueType, bounds: Vec<Value>) -> Self {
        let (operator, collation) = (kind.less_operator(), kind.collation());
        Self { kind: HISTOGRAM, operator, collation, numbers: Vec::new(), values: bounds }
    }
}

impl Statistic {
    pub fn slot(&self, kind: i16) -> Option<&Slot> {
        self.slots.iter().find(|slot| slot.kind == kind)
    }
}

impl Key {
    pub fn new(relation: Oid, attnum: i16, inherited: bool) -> Self {
        Self { relation: relation.to_u32(), attnum, inherited }
    }

    /// Lends the cached row to `read`. After an error, the abort releases it.
    fn with_row<T>(self, read: impl FnOnce(pg_sys::HeapTuple) -> T) -> Option<T> {
        // SAFETY: these are the cache's three keys. The row stays valid until it is released.
        unsafe {
            let row = pg_sys::SearchSysCache3(CACHE, self.relation.into(), self.attnum.into(), self.inherited.into());
            (!row.is_null()).then(|| {
                let result = read(row);
                pg_sys::ReleaseSysCache(row);
                result
            })
        }
    }

    /// Cheap, and so the way to ask whether there is a row.
    pub fn stamp(self) -> Option<Stamp> {
        // SAFETY: a cached row keeps its header and its place in the catalog.
        self.with_row(|row| unsafe {
            let (xmin, command) = (
                pg_sys::htup::HeapTupleHeaderGetRawXmin((*row).t_data).into_inner(),
                pg_sys::HeapTupleGetRawCommandId((*row).t_data),
            );
            Stamp { xmin, command, place: pgrx::itemptr::item_pointer_get_both((*row).t_self) }
        })
    }

    /// Whether the column is a plain number or time, with no modifier and no domain. Any value between two of its own
    /// is then one that it could hold, and the planner uses its bounds for nothing but their places on the scale.
    pub fn takes_any_value(self) -> bool {
        use pg_sys::{DATEOID, FLOAT4OID, FLOAT8OID, INT2OID, INT4OID, INT8OID, INTERVALOID, MONEYOID, NUMERICOID};
        use pg_sys::{OIDOID, TIMEOID, TIMESTAMPOID, TIMESTAMPTZOID};
        let (mut kind, mut modifier, mut collation) = (Oid::INVALID, 0, Oid::INVALID);
        // SAFETY: a catalog lookup, which fills in all three or raises an error.
        unsafe {
            pg_sys::get_atttypetypmodcoll(self.relation.into(), self.attnum, &mut kind, &mut modifier, &mut collation);
        }
        let numbers = [INT2OID, INT4OID, INT8OID, OIDOID, FLOAT4OID, FLOAT8OID, NUMERICOID, MONEYOID];
        let times = [DATEOID, TIMEOID, TIMESTAMPOID, TIMESTAMPTZOID, INTERVALOID];
        modifier < 0 && (numbers.contains(&kind) || times.contains(&kind))
    }

    pub fn null_frac(self) -> Option<f32> {
        // SAFETY: the row is one of pg_statistic.
        self.with_row(|row| unsafe {
            (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_statistic>(row)).stanullfrac
        })
    }

    pub fn read(self) -> Option<Statistic> {
        // SAFETY: the row is one of pg_statistic.
        self.with_row(|row| unsafe { tuple::deform(row) })
    }

    /// Inserts or replaces the row. [`invalidate`] must come between two writes of one row.
    pub fn write(self, tuple: &Tuple) {
        // SAFETY: the tuple is one of the catalog's, and the copy is ours to free.
        with_catalog(|catalog| unsafe {
            let row = tuple.to_server();
            let _uncompressed = toast::WideRows::allow(catalog);
            match self.place() {
                Some(mut place) => pg_sys::CatalogTupleUpdate(catalog, &mut place, row),
                None => pg_sys::CatalogTupleInsert(catalog, row),
            }
            pg_sys::heap_freetuple(row);
        });
    }

    /// Does nothing if there is no row.
    pub fn delete(self) {
        with_catalog(|catalog| {
            if let Some(mut place) = self.place() {
                // SAFETY: the place is that of a row of this catalog.
                unsafe { pg_sys::CatalogTupleDelete(catalog, &mut place) }
            }
        });
    }

    /// Holds only while the catalog is locked, since VACUUM FULL moves its rows.
    fn place(self) -> Option<pg_sys::ItemPointerData> {
        // SAFETY: the row is valid while it is lent.
        self.with_row(|row| unsafe { (*row).t_self })
    }
}

/// The table's columns that have a row of their own. Unlike asking for each, it fills no cache.
pub fn analyzed_columns(table: Oid) -> Vec<i16> {
    let (lock, mut key, mut columns) = (pg_sys::AccessShareLock as i32, pg_sys::ScanKeyData::default(), Vec::new());
    // SAFETY: a catalog scan, whose rows start with that struct.
    unsafe {
        let catalog = pg_sys::table_open(pg_sys::StatisticRelationId, lock);
        pg_sys::ScanKeyInit(&mut key, 1, pg_sys::BTEqualStrategyNumber as u16, pg_sys::F_OIDEQ.into(), table.into());
        let index = pg_sys::StatisticRelidAttnumInhIndexId.into();
        let scan = pg_sys::systable_beginscan(catalog, index, true, std::ptr::null_mut(), 1, &mut key);
        while let Some(row) = pg_sys::systable_getnext(scan).as_mut() {
            let row = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_statistic>(row);
            columns.extend((!row.stainherit).then_some(row.staattnum));
        }
        pg_sys::systable_endscan(scan);
        pg_sys::table_close(catalog, lock);
    }
    columns
}

fn with_catalog(change: impl FnOnce(pg_sys::Relation)) {
    let lock = pg_sys::RowExclusiveLock as pg_sys::LOCKMODE;
    // SAFETY: the catalog always exists. After an error, the abort closes it.
    unsafe {
        let catalog = pg_sys::table_open(pg_sys::StatisticRelationId, lock);
        change(catalog);
        pg_sys::table_close(catalog, lock);
    }
}

/// Shows the writes so far to this transaction, and at commit has every connection plan the table's queries anew.
pub fn invalidate(table: &Relation) {
    // SAFETY: the relation is open, and a transaction is in progress.
    unsafe {
        pg_sys::CacheInvalidateRelcache(table.raw());
        pg_sys::CommandCounterIncrement();
    }
}

/// Sets `relpages` and `reltuples` of a table or index in place, as ANALYZE does: a rollback does not undo it.
/// A partitioned table has `u32::MAX` pages, which the catalog shows as -1.
pub fn set_size(relation: &Relation, pages: u32, rows: f64) {
    let (xid, multi, unused) = (pg_sys::InvalidTransactionId, pg_sys::InvalidTransactionId, std::ptr::null_mut());
    // SAFETY: the relation is open. With invalid transaction ids, and told that it is inside an outer transaction,
    // the server changes nothing but the counts.
    unsafe {
        let class = relation.class();
        let visible = (class.relallvisible as u32).min(pages);
        pg_sys::vac_update_relstats(
            relation.raw(),
            pages,
            rows,
            visible,
            #[cfg(feature = "pg18")]
            (class.relallfrozen as u32).min(visible),
            class.relhasindex,
            xid,
            multi,
            unused,
            unused,
            true,
        );
    }
}
