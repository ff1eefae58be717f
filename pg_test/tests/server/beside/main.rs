//! pg_statkeeper beside other extensions that take the same hooks. `make test-beside` runs these tests, and skips those
//! whose names contain an extension that the server lacks.

mod citus;
mod pg_hint_plan;
mod pgaudit;
mod timescaledb;

use pg_test::{Builder, Cluster, Connection, q_error, quote_literal};

/// Makes a test of each function for each order of the preloaded libraries.
macro_rules! in_both_orders {
    ($other:literal: $($test:ident),+ $(,)?) => {
        mod loaded_first {
            $(#[test] fn $test() { super::$test(concat!($other, ",pg_statkeeper")) })+
        }
        mod loaded_last {
            $(#[test] fn $test() { super::$test(concat!("pg_statkeeper,", $other)) })+
        }
    };
}
use in_both_orders;

fn preloading(libraries: &str) -> Builder {
    Cluster::builder()
        .without_autovacuum("it would analyze the tables that the tests leave stale or to our jobs")
        .set("shared_preload_libraries", libraries)
        .set("max_worker_processes", "16")
        .set("max_parallel_workers_per_gather", "0")
        .set("statkeeper.cooldown_min", "1s")
}

/// Only a job can then mend an estimate.
fn without_samples(builder: Builder) -> Builder {
    let why = "a sample would hide that no job has come";
    builder.turn_off("statkeeper.dynamic_sampling", why).turn_off("statkeeper.sample_estimates", why)
}

fn with<T>(db: &Connection, setting: &str, value: &str, work: impl FnOnce() -> T) -> T {
    db.run(&format!("SET {setting} = {value}"));
    let result = work();
    db.run(&format!("RESET {setting}"));
    result
}

fn without_us<T>(db: &Connection, work: impl FnOnce() -> T) -> T {
    with(db, "statkeeper.planner", "off", work)
}

fn compare_plans(db: &Connection, query: &str) -> String {
    db.text(&format!("SELECT statkeeper.compare_plans({})", quote_literal(query)))
}

/// The rows on the first line of a plan that has these words.
#[track_caller]
fn rows_of(plan: &str, node: &str) -> f64 {
    let rows = |line: &str| line.split_once(" rows=")?.1.split(' ').next()?.parse().ok();
    plan.lines().find(|line| line.contains(node)).and_then(rows).unwrap_or_else(|| panic!("no {node} in:\n{plan}"))
}

fn is_close(estimate: f64, rows: f64) -> bool {
    q_error(estimate, rows) < 1.6
}

/// Often enough for a prepared statement to get its generic plan, and for a slow one to have its trials.
#[track_caller]
fn assert_same_results(db: &Connection, statements: &[&str]) {
    for statement in statements {
        let expected = without_us(db, || db.text(statement));
        assert!(!expected.is_empty(), "{statement}");
        (0..8).for_each(|_| assert_eq!(db.text(statement), expected, "{statement}"));
    }
}

/// Returns once a worker has looked at all that was committed before, and has nothing left to do.
fn settle(db: &Connection) {
    for _ in 0..2 {
        let mark = format!("mark_{}", db.text("SELECT txid_current()"));
        db.change(&format!("CREATE TABLE {mark} AS SELECT generate_series(1, 100) i"));
        db.wait_for(&format!(
            "EXISTS (SELECT FROM pg_stats WHERE tablename = '{mark}') AND NOT EXISTS (TABLE statkeeper.queue)"
        ));
    }
}

#[track_caller]
fn assert_no_failure(cluster: &Cluster) {
    let db = cluster.connect();
    assert_eq!(db.text("SELECT jobs_failed FROM statkeeper.status"), "0", "{}", db.text("TABLE statkeeper.jobs"));
    let log = cluster.log();
    let is_ours = |line: &&str| {
        line.contains("could not") && line.contains("pg_statkeeper") || line.contains("pg_statkeeper worker: WARNING")
    };
    assert_eq!(log.lines().find(is_ours), None);
}

/// Shop 77 has only the newest rows, so a walk along the key meets it last. `city` and `postcode` say the same.
const ORDERS: &str = "
    SELECT i AS id, CASE WHEN i > 98000 THEN 77 ELSE i % 50 END AS shop, i % 100 AS city, i % 100 + 1000 AS postcode,
           md5(i::text) AS note
    FROM generate_series(1, 100000) i";
