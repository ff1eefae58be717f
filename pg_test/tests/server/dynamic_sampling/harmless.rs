//! When the planner leaves a table alone, and that a sample has no effect of its own.

use super::*;

#[test]
fn a_lookup_by_unique_key_takes_no_sample() {
    let (_cluster, db) = start(sampling());
    db.change(LOAD);
    for _ in 0..40 {
        assert_eq!(pages_sampled(&db, "SELECT FROM t WHERE id = 100005 AND tenant = 77"), 0);
    }
    assert!(pages_sampled(&db, TENANT) > 0);
}

#[test]
fn settings_locks_and_opting_out_keep_it_away() {
    let (_cluster, db) = start(sampling());
    for reason in [
        "SET LOCAL statkeeper.dynamic_sampling = off",
        "SET LOCAL statkeeper.planner = off",
        "SELECT statkeeper.lock_stats('t')",
        "SELECT statkeeper.set_options('t', auto => false)",
        "ALTER TABLE t SET (autovacuum_enabled = off)",
    ] {
        db.run(&format!("BEGIN; {reason}; {LOAD}"));
        assert_eq!(db.estimate(TENANT), 1.0, "{reason}");
        db.run("ROLLBACK");
    }
    db.run(&format!("BEGIN; {LOAD}"));
    assert_close(&db, TENANT);
}

#[test]
fn it_takes_no_transaction_id_and_no_lock_of_its_own() {
    let (cluster, db) = start(sampling());
    db.run("CREATE TABLE wide AS SELECT i % 3 AS k, (SELECT string_agg(md5((i * j)::text), '') FROM generate_series(1, 200) j) AS v
            FROM generate_series(1, 300) i");
    db.change(LOAD);
    let queries = [TENANT, "SELECT FROM wide WHERE k = 1 AND v = 'x'"];
    let [without, with] = ["off", "on"].map(|setting| {
        let db = cluster.connect();
        db.run(&format!("BEGIN ISOLATION LEVEL SERIALIZABLE; SET statkeeper.dynamic_sampling = {setting}"));
        assert!(queries.iter().all(|query| (pages_sampled(&db, query) > 0) == (setting == "on")));
        assert_eq!(db.text("SELECT pg_current_xact_id_if_assigned() IS NULL"), "t");
        db.text("SELECT locktype, relation, mode FROM pg_locks WHERE pid = pg_backend_pid() ORDER BY 1, 2, 3")
    });
    assert_eq!(with, without);
}

#[test]
fn it_runs_no_code_of_users() {
    let cluster = sampling().start();
    let db = cluster.connect();
    db.run(
        "CREATE SEQUENCE calls;
         CREATE FUNCTION counted(i int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN PERFORM pg_catalog.nextval('public.calls'); RETURN i; END $$;
         CREATE DOMAIN checked AS int CHECK (counted(VALUE) >= 0);
         CREATE TABLE t AS SELECT i AS id, (i % 4)::checked AS k FROM generate_series(1, 5000) i;
         CREATE INDEX ON t (counted(id))",
    );
    let calls = db.text("SELECT last_value FROM calls");
    assert!(pages_sampled(&db, "SELECT FROM t WHERE k = 1 AND counted(id) > 5") > 0);
    assert_eq!(db.text("SELECT last_value FROM calls"), calls);
}

#[test]
fn a_union_is_no_parent() {
    let (_cluster, db) = start(sampling());
    let union = "(SELECT tenant FROM t UNION ALL SELECT generate_series(1, 50)) u";
    assert_eq!(db.count(&format!("SELECT FROM {union} JOIN t ON t.id = u.tenant GROUP BY u.tenant")), 50.0);
}

#[test]
fn it_steps_aside_in_parallel_mode() {
    let (_cluster, db) = start(sampling().set("max_worker_processes", "4").set("statkeeper.enabled", "off"));
    db.run(
        "CREATE TABLE fresh AS TABLE t;
         CREATE FUNCTION look(n int) RETURNS bigint STABLE PARALLEL SAFE LANGUAGE plpgsql AS
             $$ BEGIN RETURN (SELECT count(*) FROM fresh WHERE tenant = n); END $$;
         SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0",
    );
    let query = "SELECT sum(look(tenant)) FROM t WHERE id % 25000 = 0";
    assert!(db.plan(query).contains("Gather"));
    assert_eq!(db.text(query), "10000");
}

#[test]
fn rows_that_alter_table_has_yet_to_rewrite_are_not_read() {
    let cluster = sampling().start();
    let db = cluster.connect();
    db.run(
        "CREATE TABLE t AS SELECT 1073741820 AS a, md5(i::text) AS b FROM generate_series(1, 20000) i;
         CREATE FUNCTION plans(a int) RETURNS text LANGUAGE plpgsql AS $$ BEGIN
             PERFORM FROM t WHERE now() < '2000-01-01' AND b > 'x' AND length(b) = 3; RETURN a; END $$;
         ALTER TABLE t ALTER a TYPE text USING plans(a)",
    );
    assert_close(&db, "SELECT FROM t WHERE a = '1073741820'");
}

#[test]
fn a_small_write_does_not_make_the_updates_of_others_its_own() {
    let (_cluster, db) = start(sampling());
    db.change("UPDATE t SET state = 'seen' WHERE id <= 8000");
    db.run("BEGIN; UPDATE t SET state = 'mine' WHERE id = 1");
    assert_eq!(pages_sampled(&db, "SELECT FROM t WHERE tenant = 3"), 0);
}

#[test]
fn a_table_that_others_have_drained_keeps_its_size() {
    let (cluster, db) = start(sampling());
    db.change("DELETE FROM t WHERE id > 1");
    assert_eq!(cluster.connect().estimate("SELECT FROM t WHERE tenant >= 0"), 100_000.0);
}

#[test]
fn a_sessions_statistics_target_does_not_spoil_what_others_get() {
    let (cluster, db) = start(sampling());
    db.run("CREATE TABLE skewed AS SELECT CASE WHEN id % 10 < 6 THEN id % 2 ELSE id END AS k FROM t");
    db.run("SET default_statistics_target = 1; EXPLAIN SELECT FROM skewed WHERE k = 0");
    (0..2).for_each(|k| assert_close(&cluster.connect(), &format!("SELECT FROM skewed WHERE k = {k}")));
}

#[test]
fn dropped_tables_leave_no_more_behind_than_without_the_extension() {
    const TABLES: i64 = 500;
    let growth = |builder: Builder| {
        let cluster = builder.start();
        let db = cluster.connect();
        let [before, after] = [(); 2].map(|()| {
            for _ in 0..TABLES {
                db.run(
                    "CREATE TEMP TABLE t (a text, b text);
                     INSERT INTO t SELECT repeat(md5(i::text), 7), repeat(md5((-i)::text), 7) FROM generate_series(1, 120) i;
                     SELECT FROM t WHERE a > '5' AND b > '5' LIMIT 0; DROP TABLE t",
                );
            }
            let caches = db.one("SELECT used_bytes FROM pg_backend_memory_contexts WHERE name = 'CacheMemoryContext'");
            [caches, db.backend().private_bytes().unwrap() as i64]
        });
        [0, 1].map(|at| (after[at] - before[at]) / TABLES)
    };
    let ([caches, all], [usual_caches, usual]) = (growth(sampling()), growth(sampling().without_preload()));
    // An entry of a catalog cache has about 150 bytes, and each sample about 50 kB.
    assert!(caches < usual_caches + 75 && all < usual + 5000, "{caches} and {all}, for {usual_caches} and {usual}");
}

#[test]
fn a_load_that_is_reported_after_its_analysis_is_no_change() {
    let cluster = sampling().start();
    let db = cluster.connect();
    db.change("CREATE TABLE t AS SELECT i % 40 AS tenant FROM generate_series(1, 100000) i; ANALYZE t");
    assert_eq!(db.text("SELECT n_mod_since_analyze FROM pg_stat_user_tables WHERE relname = 't'"), "100000");
    assert_eq!(pages_sampled(&db, TENANT), 0);
}

#[test]
fn the_costs_of_a_brin_index_can_ask_for_a_sample() {
    let cluster = sampling().start();
    let db = cluster.connect();
    db.run("CREATE TABLE t AS SELECT generate_series(1, 5000) AS id; CREATE INDEX ON t USING brin (id, (id + 1))");
    assert_close(&db, "SELECT FROM t WHERE id > 4000");
    assert_eq!(db.count("SELECT FROM t WHERE id + 1 = 7"), 1.0);
}

#[test]
fn statements_that_borrow_the_planner_work_on_stale_tables_and_take_no_sample() {
    let (_cluster, db) = start(sampling());
    db.run("CREATE TEMP TABLE bare AS SELECT generate_series(1, 5000) AS id; CREATE INDEX bare_id ON bare (id)");
    db.change("INSERT INTO t SELECT -i, 77, 'new' FROM generate_series(1, 100000) i");
    for (table, index) in [("bare", "bare_id"), ("t", "t_pkey")] {
        db.run(&format!("CREATE INDEX ON {table} ((id + 1)); REINDEX TABLE {table}; CLUSTER {table} USING {index}"));
    }
    assert_eq!(db.text("SELECT sum(planning_ms) FROM statkeeper.benefits"), "0");
}
