//! Checks on the relation that a caller names.

use std::cell::Cell;

use crate::pg::catalog::{self, Entry};
use crate::pg::extension;
use crate::pg::{Code, Column, Error, IndexShape, Lock, Oid, Relation, Timestamp, locks, security, sql, visibility};

fn gone(oid: Oid) -> ! {
    Error::new(Code::ERRCODE_UNDEFINED_TABLE, format!("relation with OID {} does not exist", oid.to_u32())).raise()
}

fn denied(name: &str, hint: &str) -> ! {
    Error::new(Code::ERRCODE_INSUFFICIENT_PRIVILEGE, format!("permission denied for table \"{name}\""))
        .hint(hint)
        .raise()
}

/// Raises an error unless it is a table that the extension looks after.
fn looked_after(oid: Oid) -> Entry {
    let entry = catalog::entry(oid).unwrap_or_else(|| gone(oid));
    let name = &entry.name;
    if !entry.kind.is_table() {
        Error::new(Code::ERRCODE_WRONG_OBJECT_TYPE, format!("\"{name}\" is not a table or materialized view")).raise();
    }
    let kind = if entry.temporary {
        "a temporary table"
    } else if entry.system {
        "a system catalog"
    } else if Some(entry.schema) == extension::schema() {
        "in the extension's own schema"
    } else {
        return entry;
    };
    Error::new(
        Code::ERRCODE_WRONG_OBJECT_TYPE,
        format!("\"{name}\" is {kind}, which pg_statkeeper does not look after"),
    )
    .hint("Use ANALYZE.")
    .raise()
}

/// Opens a table to change its statistics or options, for a caller who may ANALYZE it.
pub fn changeable(oid: Oid) -> Relation {
    let check = || {
        let entry = looked_after(oid);
        if !security::may_analyze(oid) {
            denied(&entry.name, "Only a role that may ANALYZE the table can change its statistics or options.");
        }
    };
    // Before the lock, so that a stranger cannot queue for it, and after, since the owner may have changed.
    check();
    security::require_writable("a change of statistics");
    let table = locks::open_after_autovacuum(oid).unwrap_or_else(|| gone(oid));
    check();
    table
}

/// The same, to store something in the extension's logged tables.
pub fn storable(oid: Oid) -> Relation {
    let table = changeable(oid);
    warn_of_publications();
    table
}

/// Warns once in a statement if the extension's logged tables are published.
pub fn warn_of_publications() {
    thread_local!(static WARNED_AT: Cell<Timestamp> = const { Cell::new(Timestamp(0)) });
    if WARNED_AT.replace(Timestamp::statement_start()) != WARNED_AT.get() {
        sql::execute("SELECT statkeeper._warn_of_publication(pubname) FROM pg_publication WHERE puballtables", &[]);
    }
}

/// Raises an error unless the caller sees the table in the views. Takes no lock.
pub fn visible(oid: Oid) {
    let entry = looked_after(oid);
    if !visibility::sees(oid) {
        denied(&entry.name, "Only a role with a privilege on the table, or pg_monitor, can look at its statistics.");
    }
}

/// Opens a table that is [`visible`]. Showing values needs `visibility::reads` as well.
pub fn readable(oid: Oid) -> Relation {
    visible(oid);
    Relation::open(oid, Lock::Read).unwrap_or_else(|| gone(oid))
}

pub fn column(table: &Relation, name: &str) -> Column {
    table.column_named(name).unwrap_or_else(|| {
        let message = format!("column \"{name}\" of relation \"{}\" does not exist", table.name());
        Error::new(Code::ERRCODE_UNDEFINED_COLUMN, message).raise()
    })
}

/// Takes no lock. Lock the index's table first, and then open the index, which may be gone by then.
pub fn index(oid: Oid) -> IndexShape {
    let entry = catalog::entry(oid).unwrap_or_else(|| gone(oid));
    IndexShape::of(oid).unwrap_or_else(|| {
        Error::new(Code::ERRCODE_WRONG_OBJECT_TYPE, format!("\"{}\" is not an index", entry.name)).raise()
    })
}

/// The table of that name, if it is one that the extension looks after. Takes no lock, and checks no privilege.
pub fn find(schema: Option<&str>, name: Option<&str>) -> Option<Oid> {
    sql::one(
        "SELECT c.oid FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
         WHERE nspname = $1::name AND relname = $2::name
           AND statkeeper._looks_after(c.oid, relkind, relpersistence, relnamespace)",
        &[&schema, &name],
    )
}
