//! Locking, restoring and moving statistics.

use super::access;
use crate::document::{Document, MAX_BYTES, make_whole};
use crate::manage::{locks, transfer};
use crate::pg::{Call, Code, Error, Oid, Relation, ToSql, catalog, visibility};
use crate::sql_function;
use crate::store::history::{self, Version};
use crate::store::locks::{claim, is_locked};

sql_function!(statkeeper_lock_stats, |call| lock(&access::storable(call.required(0, "rel"))));

sql_function!(statkeeper_unlock_stats, |call| unlock(&access::storable(call.required(0, "rel"))));

pub fn lock(table: &Relation) {
    locks::repair(table);
    locks::lock(table);
    claim(table.oid());
}

pub fn unlock(table: &Relation) {
    locks::unlock(table);
    let kept = table.descendants().into_iter().find(|partition| is_locked(*partition));
    if let Some(entry) = kept.and_then(catalog::entry) {
        Error::new(Code::ERRCODE_WARNING, format!("statistics of partition \"{}\" stay locked", entry.name))
            .detail("It was locked in its own right.")
            .hint("See statkeeper.table_stats for any others.")
            .warn();
    }
}

fn no_version(table: &Relation, which: String) -> ! {
    Error::new(
        Code::ERRCODE_UNDEFINED_OBJECT,
        format!("statistics of table \"{}\" have no version {which}", table.name()),
    )
    .hint("See statkeeper.stats_history for the saved versions.")
    .raise()
}

pub fn version(table: &Relation, number: i64) -> Version {
    history::version(table.oid(), number).unwrap_or_else(|| no_version(table, number.to_string()))
}

sql_function!(statkeeper_restore_version, |call| {
    let (number, lock) = (call.required(1, "version"), call.required(2, "lock"));
    let table = access::storable(call.required(0, "rel"));
    let version = version(&table, number);
    transfer::restore(&table, &version, version.saved_at, lock);
    version.number
});

sql_function!(statkeeper_restore_as_of, |call| {
    let (time, lock) = (call.required(1, "as_of"), call.required(2, "lock"));
    let table = access::storable(call.required(0, "rel"));
    let version = history::as_of(table.oid(), time).unwrap_or_else(|| no_version(&table, "saved by that time".into()));
    transfer::restore(&table, &version, time, lock);
    version.number
});

fn too_large(hint: &str) -> ! {
    let message = format!("statistics document is too large: the limit is {} MB", MAX_BYTES >> 20);
    Error::new(Code::ERRCODE_PROGRAM_LIMIT_EXCEEDED, message).hint(hint).raise()
}

fn export(oid: Oid) -> Document {
    let table = access::readable(oid);
    if !table.columns().iter().all(|column| visibility::reads(oid, Some(column.number))) {
        Error::new(Code::ERRCODE_INSUFFICIENT_PRIVILEGE, format!("permission denied for table \"{}\"", table.name()))
            .detail("Statistics hold values of every column, so row security must not apply and all must be readable.")
            .raise();
    }
    transfer::export(&table)
}

sql_function!(statkeeper_export_stats, |call| {
    let oid = call.required(0, "rel");
    let mut bytes = 0;
    let mut export = |oid| {
        let document = export(oid);
        bytes += document.to_json().to_sql().jsonb_size();
        if bytes > MAX_BYTES {
            too_large("Export the partitions one by one, or lower the columns' statistics targets.");
        }
        document
    };
    let mut document = export(oid);
    let lasting = |partition: &Oid| catalog::entry(*partition).is_some_and(|entry| !entry.temporary);
    document.partitions = catalog::family(oid).into_iter().skip(1).filter(lasting).map(export).collect();
    document.to_json()
});

fn read_document(call: &Call, position: usize) -> Document {
    if call.jsonb_size(position) > MAX_BYTES {
        too_large("Import the partitions one by one.");
    }
    let mut json = call.required(position, "stats");
    make_whole(&mut json);
    let document = Document::read(&json);
    document.and_then(|document| document.check().map(|()| document)).unwrap_or_else(|cause| {
        Error::new(Code::ERRCODE_INVALID_PARAMETER_VALUE, format!("invalid statistics document: {cause}"))
            .hint("Pass a document that export_stats made.")
            .raise()
    })
}

sql_function!(statkeeper_import_stats, |call| {
    let table = access::storable(call.required(0, "rel"));
    transfer::import(&table, &read_document(call, 1), call.required(2, "lock"));
});
