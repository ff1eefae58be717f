//! Partial refreshes, by hand and by the worker.

mod appended;
mod automatic;
mod by_index;
mod errors;
mod families;
mod publishing;
mod random;
mod real_values;

use pg_test::{Cluster, Connection};

fn builder() -> pg_test::Builder {
    Cluster::builder().without_autovacuum("its analysis would cover the changes that a refresh must find")
}

/// A server on which only manual calls change statistics.
fn manual() -> (Cluster, Connection) {
    let cluster = builder().without_workers().start();
    let db = cluster.connect();
    (cluster, db)
}

/// 100,000 rows with `id` and `at` ascending, 40 tenants and a `note` that is always NULL.
/// From 16 on, CREATE TABLE AS would leave empty pages at the end, which change how many pages a refresh reads.
///
/// `whole` has no order, so refreshes pass it over. Its target makes ANALYZE read every row, leaving nothing to chance.
fn orders(db: &Connection) {
    db.change(
        "CREATE TABLE t (id int, at timestamptz, tenant int, note text, whole json);
         ALTER TABLE t ALTER whole SET STATISTICS 1000;
         INSERT INTO t SELECT i, timestamptz '2026-01-01' + i * interval '10 s', i % 40 * 10 FROM generate_series(1, 100000) i;
         CREATE INDEX t_at ON t (at); CREATE INDEX t_tenant ON t (tenant); CREATE INDEX t_note ON t (note)",
    );
    db.vacuum("VACUUM ANALYZE t");
}

/// Adds rows of tenant 55 to [`orders`], one a second from June on.
fn add_orders(db: &Connection, first: u32, last: u32) {
    db.change(&format!(
        "INSERT INTO t SELECT 100000 + i, timestamptz '2026-06-01' + i * interval '1 s', 55
         FROM generate_series({first}, {last}) i"
    ));
}

const JUNE: &str = "t WHERE at >= '2026-06-01'";

/// `rows` is what follows FROM.
#[track_caller]
fn assert_close(db: &Connection, rows: &str, q_error: f64) {
    let query = format!("SELECT FROM {rows}");
    let (estimate, count) = (db.stats_estimate(&query), db.count(&query));
    assert!(pg_test::q_error(estimate, count) <= q_error, "{rows}: estimated {estimate} of {count} rows");
}

/// Changes whenever a row of the table's statistics is written.
fn stamps(db: &Connection, table: &str) -> String {
    db.text(&format!("SELECT xmin, ctid FROM pg_statistic WHERE starelid = '{table}'::regclass ORDER BY staattnum"))
}
