//! The rows behind `index_stats`.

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
    put(index, SIZE, sample.pages.into(), None, None);
    put(index, LEAF_PAGES, sample.leaf_pages.into(), None, None);
    for (at, &distinct) in sample.distinct.iter().enumerate() {
        put(
            index,
            &prefix_name(at + 1),
            distinct as i64,
            Some(sample.leaves_sampled.into()),
            (at == 0).then_some(first),
        );
    }
}

pub fn put(index: &IndexShape, name: &str, value: i64, sample_size: Option<i64>, first: Option<&Json>) {
    sql::execute(
        "INSERT INTO statkeeper._index_stats (relid, indexid, stat_name, stat_value, sample_size, first_count)
         VALUES ($1, $2, $3, $4, $5, $6)
         ON CONFLICT (relid, indexid, stat_name) DO UPDATE
         SET stat_value = $4, sample_size = $5, first_count = $6, updated_at = DEFAULT",
        &[&index.table, &index.oid, &name, &value, &sample_size, &first],
    );
}

/// When an index's counts were last written.
pub fn counted_at(table: Oid, index: Oid) -> Option<Birth> {
    let rows = sql::query(
        "SELECT xmin::text::bigint, cmin::text::bigint FROM statkeeper._index_stats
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
        "UPDATE statkeeper._index_stats s
         SET stat_value = found + CASE WHEN $5 THEN stat_value ELSE 0 END, updated_at = DEFAULT
         FROM unnest($3, $4::bigint[]) f(name, found)
         WHERE (relid, indexid, stat_name) = ($1, $2, name) AND found > CASE WHEN $5 THEN 0 ELSE stat_value END",
        &[&table, &index, &(1..=counts.len()).map(prefix_name).collect::<Vec<_>>(), &counts, &extremes],
    );
}

/// The sampled counts of first columns, by index, newest first.
pub fn first_counts<Count: DeserializeOwned>(table: Oid) -> Vec<(Oid, Count)> {
    let rows = sql::query(
        "SELECT indexid, first_count FROM statkeeper._index_stats
         WHERE relid = $1 AND first_count IS NOT NULL ORDER BY updated_at DESC",
        &[&table],
        |row| Some((row.get(0), serde_json::from_value(row.get(1)).ok()?)),
    );
    rows.into_iter().flatten().collect()
}

pub fn has_row(index: &IndexShape, name: &str) -> bool {
    let statement = "SELECT true FROM statkeeper._index_stats WHERE (relid, indexid, stat_name) = ($1, $2, $3)";
    sql::one(statement, &[&index.table, &index.oid, &name]).unwrap_or(false)
}

pub fn delete_row(index: &IndexShape, name: &str) {
    let statement = "DELETE FROM statkeeper._index_stats WHERE (relid, indexid, stat_name) = ($1, $2, $3)";
    sql::execute(statement, &[&index.table, &index.oid, &name]);
}

/// Deletes the rows of one index, or of all the table's.
pub fn delete(table: Oid, index: Option<Oid>) {
    sql::execute(
        "DELETE FROM statkeeper._index_stats WHERE relid = $1 AND indexid = coalesce($2, indexid)",
        &[&table, &index],
    );
}

pub fn prune() {
    sql::execute(
        "DELETE FROM statkeeper._index_stats WHERE (relid, indexid, stat_name) IN (
             SELECT relid, indexid, stat_name FROM statkeeper._index_stats s
             WHERE NOT EXISTS (SELECT FROM pg_index WHERE indexrelid = s.indexid AND indrelid = s.relid)
             FOR UPDATE SKIP LOCKED)",
        &[],
    );
}
