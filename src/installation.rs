//! Whether the extension can work in this database.

use crate::pg::extension::{self, State};
use crate::pg::{Code, Error, Oid, catalog};

/// Whether the extension exists here, at a version that this library knows. Cheap, but needs a transaction.
#[inline]
pub fn present() -> bool {
    schema().is_some()
}

#[inline]
pub fn schema() -> Option<Oid> {
    match extension::state() {
        State::Known { schema, .. } => Some(schema),
        _ => None,
    }
}

/// What every SQL function checks first.
pub fn require() {
    if !extension::preloaded() {
        Error::new(
            Code::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
            "pg_statkeeper must be loaded via shared_preload_libraries",
        )
        .hint("Add pg_statkeeper to shared_preload_libraries in postgresql.conf, and restart the server.")
        .raise();
    }
    if extension::state().is_mismatched() && !extension::script_runs() {
        unknown_version().raise();
    }
}

pub fn unknown_version() -> Error {
    let (installed, library) = (extension::version().unwrap_or_default(), env!("CARGO_PKG_VERSION"));
    if matches!(extension::state(), State::Outdated { .. }) {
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
