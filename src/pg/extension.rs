//! What the catalogs say of the extension in this database, cached until they change.

use std::cell::Cell;

use pgrx::pg_sys::{self, Datum, Oid};

use super::{Code, Error, FromSql, Global, Raw, Relation, catalog};

/// Earlier SQL versions whose locks this library keeps until they are updated. Their `_locks` is like today's.
const OUTDATED_VERSIONS: [&str; 2] = ["0.1.0", "0.2.0"];

#[derive(Clone, Copy, PartialEq)]
pub enum State {
    Absent,
    /// Installed at a version that this library does not know.
    Unknown,
    /// Installed at an earlier version. Only its locks are kept.
    Outdated {
        schema: Oid,
        owner: Oid,
    },
    /// `anchor` is one of the extension's tables: its invalidation announces a drop or a new owner.
    Known {
        schema: Oid,
        anchor: Oid,
        owner: Oid,
    },
}

impl State {
    /// Whether the SQL objects are of another version than the library.
    pub fn is_mismatched(self) -> bool {
        matches!(self, Self::Unknown | Self::Outdated { .. })
    }

    /// The schema whose table of locks can be read.
    pub fn schema_of_locks(self) -> Option<Oid> {
        match self {
            Self::Known { schema, .. } | Self::Outdated { schema, .. } => Some(schema),
            Self::Absent | Self::Unknown => None,
        }
    }
}

crate::pg::hot! {
    static CACHED: Global<Cell<Option<State>>> = Global::new(Cell::new(None));
}
static PRELOADED: Global<Cell<bool>> = Global::new(Cell::new(false));

/// Call while the library loads. False unless that is through `shared_preload_libraries`.
pub fn preload() -> bool {
    unsafe extern "C-unwind" fn invalidate(_: Datum, relation: Oid) {
        let unaffected =
            matches!(CACHED.get(), Some(State::Known { anchor, .. }) if relation != Oid::INVALID && relation != anchor);
        if !unaffected {
            CACHED.set(None);
        }
    }

    // SAFETY: reads a flag, and registers a callback that cannot fail. Backends inherit it.
    unsafe {
        PRELOADED.set(pg_sys::process_shared_preload_libraries_in_progress);
        if preloaded() {
            pg_sys::CacheRegisterRelcacheCallback(Some(invalidate), Datum::null());
        }
    }
    preloaded()
}

pub fn preloaded() -> bool {
    PRELOADED.get()
}

/// Whether an extension's script is running, during which ours may be half made.
pub fn script_runs() -> bool {
    // SAFETY: reads a flag.
    unsafe { pg_sys::creating_extension }
}

/// Needs a transaction.
#[inline]
pub fn state() -> State {
    CACHED.get().unwrap_or_else(fresh_state)
}

/// Whether a statement that is planned now may go on record. Those of our own script do not.
#[inline]
pub fn serves_statements() -> bool {
    matches!(CACHED.get(), Some(State::Known { .. })) || present() && !script_runs()
}

pub fn fresh_state() -> State {
    // An invalidation that arrives during the lookup clears this, and the result is then not kept.
    CACHED.set(Some(State::Absent));
    struct Forget;
    impl Drop for Forget {
        fn drop(&mut self) {
            CACHED.set(None);
        }
    }
    let forget = Forget;
    let state = look_up();
    if CACHED.get().is_some() && !script_runs() {
        std::mem::forget(forget);
        CACHED.set(Some(state));
    }
    state
}

fn look_up() -> State {
    if catalog::database() == Oid::INVALID {
        return State::Absent;
    }
    let Some((schema, version)) = catalog_row() else { return State::Absent };
    // SAFETY: a catalog lookup.
    let anchor = unsafe { pg_sys::get_relname_relid(c"_jobs".as_ptr(), schema) };
    match Relation::class_of(anchor) {
        Some(class) if OUTDATED_VERSIONS.contains(&version.as_str()) => {
            State::Outdated { schema, owner: class.relowner }
        }
        _ if version != env!("CARGO_PKG_VERSION") => State::Unknown,
        Some(class) => State::Known { schema, anchor, owner: class.relowner },
        None => State::Absent,
    }
}

pub fn version() -> Option<String> {
    catalog_row().map(|(_, version)| version)
}

/// The extension's schema and version.
fn catalog_row() -> Option<(Oid, String)> {
    // SAFETY: the scan of `get_extension_oid`. The row is copied before the scan ends.
    unsafe {
        let catalog = pg_sys::table_open(pg_sys::ExtensionRelationId, pg_sys::AccessShareLock as i32);
        let mut key = pg_sys::ScanKeyData::default();
        let (column, equal) = (pg_sys::Anum_pg_extension_extname as i16, pg_sys::BTEqualStrategyNumber as u16);
        pg_sys::ScanKeyInit(&mut key, column, equal, pg_sys::F_NAMEEQ.into(), c"pg_statkeeper".as_ptr().into());
        let index = pg_sys::ExtensionNameIndexId.into();
        let scan = pg_sys::systable_beginscan(catalog, index, true, std::ptr::null_mut(), 1, &mut key);
        let tuple = pg_sys::systable_getnext(scan);
        let row = (!tuple.is_null()).then(|| {
            let (column, mut null) = (pg_sys::Anum_pg_extension_extversion as i32, false);
            let datum = Some(pg_sys::heap_getattr(tuple, column, (*catalog).rd_att, &mut null));
            let schema = (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_extension>(tuple)).extnamespace;
            (schema, String::from_sql(Raw { datum, sql_type: pg_sys::TEXTOID }))
        });
        pg_sys::systable_endscan(scan);
        pg_sys::table_close(catalog, pg_sys::AccessShareLock as i32);
        row
    }
}

pub(super) fn owner() -> Oid {
    match state() {
        State::Known { owner, .. } | State::Outdated { owner, .. } => owner,
        _ => Error::new(Code::ERRCODE_UNDEFINED_OBJECT, "extension \"pg_statkeeper\" does not exist").raise(),
    }
}

/// Whether the extension exists here, at a version that this library knows. Cheap, but needs a transaction.
#[inline]
pub fn present() -> bool {
    schema().is_some()
}

#[inline]
pub fn schema() -> Option<Oid> {
    match state() {
        State::Known { schema, .. } => Some(schema),
        _ => None,
    }
}

/// What every SQL function checks first.
pub fn require() {
    if !preloaded() {
        Error::new(
            Code::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
            "pg_statkeeper must be loaded via shared_preload_libraries",
        )
        .hint("Add pg_statkeeper to shared_preload_libraries in postgresql.conf, and restart the server.")
        .raise();
    }
    if state().is_mismatched() && !script_runs() {
        version_mismatch().raise();
    }
}

pub fn version_mismatch() -> Error {
    let (installed, library) = (version().unwrap_or_default(), env!("CARGO_PKG_VERSION"));
    if matches!(state(), State::Outdated { .. }) {
        let database = catalog::database_name();
        let message =
            format!("pg_statkeeper is at version {installed} in database \"{database}\", but its library at {library}");
        return Error::new(Code::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, message)
            .detail("Locked statistics stay locked. All other work waits for the update.")
            .hint("Run ALTER EXTENSION pg_statkeeper UPDATE in that database.");
    }
    let message = format!("pg_statkeeper {library} does not know version \"{installed}\" of its SQL objects");
    Error::new(Code::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, message)
        .detail("The database is left alone.")
        .hint("Run ALTER EXTENSION pg_statkeeper UPDATE, or install the matching library and restart the server.")
}
