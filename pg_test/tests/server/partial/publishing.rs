//! What reaches `pg_statistic` and `partial_stats`, when, and how long it stays.

use super::{JUNE, add_orders, assert_close, manual, orders, stamps};

const SHOWN: &str = "SELECT predicate FROM statkeeper.partial_stats ORDER BY collected_at";

#[test]
fn a_prepared_statement_sees_a_refresh_that_commits() {
    let cluster =
        super::builder().without_workers().without_samples("the cached plan must show the statistics alone").start();
    let db = cluster.connect();
    orders(&db);
    add_orders(&db, 1, 800);
    let other = cluster.connect();
    other.run("PREPARE q AS SELECT FROM t WHERE tenant = 55");
    assert_eq!(other.estimate("EXECUTE q"), 1.0);
    db.run("BEGIN; SELECT statkeeper.analyze_appended('t'); ROLLBACK");
    assert_eq!((other.estimate("EXECUTE q"), db.text(SHOWN)), (1.0, String::new()));
    db.run("SELECT statkeeper.analyze_appended('t')");
    assert_eq!(other.estimate("EXECUTE q"), 800.0);
    db.run("DROP EXTENSION pg_statkeeper");
    assert_close(&db, JUNE, 1.2);
}

#[test]
fn a_better_distinct_count_supersedes_no_result() {
    let (_cluster, db) = manual();
    orders(&db);
    db.change("INSERT INTO t (tenant) SELECT 1000 + i FROM generate_series(1, 50) i");
    db.run("SELECT statkeeper.analyze_range('t', 'tenant', '10', '10')");
    let before = stamps(&db, "t");
    db.run("SELECT statkeeper.analyze_index('t_tenant')");
    assert_ne!(stamps(&db, "t"), before);
    assert_eq!(db.text(SHOWN), "tenant = '10'");
    db.run("SELECT statkeeper.analyze_range('t', 'tenant', '20', '20')");
    assert_eq!(db.text(SHOWN), "tenant = '10'\ntenant = '20'");
}

#[test]
fn nothing_is_written_until_an_estimate_would_move() {
    let (_cluster, db) = manual();
    orders(&db);
    add_orders(&db, 1, 2000);
    let refresh = "SELECT statkeeper.analyze_appended('t'); SELECT statkeeper.analyze_extremes('t')";
    db.run(refresh);
    let before = stamps(&db, "t");
    db.run(refresh);
    add_orders(&db, 2001, 2002);
    db.run(refresh);
    assert_eq!(stamps(&db, "t"), before);
    for round in 0..60 {
        add_orders(&db, 2003 + round * 10, 2012 + round * 10);
        db.run("SELECT statkeeper.analyze_appended('t')");
    }
    assert_close(&db, "t WHERE tenant = 55", 1.16);
    let bounds: i32 =
        db.one("SELECT cardinality(histogram_bounds) FROM pg_stats WHERE tablename = 't' AND attname = 'at'");
    assert!(bounds <= 401, "{bounds}");
}

#[test]
fn results_last_until_a_later_one_or_an_analysis_supersedes_them() {
    let (_cluster, db) = manual();
    orders(&db);
    for (lower, upper) in [(10, 20), (100, 110), (10, 20), (0, 30)] {
        db.run(&format!("SELECT statkeeper.analyze_range('t', 'tenant', '{lower}', '{upper}')"));
    }
    db.run(r#"ALTER TABLE t RENAME tenant TO "Org %s""#);
    assert_eq!(db.text(SHOWN), "\"Org %s\" >= '100' AND \"Org %s\" < '110'\n\"Org %s\" >= '0' AND \"Org %s\" < '30'");
    db.run("ANALYZE t");
    assert_eq!(db.text(SHOWN), "");
    db.run("SELECT statkeeper.analyze_range('t', 'note', 'it''s 5%', 'it''s 5%')");
    assert_eq!(db.text(SHOWN), "note = 'it''s 5%'");
    db.run("ALTER TABLE t ALTER note TYPE int USING 1");
    assert_eq!(db.text(SHOWN), "");
}

#[test]
fn someone_elses_analyze_becomes_the_base() {
    let (_cluster, db) = manual();
    orders(&db);
    let mut added = 0;
    for analysis in ["ANALYZE t", "ANALYZE t (tenant)", "ANALYZE t (id)", "SELECT statkeeper.analyze_index('t_tenant')"]
    {
        for step in ["SELECT statkeeper.analyze_appended('t')", analysis, "SELECT statkeeper.analyze_appended('t')"] {
            add_orders(&db, added + 1, added + 10_000);
            added += 10_000;
            db.run(step);
        }
        for rows in ["t WHERE tenant = 55", JUNE, "t WHERE id > 100000", "t WHERE at < '2026-06-01'", "t"] {
            assert_close(&db, rows, 1.07);
        }
    }
}

#[test]
fn a_crash_loses_the_working_state_but_counts_nothing_twice() {
    let (cluster, db) = manual();
    orders(&db);
    add_orders(&db, 1, 1000);
    db.run("SELECT statkeeper.analyze_appended('t')");
    add_orders(&db, 1001, 1500);
    cluster.kill();
    cluster.start();
    let db = cluster.connect();
    db.run("SELECT statkeeper.analyze_appended('t')");
    assert_close(&db, "t WHERE tenant = 55", 1.02);
    assert_close(&db, JUNE, 1.2);
}

#[test]
fn a_users_own_target_and_distinct_count_stay() {
    let (_cluster, db) = manual();
    orders(&db);
    db.run("ALTER TABLE t ALTER tenant SET (n_distinct = 77), ALTER id SET STATISTICS 10; ANALYZE t");
    add_orders(&db, 1, 20_000);
    db.run("SELECT statkeeper.analyze_appended('t')");
    assert_close(&db, "t WHERE tenant = 55", 1.05);
    assert_eq!(db.text("SELECT n_distinct FROM pg_stats WHERE tablename = 't' AND attname = 'tenant'"), "77");
    assert!(
        db.one::<i32>("SELECT cardinality(histogram_bounds) FROM pg_stats WHERE tablename = 't' AND attname = 'id'")
            < 50
    );
}

#[test]
fn a_long_histogram_is_stored_uncompressed() {
    let (_cluster, db) = manual();
    orders(&db);
    add_orders(&db, 1, 150);
    db.run("SELECT statkeeper.analyze_extremes('t', 'at')");
    let (bounds, bytes): (i32, i32) = ["array_length(stavalues1, 1)", "pg_column_size(stavalues1)"]
        .map(|size| {
            db.one(&format!("SELECT {size} FROM pg_statistic WHERE starelid = 't'::regclass AND staattnum = 2"))
        })
        .into();
    assert!(bounds > 250 && bytes > 8 * bounds, "{bounds} bounds in {bytes} bytes");
}
