//! `analyze_appended`, and that no row is counted twice or lost.

use super::{JUNE, add_orders, assert_close, manual, orders};

const APPENDED: &str = "SELECT n_rows FROM statkeeper.analyze_appended('t') WHERE column_name = 'tenant'";
const NEW_TENANT: &str = "t WHERE tenant = 55";

#[test]
fn new_rows_reach_every_column_without_an_index() {
    let (_cluster, db) = manual();
    orders(&db);
    db.run("DROP INDEX t_at, t_tenant");
    add_orders(&db, 1, 800);
    let found = db.text("SELECT column_name, n_rows, n_distinct FROM statkeeper.analyze_appended('t')");
    assert_eq!(found, "at|800|800\nid|800|800\nnote|800|0\ntenant|800|1");
    let predicate = db.text("SELECT DISTINCT predicate FROM statkeeper.partial_stats");
    assert_eq!(db.text(&format!("SELECT count(*) FROM t WHERE {predicate}")), "800");
    for rows in [JUNE, NEW_TENANT, "t WHERE tenant = 50", "t WHERE id > 100000", "t"] {
        assert_close(&db, rows, 1.2);
    }
    assert_eq!(db.text(APPENDED), "0");
    assert_close(&db, NEW_TENANT, 1.01);
}

#[test]
fn two_kinds_count_the_same_rows_once() {
    let (_cluster, db) = manual();
    orders(&db);
    let calls = [
        "extremes('t')",
        "appended('t')",
        "range('t', 'tenant', '51', '59')",
        "index_range('t_at', '2026-06-01', NULL)",
    ];
    let mut added = 0;
    for first in calls {
        for second in calls {
            for call in [first, second] {
                add_orders(&db, added + 1, added + 1000);
                added += 1000;
                db.run(&format!("SELECT statkeeper.analyze_{call}"));
            }
            db.run("SELECT statkeeper.analyze_appended('t')");
            assert_close(&db, NEW_TENANT, 1.16);
            assert_close(&db, JUNE, 1.16);
            assert_close(&db, "t", 1.02);
        }
    }
    let count: i64 =
        db.one("SELECT max(n) FROM (SELECT count(*) n FROM statkeeper.partial_stats GROUP BY column_name) c");
    assert!(count <= 16);
}

#[test]
fn a_thousand_refreshes_do_not_drift() {
    let (_cluster, db) = manual();
    db.change("CREATE TABLE t AS SELECT i AS id, i % 7 AS tenant FROM generate_series(1, 20000) i");
    db.run("CREATE INDEX ON t (id); ANALYZE t");
    db.run(
        "DO $$ BEGIN FOR round IN 0 .. 999 LOOP
             INSERT INTO t SELECT 20001 + round * 20 + i, CASE WHEN i < 5 THEN 55 ELSE i % 7 END FROM generate_series(0, 19) i;
             DELETE FROM t WHERE id BETWEEN round * 5 + 1 AND round * 5 + 5;
             IF round % 50 < 12 THEN PERFORM statkeeper.analyze_appended('t');
                                ELSE PERFORM statkeeper.analyze_extremes('t', 'id'); END IF;
             COMMIT;
         END LOOP; END $$",
    );
    db.run("SELECT statkeeper.analyze_appended('t'); SELECT statkeeper.analyze_extremes('t')");
    for rows in ["t", NEW_TENANT, "t WHERE id > 39000", "t WHERE id < 10000", "t WHERE id BETWEEN 25000 AND 30000"] {
        assert_close(&db, rows, 1.2);
    }
    assert!(db.stats_q_error("SELECT DISTINCT id FROM t") < 1.15);
}

#[test]
fn rows_of_a_running_transaction_count_once_it_commits() {
    let (cluster, db) = manual();
    orders(&db);
    let other = cluster.connect();
    other.run("BEGIN; SAVEPOINT s; INSERT INTO t SELECT i, NULL, 55 FROM generate_series(1, 700) i; RELEASE s");
    add_orders(&db, 1, 5000);
    assert_eq!(db.text(APPENDED), "5000");
    assert_eq!(db.text(APPENDED), "0");
    other.change("COMMIT");
    assert_eq!(db.text(APPENDED), "700");
    assert_eq!(db.text(APPENDED), "0");
}

#[test]
fn one_transaction_may_load_analyze_and_refresh() {
    let (_cluster, db) = manual();
    db.run("BEGIN ISOLATION LEVEL REPEATABLE READ; CREATE TABLE t AS SELECT i % 9 AS tenant FROM generate_series(1, 9000) i; ANALYZE t");
    for _ in 0..2 {
        db.run("INSERT INTO t SELECT 55 FROM generate_series(1, 300)");
        assert_eq!(db.text(APPENDED), "300");
    }
    db.run("COMMIT");
    assert_eq!(db.text(APPENDED), "0");
    assert_close(&db, NEW_TENANT, 1.01);
}

#[test]
fn updated_rows_are_new_only_if_they_were_also_inserted() {
    let (_cluster, db) = manual();
    orders(&db);
    db.change("UPDATE t SET id = -id WHERE tenant = 30");
    assert_eq!(db.text(APPENDED), "0");
    add_orders(&db, 1, 1000);
    db.change("UPDATE t SET id = -id WHERE tenant = 55");
    // This counts the table's rows in between.
    db.run("SELECT statkeeper.analyze_extremes('t', 'note')");
    assert_eq!(db.text(APPENDED), "1000");
    assert_close(&db, NEW_TENANT, 1.1);
    assert_close(&db, "t WHERE tenant = 30", 1.15);
}

#[test]
fn rows_are_found_in_freed_space_and_after_a_vacuum_or_a_rewrite() {
    let (_cluster, db) = manual();
    orders(&db);
    db.change("DELETE FROM t WHERE id <= 20000");
    db.vacuum("VACUUM ANALYZE t");
    let size = || db.text("SELECT pg_relation_size('t')");
    let before = size();
    for round in 0..2 {
        add_orders(&db, round * 900 + 1, round * 900 + 900);
        assert_eq!((db.text(APPENDED), size()), ("900".into(), before.clone()));
    }
    db.vacuum("VACUUM FULL t");
    assert_eq!(db.text(APPENDED), "0");
    add_orders(&db, 2000, 4999);
    db.vacuum("VACUUM (FREEZE) t");
    assert_eq!(db.text(APPENDED), "3000");
    for rows in [NEW_TENANT, JUNE, "t"] {
        assert_close(&db, rows, 1.1);
    }
}

#[test]
fn odd_columns_keep_their_other_statistics() {
    let (_cluster, db) = manual();
    db.change(
        "CREATE TABLE t (gone int, tenant int, tags int[], doc json, span int4range, wide text);
         INSERT INTO t SELECT 0, i % 9, ARRAY[i % 5], '{}', int4range(i, i + 5), repeat('x', i % 3 * 1000) || i
         FROM generate_series(1, 3000) i;
         ALTER TABLE t DROP gone, ADD later int DEFAULT 7; ANALYZE t",
    );
    db.change(
        "INSERT INTO t SELECT 55, '{9}', '{}', 'empty', repeat(md5(i::text), 500), 8 FROM generate_series(1, 900) i",
    );
    db.run(APPENDED);
    for rows in
        [NEW_TENANT, "t WHERE tags = '{9}'", "t WHERE later = 7", "t WHERE later = 8", "t WHERE wide IS NOT NULL"]
    {
        assert_close(&db, rows, 1.05);
    }
    assert!(db.one::<bool>(
        "SELECT most_common_elems IS NOT NULL AND correlation IS NOT NULL FROM pg_stats WHERE attname = 'tags'"
    ));
}

#[test]
fn the_columns_of_indexes_and_extended_statistics_are_covered_whatever_the_list() {
    let (_cluster, db) = manual();
    db.change(
        "CREATE TABLE t AS SELECT i AS listed, i AS computed, i AS one, i AS two, i AS other FROM generate_series(1, 3000) i;
         CREATE INDEX ON t ((computed + 1)); CREATE STATISTICS pair ON one, two FROM t; ANALYZE t;
         SELECT statkeeper.set_options('t', column_list => '{listed}')",
    );
    db.change("INSERT INTO t SELECT 0, 0, 0, 0, 0 FROM generate_series(1, 900)");
    db.run(APPENDED);
    let covered =
        "SELECT attname::text FROM pg_stats WHERE tablename = 't' AND most_common_vals::text = '{0}' ORDER BY 1";
    assert_eq!(db.column::<String>(covered), ["computed", "listed", "one", "two"]);
}
