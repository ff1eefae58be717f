//! When the count of an index's first column reaches the planner.

use pg_test::{Cluster, Connection, q_error};

/// 75 common values and 15,000 that occur once. A sample of 300 rows finds a few hundred of them.
const LONG_TAIL: &str = "
    SET default_statistics_target = 1;
    CREATE TABLE t AS
    SELECT i, CASE WHEN i % 4 > 0 THEN i % 100 ELSE 1000 + i END AS node FROM generate_series(1, 60000) i";
const GROUPS: &str = "SELECT FROM t GROUP BY node";

fn long_tail(cluster: &Cluster, index: &str) -> Connection {
    let db = cluster.connect();
    db.change(&format!("{LONG_TAIL}; CREATE INDEX i ON t {index}; ANALYZE t"));
    db
}

fn manual() -> Cluster {
    Cluster::builder()
        .set("statkeeper.enabled", "off")
        .without_autovacuum("its analysis would replace the count for a moment")
        .start()
}

#[test]
fn the_count_replaces_an_underestimate_in_all_connections_at_commit() {
    let cluster = manual();
    cluster.turn_off("statkeeper.sample_estimates", "the cached plan must show the statistics alone");
    let (db, other) = (long_tail(&cluster, "(node, i)"), cluster.connect());
    other.run(&format!("PREPARE groups AS {GROUPS}"));
    db.run("BEGIN; SELECT statkeeper.analyze_index('i')");
    assert!(other.estimate("EXECUTE groups") < 1000.0);
    db.run("COMMIT");
    assert!(q_error(other.estimate("EXECUTE groups"), 15075.0) < 1.2);
}

#[test]
fn an_expression_gets_its_count() {
    let cluster = manual();
    let db = long_tail(&cluster, "(('n' || node) text_pattern_ops)");
    let groups = "SELECT FROM t GROUP BY 'n' || node";
    assert!(db.stats_q_error(groups) > 10.0);
    db.run("SELECT statkeeper.analyze_index('i')");
    assert!(db.stats_q_error(groups) < 1.2);
}

#[test]
fn a_partitioned_table_gets_its_count() {
    let cluster = manual();
    let db = long_tail(&cluster, "(i)");
    db.run(
        "CREATE TABLE p (LIKE t) PARTITION BY HASH (node);
         CREATE TABLE p0 PARTITION OF p FOR VALUES WITH (MODULUS 2, REMAINDER 0);
         CREATE TABLE p1 PARTITION OF p FOR VALUES WITH (MODULUS 2, REMAINDER 1);
         INSERT INTO p TABLE t; CREATE INDEX nodes ON p (node); ANALYZE p",
    );
    assert!(db.stats_q_error("SELECT FROM p GROUP BY node") > 10.0);
    db.run("SELECT statkeeper.analyze_index('nodes')");
    assert!(db.stats_q_error("SELECT FROM p GROUP BY node") < 1.2);
    assert!(db.stats_q_error("SELECT FROM p1 GROUP BY node") < 1.2);
}

#[test]
fn null_is_no_value_to_the_planner() {
    let cluster = manual();
    let db = cluster.connect();
    db.run(
        "CREATE TABLE t AS SELECT nullif(i % 5, 0) AS node FROM generate_series(1, 1000) i;
         CREATE INDEX i ON t (node NULLS FIRST); ANALYZE t; INSERT INTO t VALUES (7); SELECT statkeeper.analyze_index('i')",
    );
    assert_eq!(db.one::<f32>("SELECT n_distinct FROM pg_stats WHERE tablename = 't'"), 5.0);
}

#[test]
fn a_partial_index_another_equality_and_a_users_figure_leave_the_planner_alone() {
    let cluster = manual();
    let db = long_tail(&cluster, "(node) WHERE i > 10");
    let unmoved = |index: &str, groups: &str| {
        let before = db.stats_estimate(groups);
        db.run(&format!("SELECT statkeeper.analyze_index('{index}')"));
        assert!(before < 5000.0 && db.stats_estimate(groups) == before, "{index}");
    };
    unmoved("i", GROUPS);
    db.run(
        "CREATE TYPE boxed AS (n numeric); CREATE TABLE u AS SELECT ROW(node)::boxed AS node FROM t;
         CREATE INDEX image ON u (node record_image_ops); ANALYZE u",
    );
    unmoved("image", "SELECT FROM u GROUP BY node");
    db.run("CREATE INDEX whole ON t (node); ALTER TABLE t ALTER node SET (n_distinct = 42); ANALYZE t");
    unmoved("whole", GROUPS);
    assert_eq!(db.stats_estimate(GROUPS), 42.0);
}

#[test]
fn the_count_outlasts_an_analyze_until_the_data_is_another() {
    let cluster = manual();
    let db = long_tail(&cluster, "(node)");
    db.run("SELECT statkeeper.analyze_index('i')");
    for analysis in ["ANALYZE t", "ANALYZE t (node)"] {
        db.run(analysis);
        assert!(db.stats_q_error(GROUPS) < 1.2, "{analysis}");
    }
    // These let go of the table before they end. If the worker takes it then, the worker puts the count back.
    for analysis in ["VACUUM ANALYZE t", "ANALYZE"] {
        db.run(analysis);
        db.wait_until(analysis, || db.stats_q_error(GROUPS) < 1.2);
    }
    db.change("UPDATE t SET node = 1 WHERE node > 1000");
    db.run("ANALYZE t");
    assert!(db.stats_q_error(GROUPS) < 1.5);
}

#[test]
fn the_worker_samples_where_it_can_matter_and_outlasts_autovacuum() {
    let cluster = Cluster::builder()
        .set("default_statistics_target", "1")
        .set("autovacuum_naptime", "1s")
        .without_autovacuum("the test starts it once the count is there")
        .start();
    let db = cluster.connect();
    db.change(&format!(
        "{LONG_TAIL}; CREATE INDEX tail ON t (node); ALTER TABLE t ADD PRIMARY KEY (i);
         CREATE INDEX part ON t (node) WHERE i > 9; CREATE INDEX hashed ON t USING hash (node)"
    ));
    let is_right = || q_error(db.stats_estimate(GROUPS), 15075.0) < 1.2;
    db.wait_until("the count", is_right);
    assert_eq!(db.text("SELECT DISTINCT index_name FROM statkeeper.index_stats"), "tail");

    db.run("ALTER TABLE t SET (autovacuum_analyze_threshold = 0, autovacuum_analyze_scale_factor = 0)");
    db.change("UPDATE t SET node = 1 WHERE i = 1");
    cluster.set("autovacuum", "on");
    db.wait_for("pg_stat_get_autoanalyze_count('t'::regclass) > 0");
    db.wait_until("the count after autovacuum", is_right);
    assert_eq!(db.text("SELECT count(*) FROM statkeeper.jobs WHERE kind = 'index'"), "1");
}

#[test]
fn why_gives_statements_for_the_partitions_from_which_a_condition_is_estimated() {
    let cluster = Cluster::with_extension();
    let db = cluster.connect();
    db.change(
        "CREATE TABLE p (k int, city int, zip int) PARTITION BY LIST (k); CREATE TABLE p0 PARTITION OF p DEFAULT;
         CREATE TABLE p1 (zip int, city int, k int); ALTER TABLE p ATTACH PARTITION p1 FOR VALUES IN (1);
         CREATE INDEX ON p (city, zip); INSERT INTO p SELECT i / 10000, i % 50, i % 50 FROM generate_series(0, 19999) i",
    );
    db.run("ANALYZE p; SELECT statkeeper.analyze_index('p_city_zip_idx')");
    let advice = "SELECT line FROM statkeeper.why('p') line WHERE line ~ '^CREATE STAT'";
    let (statements, filter) = (db.column::<String>(advice), "SELECT FROM p WHERE city = 3 AND zip = 3");
    assert!(statements.len() == 3 && statements[2].ends_with("FROM public.p;"), "{statements:?}");
    db.run(&format!("{} ANALYZE p", statements[2]));
    assert!(db.column::<String>(advice) == statements[..2] && db.stats_estimate(filter) < 20.0);
    db.run(&format!("{} ANALYZE p", statements[..2].concat()));
    assert_eq!((db.stats_estimate(filter), db.text(advice)), (400.0, String::new()));
}

#[test]
fn why_gives_a_statement_for_columns_that_depend_on_each_other() {
    let cluster = Cluster::with_extension();
    let db = cluster.connect();
    db.change(
        "CREATE TABLE t AS SELECT i % 1000 / 20 AS city, i % 1000 AS zip, i % 7 AS day FROM generate_series(1, 20000) i;
         CREATE INDEX ON t (city, zip, day); CREATE INDEX ON t (city, day); CREATE INDEX ON t (city, (zip / 2))",
    );
    db.wait_for("SELECT count(DISTINCT index_name) = 3 FROM statkeeper.index_stats");
    let advice =
        "SELECT substring(line FROM 'CREATE STATISTICS.*') FROM statkeeper.why('t') line WHERE line ~ 'CREATE STAT'";
    let statements: Vec<String> = db.column(advice);
    assert_eq!(statements.len(), 2, "{statements:?}");
    let groups = [("SELECT FROM t GROUP BY city, zip", 1000.0), ("SELECT FROM t GROUP BY city, zip / 2", 500.0)];
    let errors = || groups.map(|(query, rows)| q_error(db.stats_estimate(query), rows));
    assert!(errors().iter().all(|&error| error > 1.9));
    db.run(&statements.concat());
    db.wait_until("the extended statistics", || errors().iter().all(|&error| error < 1.1));
    assert_eq!(db.text(advice), "");
}
