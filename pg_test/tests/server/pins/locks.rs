//! A lock on statistics does not by itself change a plan.

use super::*;

#[test]
fn a_locked_table_keeps_its_sample_until_its_statistics_are_edited() {
    let cluster = Cluster::with_extension();
    let db = cluster.connect();
    db.change("CREATE TABLE t AS SELECT i % 100 AS a, i % 100 AS b FROM generate_series(1, 50000) i; ANALYZE t");
    db.run("CREATE ROLE app LOGIN; GRANT SELECT ON t TO app");
    let query = "SELECT FROM t WHERE a = 1 AND b = 1";
    db.wait_until("a sample", || db.estimate(query) > 400.0);
    let sampled = db.estimate(query);
    db.run("SELECT statkeeper.lock_stats('t')");
    let estimates = || ["postgres", "app"].map(|role| cluster.connect_as(role, "postgres").estimate(query));
    assert_eq!(estimates(), [sampled; 2]);
    db.run("GRANT SELECT ON t TO PUBLIC");
    assert_eq!(estimates().map(|rows| rows == sampled), [true, false], "a later right must not reach into the past");

    db.change("UPDATE t SET b = 0 WHERE a < 20");
    db.await_samples(query);
    assert!(db.estimate(query) >= sampled, "no other sample is drawn");
    db.run("UPDATE statkeeper.column_stats SET null_frac = 0 WHERE rel = 't'::regclass");
    db.run("SELECT statkeeper.lock_stats('t')");
    assert!(db.estimate(query) < 20.0);
}

#[test]
fn a_locked_table_keeps_the_look_that_a_planner_took() {
    let (cluster, db) = with_tables(quiet());
    db.change("INSERT INTO orders SELECT 0, 9999, 0 FROM generate_series(1, 5000)");
    let query = "SELECT FROM orders WHERE shop = 9999";
    let sampled = db.estimate(query);
    assert!(sampled > 3000.0, "{sampled}");
    db.run("SELECT statkeeper.lock_stats('orders')");
    assert_eq!([db.estimate(query), cluster.connect().estimate(query)], [sampled; 2]);
}
