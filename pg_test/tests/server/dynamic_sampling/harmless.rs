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
