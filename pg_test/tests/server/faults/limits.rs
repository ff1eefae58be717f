//! Too few processes, too little shared memory, locks, and a clock that steps back.

use super::{NO_JOB_RUNS, add_batch, create, eager, wait_for_batch};

#[test]
fn work_resumes_once_a_worker_process_is_free_and_the_wait_is_logged_once() {
    // One for our launcher, one for the logical replication launcher, and one that a parallel query takes.
    let cluster = eager().set("max_worker_processes", "3").start();
    let (db, hog) = (cluster.connect(), cluster.connect());
    let force = if cluster.server().major() < 16 { "force_parallel_mode" } else { "debug_parallel_query" };
    let hog_pid = hog.backend().0;
    // While one of our workers has the place, the leader runs the query itself, briefly.
    hog.run(&format!(
        "CREATE FUNCTION nap() RETURNS void PARALLEL SAFE LANGUAGE plpgsql
             AS $$ BEGIN PERFORM pg_sleep(CASE pg_backend_pid() WHEN {hog_pid} THEN 0.01 ELSE 100 END); END $$;
         SET {force} = on"
    ));
    std::thread::scope(|scope| {
        scope.spawn(move || hog.error("DO $$ BEGIN LOOP PERFORM nap(); END LOOP; END $$"));
        db.wait_for("EXISTS (SELECT FROM pg_stat_activity WHERE backend_type = 'parallel worker')");
        create(&db, "t");
        cluster.wait_for_log("max_worker_processes");
        add_batch(&db, "t", 1);
        assert!(db.one::<bool>("SELECT NOT EXISTS (SELECT FROM statkeeper.jobs)"));
        db.run(&format!("SELECT pg_cancel_backend({hog_pid})"));
    });
    wait_for_batch(&db, "t", 1);
    assert_eq!(cluster.log().matches("max_worker_processes").count(), 1);
}

#[test]
fn full_shared_tables_are_counted_and_every_table_still_gets_its_turn() {
    let cluster = eager().set("statkeeper.max_tables", "4").set("statkeeper.max_columns", "4").start();
    let db = cluster.connect();
    let tables: Vec<String> = (0..24).map(|n| format!("t{n}")).collect();
    db.run("BEGIN");
    tables.iter().for_each(|table| create(&db, table));
    db.change("COMMIT");
    tables.iter().for_each(|table| wait_for_batch(&db, table, 0));

    cluster.set("statkeeper.enabled", "off");
    for table in &tables {
        add_batch(&db, table, 1);
    }
    // Each statement misestimates another range, far more of them than the inbox holds.
    db.without_samples(|| {
        db.run(
            "DO $$ DECLARE found bigint; BEGIN FOR n IN 1 .. 3000 LOOP
             EXECUTE format('SELECT count(*) FROM t%s WHERE batch = 1 AND i > %s', n % 24, n / 24) INTO found;
             ASSERT found = 2000 - n / 24;
         END LOOP; END $$",
        )
    });
    let dropped = "SELECT entries_dropped > 0 FROM statkeeper.status";
    assert!(db.one::<bool>(dropped));
    cluster.set("statkeeper.enabled", "on");
    tables.iter().for_each(|table| wait_for_batch(&db, table, 1));
}

#[test]
fn work_goes_on_after_the_clock_steps_back() {
    let cluster = eager().fake_clock().set("statkeeper.auto_partial", "off").set("statkeeper.budget", "0.5").start();
    let db = cluster.connect();
    create(&db, "t");
    wait_for_batch(&db, "t", 0);
    // Each refresh below is a full analysis, which must not sit out a cooldown that now ends in a day.
    cluster.shift_clock(-86_400);
    add_batch(&db, "t", 1);
    wait_for_batch(&db, "t", 1);
    cluster.shift_clock(-2 * 86_400);
    cluster.restart();
    let db = cluster.connect();
    add_batch(&db, "t", 2);
    wait_for_batch(&db, "t", 2);
    cluster.set("statkeeper.auto_partial", "on");
    cluster.shift_clock(-3 * 86_400);
    add_batch(&db, "t", 3);
    wait_for_batch(&db, "t", 3);
    db.wait_for(NO_JOB_RUNS);
    assert_eq!(db.text("SELECT * FROM statkeeper.jobs WHERE state = 'failed' OR finished_at < started_at"), "");
    assert_eq!(db.text("SELECT * FROM statkeeper.queue WHERE NOT score BETWEEN 0 AND 1e6"), "");
    assert!(db.one::<bool>("SELECT health BETWEEN 0 AND 100 FROM statkeeper.health"));
}

#[test]
fn no_view_waits_for_a_table_that_is_being_dropped() {
    let cluster = eager().without_workers().start();
    let (db, monitor) = (cluster.connect(), cluster.connect());
    create(&db, "t");
    db.run("CREATE INDEX sum ON t ((i + batch)); ANALYZE t");
    add_batch(&db, "t", 5000);
    db.run("SELECT statkeeper.analyze_extremes('t'), statkeeper.analyze_index('sum'), statkeeper.lock_stats('t')");
    assert_eq!(monitor.text("SELECT DISTINCT column_name FROM statkeeper.partial_stats"), "(i + batch)");
    db.run("BEGIN; DROP TABLE t");
    monitor.run("SET lock_timeout = 1");
    for view in monitor
        .column::<String>("SELECT viewname::text FROM pg_views WHERE schemaname = 'statkeeper' AND viewname !~ '^_'")
    {
        monitor.run(&format!("TABLE statkeeper.{view}"));
    }
    assert_eq!(monitor.count("TABLE statkeeper.index_stats"), 3.0);
}

#[test]
fn a_manual_call_does_not_deadlock_with_a_concurrent_index_build() {
    let cluster = eager().start();
    let db = cluster.connect();
    create(&db, "t");
    for build in ["CREATE INDEX CONCURRENTLY i ON t (i)", "REINDEX TABLE CONCURRENTLY t"] {
        std::thread::scope(|scope| {
            let (writer, builder) = (cluster.connect(), cluster.connect());
            writer.run("BEGIN; INSERT INTO t VALUES (0, 0)");
            scope.spawn(move || builder.run(build));
            db.wait_for("SELECT phase ~ 'waiting for writers' FROM pg_stat_progress_create_index");
            let error = db.error("SELECT statkeeper.analyze_table('t')");
            assert!(error.detail().is_some_and(|detail| detail.contains("built concurrently")), "{error}");
            writer.run("COMMIT");
        });
        db.run("SELECT statkeeper.analyze_index('i')");
    }
}
