//! Facts about a relation that is neither open nor locked.

use std::collections::HashSet;

use pgrx::pg_sys::{self, Oid};
use serde::{Deserialize, Serialize};

use super::{Relation, RelationKind, text};

pub struct Entry {
    pub name: String,
    pub kind: RelationKind,
    pub schema: Oid,
    pub temporary: bool,
    /// A system catalog, or a table of the information schema.
    pub system: bool,
    pub file: Oid,
    pub has_children: bool,
    /// `reltuples`, which is negative if the rows were never counted.
    pub recorded_rows: f64,
}

/// None if there is no such relation.
pub fn entry(oid: Oid) -> Option<Entry> {
    Relation::class_of(oid).map(|class| Entry {
        // SAFETY: a name is a C string.
        name: unsafe { text::from_pointer(class.relname.data.as_ptr()) },
        kind: RelationKind::of(&class),
        schema: class.relnamespace,
        temporary: class.relpersistence as u8 == pg_sys::RELPERSISTENCE_TEMP,
        system: oid.to_u32() < pg_sys::FirstNormalObjectId,
        file: class.relfilenode,
        has_children: class.relhassubclass,
        recorded_rows: class.reltuples.into(),
    })
}

/// The relation of that name in a schema. Takes no lock, and checks no privilege.
pub fn find(schema: Oid, name: &str) -> Option<Oid> {
    let name = text::to_server(name);
    // SAFETY: a catalog lookup. A longer string is no name.
    let oid = (name.count_bytes() < pg_sys::NAMEDATALEN as usize)
        .then(|| unsafe { pg_sys::get_relname_relid(name.as_ptr(), schema) });
    oid.filter(|oid| *oid != Oid::INVALID)
}

/// Differs after anyone has written a relation's row of `pg_class`: in place, as VACUUM and ANALYZE do, or otherwise.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct SizeStamp {
    xmin: u32,
    pages: i32,
    rows: f32,
}

pub fn size_stamp(relation: Oid) -> SizeStamp {
    // SAFETY: the cache has one key, and its rows start with that struct.
    let stamp = unsafe {
        super::relation::with_cached_row(pg_sys::SysCacheIdentifier::RELOID, relation, |row| {
            let class = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_class>(row);
            let xmin = pg_sys::htup::HeapTupleHeaderGetRawXmin((*row).t_data).into_inner();
            SizeStamp { xmin, pages: class.relpages, rows: class.reltuples }
        })
    };
    stamp.unwrap_or_default()
}

/// Tells one version of a relation's row of `pg_class` from the next, also within a transaction.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct RowVersion {
    pub xmin: u32,
    place: [u16; 3],
}

pub fn row_version(relation: Oid) -> Option<RowVersion> {
    // SAFETY: the cache has one key, and the row is valid while it is lent.
    unsafe {
        super::relation::with_cached_row(pg_sys::SysCacheIdentifier::RELOID, relation, |row| {
            let (xmin, own) = (pg_sys::htup::HeapTupleHeaderGetXmin((*row).t_data).into_inner(), (*row).t_self);
            RowVersion { xmin, place: [own.ip_blkid.bi_hi, own.ip_blkid.bi_lo, own.ip_posid] }
        })
    }
}

impl Relation {
    /// Partitions and inheritance children at every depth, without the table itself. They are not locked.
    pub fn descendants(&self) -> Vec<Oid> {
        family(self.oid()).split_off(1)
    }

    /// Parents at every depth, nearest first. They are not locked.
    pub fn ancestors(&self) -> Vec<Oid> {
        ancestors(self.oid())
    }
}

/// The table, and then its partitions and inheritance children level by level. They are not locked, and may be gone.
///
/// The server's `find_all_inheritors` will not do: without locks it raises an error when one is dropped meanwhile.
pub fn family(table: Oid) -> Vec<Oid> {
    reachable(table, |parent| {
        if !Relation::class_of(parent).is_some_and(|class| class.relhassubclass) {
            return Vec::new();
        }
        let attached = links(BY_PARENT, parent).into_iter().filter(|link| !link.detach_pending);
        let mut children: Vec<Oid> = attached.map(|link| link.child).collect();
        children.sort_unstable_by_key(|child| child.to_u32());
        children
    })
}

/// Parents at every depth, nearest first.
pub fn ancestors(table: Oid) -> Vec<Oid> {
    reachable(table, |child| links(BY_CHILD, child).into_iter().map(|link| link.parent).collect()).split_off(1)
}

/// The start and all that it leads to, nearest first, and each once.
fn reachable(start: Oid, neighbours: impl Fn(Oid) -> Vec<Oid>) -> Vec<Oid> {
    let (mut found, mut seen, mut next) = (vec![start], HashSet::from([start]), 0);
    while let Some(&relation) = found.get(next) {
        found.extend(neighbours(relation).into_iter().filter(|&neighbour| seen.insert(neighbour)));
        next += 1;
    }
    found
}

/// A row of `pg_inherits`.
#[derive(Clone, Copy)]
#[repr(C)]
struct Link {
    child: Oid,
    parent: Oid,
    position: i32,
    detach_pending: bool,
}

/// An index of `pg_inherits`, and the column that it leads with.
type LinkIndex = (u32, i16);
const BY_CHILD: LinkIndex = (2680, 1);
const BY_PARENT: LinkIndex = (2187, 2);

fn links((index, column): LinkIndex, relation: Oid) -> Vec<Link> {
    const INHERITS: u32 = 2611;
    let mut links = Vec::new();
    // SAFETY: a catalog scan, whose rows are read field by field, since they end without the struct's padding.
    unsafe {
        let catalog = pg_sys::table_open(INHERITS.into(), pg_sys::AccessShareLock as i32);
        let (mut key, equal) = (pg_sys::ScanKeyData::default(), pg_sys::BTEqualStrategyNumber as u16);
        pg_sys::ScanKeyInit(&mut key, column, equal, pg_sys::F_OIDEQ.into(), relation.into());
        let scan = pg_sys::systable_beginscan(catalog, index.into(), true, std::ptr::null_mut(), 1, &mut key);
        while let Some(row) = pg_sys::systable_getnext(scan).as_mut() {
            let Link { child, parent, position, detach_pending } = *pg_sys::heap_tuple_get_struct(row);
            links.push(Link { child, parent, position, detach_pending });
        }
        pg_sys::systable_endscan(scan);
        pg_sys::table_close(catalog, pg_sys::AccessShareLock as i32);
    }
    links
}

/// A column's type and collation. None if there is no such column, or if it was dropped.
pub fn column_type(table: Oid, column: i16) -> Option<(Oid, Oid)> {
    // SAFETY: the lookup returns NULL or a row of pg_attribute, which is read before it is released.
    unsafe {
        let row = std::ptr::NonNull::new(pg_sys::SearchSysCacheAttNum(table, column))?.as_ptr();
        let attribute = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_attribute>(row);
        let found = (attribute.atttypid, attribute.attcollation);
        pg_sys::ReleaseSysCache(row);
        Some(found)
    }
}

/// The number that a parent's column has in its child. None if it was dropped.
pub fn inherited_column(parent: Oid, column: i16, child: Oid) -> Option<i16> {
    // SAFETY: catalog lookups, which take any OID and number. The name is null or a C string.
    unsafe {
        let name = std::ptr::NonNull::new(pg_sys::get_attname(parent, column, true))?;
        Some(pg_sys::get_attnum(child, name.as_ptr())).filter(|number| *number > 0)
    }
}

/// At commit, has every connection forget what it knows of a relation, which need not be locked and may be gone.
pub fn invalidate(relation: Oid) {
    // SAFETY: the row is one of pg_class, and valid while it is lent.
    unsafe {
        let invalidate = |row| pg_sys::CacheInvalidateRelcacheByTuple(row);
        super::relation::with_cached_row(pg_sys::SysCacheIdentifier::RELOID, relation, invalidate);
    }
}

/// A relation with its schema and database, for the server's log. None if it is gone.
pub fn describe(relation: Oid) -> Option<String> {
    let entry = entry(relation)?;
    // SAFETY: returns null or a palloc'd C string.
    let schema = unsafe { super::text::take(pg_sys::get_namespace_name(entry.schema)) }?;
    Some(format!("\"{schema}.{}\" in database \"{}\"", entry.name, database_name()))
}

/// The database that this process is connected to.
pub fn database() -> Oid {
    // SAFETY: reads a variable.
    unsafe { pg_sys::MyDatabaseId }
}

pub fn database_name() -> String {
    // SAFETY: a catalog lookup, which returns null or a palloc'd C string.
    unsafe { text::take(pg_sys::get_database_name(database())) }.unwrap_or_default()
}

pub fn in_recovery() -> bool {
    // SAFETY: reads shared state that always exists.
    unsafe { pg_sys::RecoveryInProgress() }
}

/// Whether it is a base type or an enum, beneath any domains and arrays. Only a superuser can have written the code that
/// compares such values, and their layout never changes. False for a type that is gone.
pub fn is_plain_type(mut sql_type: Oid) -> bool {
    // SAFETY: catalog lookups. The first returns nothing for a type that does not exist.
    unsafe {
        loop {
            sql_type = match pg_sys::get_typtype(sql_type) as u8 {
                pg_sys::TYPTYPE_DOMAIN => pg_sys::getBaseType(sql_type),
                pg_sys::TYPTYPE_BASE | pg_sys::TYPTYPE_ENUM => match pg_sys::get_element_type(sql_type) {
                    Oid::INVALID => return true,
                    element => element,
                },
                _ => return false,
            };
        }
    }
}
