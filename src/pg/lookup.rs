//! Reading one of the extension's tables from inside a hook, where SQL would be too slow and must not wait.

use std::ffi::CStr;

use pgrx::pg_sys::{self, Oid};

use super::sql::Row;
use super::{IndexShape, Lock, Relation, Unavailable};

/// Reads the row whose first column, the table's primary key, is `key`. Sees all that is committed.
pub fn by_oid<T>(schema: Oid, name: &CStr, key: Oid, read: impl FnOnce(&Row) -> T) -> Result<Option<T>, Unavailable> {
    // SAFETY: a catalog lookup.
    let table = Relation::try_open(unsafe { pg_sys::get_relname_relid(name.as_ptr(), schema) }, Lock::Read)?;
    // Without the index the server scans the heap, which beats waiting for a REINDEX.
    let usable = |index: &IndexShape| index.valid && index.btree && !index.partial && index.keys == [1];
    let index =
        table.indexes().into_iter().find(usable).and_then(|index| Relation::try_open(index.oid, Lock::Read).ok());
    // SAFETY: a scan like a catalog's, whose row is read before it ends. That snapshot is allowed in parallel mode, and
    // takes no predicate locks.
    let found = unsafe {
        let mut scan_key = pg_sys::ScanKeyData::default();
        pg_sys::ScanKeyInit(&mut scan_key, 1, pg_sys::BTEqualStrategyNumber as u16, pg_sys::F_OIDEQ.into(), key.into());
        let (index_oid, snapshot) =
            (index.as_ref().map_or(Oid::INVALID, Relation::oid), &raw mut pg_sys::SnapshotSelfData);
        let scan = pg_sys::systable_beginscan(table.raw(), index_oid, index.is_some(), snapshot, 1, &mut scan_key);
        let tuple = pg_sys::systable_getnext(scan);
        let found = (!tuple.is_null()).then(|| read(&Row { tuple, descriptor: (*table.raw()).rd_att }));
        pg_sys::systable_endscan(scan);
        found
    };
    index.into_iter().chain([table]).for_each(Relation::release);
    Ok(found)
}
