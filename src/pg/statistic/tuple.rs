//! A row of `pg_statistic` in the server's own form, whether or not it is in the catalog.

use std::rc::Rc;

use pgrx::pg_sys::{self, Datum, Oid};
use pgrx::{FromDatum, IntoDatum};
use serde::{Deserialize, Serialize};

use super::{CACHE, Key, MAX_SLOTS, Slot, Statistic};
use crate::pg::Raw;
use crate::pg::security::Owner;
use crate::pg::value::{Value, ValueType};

const COLUMNS: usize = pg_sys::Natts_pg_statistic as usize;

/// Nothing in it is compressed or out of line. The planner trusts it blindly, so it must never be read from anywhere
/// but this server's memory.
#[derive(Clone, Serialize, Deserialize)]
#[serde(from = "Vec<u8>", into = "Vec<u8>")]
pub struct Tuple(Rc<[u8]>);

impl From<Vec<u8>> for Tuple {
    fn from(bytes: Vec<u8>) -> Self {
        Self(bytes.into())
    }
}

impl From<Tuple> for Vec<u8> {
    fn from(tuple: Tuple) -> Self {
        tuple.0.to_vec()
    }
}

impl Tuple {
    /// Each slot's values must be of the type that its kind calls for, with as many numbers.
    pub fn form(key: Key, statistic: &Statistic) -> Self {
        assert!(statistic.slots.len() <= MAX_SLOTS, "a column has at most {MAX_SLOTS} kinds of statistics");
        let mut fields: Vec<Option<Datum>> = vec![
            Some(key.relation.into()),
            Some(key.attnum.into()),
            Some(key.inherited.into()),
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
        let lock = pg_sys::AccessShareLock as pg_sys::LOCKMODE;
        // SAFETY: the fields follow the catalog's columns, and the arrays were allocated above.
        unsafe {
            let catalog = pg_sys::table_open(pg_sys::StatisticRelationId, lock);
            let row = pg_sys::heap_form_tuple((*catalog).rd_att, values.as_mut_ptr(), nulls.as_mut_ptr());
            pg_sys::table_close(catalog, lock);
            let bytes = std::slice::from_raw_parts((*row).t_data.cast::<u8>(), (*row).t_len as usize).into();
            pg_sys::heap_freetuple(row);
            fields[first_array..].iter().flatten().for_each(|array| pg_sys::pfree(array.cast_mut_ptr()));
            Self(bytes)
        }
    }

    pub fn deform(&self) -> Statistic {
        let row = self.to_server();
        // SAFETY: it is a row of pg_statistic, and the copy is ours to free.
        unsafe {
            let statistic = deform(row);
            pg_sys::heap_freetuple(row);
            statistic
        }
    }

    pub fn size(&self) -> usize {
        self.0.len()
    }

    /// A copy in the current memory context.
    pub(in crate::pg) fn to_server(&self) -> pg_sys::HeapTuple {
        let (t_len, t_data) = (self.0.len() as u32, self.0.as_ptr().cast_mut().cast());
        let mut tuple =
            pg_sys::HeapTupleData { t_len, t_data, t_tableOid: pg_sys::StatisticRelationId, ..Default::default() };
        // SAFETY: the server only copies that many bytes, to a place that is aligned for them.
        unsafe { pg_sys::heap_copytuple(&mut tuple) }
    }
}

/// # Safety
/// `row` is a row of `pg_statistic`.
pub(super) unsafe fn deform(row: pg_sys::HeapTuple) -> Statistic {
    // SAFETY: its fixed part has five kinds, operators and collations in a row, and its other columns are arrays.
    unsafe {
        let form = pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_statistic>(row);
        // The row of an expression in extended statistics names no relation.
        let owner = if (*form).starelid == Oid::INVALID { Owner::in_force() } else { Owner::of((*form).starelid) };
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
                numbers: array(pg_sys::Anum_pg_statistic_stanumbers1, i, collation).iter().filter_map(number).collect(),
                values: array(pg_sys::Anum_pg_statistic_stavalues1, i, collation),
            })
        });
        let slots = slots.collect();
        Statistic { null_frac: (*form).stanullfrac, width: (*form).stawidth, n_distinct: (*form).stadistinct, slots }
    }
}

/// The elements of an array of any type, whose code runs as the owner in force. None for NULL.
pub fn elements(array: Raw) -> Option<Vec<Value>> {
    assert_eq!(array.sql_type, pg_sys::ANYARRAYOID, "the value is an array");
    // SAFETY: checked above.
    array.datum.map(|datum| unsafe { unpack(datum, Oid::INVALID, Owner::in_force()) })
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
