//! `analyze_extremes`, `analyze_range` and `analyze_index_range`.

use super::{JUNE, add_orders, assert_close, manual, orders};

#[test]
fn extremes_follow_both_ends_and_the_nulls() {
    let (_cluster, db) = manual();
    orders(&db);
    add_orders(&db, 1, 800);
    db.change(
        "INSERT INTO t (at) SELECT timestamptz '2020-01-01' + i * interval '1 h' FROM generate_series(1, 500) i;
         INSERT INTO t (id) SELECT generate_series(1, 300)",
    );
    assert!(
        db.stats_q_error(&format!("SELECT FROM {JUNE}")) > 1.5
            || db.stats_q_error("SELECT FROM t WHERE at IS NULL") > 100.0
    );
    let row = &db.rows("SELECT predicate, n_rows FROM statkeeper.analyze_extremes('t', 'at')")[0];
    assert_eq!(db.text(&format!("SELECT count(*) FROM t WHERE {}", row[0])), row[1]);
    for rows in [JUNE, "t WHERE at < '2020-01-22'", "t WHERE at IS NULL", "t WHERE at < '2026-01-05'", "t"] {
        assert_close(&db, rows, 1.3);
    }
    let pages: i64 = db.one("SELECT pages_read FROM statkeeper.jobs WHERE kind = 'extremes'");
    assert!((1..100).contains(&pages), "{pages}");

    db.change("DELETE FROM t WHERE at < '2026-01-03' OR at > '2026-01-10'");
    db.run("SELECT statkeeper.analyze_extremes('t')");
    assert!(db.stats_estimate(&format!("SELECT FROM {JUNE}")) < 20.0);
    for rows in ["t WHERE at < '2026-01-03 12:00'", "t WHERE at > '2026-01-09'", "t"] {
        assert_close(&db, rows, 1.2);
    }
}

#[test]
fn extremes_serve_columns_without_a_histogram() {
    let (_cluster, db) = manual();
    orders(&db);
    db.change("UPDATE t SET tenant = 1000, note = 'n' || id % 3 WHERE id % 139 = 0");
    assert_eq!(db.text("SELECT column_name FROM statkeeper.analyze_extremes('t')"), "at\nnote\ntenant");
    for rows in ["t WHERE tenant = 1000", "t WHERE tenant = 30", "t WHERE note = 'n1'", "t WHERE note IS NOT NULL", "t"]
    {
        assert_close(&db, rows, 1.2);
    }
}

#[test]
fn the_value_at_the_end_keeps_gaining_rows() {
    let (_cluster, db) = manual();
    db.change("CREATE TABLE t AS SELECT date '2026-01-01' + i / 50 AS day FROM generate_series(1, 20000) i");
    db.run("CREATE INDEX ON t (day); ANALYZE t");
    db.change("INSERT INTO t SELECT (SELECT max(day) FROM t) FROM generate_series(1, 900)");
    db.run("SELECT statkeeper.analyze_extremes('t')");
    assert_close(&db, "t WHERE day = date '2026-01-01' + 400", 1.1);
}

#[test]
fn a_range_or_a_value_replaces_what_was_believed() {
    let (_cluster, db) = manual();
    orders(&db);
    db.change("UPDATE t SET at = timestamptz '2026-01-05' + id * interval '1 ms', tenant = 15 WHERE id % 50 = 0");
    db.run("SELECT statkeeper.analyze_range('t', 'at', '2026-01-05', '2026-01-05 00:02')");
    assert_close(&db, "t WHERE at >= '2026-01-05' AND at < '2026-01-05 00:02'", 1.5);
    assert_close(&db, "t WHERE at > '2026-01-06'", 1.1);

    for (call, expected) in [
        ("'15', '15', '[]'", "tenant = '15'|2000|1"),
        ("'15', '15'", "tenant = '15'|2000|1"),
        ("'10', '20'", "tenant >= '10' AND tenant < '20'|4500|2"),
        ("'10', '20', '()'", "tenant > '10' AND tenant < '20'|2000|1"),
        ("'10', '30', '(]'", "tenant > '10' AND tenant <= '30'|7000|3"),
        ("'390', NULL", "tenant >= '390'|2500|1"),
        ("NULL, '-1'", "tenant < '-1'|0|0"),
    ] {
        let query =
            format!("SELECT predicate, n_rows, n_distinct FROM statkeeper.analyze_index_range('t_tenant', {call})");
        assert_eq!(db.text(&query), expected);
        assert_close(&db, "t WHERE tenant = 15", 1.02);
    }
    assert_close(&db, "t", 1.01);
}

#[test]
fn a_measured_range_gets_back_its_share_of_a_purge_once_that_is_found_elsewhere() {
    let (_cluster, db) = manual();
    orders(&db);
    add_orders(&db, 1, 5000);
    db.run("SELECT statkeeper.analyze_extremes('t', 'at')");
    db.change("DELETE FROM t WHERE at >= '2026-01-03' AND at < '2026-01-08'");
    db.run("SELECT statkeeper.analyze_extremes('t', 'at')");
    db.run("SELECT statkeeper.analyze_range('t', 'at', '2026-01-03', '2026-01-08')");
    assert_close(&db, JUNE, 1.15);
}

#[test]
fn only_live_rows_count() {
    let (cluster, db) = manual();
    orders(&db);
    add_orders(&db, 1, 1000);
    db.change("DELETE FROM t WHERE id > 100600; UPDATE t SET id = -id WHERE id > 100300");
    db.run("BEGIN; INSERT INTO t SELECT 0, '2026-07-01' FROM generate_series(1, 500); ROLLBACK");
    let other = cluster.connect();
    other.run("BEGIN; INSERT INTO t SELECT 0, '2026-08-01' FROM generate_series(1, 500); DELETE FROM t WHERE id < 0");
    assert_eq!(db.text("SELECT n_rows FROM statkeeper.analyze_range('t', 'at', '2026-06-01', NULL)"), "600");
    assert_close(&db, JUNE, 1.2);
    assert_close(&db, "t", 1.01);
}

#[test]
fn a_large_range_is_sampled_within_the_memory_limit() {
    let (_cluster, db) = manual();
    db.change("CREATE TABLE t AS SELECT i FROM generate_series(1, 1000) i; CREATE INDEX ON t (i); ANALYZE t");
    db.change("INSERT INTO t SELECT 2000 + i / 4 FROM generate_series(1, 400000) i");
    db.run("SET maintenance_work_mem = '1MB'");
    for (lower, rows) in [(80_000, 88_000.0), (2000, 400_000.0)] {
        let found: f64 =
            db.one(&format!("SELECT n_rows::float8 FROM statkeeper.analyze_range('t', 'i', '{lower}', NULL)"));
        assert!(pg_test::q_error(found, rows) < 1.05, "{found}");
        assert_close(&db, "t WHERE i > 90000", 1.15);
    }
    assert_close(&db, "t WHERE i <= 1000", 1.5);
}

#[test]
fn longer_prefixes_add_beyond_the_ends_and_are_raised_by_a_range() {
    let (_cluster, db) = manual();
    db.change("CREATE TABLE t AS SELECT i % 10 AS a, i % 100 AS b FROM generate_series(1, 5000) i");
    db.run("CREATE INDEX t_ab ON t (a, b); ANALYZE t; SELECT statkeeper.analyze_index('t_ab')");
    let totals = || db.text("SELECT stat_value FROM statkeeper.index_stats WHERE stat_name ~ 'pfx' ORDER BY stat_name");
    db.change("INSERT INTO t SELECT 10 + i % 2, i % 30 FROM generate_series(1, 600) i");
    assert_eq!(db.text("SELECT prefix_distinct FROM statkeeper.analyze_extremes('t')"), "{2,30}");
    db.run("SELECT statkeeper.analyze_extremes('t')");
    assert_eq!(totals(), "12\n130");
    db.change("INSERT INTO t SELECT 5, 1000 + i FROM generate_series(1, 400) i");
    assert_eq!(db.text("SELECT prefix_distinct FROM statkeeper.analyze_index_range('t_ab', '5', '6')"), "{1,410}");
    assert_eq!(totals(), "12\n410");
}

#[test]
fn a_throttled_refresh_idles_and_can_be_cancelled() {
    let (cluster, db) = manual();
    orders(&db);
    let (before, pid) = (super::stamps(&db, "t"), db.backend().0);
    add_orders(&db, 1, 1000);
    let call = std::thread::spawn(move || {
        let error = db.error("SELECT statkeeper.analyze_range('t', 'at', NULL, NULL, throttle => 0.99999)");
        (error.code().clone(), db)
    });
    let watcher = cluster.connect();
    watcher.wait_for(&format!("SELECT wait_event_type = 'Extension' FROM pg_stat_activity WHERE pid = {pid}"));
    watcher.run(&format!("SELECT pg_cancel_backend({pid})"));
    let (code, db) = call.join().unwrap();
    assert_eq!(code, pg_test::SqlState::QUERY_CANCELED);
    assert_eq!(super::stamps(&db, "t"), before);
    db.run("SELECT statkeeper.analyze_appended('t', throttle => 0.5)");
    assert_close(&db, JUNE, 1.2);
}

#[test]
fn a_refresh_does_not_make_an_index_look_used() {
    let (_cluster, db) = manual();
    orders(&db);
    add_orders(&db, 1, 500);
    db.change("SELECT statkeeper.analyze_extremes('t', 'at')");
    assert_eq!(db.text("SELECT idx_scan, idx_tup_read FROM pg_stat_user_indexes WHERE indexrelname = 't_at'"), "0|0");
    assert_close(&db, JUNE, 1.5);
}
