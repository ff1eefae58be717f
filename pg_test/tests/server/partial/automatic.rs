//! The worker's refreshes.

use pg_test::{Cluster, Connection};

use super::{JUNE, add_orders, assert_close, families, orders};

/// The worker has met the table of [`orders`], and may not analyze it in full.
fn watched() -> (Cluster, Connection) {
    let cluster = super::builder().set("statkeeper.enabled", "off").set("statkeeper.feedback", "off").start();
    let db = cluster.connect();
    orders(&db);
    db.run("SELECT statkeeper.set_options('t', full_ratio => 10, column_choice => 'all')");
    cluster.set("statkeeper.enabled", "on");
    (cluster, db)
}

#[track_caller]
fn wait_until_close(db: &Connection, rows: &str) {
    let query = format!("SELECT FROM {rows}");
    let count = db.count(&query);
    db.wait_until(rows, || pg_test::q_error(db.stats_estimate(&query), count) < 1.3);
}

/// Waits until the worker has taken the test's ANALYZE as the table's base.
#[track_caller]
fn wait_for_base(db: &Connection, table: &str) {
    db.wait_for(&format!("SELECT last_full IS NOT NULL FROM statkeeper._tables WHERE relid = '{table}'::regclass"));
}

fn full_analyses(db: &Connection) -> i64 {
    db.one("SELECT count(*) FROM statkeeper.jobs WHERE kind = 'full' AND state = 'done'")
}

#[test]
fn each_kind_of_change_is_covered_without_a_full_analysis() {
    let (_cluster, db) = watched();
    add_orders(&db, 1, 800);
    wait_until_close(&db, JUNE);
    wait_until_close(&db, "t WHERE tenant = 55");
    db.change("UPDATE t SET tenant = 75, note = 'queued' WHERE id % 151 = 1");
    wait_until_close(&db, "t WHERE tenant = 75");
    wait_until_close(&db, "t WHERE note = 'queued'");
    db.change("UPDATE t SET note = NULL WHERE id > 9000 AND note = 'queued'");
    wait_until_close(&db, "t WHERE note = 'queued'");
    db.change("DELETE FROM t WHERE at < '2026-01-01 12:00'");
    wait_until_close(&db, "t WHERE at < '2026-01-01 15:00'");

    db.vacuum("VACUUM t");
    let size = db.text("SELECT pg_relation_size('t')");
    db.change("INSERT INTO t SELECT 900000 + i, '2027-01-01', 85 FROM generate_series(1, 1500) i");
    assert_eq!(db.text("SELECT pg_relation_size('t')"), size);
    for rows in ["t WHERE id > 900000", "t WHERE at > '2026-12-01'", "t WHERE tenant = 85", "t"] {
        wait_until_close(&db, rows);
    }
    assert_eq!(full_analyses(&db), 0);
    assert_eq!(db.text("SELECT count(*) FROM statkeeper.jobs WHERE state = 'failed'"), "0");
}

#[test]
fn a_manual_refresh_goes_on_from_the_workers_base() {
    let cluster = super::builder().set("statkeeper.enabled", "off").start();
    let db = cluster.connect();
    orders(&db);
    wait_for_base(&db, "t");
    add_orders(&db, 1, 800);
    assert_eq!(db.text("SELECT DISTINCT n_rows FROM statkeeper.analyze_appended('t')"), "800");
    assert_close(&db, JUNE, 1.2);
}

#[test]
fn an_update_to_a_new_state_is_seen_without_an_index() {
    let (_cluster, db) = watched();
    db.run("DROP INDEX t_tenant, t_note");
    db.change("UPDATE t SET tenant = 75 WHERE id % 151 = 1");
    wait_until_close(&db, "t WHERE tenant = 75");
    assert_eq!(full_analyses(&db), 0);
}

#[test]
fn changes_that_nothing_covers_bring_the_full_analysis_forward() {
    let cluster = super::builder().set("statkeeper.enabled", "off").set("statkeeper.feedback", "off").start();
    let db = cluster.connect();
    db.change("CREATE TABLE t AS SELECT generate_series(1, 400000) AS id");
    db.run("SELECT statkeeper.set_options('t', column_choice => 'all'); SELECT statkeeper.analyze_table('t')");
    db.change("UPDATE t SET id = id % 1000 WHERE id % 11 = 0");
    cluster.set("statkeeper.enabled", "on");
    db.wait_for("EXISTS (SELECT FROM statkeeper.jobs WHERE reason = 'changes beyond partial refreshes')");
}

#[test]
fn changes_that_a_narrowed_analysis_has_seen_are_not_uncovered() {
    let cluster = super::builder().set("statkeeper.enabled", "off").set("statkeeper.full_ratio", "10").start();
    let db = cluster.connect();
    orders(&db);
    // No query is seen to use `id`, so the analysis leaves it out and no other comes for it.
    db.change("SET LOCAL statkeeper.track_columns = off; UPDATE t SET id = -id WHERE id % 7 = 0");
    db.run("SELECT statkeeper.analyze_table('t', column_choice => 'predicate')");
    cluster.set("statkeeper.enabled", "on");
    for (first, last) in [(1, 12_000), (12_001, 18_000)] {
        add_orders(&db, first, last);
        wait_until_close(&db, "t WHERE tenant = 55");
    }
    assert_eq!(full_analyses(&db), 1);
}

#[test]
fn an_indexed_column_with_values_is_not_left_all_null() {
    let (_cluster, db) = watched();
    db.change("UPDATE t SET note = 'rare' WHERE id = 50000");
    // A sample of 300 rows misses it, almost surely.
    db.run("ALTER TABLE t DROP whole; SET default_statistics_target = 1; SELECT statkeeper.analyze_table('t')");
    assert!(db.one::<bool>("SELECT null_frac < 1 FROM pg_stats WHERE tablename = 't' AND attname = 'note'"));
}

#[test]
fn a_partitions_changes_reach_its_ancestors() {
    let cluster = super::builder().set("statkeeper.enabled", "off").set("statkeeper.full_ratio", "10").start();
    let db = cluster.connect();
    families::partitioned(&db);
    wait_for_base(&db, "p");
    cluster.set("statkeeper.enabled", "on");
    db.change("INSERT INTO p SELECT 15, generate_series(1000, 1999)");
    db.wait_until("the parent's distinct count", || db.stats_q_error("SELECT job FROM p GROUP BY job") < 1.1);
    db.wait_for("EXISTS (SELECT FROM statkeeper.partial_stats WHERE rel = 'p'::regclass)");
}
