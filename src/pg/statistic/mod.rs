//! Reads and writes what the planner believes: rows of `pg_statistic`, and a relation's size in `pg_class`.
//!
//! A writer must hold ShareUpdateExclusiveLock on the table, as ANALYZE does, and end with [`invalidate`].

mod toast;
pub mod typanalyze;

use pgrx::pg_sys::{self, Datum, Oid};
use pgrx::{FromDatum, IntoDatum};
use serde::{Deserialize, Serialize};

use super::Relation;
use super::security::Owner;
use super::value::{Value, ValueType};

pub const COMMON_VALUES: i16 = pg_sys::STATISTIC_KIND_MCV as i16;
pub const HISTOGRAM: i16 = pg_sys::STATISTIC_KIND_HISTOGRAM as i16;
pub const CORRELATION: i16 = pg_sys::STATISTIC_KIND_CORRELATION as i16;
pub const MAX_SLOTS: usize = pg_sys::STATISTIC_NUM_SLOTS as usize;

const COLUMNS: usize = pg_sys::Natts_pg_statistic as usize;
const CACHE: i32 = pg_sys::SysCacheIdentifier::STATRELATTINH as i32;

/// Names a row. For an index expression, `relation` is the index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    pub relation: u32,
    pub attnum: i16,
    /// Whether the row describes the table together with its children.
    pub inherited: bool,
}

/// Differs after each write of a row, by anyone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    /// The transaction that wrote the row.
    pub xmin: u32,
    pub command: u32,
    pub place: (u32, u16),
}

#[derive(Clone, Debug)]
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

    pub fn null_frac(self) -> Option<f32> {
        // SAFETY: the row is one of pg_statistic.
        self.with_row(|row| unsafe {
            (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_statistic>(row)).stanullfrac
        })
    }

    pub fn read(self) -> Option<Statistic> {
        let owner = Owner::of(self.relation.into());
        // SAFETY: the row is one of pg_statistic, whose fixed part has five kinds, operators and collations in a row,
        // and whose other columns are arrays without NULLs.
        self.with_row(|row| unsafe {
            let form = pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_statistic>(row);
            let array = |first: u32, slot: usize, collation: Oid| {
                let mut is_null = false;
                let datum = pg_sys::SysCacheGetAttr(CACHE, row, (first as usize + slot) as i16, &mut is_null);
                if is_null { Vec::new() } else { unpack(datum, collation, owner) }
            };
            let slots = (0..MAX_SLOTS).filter_map(|i| {
                let kind = *(&raw const (*form).stakind1).add(i);
                let collation = *(&raw const (*form).stacoll1).add(i);
                let number = |value: &Value| f32::from_datum(value.datum(), false);
                (kind != 0).then(|| Slot {
                    kind,
                    operator: *(&raw const (*form).staop1).add(i),
                    collation,
                    numbers: array(pg_sys::Anum_pg_statistic_stanumbers1, i, collation)
                        .iter()
                        .filter_map(number)
                        .collect(),
                    values: array(pg_sys::Anum_pg_statistic_stavalues1, i, collation),
                })
            });
            let slots = slots.collect();
            Statistic {
                null_frac: (*form).stanullfrac,
                width: (*form).stawidth,
                n_distinct: (*form).stadistinct,
                slots,
            }
        })
    }

    /// Inserts or replaces the row. The planner trusts it blindly, so each slot's values must be of the type that its
    /// kind calls for, with as many numbers. [`invalidate`] must come between two writes of one row.
    pub fn write(self, statistic: &Statistic) {
        assert!(statistic.slots.len() <= MAX_SLOTS, "a column has at most {MAX_SLOTS} kinds of statistics");
        let mut fields: Vec<Option<Datum>> = vec![
            Some(self.relation.into()),
            Some(self.attnum.into()),
            Some(self.inherited.into()),
            statistic.null_frac.into_datum(),
            Some(statistic.width.into()),
            statistic.n_distinct.into_datum(),
        ];
        let slots = || (0..MAX_SLOTS).map(|i| statistic.slots.get(i));
        fields.extend(slots().map(|slot| Some(slot.map_or(0, |slot| slot.kind).into())));
        fields.extend(slots().map(|slot| Some(slot.map_or(0, |slot| slot.operator.to_u32()).into())));
        fields.extend(slots().map(|slot| Some(slot.map_or(0, |slot| slot.collation.to_u32()).into())));
        let first_array = fields.len();
        fields.extend(slots().map(|slot| pack_numbers(&slot?.numbers)));
        fields.extend(slots().map(|slot| pack_values(&slot?.values)));
        let mut values: [Datum; COLUMNS] = std::array::from_fn(|i| fields[i].unwrap_or(Datum::null()));
        let mut nulls: [bool; COLUMNS] = std::array::from_fn(|i| fields[i].is_none());
        // SAFETY: the fields follow the catalog's columns, and the arrays were allocated above.
        with_catalog(|catalog| unsafe {
            let row = pg_sys::heap_form_tuple((*catalog).rd_att, values.as_mut_ptr(), nulls.as_mut_ptr());
            let _uncompressed = toast::WideRows::allow(catalog);
            match self.place() {
                Some(mut place) => pg_sys::CatalogTupleUpdate(catalog, &mut place, row),
                None => pg_sys::CatalogTupleInsert(catalog, row),
            }
            pg_sys::heap_freetuple(row);
            fields[first_array..].iter().flatten().for_each(|array| pg_sys::pfree(array.cast_mut_ptr()));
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

fn with_catalog(change: impl FnOnce(pg_sys::Relation)) {
    let lock = pg_sys::RowExclusiveLock as pg_sys::LOCKMODE;
    // SAFETY: the catalog always exists. After an error, the abort closes it.
    unsafe {
        let catalog = pg_sys::table_open(pg_sys::StatisticRelationId, lock);
        change(catalog);
        pg_sys::table_close(catalog, lock);
    }
}

/// # Safety
/// `datum` must be an array. The server raises an error if it holds a NULL.
unsafe fn unpack(datum: Datum, collation: Oid, owner: Option<Owner>) -> Vec<Value> {
    // SAFETY: the array is taken apart as the type that it names, and its elements are copied before it is freed.
    unsafe {
        let array = pg_sys::pg_detoast_datum_copy(datum.cast_mut_ptr()).cast::<pg_sys::ArrayType>();
        let kind = ValueType::owned_by(owner, (*array).elemtype, collation);
        let (mut elements, mut count) = (std::ptr::null_mut(), 0);
        let (length, nulls) = (kind.length().into(), std::ptr::null_mut());
        let (by_value, alignment) = (kind.by_value(), kind.alignment());
        pg_sys::deconstruct_array(array, kind.oid(), length, by_value, alignment, &mut elements, nulls, &mut count);
        let values = (0..count as usize).map(|i| Value::from_datum(&kind, *elements.add(i))).collect();
        pg_sys::pfree(elements.cast());
        pg_sys::pfree(array.cast());
        values
    }
}

fn pack_numbers(numbers: &[f32]) -> Option<Datum> {
    let datums = numbers.iter().filter_map(|number| number.into_datum()).collect();
    // SAFETY: they are float4 datums.
    (!numbers.is_empty()).then(|| unsafe { pack(datums, &ValueType::new(pg_sys::FLOAT4OID, Oid::INVALID)) })
}

fn pack_values(values: &[Value]) -> Option<Datum> {
    let kind = values.first()?.kind();
    assert!(values.iter().all(|value| value.kind().base() == kind.base()), "a slot holds values of one type");
    // SAFETY: they are all of that type, and outlive the call.
    Some(unsafe { pack(values.iter().map(Value::datum).collect(), kind) })
}

/// # Safety
/// The datums must be of the type.
unsafe fn pack(mut datums: Vec<Datum>, kind: &ValueType) -> Datum {
    let (count, length) = (datums.len() as i32, kind.length().into());
    // SAFETY: as promised by the caller.
    unsafe {
        pg_sys::construct_array(datums.as_mut_ptr(), count, kind.oid(), length, kind.by_value(), kind.alignment())
    }
    .into()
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
