//! `_history`: saved versions of each table's statistics. A version is added under its table's statistics lock.

use super::stored_document;
use crate::document::Document;
use crate::pg::{Oid, Timestamp, sql};
use crate::settings;

/// A table keeps this many versions, and its last measured one.
const MAX_VERSIONS: i64 = 100;

/// Beyond its last two versions, it keeps no more than fit in this.
const MAX_BYTES: i64 = 32 << 20;

pub struct Version {
    pub number: i64,
    pub saved_at: Timestamp,
    /// Under today's names.
    pub document: Document,
}

/// Whether the table was analyzed after its last version was saved, or has no version.
pub fn analyzed_since(table: Oid) -> bool {
    sql::one(
        "SELECT statkeeper._analyzed_at(relid) IS NOT NULL AND statkeeper._analyzed_at(relid) IS DISTINCT FROM analyzed_at
         FROM statkeeper._history WHERE relid = $1 ORDER BY version DESC LIMIT 1",
        &[&table],
    )
    .unwrap_or(true)
}

/// Whether the last version still is what the planner has.
pub fn is_current(table: Oid) -> bool {
    let same = "SELECT stamp = statkeeper._stamp(relid) FROM statkeeper._history
                WHERE relid = $1 ORDER BY version DESC LIMIT 1";
    sql::one(same, &[&table]).unwrap_or(false)
}

pub fn insert(table: Oid, source: &str, document: &Document) {
    sql::execute(
        "INSERT INTO statkeeper._history (relid, source, stamp, analyzed_at, n_rows, document)
         VALUES ($1, $2, statkeeper._stamp($1), statkeeper._analyzed_at($1), $3, $4)",
        &[&table, &source, &document.size.n_rows, &document.to_json()],
    );
    trim(table);
}

/// A version's age counts from when the next one replaced it. Otherwise the analysis that flips a plan on a quiet
/// table would expire the very version to go back to.
fn trim(table: Oid) {
    sql::execute(
        "DELETE FROM statkeeper._history WHERE relid = $1 AND version IN (
             SELECT version FROM statkeeper._history JOIN (
                 SELECT version, row_number() OVER newer AS place, lag(saved_at) OVER newer AS replaced_at,
                        sum(pg_column_size(document)) OVER newer AS bytes,
                        max(version) FILTER (WHERE source IN ('full', 'core', 'partial')) OVER newer AS measured
                 FROM statkeeper._history WHERE relid = $1
                 WINDOW newer AS (ORDER BY version DESC)) ranked USING (version)
             WHERE relid = $1
               AND (NOT EXISTS (SELECT FROM pg_class WHERE oid = $1)
                    OR version IS DISTINCT FROM measured
                       AND (place > $2 OR place > 2 AND bytes > $3
                            OR replaced_at < clock_timestamp() - make_interval(secs => $4)))
             FOR UPDATE OF _history SKIP LOCKED)",
        &[&table, &MAX_VERSIONS, &MAX_BYTES, &settings::HISTORY_RETENTION.get()],
    );
}

/// Costs two index probes for each table, however many versions there are.
pub fn prune() {
    let tables: Vec<Oid> = sql::column(
        "WITH RECURSIVE saved (relid) AS (
             SELECT min(relid) FROM statkeeper._history
             UNION ALL
             SELECT (SELECT min(relid) FROM statkeeper._history WHERE relid > saved.relid) FROM saved WHERE relid IS NOT NULL)
         SELECT relid FROM saved
         WHERE relid IS NOT NULL
           AND (NOT EXISTS (SELECT FROM pg_class WHERE oid = relid)
                OR (SELECT saved_at FROM statkeeper._history WHERE relid = saved.relid ORDER BY version OFFSET 1 LIMIT 1)
                   < clock_timestamp() - make_interval(secs => $1))",
        &[&settings::HISTORY_RETENTION.get()],
    );
    tables.into_iter().for_each(trim);
}

pub fn version(table: Oid, number: i64) -> Option<Version> {
    let read = |row: &sql::Row| (row.get(0), row.get(1));
    let found = sql::query(
        "SELECT saved_at, statkeeper._renamed(relid, document) FROM statkeeper._history WHERE relid = $1 AND version = $2",
        &[&table, &number],
        read,
    );
    found.into_iter().next().map(|(saved_at, json)| Version { number, saved_at, document: stored_document(&json) })
}

pub fn as_of(table: Oid, time: Timestamp) -> Option<Version> {
    let last = "SELECT max(version) FROM statkeeper._history WHERE relid = $1 AND saved_at <= $2";
    version(table, sql::one(last, &[&table, &time])?)
}

/// The last version that came from the table's data.
pub fn last_measured(table: Oid) -> Option<Version> {
    let last =
        "SELECT max(version) FROM statkeeper._history WHERE relid = $1 AND source IN ('full', 'core', 'partial')";
    version(table, sql::one(last, &[&table])?)
}

/// Whether the last version came from a person.
pub fn is_altered(table: Oid) -> bool {
    let altered = "SELECT source IN ('edit', 'restore', 'import') FROM statkeeper._history
                   WHERE relid = $1 ORDER BY version DESC LIMIT 1";
    sql::one(altered, &[&table]).unwrap_or(false)
}

pub fn last_saved_at(table: Oid) -> Option<Timestamp> {
    sql::one("SELECT saved_at FROM statkeeper._history WHERE relid = $1 ORDER BY version DESC LIMIT 1", &[&table])
}
