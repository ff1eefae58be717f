//! What the workers and hooks owe to the rest of the server.

use super::{Scheduled, eager};

#[test]
fn an_analysis_empties_pending_lists_as_autovacuums_would() {
    let cluster = eager().start();
    let db = cluster.connect();
    db.run("CREATE EXTENSION pgstattuple; CREATE TABLE t (tags int[]); CREATE INDEX g ON t USING gin (tags)");
    db.change("INSERT INTO t SELECT ARRAY[i, -i] FROM generate_series(1, 5000) i");
    db.analysis("t", 1);
    assert_eq!(db.text("SELECT pending_pages FROM pgstatginindex('g')"), "0");
}

#[test]
fn many_analyses_in_one_transaction_take_few_ids_and_still_get_their_versions() {
    let cluster = eager().set("statkeeper.enabled", "off").start();
    let db = cluster.connect();
    (0..20).for_each(|n| db.run(&format!("CREATE TABLE t{n} AS SELECT 1 a")));
    db.run("BEGIN; CREATE TABLE log (a int)");
    (0..20).for_each(|n| db.run(&format!("ANALYZE t{n}")));
    let versions: i64 = db.one("SELECT count(DISTINCT xmin::text) FROM statkeeper._history");
    assert!((1..=4).contains(&versions), "{versions}");
    db.run("COMMIT");
    db.wait_for("SELECT count(DISTINCT rel) = 20 FROM statkeeper.stats_history WHERE source = 'core'");
}

#[test]
fn only_the_applications_statements_are_measured() {
    for libraries in
        ["pg_stat_statements, auto_explain, pg_statkeeper", "pg_statkeeper, auto_explain, pg_stat_statements"]
    {
        let cluster = eager()
            .set("shared_preload_libraries", libraries)
            .set("statkeeper.auto_partial", "on")
            .set("pg_stat_statements.track", "all")
            .set("auto_explain.log_min_duration", "0")
            .set("auto_explain.log_nested_statements", "on")
            .start();
        let db = cluster.connect();
        db.run(
            "CREATE EXTENSION pg_stat_statements; SELECT pg_stat_statements_reset();
             CREATE FUNCTION own(a int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$
             BEGIN RETURN (SELECT a AS owners_code); END $$",
        );
        db.change("CREATE TABLE t AS SELECT generate_series(1, 3) a; CREATE STATISTICS s ON (own(a)) FROM t");
        db.wait_for("EXISTS (SELECT FROM pg_stats WHERE tablename = 't')");
        db.run("ANALYZE t; SELECT statkeeper.why('t'); SELECT statkeeper.analyze_table('t')");
        db.run("CREATE INDEX i ON t (a); SELECT statkeeper.analyze_index('i'), statkeeper.analyze_appended('t')");
        let log = cluster.log();
        let calls = |pattern| db.text(&format!("SELECT query FROM pg_stat_statements WHERE query ~ '{pattern}'"));
        assert_eq!(calls(r"statkeeper\._|FROM statkeeper|pg_depend|pg_class"), "");
        assert!(calls("^.SELECT a AS owners_code").contains("owners_code"));
        assert!(calls("statkeeper.why").contains("why"));
        assert!(!log.contains("COMMENT ON"), "the install script was logged");
        assert!(log.contains("owners_code") && !log.contains("statkeeper._") && !log.contains("FROM statkeeper"));
    }
}

#[test]
fn a_job_that_fails_before_it_reads_is_recorded() {
    let cluster = eager().set("statkeeper.enabled", "off").start();
    let db = cluster.connect();
    // An assessment that meets the fault first takes the entry out of the queue, so it may take another table.
    let is_recorded = |table: &str| {
        db.fill(table, 100);
        db.run(&format!("SELECT FROM {table} WHERE a = 1"));
        db.wait_for(&format!("EXISTS (SELECT FROM statkeeper._usage WHERE relid = '{table}'::regclass)"));
        db.queued_as(table, "disabled");
        db.run("ALTER TABLE statkeeper._usage RENAME last_used_at TO gone");
        cluster.set("statkeeper.enabled", "on");
        let failed = "EXISTS (SELECT FROM statkeeper.jobs WHERE state = 'failed' AND fail_reason ~ 'last_used_at')";
        db.wait_for(&format!("{failed} OR NOT EXISTS (SELECT FROM statkeeper.queue WHERE rel = '{table}'::regclass)"));
        cluster.set("statkeeper.enabled", "off");
        db.run("ALTER TABLE statkeeper._usage RENAME gone TO last_used_at");
        db.one::<bool>(&format!("SELECT {failed}"))
    };
    assert!((0..8).any(|attempt| is_recorded(&format!("t{attempt}"))));
}

#[test]
fn the_launcher_survives_a_full_lock_table() {
    let cluster = eager().set("max_locks_per_transaction", "10").set("max_connections", "10").start();
    let (db, hog) = (cluster.connect(), cluster.connect());
    db.fill("t", 100);
    db.analysis("t", 1);
    let launcher = "SELECT pid FROM pg_stat_activity WHERE backend_type = 'pg_statkeeper launcher'";
    let before = db.text(launcher);
    db.touch("t", 100);
    hog.wait_until("the launcher's error", || {
        _ = hog.try_run("SELECT count(pg_advisory_lock(i)) FROM generate_series(1, 1000000) i");
        cluster.log().contains("launcher: LOG:  pg_statkeeper could not")
    });
    drop(hog);
    db.wait_until("room for locks", || db.try_run("CREATE TABLE room (a int)").is_ok());
    db.touch("t", 100);
    db.analysis("t", 2);
    assert_eq!(db.text(launcher), before);
}

#[test]
fn automatic_reads_keep_to_autovacuums_pace_and_manual_ones_do_not() {
    let builder = eager().set("autovacuum_vacuum_cost_delay", "100ms").set("vacuum_cost_limit", "1");
    let cluster = builder.set("statkeeper.auto_partial", "on").set("statkeeper.full_ratio", "100").start();
    let db = cluster.connect();
    let sleeps = |job: &str| {
        db.wait_for(&format!(
            "EXISTS (SELECT FROM pg_stat_activity WHERE wait_event = 'VacuumDelay' AND query LIKE '%{job} job on %.t')"
        ))
    };
    db.fill("t", 50_000);
    sleeps("full");
    // This has the job give way.
    db.run("BEGIN; LOCK t; CREATE INDEX ON t (a); ALTER TABLE t SET (autovacuum_vacuum_cost_delay = 0); COMMIT");
    db.analysis("t", 1);
    db.run("ALTER TABLE t RESET (autovacuum_vacuum_cost_delay)");
    db.run("SELECT statkeeper.analyze_table('t'), statkeeper.analyze_index('t_a_idx')");
    db.change("INSERT INTO t SELECT a + 50000, b, c FROM t LIMIT 40000");
    sleeps("partial");
}
