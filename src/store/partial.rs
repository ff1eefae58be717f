//! `_partial_state` and `_partial_stats`: what one partial refresh leaves for the next, and what refreshes found.
//!
//! Both are written in the transaction that writes `pg_statistic`, under the table's statistics lock.

use serde::{Deserialize, Serialize};

use super::query_unlogged;
use crate::pg::{Oid, Timestamp, sql};

/// A row of `_partial_stats`.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct ResultRow {
    /// The table or index, and the attribute.
    pub key: (u32, i16),
    pub slot: i16,
    pub collected_at: Timestamp,
    pub kind: String,
    pub predicate: String,
    pub rows: i64,
    pub distinct: i64,
    pub prefixes: Option<Vec<i64>>,
    pub stamp: String,
    /// Whether the predicate may hold what someone searched for.
    pub private: bool,
}

/// Differs once another transaction has written the state.
pub fn version(table: Oid, inherited: bool) -> Option<i64> {
    let statement = "SELECT xmin::text::bigint FROM statkeeper._partial_state WHERE relid = $1 AND inherited = $2";
    query_unlogged(statement, &[&table, &inherited], |row| row.get(0)).pop()
}

pub fn state(table: Oid, inherited: bool, format: i16) -> Option<Vec<u8>> {
    let statement = "SELECT state FROM statkeeper._partial_state WHERE relid = $1 AND inherited = $2 AND format = $3";
    query_unlogged(statement, &[&table, &inherited, &format], |row| row.get(0)).pop()
}

pub fn save_state(table: Oid, inherited: bool, format: i16, state: &[u8]) {
    sql::execute(
        "INSERT INTO statkeeper._partial_state (relid, inherited, format, state) VALUES ($1, $2, $3, $4)
         ON CONFLICT (relid, inherited) DO UPDATE SET format = excluded.format, state = excluded.state",
        &[&table, &inherited, &format, &state],
    );
}

pub fn results(table: Oid, inherited: bool) -> Vec<ResultRow> {
    query_unlogged(
        "SELECT source, attnum, slot, collected_at, kind, predicate, n_rows, n_distinct, prefix_distinct, stamp, private
         FROM statkeeper._partial_stats WHERE relid = $1 AND inherited = $2 ORDER BY source, attnum, slot",
        &[&table, &inherited],
        |row| ResultRow {
            key: (row.get::<Oid>(0).to_u32(), row.get(1)),
            slot: row.get(2),
            collected_at: row.get(3),
            kind: row.get(4),
            predicate: row.get(5),
            rows: row.get(6),
            distinct: row.get(7),
            prefixes: row.get(8),
            stamp: row.get(9),
            private: row.get(10),
        },
    )
}

/// Makes these the table's rows.
pub fn save_results(table: Oid, inherited: bool, results: &[ResultRow]) {
    sql::execute("DELETE FROM statkeeper._partial_stats WHERE relid = $1 AND inherited = $2", &[&table, &inherited]);
    for ResultRow { key, slot, collected_at, kind, predicate, rows, distinct, prefixes, stamp, private } in results {
        let source = &Oid::from(key.0);
        sql::execute(
            "INSERT INTO statkeeper._partial_stats VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13)",
            &[
                &table,
                &inherited,
                source,
                &key.1,
                slot,
                collected_at,
                kind,
                predicate,
                rows,
                distinct,
                prefixes,
                stamp,
                private,
            ],
        );
    }
}

pub fn prune() {
    sql::execute(
        "DELETE FROM statkeeper._partial_state s WHERE NOT EXISTS (SELECT FROM pg_class c WHERE c.oid = s.relid)",
        &[],
    );

    sql::execute(
        "DELETE FROM statkeeper._partial_stats p WHERE NOT EXISTS (
             SELECT FROM pg_statistic s WHERE (s.starelid, s.staattnum, s.stainherit) = (p.source, p.attnum, p.inherited))",
        &[],
    );
}
