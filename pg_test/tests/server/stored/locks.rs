//! What a lock holds through.

use super::*;

const SKEW: &str = "UPDATE t SET q = 0 WHERE i > 20";

fn analyses(db: &Connection, table: &str) -> i64 {
    db.one(&format!("SELECT pg_stat_get_analyze_count('{table}'::regclass)"))
}

fn pages(db: &Connection) -> f64 {
    db.one("SELECT pg_relation_size('t') / 8192::float8")
}

#[test]
fn a_lock_holds_through_analyze_vacuum_and_restarts_and_on_a_standby() {
    let (cluster, db) = with_table(quiet());
    db.run(
        "ALTER TABLE t SET (autovacuum_analyze_threshold = 7, fillfactor = 100); CREATE INDEX ON t (i);
            CREATE TABLE other AS SELECT 1 AS i",
    );
    let (query, own_options) = ("SELECT i FROM t WHERE i < 5000", options(&db, "t"));
    let plan = db.plan(query);
    db.run("SELECT lock_stats('t'); DELETE FROM t WHERE i % 4 = 1");
    let statements = ["ANALYZE t", "ANALYZE t (q), other", "VACUUM ANALYZE t", "VACUUM (ANALYZE on)", "ANALYZE"];
    for statement in statements {
        db.vacuum(statement);
        assert_eq!(warnings(&db), ["skipping analyze of \"t\" --- its statistics are locked"], "{statement}");
        assert_eq!((db.plan(query), db.estimate(QUARTER)), (plan.clone(), 2500.0), "{statement}");
    }
    db.vacuum("VACUUM (ANALYZE false) t");
    assert_eq!((warnings(&db).len(), analyses(&db, "t"), analyses(&db, "other")), (0, 1, 3));
    assert_eq!(db.text("SELECT vacuum_count FROM pg_stat_user_tables WHERE relname = 't'"), "3");
    assert_eq!(db.text("SELECT reltuples FROM pg_class WHERE relname = 't'"), "7500");
    assert_refused(&db, "ANALYZE (nonsense) t", SqlState::SYNTAX_ERROR, "nonsense");
    assert_refused(&db, "ANALYZE t, missing", SqlState::UNDEFINED_TABLE, "missing");
    assert_refused(&db, "SELECT analyze_index('t_i_idx')", SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE, "locked");

    cluster.restart();
    let (db, standby) = (cluster.connect(), cluster.standby());
    let reader = standby.connect();
    assert_eq!([db.plan(query), reader.plan(query)], [plan.clone(), plan]);

    let before = pages(&db);
    db.run("INSERT INTO t SELECT i, 0, 'x' FROM generate_series(1, 20000) i");
    assert_eq!(db.estimate(ALL), (10000.0 * pages(&db) / before).round(), "the rows scale with the pages");
    db.run("UPDATE table_stats SET n_rows = 123 WHERE rel = 't'::regclass");
    standby.catch_up_with(&cluster);
    assert_eq!(reader.estimate(ALL), 123.0);

    db.run("SELECT unlock_stats('t'); ANALYZE t");
    standby.catch_up_with(&cluster);
    assert_eq!((db.estimate(ALL), reader.estimate(ALL), options(&db, "t")), (27500.0, 27500.0, own_options));
}

#[test]
fn autovacuum_vacuums_a_locked_table_but_does_not_analyze_it() {
    let (cluster, db) = with_table(quiet().set("autovacuum_naptime", "1s"));
    db.run("SELECT lock_stats('t'); CREATE TABLE witness (i int)");
    db.change(&format!("{SKEW}; INSERT INTO witness SELECT generate_series(1, 1000)"));
    let estimate = db.estimate(QUARTER);
    cluster.set("autovacuum", "on");
    db.wait_for(
        "pg_stat_get_autovacuum_count('t'::regclass) > 0 AND pg_stat_get_autoanalyze_count('witness'::regclass) > 0",
    );
    db.wait_for("NOT EXISTS (SELECT FROM pg_stat_activity WHERE backend_type = 'autovacuum worker')");
    assert_eq!(db.text("SELECT pg_stat_get_autoanalyze_count('t'::regclass)"), "0");
    assert_eq!(db.estimate(QUARTER), estimate);

    db.run("SELECT unlock_stats('t')");
    db.wait_until("autovacuum's analysis", || db.stats_estimate(QUARTER) < 10.0);
}

#[test]
fn locking_a_parent_covers_its_partitions_as_they_come_and_go() {
    let cluster = quiet().start();
    let db = cluster.connect();
    db.run(PARTITIONED);
    let locked = || db.text("SELECT string_agg(rel::text, ' ' ORDER BY rel::text) FROM table_stats WHERE locked");

    db.run("SELECT lock_stats('p1'); ANALYZE p");
    assert_eq!(["p", "p1", "p2"].map(|table| analyses(&db, table)), [2, 1, 2], "the unlocked parent is analyzed");
    db.run("SELECT lock_stats('p')");
    db.notices();
    db.vacuum("VACUUM ANALYZE p");
    db.run("ANALYZE p2");
    assert_eq!((warnings(&db).len(), ["p", "p1", "p2"].map(|table| analyses(&db, table))), (2, [2, 1, 2]));

    db.run(
        "CREATE TABLE p3 PARTITION OF p FOR VALUES FROM (4000) TO (5000);
            CREATE TABLE p4 (LIKE p); ALTER TABLE p ATTACH PARTITION p4 DEFAULT; ALTER TABLE p DETACH PARTITION p2",
    );
    assert_eq!((locked(), options(&db, "p2")), ("p p1 p3 p4".into(), "NULL".into()));
    db.run("SELECT unlock_stats('p3'); ALTER TABLE p ADD COLUMN w int");
    assert_eq!(locked(), "p p1 p4", "a partition can be let off");
    db.run("SELECT unlock_stats('p')");
    assert_eq!((locked(), warnings(&db)), ("p1".into(), vec!["statistics of partition \"p1\" stay locked".into()]));
}

#[test]
fn a_lock_committed_while_analyze_waits_still_holds() {
    let (cluster, db) = with_table(quiet());
    db.run(SKEW);
    let (estimate, analyzer) = (db.stats_estimate(QUARTER), cluster.connect());
    db.run("BEGIN; SELECT lock_stats('t')");
    let waiting = std::thread::spawn(move || analyzer.run("ANALYZE t"));
    db.wait_for("EXISTS (SELECT FROM pg_locks WHERE relation = 't'::regclass AND NOT granted)");
    db.run("COMMIT");
    waiting.join().unwrap();
    assert_eq!(db.estimate(QUARTER), estimate);
}

#[test]
fn the_worker_leaves_a_locked_table_alone_and_puts_its_statistics_back() {
    let (cluster, db) = with_table(watched());
    db.run("SELECT lock_stats('t')");
    db.change(SKEW);
    let estimate = db.estimate(QUARTER);
    db.change("CREATE TABLE witness AS SELECT generate_series(1, 100) i");
    cluster.set("statkeeper.enabled", "on");
    db.wait_for("EXISTS (SELECT FROM jobs WHERE rel = 'witness'::regclass AND state = 'done')");
    assert_eq!((db.estimate(QUARTER), analyses(&db, "t")), (estimate, 1));

    db.run("CREATE TABLE exported AS SELECT export_stats('t') AS document");
    let upgraded = cluster.upgrade();
    upgraded.set("statkeeper.enabled", "on");
    let db = upgraded.connect();
    db.wait_until("the locked statistics after pg_upgrade", || db.estimate(QUARTER) == estimate);
    assert_eq!((is_locked(&db, "t"), sources(&db, "t")), (true, "core".into()));
    db.run(&format!("SELECT restore_stats('t', {})", last_version(&db, "t")));
    assert_eq!(db.estimate(QUARTER), estimate, "without counters, the pages decide");
    db.run("CREATE TABLE copy (LIKE t); SELECT import_stats('copy', document) FROM exported");
    assert_eq!(db.estimate("SELECT FROM copy WHERE q = 1"), estimate);
}

#[test]
fn dropping_the_extension_gives_tables_their_options_back() {
    let (_cluster, db) = with_table(quiet());
    db.run("ALTER TABLE t SET (autovacuum_analyze_threshold = 7)");
    for drop in ["DROP EXTENSION pg_statkeeper", "DROP SCHEMA statkeeper CASCADE"] {
        db.run("CREATE EXTENSION IF NOT EXISTS pg_statkeeper; UPDATE table_stats SET n_rows = 5");
        db.run(&format!("BEGIN; {drop}; ROLLBACK"));
        assert_eq!(db.estimate(ALL), 5.0);
        db.run(drop);
        assert_eq!((db.estimate(ALL), options(&db, "t")), (10000.0, "{autovacuum_analyze_threshold=7}".into()));
        let before = analyses(&db, "t");
        db.run("ANALYZE t");
        assert_eq!(analyses(&db, "t"), before + 1);
    }
}
