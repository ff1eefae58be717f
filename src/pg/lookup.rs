//! Reading one of the extension's tables, or a catalog, by its first column, without SQL. A statement takes several times as long,
//! which counts in a hook, and in a pass over all tables.

use std::ffi::CStr;

use pgrx::pg_sys::{self, Oid};

use super::sql::Row;
use super::{IndexShape, Lock, Relation, RelationKind, Unavailable, extension};

/// For a hook, which must not wait: the row whose primary key is `key`. Sees all that is committed.
pub fn by_oid<T>(schema: Oid, name: &CStr, key: Oid, read: impl FnMut(&Row) -> T) -> Result<Option<T>, Unavailable> {
    let table = Relation::try_open(find(schema, name, RelationKind::Table), Lock::Read)?;
    // SAFETY: that snapshot is static. It is allowed in parallel mode, and takes no predicate locks.
    let found = unsafe { scan(&table, key, &raw mut pg_sys::SnapshotSelfData, read) };
    table.release();
    Ok(found.into_iter().next())
}

/// Likewise: the table's OID and all its rows. None if the table is locked, or a long value could not be fetched now.
pub fn all<T>(name: &CStr, mut read: impl FnMut(&Row) -> T) -> Option<(Oid, Vec<T>)> {
    // SAFETY: reads the process's own state.
    unsafe { pg_sys::ActiveSnapshotSet() && !pg_sys::HistoricSnapshotActive() }.then_some(())?;
    let table = Relation::try_open(find(extension::schema()?, name, RelationKind::Table), Lock::Read).ok()?;
    let (oid, mut found) = (table.oid(), Vec::new());
    // SAFETY: as in `by_oid` and `scan`.
    unsafe {
        let (snapshot, no_keys) = (&raw mut pg_sys::SnapshotSelfData, std::ptr::null_mut());
        let scan = pg_sys::systable_beginscan(table.raw(), Oid::INVALID, false, snapshot, 0, no_keys);
        while let Some(tuple) = pg_sys::systable_getnext(scan).as_mut() {
            found.push(read(&Row { tuple, descriptor: (*table.raw()).rd_att }));
        }
        pg_sys::systable_endscan(scan);
    }
    table.release();
    Some((oid, found))
}

/// What `SELECT * FROM name WHERE relid = key` would give through [`super::sql::query`].
pub fn rows<T>(name: &CStr, key: Oid, read: impl FnMut(&Row) -> T) -> Vec<T> {
    let table = extension::state().schema_of_locks().map(|schema| find(schema, name, RelationKind::Table));
    let table = table.and_then(|oid| Relation::open(oid, Lock::Read));
    let Some(table) = table else { return Vec::new() };
    // SAFETY: the snapshot is registered while it is used. After an error the abort releases it.
    unsafe {
        let snapshot = pg_sys::RegisterSnapshot(pg_sys::GetLatestSnapshot());
        let found = scan(&table, key, snapshot, read);
        pg_sys::UnregisterSnapshot(snapshot);
        found
    }
}

/// The first answer that `read` gives, going backwards through the rows with that key in the order of the index.
pub fn last<T>(name: &CStr, index: &CStr, key: Oid, mut read: impl FnMut(&Row) -> Option<T>) -> Option<T> {
    let schema = extension::schema()?;
    let table = Relation::open(find(schema, name, RelationKind::Table), Lock::Read)?;
    let index = Relation::open(find(schema, index, RelationKind::Index), Lock::Read)?;
    let mut found = None;
    // SAFETY: as in `rows` and `scan`.
    unsafe {
        let (snapshot, mut scan_key) = (pg_sys::RegisterSnapshot(pg_sys::GetLatestSnapshot()), equal_to(key));
        let scan = pg_sys::systable_beginscan_ordered(table.raw(), index.raw(), snapshot, 1, &mut scan_key);
        while found.is_none()
            && let Some(tuple) =
                pg_sys::systable_getnext_ordered(scan, pg_sys::ScanDirection::BackwardScanDirection).as_mut()
        {
            found = read(&Row { tuple, descriptor: (*table.raw()).rd_att });
        }
        pg_sys::systable_endscan_ordered(scan);
        pg_sys::UnregisterSnapshot(snapshot);
    }
    [index, table].into_iter().for_each(Relation::release);
    found
}

/// A condition on the first column.
fn equal_to(key: Oid) -> pg_sys::ScanKeyData {
    let mut scan_key = pg_sys::ScanKeyData::default();
    // SAFETY: only fills the struct in.
    unsafe {
        pg_sys::ScanKeyInit(&mut scan_key, 1, pg_sys::BTEqualStrategyNumber as u16, pg_sys::F_OIDEQ.into(), key.into())
    };
    scan_key
}

/// [`rows`] for a catalog. For all columns of a table it is quicker than the server's caches, and does not fill them.
pub(super) fn catalog_rows<T>(catalog: Oid, key: Oid, read: impl FnMut(&Row) -> T) -> Vec<T> {
    let catalog = Relation::open(catalog, Lock::Read).expect("a catalog exists");
    // SAFETY: without a snapshot, the scan takes the one that the caches use.
    let found = unsafe { scan(&catalog, key, std::ptr::null_mut(), read) };
    catalog.release();
    found
}

/// Invalid if the name belongs to another kind of relation, such as a view, whose scan would crash.
fn find(schema: Oid, name: &CStr, kind: RelationKind) -> Oid {
    // SAFETY: a catalog lookup.
    let oid = unsafe { pg_sys::get_relname_relid(name.as_ptr(), schema) };
    Relation::class_of(oid).filter(|class| RelationKind::of(class) == kind).map_or(Oid::INVALID, |_| oid)
}

/// # Safety
/// The snapshot outlasts the call.
unsafe fn scan<T>(table: &Relation, key: Oid, snapshot: pg_sys::Snapshot, mut read: impl FnMut(&Row) -> T) -> Vec<T> {
    // Without the index the server scans the heap, which beats waiting for a REINDEX.
    let usable = |index: &IndexShape| index.valid && index.btree && !index.partial && index.keys[0] == 1;
    let index =
        table.indexes().into_iter().find(usable).and_then(|index| Relation::try_open(index.oid, Lock::Read).ok());
    let mut found = Vec::new();
    // SAFETY: a scan like a catalog's, each of whose rows is read before the next is fetched.
    unsafe {
        let mut scan_key = equal_to(key);
        let index_oid = index.as_ref().map_or(Oid::INVALID, Relation::oid);
        let scan = pg_sys::systable_beginscan(table.raw(), index_oid, index.is_some(), snapshot, 1, &mut scan_key);
        while let Some(tuple) = pg_sys::systable_getnext(scan).as_mut() {
            found.push(read(&Row { tuple, descriptor: (*table.raw()).rd_att }));
        }
        pg_sys::systable_endscan(scan);
    }
    index.into_iter().for_each(Relation::release);
    found
}
