//! The extension's tables, a file for each, and nothing else. No other module names them.
//!
//! What users store is logged. What automatic work writes is unlogged, so that no publication or change stream carries
//! it, and waits in the `cache` if it is frequent. Nothing here decides anything. Each file says which lock its writers hold.

pub mod benefits;
pub mod cache;
pub mod deleted;
pub mod history;
pub mod index_stats;
pub mod jobs;
pub mod local;
pub mod locks;
pub mod misestimates;
pub mod options;
pub mod partial;
pub mod pins;
pub mod tables;
pub mod usage;

use crate::document::Document;
use crate::pg::{Code, Error, Oid, ToSql, catalog, lookup, sql};

/// Each removes what has expired, and the rows of dropped tables. One that fails should not hold up the others.
pub const PRUNES: [fn(); 12] = [
    cache::prune,
    jobs::prune,
    options::prune,
    tables::prune,
    history::prune,
    deleted::prune,
    index_stats::prune,
    locks::prune,
    partial::prune,
    pins::prune,
    usage::prune,
    misestimates::prune,
];

/// Reads a document that the extension itself has made.
pub fn stored_document(json: &serde_json::Value) -> Document {
    Document::read(json).unwrap_or_else(|cause| {
        Error::new(Code::ERRCODE_DATA_CORRUPTED, format!("cannot read stored statistics: {cause}")).raise()
    })
}

/// A query on an unlogged table, which a standby cannot read.
fn query_unlogged<T>(statement: &'static str, arguments: &[&dyn ToSql], read: impl FnMut(&sql::Row) -> T) -> Vec<T> {
    if catalog::in_recovery() { Vec::new() } else { sql::query(statement, arguments, read) }
}

/// The rows that an unlogged table has for one of the user's tables.
fn unlogged_rows<T>(name: &std::ffi::CStr, table: Oid, read: impl FnMut(&sql::Row) -> T) -> Vec<T> {
    if catalog::in_recovery() { Vec::new() } else { lookup::rows(name, table, read) }
}
