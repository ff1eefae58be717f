//! Each reason for a full analysis.

use pg_test::Cluster;

use super::{Scheduled, eager};

#[test]
fn changes_are_due_once_they_pass_the_threshold() {
    let cluster = eager().start();
    let db = cluster.connect();
    db.fill("t", 1000);
    assert_eq!(db.analysis("t", 1), "never analyzed");
    db.touch("t", 150);
    db.settle();
    assert_eq!(db.analyses("t", "done").len(), 1);
    db.touch("t", 1);
    assert_eq!(db.analysis("t", 2), "rows changed");
    assert_eq!(db.one::<i64>("SELECT n_mod_since_analyze FROM pg_stat_user_tables WHERE relname = 't'"), 0);
}

#[test]
fn a_tiny_table_is_due_when_it_doubles_halves_or_ages() {
    let cluster = eager().start();
    let db = cluster.connect();
    db.fill("t", 10);
    db.fill("unchanged", 10);
    db.analysis("t", 1);
    db.change("INSERT INTO t SELECT * FROM t");
    assert_eq!(db.analysis("t", 2), "size doubled or halved");
    db.change("DELETE FROM t WHERE a > 5");
    assert_eq!(db.analysis("t", 3), "size doubled or halved");
    db.touch("t", 1);
    cluster.set("statkeeper.max_age", "1s");
    assert_eq!(db.analysis("t", 4), "older than max_age");
    db.touch("t", 1);
    assert_eq!(db.analysis("t", 5), "older than max_age");
    assert_eq!(db.analyses("unchanged", "done").len(), 1);
}

#[test]
fn whatever_lacks_statistics_gets_them_during_a_cooldown() {
    let cluster = eager().set("statkeeper.cooldown_min", "1h").start();
    let db = cluster.connect();
    db.fill("t", 20);
    db.analysis("t", 1);
    let steps = [
        ("ALTER TABLE t ADD d date", "column without statistics"),
        ("ALTER TABLE t ALTER b TYPE bigint", "column without statistics"),
        ("CREATE INDEX ON t (upper(c))", "index without statistics"),
        ("CREATE STATISTICS s ON a, b FROM t", "extended statistics not built"),
        ("TRUNCATE t; INSERT INTO t SELECT i, i, i FROM generate_series(1, 20) i", "statistics lost"),
        ("DELETE FROM pg_statistic WHERE starelid = 't'::regclass", "statistics lost"),
    ];
    for (done, (change, reason)) in steps.into_iter().enumerate() {
        db.change(change);
        assert_eq!(db.analysis("t", done + 2), reason, "{change}");
    }
    assert_eq!(db.one::<i64>("SELECT count(*) FROM pg_stats WHERE tablename IN ('t', 't_upper_idx')"), 5);
    assert_eq!(db.one::<i64>("SELECT count(*) FROM pg_stats_ext"), 1);
}

#[test]
fn a_parent_follows_its_children_and_is_analyzed_alone() {
    let cluster = eager().start();
    let db = cluster.connect();
    db.fill("low", 1000);
    db.fill("heir", 1000);
    // A job that gave way to the ATTACH would be counted, and then repeated.
    db.analysis("low", 1);
    db.settle();
    db.change(
        "CREATE TABLE high AS SELECT a + 1000 AS a, b, c FROM low;
         CREATE TABLE p (LIKE low) PARTITION BY RANGE (a);
         ALTER TABLE p ATTACH PARTITION low FOR VALUES FROM (0) TO (1001);
         CREATE TABLE base (LIKE heir);
         ALTER TABLE heir INHERIT base",
    );
    db.wait_for("SELECT count(*) = 6 FROM pg_stats WHERE inherited");
    db.run("ALTER TABLE p ATTACH PARTITION high FOR VALUES FROM (1001) TO (3000)");
    assert_eq!(db.analysis("p", 2), "children attached or detached");
    db.settle();
    db.touch("high", 400);
    db.touch("heir", 400);
    assert_eq!([db.analysis("p", 3), db.analysis("base", 2)], ["rows changed"; 2]);
    db.run("ALTER TABLE p DETACH PARTITION high");
    db.wait_for("SELECT reltuples = 1000 FROM pg_class WHERE relname = 'p'");
    assert_eq!(db.one::<i64>("SELECT analyze_count FROM pg_stat_user_tables WHERE relname = 'low'"), 1);
}

#[test]
fn a_materialized_view_is_a_table() {
    let cluster = eager().start();
    let db = cluster.connect();
    db.fill("t", 100);
    db.change("CREATE MATERIALIZED VIEW m AS SELECT * FROM t; CREATE MATERIALIZED VIEW later AS TABLE t WITH NO DATA");
    db.analysis("m", 1);
    db.change("UPDATE t SET b = 0; REFRESH MATERIALIZED VIEW m");
    db.wait_for("SELECT n_distinct = 1 FROM pg_stats WHERE tablename = 'm' AND attname = 'b'");
}

#[test]
fn a_foreign_table_is_analyzed_only_on_request() {
    let cluster = eager().start();
    let db = cluster.connect();
    let file = cluster.folder().join("rows.txt");
    db.run(&format!(
        "CREATE EXTENSION file_fdw; CREATE SERVER files FOREIGN DATA WRAPPER file_fdw;
         COPY (SELECT generate_series(1, 500)) TO '{0}';
         CREATE FOREIGN TABLE f (a int) SERVER files OPTIONS (filename '{0}')",
        file.display()
    ));
    db.settle();
    assert!(db.analyses("f", "done").is_empty());
    db.run("SELECT statkeeper.set_options('f', auto => true)");
    db.analysis("f", 1);
    assert_eq!(db.stats_estimate("SELECT FROM f"), 500.0);
}

#[test]
fn what_can_never_get_statistics_does_not_stay_due() {
    let cluster = eager().set("statkeeper.enabled", "off").start();
    let db = cluster.connect();
    db.change(
        "CREATE TABLE empty (a int); CREATE INDEX ON empty ((a + 1));
         CREATE TABLE childless (a int) PARTITION BY LIST (a);
         CREATE TABLE no_columns (); INSERT INTO no_columns DEFAULT VALUES;
         CREATE TABLE emptied AS SELECT 1 AS a; DELETE FROM emptied;
         CREATE TABLE odd AS SELECT i AS a, point(i, i) AS p, i AS muted FROM generate_series(1, 100) i;
         ALTER TABLE odd ALTER muted SET STATISTICS 0;
         CREATE INDEX ON odd ((a + 1)) WHERE a < 0",
    );
    cluster.set("statkeeper.enabled", "on");
    db.settle();
    db.run("GRANT SELECT ON ALL TABLES IN SCHEMA public TO PUBLIC");
    db.settle();
    assert_eq!(db.text("SELECT rel, reason FROM statkeeper.queue"), "");
    assert_eq!(db.text("SELECT rel, count(*) FROM statkeeper.jobs GROUP BY 1 ORDER BY 1"), "no_columns|1\nodd|1");
    db.change("INSERT INTO emptied VALUES (1); INSERT INTO empty VALUES (1)");
    db.wait_for("SELECT count(*) = 2 FROM pg_stats WHERE tablename IN ('empty', 'emptied')");
}

#[test]
fn someone_elses_analysis_counts() {
    let cluster = eager().without_extension().start();
    let db = cluster.connect();
    db.change("CREATE TABLE t AS SELECT md5(i::text) AS c FROM generate_series(1, 1000) i");
    db.run("ANALYZE t; CREATE EXTENSION pg_statkeeper");
    db.settle();
    db.touch("t", 100);
    db.run("ANALYZE t");
    db.touch("t", 100);
    db.settle();
    assert!(db.analyses("t", "done").is_empty());
}

#[test]
fn a_prepared_transaction_is_noticed_when_it_commits() {
    let cluster = eager().set("max_prepared_transactions", "2").start();
    let db = cluster.connect();
    db.fill("t", 1000);
    db.analysis("t", 1);
    db.run("BEGIN; UPDATE t SET b = 0; PREPARE TRANSACTION 'x'");
    db.settle();
    db.run("SELECT pg_stat_force_next_flush()");
    db.run("COMMIT PREPARED 'x'");
    db.change("SELECT");
    assert_eq!(db.analysis("t", 2), "rows changed");
}

#[test]
fn the_catalogs_are_still_analyzed_once_core_has_handed_over() {
    let cluster = eager().set("autovacuum", "on").set("autovacuum_naptime", "1s").start();
    let db = cluster.connect();
    assert!(db.one::<bool>("SELECT core_analyzes FROM statkeeper.status"));
    cluster.set("autovacuum_analyze_threshold", "2147483647");
    assert!(!db.one::<bool>("SELECT core_analyzes FROM statkeeper.status"));
    db.change("DO $$ BEGIN FOR i IN 1..500 LOOP EXECUTE format('CREATE SCHEMA s%s', i); END LOOP; END $$");
    db.fill("t", 1000);
    db.run("ANALYZE t");
    db.wait_for("SELECT reltuples > 500 FROM pg_class WHERE oid = 'pg_namespace'::regclass");
}

#[test]
fn a_first_load_is_not_recorded_as_an_empty_table() {
    let cluster = eager().start();
    let (db, loader) = (cluster.connect(), cluster.connect());
    db.run("CREATE TABLE t (a int)");
    loader.run("BEGIN; INSERT INTO t SELECT generate_series(1, 10000)");
    db.run("GRANT SELECT ON t TO PUBLIC");
    db.settle();
    assert!(loader.stats_q_error("SELECT FROM t") < 1.5);
    loader.run("COMMIT");
    db.analysis("t", 1);
    assert_eq!(db.stats_estimate("SELECT FROM t"), 10_000.0);
}

#[test]
fn a_new_index_on_an_analyzed_table_is_sampled() {
    let cluster = eager().start();
    let db = cluster.connect();
    db.fill("t", 10_000);
    db.analysis("t", 1);
    db.run("CREATE INDEX ON t (b, a)");
    db.wait_for("SELECT stat_value = 10 FROM statkeeper.index_stats WHERE stat_name = 'n_diff_pfx01'");
    assert_eq!(db.analyses("t", "done").len(), 1);
}

#[test]
fn a_load_that_commits_in_two_phases_is_reported_at_once() {
    let cluster = Cluster::builder().without_workers().set("max_prepared_transactions", "1").start();
    let (db, observer) = (cluster.connect(), cluster.connect());
    db.run("CREATE TABLE t (i int)");
    db.run("BEGIN; INSERT INTO t SELECT generate_series(1, 1000); PREPARE TRANSACTION 'load'");
    db.run("COMMIT PREPARED 'load'");
    // The counters go out after that reply.
    db.run("");
    assert_eq!(observer.text("SELECT pg_stat_get_tuples_inserted('t'::regclass)"), "1000");
}
