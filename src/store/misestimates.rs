//! `_misestimates`. Whoever writes it has the flush turn.

use crate::pg::{Oid, Timestamp, locks, sql};
use crate::settings;

/// Rows for each table.
const MOST_ROWS: i64 = 100;

pub struct Row {
    pub id: i64,
    pub columns: Vec<i16>,
    pub predicates: Vec<String>,
    pub estimated: f64,
    pub actual: f64,
    pub last_seen_at: Timestamp,
    pub wants_job: bool,
    pub verdict: String,
    pub in_vain_at: Option<Timestamp>,
    pub state: String,
    pub searcher: Option<Oid>,
}

/// `times` is how often it was seen since it was last saved.
pub fn save(table: Oid, row: &Row, times: u32) {
    let Row {
        id,
        columns,
        predicates,
        estimated,
        actual,
        last_seen_at,
        wants_job,
        verdict,
        in_vain_at,
        state,
        searcher,
    } = row;
    let times = &i64::from(times);
    sql::execute(
        "INSERT INTO statkeeper._misestimates AS old (relid, id, attnums, predicates, estimated, actual, times_seen,
                                                          last_seen_at, wants_job, verdict, in_vain_at, state, searcher)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13)
             ON CONFLICT (relid, id) DO UPDATE
             SET (predicates, estimated, actual, times_seen, last_seen_at, wants_job, verdict, in_vain_at, state, searcher) =
                 ($4, $5, $6, old.times_seen + $7, $8, $9, $10, $11, $12, $13)",
        &[
            &table,
            id,
            columns,
            predicates,
            estimated,
            actual,
            times,
            last_seen_at,
            wants_job,
            verdict,
            in_vain_at,
            state,
            searcher,
        ],
    );
}

/// Of the rows with these ids, or without ids of those that want a job, worst first.
pub fn states(table: Oid, ids: Option<&[i64]>) -> Vec<String> {
    sql::column::<String>(
        "SELECT state FROM statkeeper._misestimates WHERE relid = $1 AND coalesce(id = ANY ($2), wants_job)
         ORDER BY abs(estimated - actual) DESC",
        &[&table, &ids],
    )
}

pub fn jobs_in_vain(table: Oid) -> Vec<Timestamp> {
    sql::column::<Timestamp>(
        "SELECT DISTINCT in_vain_at FROM statkeeper._misestimates WHERE relid = $1 AND in_vain_at IS NOT NULL",
        &[&table],
    )
}

/// Whether extended statistics cover all of the columns.
pub fn have_joint_statistics(table: Oid, columns: &[i16]) -> bool {
    sql::one("SELECT statkeeper._have_joint_statistics($1, $2)", &[&table, &columns]).unwrap_or(false)
}

pub fn tables_that_want_a_job() -> Vec<Oid> {
    sql::column("SELECT DISTINCT relid FROM statkeeper._misestimates WHERE wants_job", &[])
}

/// Keeps a table's latest rows, and before them those that remember a job in vain.
pub fn trim(table: Oid) {
    sql::execute(
        "DELETE FROM statkeeper._misestimates WHERE relid = $1 AND id IN (
             SELECT id FROM statkeeper._misestimates WHERE relid = $1
             ORDER BY wants_job DESC, in_vain_at IS NULL, last_seen_at DESC OFFSET $2)",
        &[&table, &MOST_ROWS],
    );
}

/// Removes old rows, and those of dropped tables and columns.
pub fn prune() {
    if locks::take_flush_turn(false) {
        sql::execute(
            "DELETE FROM statkeeper._misestimates m
             WHERE last_seen_at < clock_timestamp() - $1 * interval '1 s'
                OR NOT attnums <@ ARRAY(SELECT attnum FROM pg_attribute WHERE attrelid = m.relid AND NOT attisdropped)",
            &[&settings::JOBS_RETENTION.get()],
        );
    }
}

/// Lines for `why` on the worst misestimates that fresh statistics do not cure. They show no values.
pub fn advice(table: Oid) -> Vec<String> {
    sql::column(
        "SELECT format('Scans on %s were off by a factor of %s, and feedback %s', column_list, round(max(q_error)), outcome)
         FROM statkeeper._misestimate_outcomes WHERE relid = $1 AND outcome LIKE 'gave up%'
         GROUP BY column_list, outcome ORDER BY max(q_error) DESC LIMIT 3",
        &[&table],
    )
}
