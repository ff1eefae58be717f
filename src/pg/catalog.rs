//! Facts about a relation that is neither open nor locked.

use pgrx::pg_sys::{self, Oid};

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

unsafe extern "C-unwind" {
    fn find_all_inheritors(parent: Oid, lock: pg_sys::LOCKMODE, parents: *mut *mut pg_sys::List) -> *mut pg_sys::List;
}

/// The table, and then its partitions and inheritance children level by level. They are not locked.
pub fn family(table: Oid) -> Vec<Oid> {
    // SAFETY: returns a new list of OIDs that starts with the table.
    unsafe {
        super::list::take_oids(pg_sys::ffi::pg_guard_ffi_boundary(|| {
            find_all_inheritors(table, pg_sys::NoLock as i32, std::ptr::null_mut())
        }))
    }
}

/// Parents at every depth, nearest first.
pub fn ancestors(table: Oid) -> Vec<Oid> {
    let mut line = vec![table];
    let mut next = 0;
    while let Some(&child) = line.get(next) {
        for parent in parents(child) {
            if !line.contains(&parent) {
                line.push(parent);
            }
        }
        next += 1;
    }
    line.split_off(1)
}

fn parents(child: Oid) -> Vec<Oid> {
    const INHERITS: u32 = 2611;
    const BY_CHILD: u32 = 2680;
    let mut parents = Vec::new();
    // SAFETY: a catalog scan. A row of pg_inherits starts with two OIDs, the child's and the parent's.
    unsafe {
        let catalog = pg_sys::table_open(INHERITS.into(), pg_sys::AccessShareLock as i32);
        let mut key = pg_sys::ScanKeyData::default();
        pg_sys::ScanKeyInit(&mut key, 1, pg_sys::BTEqualStrategyNumber as u16, pg_sys::F_OIDEQ.into(), child.into());
        let scan = pg_sys::systable_beginscan(catalog, BY_CHILD.into(), true, std::ptr::null_mut(), 1, &mut key);
        while let Some(row) = pg_sys::systable_getnext(scan).as_mut() {
            parents.push((*pg_sys::heap_tuple_get_struct::<[Oid; 2]>(row))[1]);
        }
        pg_sys::systable_endscan(scan);
        pg_sys::table_close(catalog, pg_sys::AccessShareLock as i32);
    }
    parents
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

/// The database that this process is connected to.
pub fn database() -> Oid {
    // SAFETY: reads a variable.
    unsafe { pg_sys::MyDatabaseId }
}

pub fn in_recovery() -> bool {
    // SAFETY: reads shared state that always exists.
    unsafe { pg_sys::RecoveryInProgress() }
}
