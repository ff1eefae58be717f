//! `_deleted`: the tables whose row was deleted from `table_stats`. Until their next analysis, rows can be inserted
//! for them again.

use crate::pg::{Oid, sql};

/// Stands for the table's own row among the numbers of columns.
pub const TABLE_ROW: i16 = 0;

/// The views hide the table unless it is `shown`.
pub fn insert(table: Oid, shown: bool) {
    sql::execute(
        "INSERT INTO statkeeper._deleted VALUES ($1, statkeeper._analyzed_at($1), '{}', $2)
         ON CONFLICT (relid) DO UPDATE SET analyzed_at = excluded.analyzed_at, inserted = '{}', shown = $2",
        &[&table, &shown],
    );
}

pub fn is_deleted(table: Oid) -> bool {
    sql::one("SELECT true FROM statkeeper._hidden WHERE relid = $1", &[&table]).unwrap_or(false)
}

/// Shows all of the table's rows again.
pub fn reveal(table: Oid) {
    sql::execute("DELETE FROM statkeeper._deleted WHERE relid = $1", &[&table]);
}

/// Shows one row again. False unless it was deleted, and neither inserted nor collected since.
pub fn reveal_row(table: Oid, number: i16) -> bool {
    let statement = "UPDATE statkeeper._deleted SET inserted = inserted || $2
                     WHERE relid = $1 AND $2 <> ALL (inserted)
                       AND (statkeeper._analyzed_at($1) IS NULL OR statkeeper._analyzed_at($1) = analyzed_at)";
    sql::execute(statement, &[&table, &number]) > 0
}

pub fn prune() {
    sql::execute(
        "DELETE FROM statkeeper._deleted WHERE relid IN (
             SELECT relid FROM statkeeper._deleted d WHERE NOT EXISTS (SELECT FROM pg_class WHERE oid = d.relid)
             FOR UPDATE SKIP LOCKED)",
        &[],
    );
}
