//! Facts about the server as a whole.

use pgrx::pg_sys::{self, Oid};

/// The databases that take connections. Needs a transaction, but no database.
pub fn databases() -> Vec<Oid> {
    const HALF_DROPPED: i32 = -2;
    let mut databases = Vec::new();
    // SAFETY: a scan of a shared catalog without its indexes, as autovacuum's launcher makes.
    unsafe {
        let catalog = pg_sys::table_open(pg_sys::DatabaseRelationId, pg_sys::AccessShareLock as i32);
        let scan =
            pg_sys::systable_beginscan(catalog, Oid::INVALID, false, std::ptr::null_mut(), 0, std::ptr::null_mut());
        while let Some(row) = pg_sys::systable_getnext(scan).as_mut() {
            let database = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_database>(row);
            if database.datallowconn && database.datconnlimit != HALF_DROPPED {
                databases.push(database.oid);
            }
        }
        pg_sys::systable_endscan(scan);
        pg_sys::table_close(catalog, pg_sys::AccessShareLock as i32);
    }
    databases
}

/// The seconds by which this process's time zone is ahead of UTC.
pub fn utc_offset() -> f64 {
    // SAFETY: the zone is always set.
    unsafe { offset_in(pg_sys::session_timezone) }
}

/// The same for the zone of that name, if there is one.
pub fn utc_offset_of(zone: &str) -> Option<f64> {
    // SAFETY: the result is null, or a zone that the process keeps for good.
    unsafe { pg_sys::pg_tzset(super::text::to_server(zone).as_ptr()).as_ref().map(|zone| offset_in(zone)) }
}

/// # Safety
/// `zone` is valid.
unsafe fn offset_in(zone: *const pg_sys::pg_tz) -> f64 {
    // SAFETY: the result is null or static.
    unsafe {
        let now = pg_sys::timestamptz_to_time_t(pg_sys::GetCurrentTimestamp());
        pg_sys::pg_localtime(&now, zone).as_ref().map_or(0.0, |time| time.tm_gmtoff as f64)
    }
}

/// Whether autovacuum analyzes tables too, or a DBA has put its threshold out of reach.
pub fn core_analyzes() -> bool {
    autovacuum_runs()
        && super::guc::get::<i32>(c"autovacuum_analyze_threshold").is_some_and(|rows| rows < 1_000_000_000)
}

pub fn autovacuum_runs() -> bool {
    super::guc::get::<String>(c"autovacuum").is_some_and(|value| value == "on")
}

/// The setting `fsync`.
pub fn syncs_files() -> bool {
    // SAFETY: reads a setting.
    unsafe { pg_sys::enableFsync }
}
