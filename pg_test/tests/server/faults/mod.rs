//! Whatever breaks, work resumes by itself and statistics are wholly old or wholly new.

mod crashes;
mod encodings;
mod idle;
mod limits;
mod moves;

use pg_test::{Builder, Cluster, Connection, q_error};

/// Short pauses, and a budget that a crowded machine does not exhaust.
pub fn eager() -> Builder {
    Cluster::builder()
        .without_autovacuum("it would mend the statistics even if our work did not resume")
        .set("statkeeper.cooldown_min", "1s")
        .set("statkeeper.budget", "1")
}

/// A table whose rows all have the same `batch`.
pub fn create(db: &Connection, table: &str) {
    db.change(&format!("CREATE TABLE {table} AS SELECT i, 0 AS batch FROM generate_series(1, 2000) i"));
}

/// Adds rows of a new batch, which old statistics put at one row.
pub fn add_batch(db: &Connection, table: &str, batch: i32) {
    db.change(&format!("INSERT INTO {table} SELECT i, {batch} FROM generate_series(1, 2000) i"));
}

/// Only plans the query, so that no misestimate is reported and the change itself must be noticed.
#[track_caller]
pub fn wait_for_batch(db: &Connection, table: &str, batch: i32) {
    let query = format!("SELECT FROM {table} WHERE batch = {batch}");
    db.wait_until(&query, || q_error(db.stats_estimate(&query), 2000.0) < 1.3);
}

/// A job shows in the queue from when it is claimed, a moment before it does in `jobs`.
pub const NO_JOB_RUNS: &str = "NOT EXISTS (SELECT FROM statkeeper.queue WHERE state = 'running'
                                           UNION ALL SELECT FROM statkeeper.jobs WHERE state = 'running')";
