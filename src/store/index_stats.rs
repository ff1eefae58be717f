//! The rows behind `index_stats`: `_index_samples` has what was measured, and `_index_stats` what users stored.
//!
//! A figure is in at most one of them, and is written under its table's statistics lock.

use serde::de::DeserializeOwned;
use serde_json::Value as Json;

use crate::pg::scan::Birth;
use crate::pg::{IndexShape, Oid, sql};
use crate::stats::btree::IndexSample;

const SIZE: &str = "size";
const LEAF_PAGES: &str = "n_leaf_pages";

/// The name of the distinct count of the first `columns` key columns.
pub fn prefix_name(columns: usize) -> String {
    format!("n_diff_pfx{columns:02}")
}

/// The names of the rows that an index can have.
pub fn names(index: &IndexShape) -> Vec<String> {
    [SIZE, LEAF_PAGES].map(String::from).into_iter().chain((1..=index.keys.len()).map(prefix_name)).collect()
}

pub fn save(index: &IndexShape, sample: &IndexSample, first: &Json) {
    let leaves = Some(i64::from(sample.leaves_sampled));
    let sizes = [(SIZE.into(), sample.pages.into(), None), (LEAF_PAGES.into(), sample.leaf_pages.into(), None)];
    let counts =
        (1..).zip(&sample.distinct).map(|(columns, &distinct)| (prefix_name(columns), distinct as i64, leaves));
    delete(index.table, Some(index.oid), None);
    for (name, value, sample_size) in sizes.into_iter().chain(counts) {
        sql::execute(
            "INSERT INTO statkeeper._index_samples (relid, indexid, stat_name, stat_value, sample_size, first_count)
             VALUES ($1, $2, $3, $4, $5, $6)",
            &[&index.table, &index.oid, &name, &value, &sample_size, &(name == prefix_name(1)).then_some(first)],
        );
    }
}

/// Stores a user's figure.
pub fn put(index: &IndexShape, name: &str, value: i64, sample_size: Option<i64>) {
    delete(index.table, Some(index.oid), Some(name));
    sql::execute(
        "INSERT INTO statkeeper._index_stats VALUES ($1, $2, $3, $4, $5)",
        &[&index.table, &index.oid, &name, &value, &sample_size],
    );
}

/// When an index's counts were last written.
pub fn counted_at(table: Oid, index: Oid) -> Option<Birth> {
    let rows = sql::query(
        "SELECT xmin::text::bigint, cmin::text::bigint FROM statkeeper._index_samples
         WHERE relid = $1 AND indexid = $2 AND stat_name LIKE 'n_diff%' ORDER BY updated_at DESC LIMIT 1",
        &[&table, &index],
        |row| Birth { xid: row.get::<i64>(0) as u32, command: row.get::<i64>(1) as u32 },
    );
    rows.into_iter().next()
}

/// Merges a partial refresh's count of each prefix into those that the index has. Values beyond the extremes are all
/// new, so their counts add. A range only shows how many there are at least.
pub fn merge_prefixes(table: Oid, index: Oid, counts: &[f64], extremes: bool) {
    sql::execute(
        "UPDATE statkeeper._index_samples s
         SET stat_value = found + CASE WHEN $5 THEN stat_value ELSE 0 END, updated_at = DEFAULT
         FROM unnest($3, $4::bigint[]) f(name, found)
         WHERE (relid, indexid, stat_name) = ($1, $2, name) AND found > CASE WHEN $5 THEN 0 ELSE stat_value END",
        &[&table, &index, &(1..=counts.len()).map(prefix_name).collect::<Vec<_>>(), &counts, &extremes],
    );
}

/// The sampled counts of first columns, by index, newest first.
pub fn first_counts<Count: DeserializeOwned>(table: Oid) -> Vec<(Oid, Count)> {
    let rows = sql::query(
        "SELECT indexid, first_count FROM statkeeper._index_samples
         WHERE relid = $1 AND first_count IS NOT NULL ORDER BY updated_at DESC",
        &[&table],
        |row| Some((row.get(0), serde_json::from_value(row.get(1)).ok()?)),
    );
    rows.into_iter().flatten().collect()
}

pub fn has_row(index: &IndexShape, name: &str) -> bool {
    let statement = "SELECT true FROM statkeeper._index_counts($1) WHERE (indexid, stat_name) = ($2, $3)";
    sql::one(statement, &[&index.table, &index.oid, &name]).unwrap_or(false)
}

/// Deletes one figure, those of one index, or all the table's.
pub fn delete(table: Oid, index: Option<Oid>, name: Option<&str>) {
    sql::execute(
        "WITH samples AS (DELETE FROM statkeeper._index_samples
                          WHERE relid = $1 AND indexid = coalesce($2, indexid) AND stat_name = coalesce($3, stat_name))
         DELETE FROM statkeeper._index_stats
         WHERE relid = $1 AND indexid = coalesce($2, indexid) AND stat_name = coalesce($3, stat_name)",
        &[&table, &index, &name],
    );
}

pub fn prune() {
    sql::execute(
        "DELETE FROM statkeeper._index_samples WHERE NOT EXISTS (SELECT FROM pg_index WHERE indexrelid = indexid)",
        &[],
    );
    sql::execute(
        "DELETE FROM statkeeper._index_stats WHERE (relid, indexid, stat_name) IN (
             SELECT relid, indexid, stat_name FROM statkeeper._index_stats s
             WHERE NOT EXISTS (SELECT FROM pg_index WHERE indexrelid = s.indexid AND indrelid = s.relid)
             FOR UPDATE SKIP LOCKED)",
        &[],
    );
}
