//! Locking, restoring and moving statistics.

use super::access;
use crate::document::{Document, MAX_BYTES, make_whole};
use crate::manage::apply::Origin;
use crate::manage::{locks, transfer};
use crate::pg::{Code, Error, Oid, Relation, Timestamp, ToSql, catalog, visibility};
use crate::settings::PLANNER;
use crate::store::history::{self, Version};
use crate::store::locks::{Measured, claim, is_locked, set_measured};
use crate::{samples, sql_function};

sql_function!(statkeeper_lock_stats, |call| lock(&access::storable(call.required(0, "rel"))));

sql_function!(statkeeper_unlock_stats, |call| unlock(&access::storable(call.required(0, "rel"))));

pub fn lock(table: &Relation) {
    lock_as_measured(table);
    claim(table.oid());
}

/// Locks the statistics that the planner has now. The tables that were not locked go on using their samples.
pub fn lock_as_measured(table: &Relation) {
    let (partitions, mut sampled) = (locks::partitions(table), Vec::new());
    for member in partitions.iter().chain([table]).filter(|member| samples::may_sample(member.oid())) {
        sampled.extend(catalog::row_version(member.oid()).map(|version| (member.oid(), version.xmin)));
        if PLANNER.get() {
            samples::dynamic::write_shared(member);
        }
    }
    locks::repair(table);
    locks::lock(table);
    for (oid, earlier_writer) in sampled {
        set_measured(oid, catalog::row_version(oid).map(|row| Measured { row, earlier_writer }));
    }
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

pub fn version_at(table: &Relation, time: Timestamp) -> Version {
    history::as_of(table.oid(), time).unwrap_or_else(|| no_version(table, "saved by that time".into()))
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
    let version = version_at(&table, time);
    transfer::restore(&table, &version, time, lock);
    version.number
});

pub fn too_large(limit: usize, hint: &str) -> ! {
    let message = format!("statistics document is too large: the limit is {} MB", limit >> 20);
    Error::new(Code::ERRCODE_PROGRAM_LIMIT_EXCEEDED, message).hint(hint).raise()
}

fn denied(table: &Relation, detail: &str) -> ! {
    Error::new(Code::ERRCODE_INSUFFICIENT_PRIVILEGE, format!("permission denied for table \"{}\"", table.name()))
        .detail(detail)
        .raise()
}

pub fn exportable(oid: Oid) -> Relation {
    let table = access::readable(oid);
    if !table.columns().iter().all(|column| visibility::reads(oid, Some(column.number))) {
        denied(
            &table,
            "Statistics hold values of every column, so row security must not apply and all must be readable.",
        );
    }
    table
}

/// The same for its earlier versions.
fn exportable_past(oid: Oid) -> Relation {
    let table = exportable(oid);
    if !visibility::reads_past(oid, None) {
        denied(&table, "An earlier version may hold values that were deleted, so only an owner can export one.");
    }
    table
}

pub const EXTENDED_HIDDEN: &str = "its extended statistics were left out, because only its owner may see them";

/// Takes out the extended statistics if the caller may not see them, and says whether there were any.
pub fn hide_extended(table: Oid, document: &mut Document) -> bool {
    let is_hidden = !document.extended.is_empty() && !visibility::reads_extended(table);
    is_hidden && std::mem::take(&mut document.extended).iter().any(|object| object.has_stats())
}

/// The table's document, with those that `partition` gives for its partitions.
fn export(oid: Oid, own: Document, partition: impl Fn(Oid) -> Option<Document>) -> serde_json::Value {
    let (mut bytes, mut has_hidden) = (0, false);
    let mut admit = |oid, mut document: Document| {
        has_hidden |= hide_extended(oid, &mut document);
        bytes += document.to_json().to_sql().jsonb_size();
        if bytes > MAX_BYTES {
            too_large(
                MAX_BYTES,
                "Use export_all_stats, export the partitions one by one, or lower the statistics targets.",
            );
        }
        document
    };
    let mut document = admit(oid, own);
    let lasting = |partition: &Oid| catalog::entry(*partition).is_some_and(|entry| !entry.temporary);
    let partitions = catalog::family(oid).into_iter().skip(1).filter(lasting);
    document.partitions = partitions.filter_map(|oid| Some(admit(oid, partition(oid)?))).collect();
    if has_hidden {
        Error::new(Code::ERRCODE_WARNING, format!("table \"{}\" was exported, but {EXTENDED_HIDDEN}", document.table))
            .warn();
    }
    document.to_json()
}

sql_function!(statkeeper_export_stats, |call| {
    let (oid, present) = (call.required(0, "rel"), |oid| transfer::export(&exportable(oid)));
    export(oid, present(oid), |partition| Some(present(partition)))
});

/// With the version that each partition had at `time`.
fn export_version(table: &Relation, version: Version, time: Timestamp) -> serde_json::Value {
    let partition = |oid| Some(transfer::portable(history::as_of(exportable_past(oid).oid(), time)?.document));
    export(table.oid(), transfer::portable(version.document), partition)
}

sql_function!(statkeeper_export_version, |call| {
    let table = exportable_past(call.required(0, "rel"));
    let version = version(&table, call.required(1, "version"));
    let time = version.saved_at;
    export_version(&table, version, time)
});

sql_function!(statkeeper_export_as_of, |call| {
    let (table, time) = (exportable_past(call.required(0, "rel")), call.required(1, "as_of"));
    export_version(&table, version_at(&table, time), time)
});

/// Raises an error unless it is a document that makes sense.
pub fn checked(mut json: serde_json::Value) -> Document {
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
    if call.jsonb_size(1) > MAX_BYTES {
        too_large(MAX_BYTES, "Import the partitions one by one.");
    }
    transfer::import(&table, &checked(call.required(1, "stats")), Origin::Imported, call.required(2, "lock"));
});
