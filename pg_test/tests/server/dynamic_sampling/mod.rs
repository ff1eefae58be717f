//! The planner's own samples. No worker runs, so nothing else could mend an estimate.

mod errors;
mod harmless;
mod own_rows;
mod reuse;
mod timeouts;
mod without_statistics;

use pg_test::{Builder, Cluster, Connection, q_error};

fn sampling() -> Builder {
    Cluster::builder()
        .without_workers()
        .without_autovacuum("it would analyze the tables whose statistics must stay stale")
}

/// `t` has 100,000 rows of 40 tenants, analyzed.
fn start(builder: Builder) -> (Cluster, Connection) {
    let cluster = builder.start();
    let db = cluster.connect();
    db.change(
        "CREATE TABLE t (id int PRIMARY KEY, tenant int, state text);
         INSERT INTO t SELECT i, i % 40, 'done' FROM generate_series(1, 100000) i",
    );
    db.run("VACUUM ANALYZE t");
    (cluster, db)
}

const LOAD: &str = "INSERT INTO t SELECT 100000 + i, 77, 'new' FROM generate_series(1, 3000) i";
const TENANT: &str = "SELECT FROM t WHERE tenant = 77";

/// Plans before it counts, so that it is the first plan that is judged.
#[track_caller]
fn assert_close(db: &Connection, query: &str) {
    let (estimate, count) = (db.estimate(query), db.count(query));
    assert!(q_error(estimate, count) < 1.6, "{query}: estimated {estimate} of {count} rows");
}

/// What EXPLAIN (VERBOSE) says of samples.
fn notes(db: &Connection, query: &str) -> Vec<String> {
    db.notices();
    db.run(&format!("EXPLAIN (VERBOSE) {query}"));
    db.notices().iter().map(|notice| notice.message().to_owned()).filter(|note| note.contains(", because ")).collect()
}

/// The pages that planning the query has read for new samples.
fn pages_sampled(db: &Connection, query: &str) -> u32 {
    let pages = |note: &String| note.rsplit_once(": ")?.1.split(' ').next()?.parse::<u32>().ok();
    notes(db, query)
        .iter()
        .filter(|note| note.starts_with("pg_statkeeper sampled"))
        .map(|note| pages(note).unwrap())
        .sum()
}

#[test]
fn the_notices_can_be_turned_off() {
    let cluster = sampling().start();
    let db = cluster.connect();
    db.run("CREATE TABLE fresh AS SELECT i % 10 AS kind FROM generate_series(1, 1000) i");
    assert_eq!(notes(&db, "SELECT FROM fresh WHERE kind = 1").len(), 1);
    db.run("SET statkeeper.explain_notices = off");
    assert_eq!(notes(&db, "SELECT FROM fresh WHERE kind = 1").len(), 0);
}
