//! A table's misestimates: `_misestimates`, and in the cache those that have changed since they were written there.
//!
//! Whoever changes either has the flush turn. A row in the cache stands in for the written one with its key, so a
//! write that is rolled back loses nothing.

use serde::{Deserialize, Serialize};

use super::cache::{self, Kind::Misestimates};
use crate::pg::{self, Oid, Timestamp, catalog, locks, sql};
use crate::schedule::verdict::Verdict;
use crate::settings;

/// For each table.
const MOST_ROWS: usize = 100;
/// Of the cache, for each table, since statistics need it more.
const MOST_BYTES: usize = 96 << 10;

#[derive(Clone, Serialize, Deserialize)]
pub struct MisestimateRow {
    /// A hash of the condition. It is never shown, since values could be tried against it.
    pub key: i64,
    pub id: i64,
    pub columns: Vec<i16>,
    pub predicates: Vec<String>,
    pub estimated: f64,
    pub actual: f64,
    pub times_seen: i64,
    pub last_seen_at: Timestamp,
    pub wants_job: bool,
    pub verdict: Verdict,
    pub ineffective_at: Option<Timestamp>,
    pub state: String,
    pub searcher: Option<u32>,
}

impl MisestimateRow {
    fn bytes(&self) -> usize {
        size_of::<Self>() + self.state.len() + self.predicates.iter().map(String::len).sum::<usize>()
    }
}

fn unwritten(table: Oid) -> Vec<MisestimateRow> {
    cache::get_with_tail::<bool, _>(table, Misestimates).map_or_else(Vec::new, |(_, rows)| rows)
}

fn written(table: Oid) -> Vec<MisestimateRow> {
    super::unlogged_rows(c"_misestimates", table, |row| MisestimateRow {
        key: row.named(c"key"),
        id: row.named(c"id"),
        columns: row.named(c"attnums"),
        predicates: row.named(c"predicates"),
        estimated: row.named(c"estimated"),
        actual: row.named(c"actual"),
        times_seen: row.named(c"times_seen"),
        last_seen_at: row.named(c"last_seen_at"),
        wants_job: row.named(c"wants_job"),
        verdict: Verdict::parse(&row.named::<String>(c"verdict")).unwrap_or(Verdict::Pending),
        ineffective_at: row.named(c"ineffective_at"),
        state: row.named(c"state"),
        searcher: row.named::<Option<Oid>>(c"searcher").map(Oid::to_u32),
    })
}

/// The rows worth keeping, most important first: those that want a job, those whose repair was ineffective, the latest.
fn merged(newer: &[MisestimateRow], mut rows: Vec<MisestimateRow>) -> Vec<MisestimateRow> {
    rows.retain(|row| newer.iter().all(|new| new.key != row.key));
    rows.extend_from_slice(newer);
    rows.sort_by_key(|row| std::cmp::Reverse((row.wants_job, row.ineffective_at.is_some(), row.last_seen_at, row.key)));
    rows.truncate(MOST_ROWS);
    rows
}

/// Needs no turn: the cache is read first, and gives rows up only once they are committed.
pub fn load(table: Oid) -> Vec<MisestimateRow> {
    merged(&unwritten(table), written(table))
}

/// Keeps new and changed rows in memory, and writes nothing. False if some of them found no room.
pub fn save(table: Oid, changed: &[MisestimateRow]) -> bool {
    if changed.is_empty() {
        return true;
    }
    let kept = remember(table, merged(changed, unwritten(table)));
    changed.iter().all(|row| kept.iter().any(|kept| kept.key == row.key))
}

/// Returns the rows that the cache has taken. The last ones give way.
fn remember(table: Oid, mut rows: Vec<MisestimateRow>) -> Vec<MisestimateRow> {
    let (written, mut bytes) = (written(table), 0);
    rows.retain(|row| {
        bytes += row.bytes();
        bytes <= MOST_BYTES
    });
    while !rows.is_empty() {
        let wants_job = merged(&rows, written.clone()).iter().any(|row| row.wants_job);
        if cache::put_with_tail(table, Misestimates, &wants_job, &rows) {
            break;
        }
        rows.truncate(rows.len() * 3 / 4);
    }
    rows
}

/// Like [`save`], but writes them if that fails. Forgetting what came of a job would have it run again and again.
pub fn save_surely(table: Oid, changed: &[MisestimateRow]) {
    if !save(table, changed) {
        write(table, &merged(changed, unwritten(table)));
        cache::remove(table, Misestimates);
    }
}

/// Moves a table's rows from memory to `_misestimates`. If someone else has the turn, they wait for the next call.
pub fn write_back(table: Oid) {
    if cache::has(table, Misestimates) && locks::take_flush_turn(false) {
        write(table, &unwritten(table));
        if !pg::in_subtransaction() {
            cache::remove_at_commit(table, Misestimates);
        }
    }
}

pub fn write_back_all() {
    cache::tables(Misestimates).into_iter().for_each(write_back);
}

fn write(table: Oid, changed: &[MisestimateRow]) {
    let kept: Vec<i64> = merged(changed, written(table)).iter().map(|row| row.key).collect();
    let unchanged = kept.iter().filter(|key| changed.iter().all(|row| row.key != **key));
    let unchanged: Vec<i64> = unchanged.copied().collect();
    sql::execute("DELETE FROM statkeeper._misestimates WHERE relid = $1 AND key <> ALL ($2)", &[&table, &unchanged]);
    for row in changed.iter().filter(|row| kept.contains(&row.key)) {
        sql::execute(
            "INSERT INTO statkeeper._misestimates (relid, key, id, attnums, predicates, estimated, actual, times_seen,
                                                   last_seen_at, wants_job, verdict, ineffective_at, state, searcher)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14)",
            &[
                &table,
                &row.key,
                &row.id,
                &row.columns,
                &row.predicates,
                &row.estimated,
                &row.actual,
                &row.times_seen,
                &row.last_seen_at,
                &row.wants_job,
                &row.verdict.name(),
                &row.ineffective_at,
                &row.state,
                &row.searcher.map(Oid::from),
            ],
        );
    }
}

fn written_tables(only_wanting: bool) -> Vec<Oid> {
    let statement = "SELECT DISTINCT relid FROM statkeeper._misestimates WHERE wants_job OR NOT $1";
    super::query_unlogged(statement, &[&only_wanting], |row| row.get(0))
}

fn distinct(tables: [Vec<Oid>; 2]) -> Vec<Oid> {
    let mut tables = tables.concat();
    tables.sort_by_key(|table| table.to_u32());
    tables.dedup();
    tables
}

pub fn tables() -> Vec<Oid> {
    distinct([cache::tables(Misestimates), written_tables(false)])
}

/// The head of a table's value in the cache answers for its written rows too.
pub fn tables_that_want_a_job() -> Vec<Oid> {
    let mut tables = distinct([cache::tables(Misestimates), written_tables(true)]);
    tables.retain(|&table| cache::get(table, Misestimates).unwrap_or(true));
    tables
}

/// Whether extended statistics cover all of the columns.
pub fn have_joint_statistics(table: Oid, columns: &[i16]) -> bool {
    sql::one("SELECT statkeeper._have_joint_statistics($1, $2)", &[&table, &columns]).unwrap_or(false)
}

/// Removes old rows, and those of dropped tables and columns.
pub fn prune() {
    if !locks::take_flush_turn(false) {
        return;
    }
    let horizon = Timestamp::from_seconds(Timestamp::now().seconds() - f64::from(settings::JOBS_RETENTION.get()));
    sql::execute(
        "DELETE FROM statkeeper._misestimates m
         WHERE last_seen_at < $1
            OR NOT attnums <@ ARRAY(SELECT attnum FROM pg_attribute WHERE attrelid = m.relid AND NOT attisdropped)",
        &[&horizon],
    );
    for table in cache::tables(Misestimates) {
        let exists = |column: &i16| catalog::column_type(table, *column).is_some();
        let mut rows = unwritten(table);
        rows.retain(|row| row.last_seen_at >= horizon && row.columns.iter().all(exists));
        if remember(table, rows).is_empty() {
            cache::remove(table, Misestimates);
        }
    }
}

/// Lines for `why` on the worst misestimates that fresh statistics do not cure. They show no values.
pub fn advice(table: Oid) -> Vec<String> {
    let is_cured =
        |row: &MisestimateRow| row.verdict == Verdict::Correlated && have_joint_statistics(table, &row.columns);
    let rows = load(table).into_iter().filter(|row| row.verdict.is_given_up() && !is_cured(row));
    let given_up: Vec<i64> = rows.map(|row| row.id).collect();
    sql::column(
        "SELECT format('Scans on %s were off by a factor of %s, and feedback %s', column_list, round(max(q_error)), outcome)
         FROM statkeeper._misestimate_outcomes WHERE relid = $1 AND id = ANY ($2)
         GROUP BY column_list, outcome ORDER BY max(q_error) DESC LIMIT 3",
        &[&table, &given_up],
    )
}
