//! Reads and writes the data of extended statistics: rows of `pg_statistic_ext_data`.
//!
//! The server's own routines pack and unpack them. A writer holds ShareUpdateExclusiveLock on the table.

use std::ptr::null_mut;

use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, Datum, Oid};

use super::{Key, Statistic, Tuple, tuple};
use crate::pg::value::{Value, ValueType};
use crate::pg::{Relation, nodes, sql, text};

const CATALOG: u32 = 3429;
const CACHE: i32 = pg_sys::SysCacheIdentifier::STATEXTDATASTXOID as i32;
const MAX_KEYS: usize = 8;
const MAX_COMBINATIONS: usize = 10_000;

// The structs of statistics/statistics.h, for which pgrx has no bindings from 16 on.

/// `MVNDistinct` and `MVDependencies`.
#[repr(C)]
struct List<T> {
    magic: u32,
    version: u32,
    count: u32,
    items: [T; 0],
}

#[repr(C)]
struct DistinctItem {
    count: f64,
    length: i32,
    attnums: *mut i16,
}

#[repr(C)]
struct DependencyItem {
    degree: f64,
    length: i16,
    attnums: [i16; MAX_KEYS],
}

#[repr(C)]
struct CommonList {
    magic: u32,
    version: u32,
    count: u32,
    keys: i16,
    types: [Oid; MAX_KEYS],
    items: [CommonItem; 0],
}

#[repr(C)]
struct CommonItem {
    frequency: f64,
    base_frequency: f64,
    nulls: *mut bool,
    values: *mut Datum,
}

unsafe extern "C-unwind" {
    fn statext_ndistinct_deserialize(data: *mut pg_sys::bytea) -> *mut List<DistinctItem>;
    fn statext_dependencies_deserialize(data: *mut pg_sys::bytea) -> *mut List<*mut DependencyItem>;
    fn statext_mcv_deserialize(data: *mut pg_sys::bytea) -> *mut CommonList;
    fn statext_ndistinct_serialize(list: *mut List<DistinctItem>) -> *mut pg_sys::bytea;
    fn statext_dependencies_serialize(list: *mut List<*mut DependencyItem>) -> *mut pg_sys::bytea;
    #[allow(improper_ctypes, reason = "the bindings' own types")]
    fn statext_mcv_serialize(list: *mut CommonList, keys: *mut *mut pg_sys::VacAttrStats) -> *mut pg_sys::bytea;
}

/// What CREATE STATISTICS made. Its keys are its columns and then its expressions, and are numbered from 0.
pub struct Object {
    oid: Oid,
    /// For each key. The server numbers expressions from -1 downwards.
    attnums: Vec<i16>,
    pub keys: Vec<ValueType>,
}

/// An empty list is a kind of statistics that was not built.
#[derive(Default)]
pub struct Data {
    /// For every set of two or more keys.
    pub n_distinct: Vec<(Vec<usize>, f64)>,
    /// The last key depends on the others to that degree.
    pub dependencies: Vec<(Vec<usize>, f64)>,
    pub common: Vec<Combination>,
    /// For every expression.
    pub expressions: Vec<Statistic>,
}

pub struct Combination {
    pub values: Vec<Option<Value>>,
    pub frequency: f64,
    pub base_frequency: f64,
}

impl Object {
    /// None if the table has no such object, or if its values cannot be read safely. Call it as the table's owner.
    pub fn of(table: &Relation, oid: Oid) -> Option<Self> {
        let statement =
            "SELECT stxkeys::smallint[], stxexprs::text FROM pg_statistic_ext WHERE oid = $1 AND stxrelid = $2";
        let read = |row: &sql::Row| (row.get::<Vec<i16>>(0), row.get::<Option<String>>(1));
        let (mut attnums, tree) = sql::query(statement, &[&oid, &table.oid()], read).pop()?;
        let column = |number: &i16| table.column(*number).map(|it| ValueType::new(it.sql_type, it.collation));
        let mut keys: Vec<ValueType> = attnums.iter().map(column).collect::<Option<_>>()?;
        if let Some(tree) = tree.as_deref().map(text::to_server) {
            // SAFETY: the catalog holds a list of expressions there.
            unsafe {
                for (at, &expression) in nodes::items(pg_sys::stringToNode(tree.as_ptr()).cast()).iter().enumerate() {
                    let sql_type = Some(pg_sys::exprType(expression)).filter(|it| has_fixed_layout(*it))?;
                    keys.push(ValueType::new(sql_type, pg_sys::exprCollation(expression)));
                    attnums.push(-1 - at as i16);
                }
            }
        }
        Some(Self { oid, attnums, keys })
    }

    pub fn expressions(&self) -> &[ValueType] {
        &self.keys[self.attnums.iter().filter(|number| **number > 0).count()..]
    }

    /// None if it was never analyzed. Call it as the table's owner.
    pub fn read(&self, inherited: bool) -> Option<Data> {
        // SAFETY: these are the cache's two keys, and its columns from the third on are the four kinds. Each list has as
        // many items as it says, and is copied before the row is released.
        unsafe {
            let row = pg_sys::SearchSysCache2(CACHE, self.oid.into(), inherited.into());
            if row.is_null() {
                return None;
            }
            let field = |number: i16| {
                let mut is_null = false;
                let datum = pg_sys::SysCacheGetAttr(CACHE, row, number, &mut is_null);
                (!is_null).then(|| pg_sys::pg_detoast_datum(datum.cast_mut_ptr()))
            };
            let places = |attnums: *const i16, length: usize| {
                let place = |number| self.attnums.iter().position(|it| it == number).expect("a key of the object");
                std::slice::from_raw_parts(attnums, length).iter().map(place).collect()
            };
            let mut data = Data::default();
            if let Some(packed) = field(3) {
                let list = pg_guard_ffi_boundary(|| statext_ndistinct_deserialize(packed));
                let read = |item: &DistinctItem| (places(item.attnums, item.length as usize), item.count);
                data.n_distinct = items(&raw const (*list).items, (*list).count).iter().map(read).collect();
            }
            if let Some(packed) = field(4) {
                let list = pg_guard_ffi_boundary(|| statext_dependencies_deserialize(packed));
                // An item is only as long as its own keys need.
                let read = |&item: &*mut DependencyItem| {
                    (places((&raw const (*item).attnums).cast(), (*item).length as usize), (*item).degree)
                };
                data.dependencies = items(&raw const (*list).items, (*list).count).iter().map(read).collect();
            }
            if let Some(packed) = field(5) {
                data.common = self.unpack_common(pg_guard_ffi_boundary(|| statext_mcv_deserialize(packed)));
            }
            if let Some(array) = field(6) {
                data.expressions = unpack_expressions(array.cast()).unwrap_or_default();
            }
            pg_sys::ReleaseSysCache(row);
            Some(data)
        }
    }

    /// # Safety
    /// The server has unpacked `list`, in one allocation, which this frees.
    unsafe fn unpack_common(&self, list: *mut CommonList) -> Vec<Combination> {
        // SAFETY: each item has a value of the list's type, or a NULL, for each key.
        unsafe {
            assert_eq!((*list).keys as usize, self.keys.len(), "common values have the object's keys");
            let kinds = self.keys.iter().zip((*list).types).map(|(key, oid)| key.related(oid, key.collation()));
            let kinds: Vec<ValueType> = kinds.collect();
            let read = |item: &CommonItem| {
                let value = |(at, kind)| (!*item.nulls.add(at)).then(|| Value::from_datum(kind, *item.values.add(at)));
                let values = kinds.iter().enumerate().map(value).collect();
                Combination { values, frequency: item.frequency, base_frequency: item.base_frequency }
            };
            let common = items(&raw const (*list).items, (*list).count).iter().map(read).collect();
            pg_sys::pfree(list.cast());
            common
        }
    }

    /// Replaces the row, or with None deletes it. Call it as the table's owner, and end with [`super::invalidate`].
    pub fn write(&self, inherited: bool, data: Option<&Data>) {
        let kinds = data.map(|data| {
            [
                self.pack_distinct(data),
                self.pack_dependencies(data),
                self.pack_common(data),
                self.pack_expressions(data),
            ]
        });
        // SAFETY: the fields follow the catalog's columns. After an error, the abort closes it.
        unsafe {
            pg_sys::RemoveStatisticsDataById(self.oid, inherited);
            let Some([distinct, dependencies, common, expressions]) = kinds else { return };
            let fields = [Some(self.oid.into()), Some(inherited.into()), distinct, dependencies, common, expressions];
            let (mut values, mut nulls) = (fields.map(|it| it.unwrap_or(Datum::null())), fields.map(|it| it.is_none()));
            let catalog = pg_sys::table_open(CATALOG.into(), pg_sys::RowExclusiveLock as i32);
            let row = pg_sys::heap_form_tuple((*catalog).rd_att, values.as_mut_ptr(), nulls.as_mut_ptr());
            pg_sys::CatalogTupleInsert(catalog, row);
            pg_sys::heap_freetuple(row);
            pg_sys::table_close(catalog, pg_sys::RowExclusiveLock as i32);
        }
    }

    fn attnums_of(&self, keys: &[usize]) -> [i16; MAX_KEYS] {
        assert!((2..=self.keys.len()).contains(&keys.len()), "a group has two or more of the keys");
        std::array::from_fn(|at| keys.get(at).map_or(0, |key| self.attnums[*key]))
    }

    fn pack_distinct(&self, data: &Data) -> Option<Datum> {
        let mut attnums: Vec<_> = data.n_distinct.iter().map(|(keys, _)| self.attnums_of(keys)).collect();
        let items = data.n_distinct.iter().zip(&mut attnums).map(|((keys, count), attnums)| DistinctItem {
            count: *count,
            length: keys.len() as i32,
            attnums: attnums.as_mut_ptr(),
        });
        let head = |count| List { magic: 0xA352_BFA4, version: 1, count, items: [] };
        // SAFETY: the items point to their keys, which outlive the call.
        unsafe { pack(head, items.collect(), |list| statext_ndistinct_serialize(list)) }
    }

    fn pack_dependencies(&self, data: &Data) -> Option<Datum> {
        let item = |(keys, degree): &(Vec<usize>, f64)| DependencyItem {
            degree: *degree,
            length: keys.len() as i16,
            attnums: self.attnums_of(keys),
        };
        let mut items: Vec<_> = data.dependencies.iter().map(item).collect();
        let head = |count| List { magic: 0xB454_9A2C, version: 1, count, items: [] };
        // SAFETY: the items outlive the call.
        unsafe {
            pack(head, items.iter_mut().map(std::ptr::from_mut).collect(), |list| statext_dependencies_serialize(list))
        }
    }

    fn pack_common(&self, data: &Data) -> Option<Datum> {
        let fits = |it: &Combination| {
            let is_of =
                |(value, key): (&Option<Value>, &ValueType)| value.iter().all(|it| it.kind().base() == key.base());
            it.values.len() == self.keys.len() && it.values.iter().zip(&self.keys).all(is_of)
        };
        assert!(data.common.len() <= MAX_COMBINATIONS && data.common.iter().all(fits), "common values fit the keys");
        let row = |it: &Combination| -> (Vec<bool>, Vec<Datum>) {
            it.values.iter().map(|value| (value.is_none(), value.as_ref().map_or(Datum::null(), Value::datum))).unzip()
        };
        let mut rows: Vec<_> = data.common.iter().map(row).collect();
        let items = data.common.iter().zip(&mut rows).map(|(it, (nulls, values))| CommonItem {
            frequency: it.frequency,
            base_frequency: it.base_frequency,
            nulls: nulls.as_mut_ptr(),
            values: values.as_mut_ptr(),
        });
        let types = std::array::from_fn(|at| self.keys.get(at).map_or(Oid::INVALID, ValueType::oid));
        let head = |count| CommonList {
            magic: 0xE1A6_51C2,
            version: 1,
            count,
            keys: self.keys.len() as i16,
            types,
            items: [],
        };
        let storage = |key: &ValueType| pg_sys::FormData_pg_type {
            typlen: key.length(),
            typbyval: key.by_value(),
            ..Default::default()
        };
        let mut storage: Vec<_> = self.keys.iter().map(storage).collect();
        let described = self.keys.iter().zip(&mut storage).map(|(key, attrtype)| pg_sys::VacAttrStats {
            attrtypid: key.oid(),
            attrcollid: key.collation(),
            attrtype,
            ..Default::default()
        });
        let mut described: Vec<_> = described.collect();
        let mut pointers: Vec<_> = described.iter_mut().map(std::ptr::from_mut).collect();
        // SAFETY: the server reads only those fields of a key, and sorts the values, which were checked to be of its type.
        self.keys[0].run(|| unsafe {
            let serialize = |list| statext_mcv_serialize(list, pointers.as_mut_ptr());
            pack(head, items.collect(), serialize)
        })
    }

    fn pack_expressions(&self, data: &Data) -> Option<Datum> {
        if data.expressions.is_empty() {
            return None;
        }
        assert_eq!(data.expressions.len(), self.expressions().len(), "the planner reads a row for each expression");
        let lock = pg_sys::AccessShareLock as i32;
        // SAFETY: the rows are the catalog's, and an array of a row type is aligned for doubles.
        unsafe {
            let catalog = pg_sys::table_open(pg_sys::StatisticRelationId, lock);
            let datum = |statistic| {
                let row = Tuple::form(Key::new(Oid::INVALID, 0, false), statistic).to_server();
                pg_sys::heap_copy_tuple_as_datum(row, (*catalog).rd_att)
            };
            let mut rows: Vec<Datum> = data.expressions.iter().map(datum).collect();
            let row_type = (*(*catalog).rd_rel).reltype;
            pg_sys::table_close(catalog, lock);
            Some(pg_sys::construct_array(rows.as_mut_ptr(), rows.len() as i32, row_type, -1, false, b'd' as _).into())
        }
    }
}

/// Whether an expression's values are sure to be stored as their type says today. Older minor releases take an anonymous
/// row, whose fields only the analyzing process knew, and let a composite type's fields change under its statistics.
fn has_fixed_layout(sql_type: Oid) -> bool {
    // SAFETY: catalog lookups.
    unsafe {
        let base = pg_sys::getBaseType(sql_type);
        let inner = match pg_sys::get_typtype(base) as u8 {
            pg_sys::TYPTYPE_PSEUDO | pg_sys::TYPTYPE_COMPOSITE => return false,
            pg_sys::TYPTYPE_RANGE => pg_sys::get_range_subtype(base),
            pg_sys::TYPTYPE_MULTIRANGE => pg_sys::get_multirange_range(base),
            _ => pg_sys::get_element_type(base),
        };
        inner == Oid::INVALID || has_fixed_layout(inner)
    }
}

/// # Safety
/// `start` is a flexible array with `count` items, which outlive the result.
unsafe fn items<'a, T>(start: *const [T; 0], count: u32) -> &'a [T] {
    // SAFETY: the caller's promise.
    unsafe { std::slice::from_raw_parts(start.cast(), count as usize) }
}

/// None for no items, which the server cannot read back.
///
/// # Safety
/// The head ends in a flexible array of such items, and `serialize` is the server's routine for it.
unsafe fn pack<H, T>(
    head: impl FnOnce(u32) -> H,
    items: Vec<T>,
    serialize: impl FnOnce(*mut H) -> *mut pg_sys::bytea,
) -> Option<Datum> {
    // SAFETY: the array is the head's most aligned field, so it starts where the head ends.
    (!items.is_empty()).then(|| unsafe {
        let list = pg_sys::palloc(size_of::<H>() + size_of_val(&items[..])).cast::<H>();
        list.write(head(items.len() as u32));
        list.add(1).cast::<T>().copy_from_nonoverlapping(items.as_ptr(), items.len());
        pg_guard_ffi_boundary(|| serialize(list)).into()
    })
}

/// None if an expression has no row.
///
/// # Safety
/// `array` holds rows of `pg_statistic`.
unsafe fn unpack_expressions(array: *mut pg_sys::ArrayType) -> Option<Vec<Statistic>> {
    let (mut rows, mut nulls, mut count) = (null_mut(), null_mut(), 0);
    // SAFETY: each element that is not NULL is a row's header, with its length in front.
    unsafe {
        pg_sys::deconstruct_array(array, (*array).elemtype, -1, false, b'd' as _, &mut rows, &mut nulls, &mut count);
        let read = |at: usize| {
            (!*nulls.add(at)).then(|| {
                let header = pg_sys::pg_detoast_datum((*rows.add(at)).cast_mut_ptr());
                let (t_len, t_data) = (pgrx::varlena::varsize_4b(header) as u32, header.cast());
                tuple::deform(&mut pg_sys::HeapTupleData { t_len, t_data, ..Default::default() })
            })
        };
        (0..count as usize).map(read).collect()
    }
}
