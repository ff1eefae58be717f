//! What the hooks look up for themselves never fails a query, holds up DDL or outlives its meaning.

use pg_test::{Cluster, Connection};

/// `a` is 7 in 1,010 rows, and the statistics know of 20.
fn stale_table(indexes: &str) -> (Cluster, Connection) {
    let cluster = Cluster::builder()
        .without_autovacuum("it would analyze the tables whose statistics must stay stale")
        .set("statkeeper.enabled", "off")
        .start();
    let db = cluster.connect();
    db.run(&format!(
        "CREATE TABLE t AS SELECT i AS id, i % 100 AS a FROM generate_series(1, 2000) i; {indexes};
         ANALYZE t; UPDATE t SET a = 7 WHERE id > 1000"
    ));
    (cluster, db)
}

fn misestimates(db: &Connection) -> String {
    db.run("SELECT statkeeper.flush()");
    db.text("SELECT predicate, actual FROM statkeeper.misestimates ORDER BY 1")
}

fn run_index_scans_in_a_worker(db: &Connection) {
    let version: i32 = db.one("SELECT current_setting('server_version_num')::int");
    let in_a_worker = if version < 160_000 { "force_parallel_mode" } else { "debug_parallel_query" };
    db.run(&format!("SET enable_bitmapscan = off; SET enable_seqscan = off; SET {in_a_worker} = on"));
}

#[test]
fn a_parallel_worker_calls_no_function_of_an_index() {
    let (_cluster, db) = stale_table(
        "CREATE FUNCTION seven() RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN
             RAISE 'called in a worker' USING DETAIL = 1 / (pg_backend_pid() <> current_setting('my.leader')::int)::int;
         EXCEPTION WHEN division_by_zero THEN RETURN 7;
         END $$;
         SELECT set_config('my.leader', pg_backend_pid()::text, false);
         CREATE INDEX sums ON t ((id + seven())); CREATE INDEX sevens ON t (id) WHERE a = seven()",
    );
    run_index_scans_in_a_worker(&db);
    for query in ["SELECT id FROM t WHERE a = 7", "SELECT id FROM t WHERE a = 7 AND id > 0"] {
        let plan = db.text(&format!("EXPLAIN {query}"));
        assert!(plan.contains("Gather") && plan.contains("sevens"), "{plan}");
        assert_eq!(db.rows(query).len(), 1010);
    }
}

#[test]
fn a_parallel_worker_still_knows_an_indexs_predicate_and_expressions() {
    let (_cluster, db) = stale_table("CREATE INDEX ON t ((id * 2), (a + 1)); CREATE INDEX ON t (id) WHERE a = 7");
    run_index_scans_in_a_worker(&db);
    for query in ["SELECT id FROM t WHERE a = 7", "SELECT id FROM t WHERE a + 1 = 8"] {
        assert!(db.text(&format!("EXPLAIN {query}")).contains("Gather"));
        db.without_samples(|| db.run(query));
    }
    assert_eq!(misestimates(&db), "a = '7'|1010\nNULL|1010");
    assert_eq!(db.count("SELECT FROM statkeeper.misestimates WHERE outcome LIKE 'gave up%'"), 0.0);
}

#[test]
fn a_call_that_lacks_its_default_arguments_is_not_made_again() {
    let (_cluster, db) = stale_table(
        "ALTER TABLE t ADD span interval DEFAULT '0'; CREATE INDEX ON t (id) WHERE span <> make_interval(1)",
    );
    db.run("UPDATE t SET span = '1 year'");
    run_index_scans_in_a_worker(&db);
    assert!(db.without_samples(|| db.rows("SELECT id FROM t WHERE span <> '1 year'")).is_empty());
    assert_eq!(misestimates(&db), "NULL|0");
}

#[test]
fn a_cached_plan_keeps_no_lock_on_an_index_that_it_does_not_use() {
    let (_cluster, db) = stale_table("CREATE INDEX doubles ON t ((id * 2))");
    db.without_samples(|| {
        db.run("PREPARE q AS SELECT FROM t WHERE a = 7; EXPLAIN EXECUTE q");
        db.run("BEGIN; EXECUTE q");
        assert_eq!(
            db.count("SELECT FROM pg_locks WHERE relation = 'doubles'::regclass AND pid = pg_backend_pid()"),
            0.0
        );
        db.run("COMMIT");
    });
    assert_eq!(misestimates(&db), "a = '7'|1010");
}

#[test]
fn a_parameters_type_may_be_dropped_under_an_open_cursor() {
    let (cluster, db) = stale_table("CREATE DOMAIN code AS int");
    db.run(
        "CREATE FUNCTION open_for(wanted code) RETURNS void LANGUAGE plpgsql AS $$
         DECLARE c refcursor := 'c'; BEGIN OPEN c FOR SELECT FROM t WHERE a = wanted; END $$",
    );
    db.run("SET plan_cache_mode = force_generic_plan; BEGIN; SELECT open_for(7)");
    cluster.connect().run("DROP DOMAIN code CASCADE");
    // A new lock makes the backend hear of the drop.
    db.run("LOCK pg_am IN ACCESS SHARE MODE");
    assert_eq!(db.rows("FETCH ALL c").len(), 1010);
}

#[test]
fn rows_inside_nested_arrays_are_not_read_again_after_their_type_changes() {
    let (_cluster, db) = stale_table(
        "CREATE TYPE pair AS (x int); CREATE DOMAIN pairs AS pair[];
         ALTER TABLE t ADD c pairs[]",
    );
    db.run("UPDATE t SET c = ARRAY[ARRAY[ROW(2147483644)::pair]::pairs]");
    db.without_samples(|| db.run("SELECT FROM t WHERE c = ARRAY[ARRAY[ROW(2147483644)::pair]::pairs]"));
    // Read as text, the number is the length of half a gigabyte.
    db.run("ALTER TABLE t ALTER c TYPE text[] USING '{}'; ALTER TYPE pair ALTER ATTRIBUTE x TYPE text");
    db.run("SELECT statkeeper.flush()");
    let outcome = db.text("SELECT outcome FROM statkeeper.misestimates");
    assert!(outcome.starts_with("gave up: the condition has an expression"), "{outcome}");
}

#[test]
fn a_call_that_the_planner_never_reaches_raises_no_error() {
    let (_cluster, db) = stale_table(
        "CREATE FUNCTION matching(anyelement) RETURNS SETOF t STABLE LANGUAGE sql AS 'SELECT * FROM t WHERE a = $1'",
    );
    let query = "SELECT FROM matching(7) WHERE true OR EXISTS (SELECT FROM matching('{}'::json))";
    assert_eq!(db.rows(query).len(), 1010);
    db.run("SELECT statkeeper.flush()");
    assert_eq!(db.text("SELECT uses FROM statkeeper.column_usage WHERE column_name = 'a'"), "{filter}");
}

#[test]
fn a_functions_notices_arrive_once() {
    let long = "x".repeat(70);
    let (_cluster, db) = stale_table(&format!(
        "CREATE FUNCTION f() RETURNS SETOF int STABLE LANGUAGE sql AS 'SELECT id AS {long} FROM t WHERE a = 1'"
    ));
    db.notices();
    db.run("SELECT FROM f()");
    assert_eq!(db.notices().len(), 1);
}

#[test]
fn the_arguments_of_a_recursive_function_do_not_grow_without_bound() {
    let (_cluster, db) = stale_table(
        "CREATE FUNCTION doubled(n int, x int) RETURNS SETOF int STABLE LANGUAGE sql AS
             'SELECT CASE WHEN n = 0 THEN x ELSE (SELECT * FROM doubled(n - 1, x + x)) END'",
    );
    db.run("SET statement_timeout = '20s'");
    assert_eq!(db.text("SELECT * FROM doubled(3, 1)"), "8");
    assert_eq!(db.text("SELECT d FROM t, doubled(2, id) d WHERE id = 5"), "20");
}
