//! Planning with a sample runs nothing, shows nothing and takes nothing that it would not have without.

use super::{CORRELATED, VISITS, assert_corrected, assert_untouched, start, without};

#[test]
fn no_user_code_runs_and_no_error_of_a_row_is_raised() {
    let (_cluster, db) = start(&format!(
        "{VISITS}; CREATE SEQUENCE calls;
         CREATE FUNCTION loud(int) RETURNS int IMMUTABLE LEAKPROOF COST 1 LANGUAGE plpgsql AS 'BEGIN RAISE NOTICE ''called''; RETURN $1; END'"
    ));
    assert_corrected(&db, CORRELATED);
    db.notices();
    for condition in [
        "loud(city) = 7",
        "city < nextval('calls')",
        "length(repeat(name, 100000000)) > 0",
        "1 / (city - 7) > 0",
        "name::int > 0",
        "name ~ (name || '(')",
    ] {
        assert_untouched(&db, &format!("SELECT FROM visits WHERE {condition}"));
        assert_untouched(&db, &format!("SELECT FROM visits GROUP BY {condition}, {condition} IS NULL"));
    }
    // The conditions that may be evaluated still are.
    assert!(db.estimate(&format!("{CORRELATED} AND loud(city) > 0")) > 100.0);
    assert!(db.notices().is_empty());
    assert!(!db.one::<bool>("SELECT is_called FROM calls"));
    assert!(db.rows("SELECT FROM visits WHERE 1 / (id - 30000) = 0 AND city > 0 LIMIT 1").len() == 1);
}

#[test]
fn hidden_rows_and_columns_are_not_counted() {
    let (cluster, db) = start(&format!(
        "{VISITS}; CREATE ROLE reader LOGIN; CREATE ROLE clerk LOGIN; GRANT SELECT ON visits TO reader;
         CREATE VIEW barrier WITH (security_barrier) AS SELECT * FROM visits WHERE guest < 4000;
         GRANT SELECT ON barrier TO clerk; GRANT SELECT (city, postcode) ON visits TO clerk"
    ));
    let [reader, clerk] =
        ["reader", "clerk"].map(|role| cluster.connect_as(role, &db.text("SELECT current_database()")));
    assert_corrected(&reader, CORRELATED);
    assert_corrected(&clerk, CORRELATED);
    assert_untouched(&clerk, "SELECT FROM barrier WHERE city = 7 AND postcode = 1007");
    assert_untouched(&clerk, "SELECT FROM barrier GROUP BY city, postcode");
    clerk.notices();
    clerk.error("EXPLAIN (VERBOSE) SELECT FROM visits WHERE name || 'x' LIKE 'Town%'");
    assert!(clerk.notices().is_empty());

    db.run("ALTER TABLE visits ENABLE ROW LEVEL SECURITY; CREATE POLICY some_rows ON visits USING (guest < 4000)");
    assert_untouched(&reader, CORRELATED);
    assert_untouched(&reader, "SELECT FROM visits GROUP BY city, postcode");
    assert_untouched(&reader, "SELECT FROM visits a JOIN visits b ON a.id = b.guest WHERE a.city = 7 AND b.guest < 7");
    assert_corrected(&db, CORRELATED);
}

#[test]
fn uncommitted_rows_never_enter_a_sample() {
    let (cluster, db) = start(VISITS);
    let (writer, query) = (cluster.connect(), "SELECT FROM visits WHERE city + 0 = 200");
    writer.run("BEGIN; INSERT INTO visits (city) SELECT 200 FROM generate_series(1, 5000)");
    assert_untouched(&writer, query);
    db.wait_until("a sample", || db.estimate(query) < without(&db, || db.estimate(query)));
}

#[test]
fn drawing_takes_no_transaction_id_and_no_predicate_lock() {
    let (_cluster, db) = start(VISITS);
    db.run("BEGIN ISOLATION LEVEL SERIALIZABLE");
    db.wait_until("a sample", || db.estimate(&format!("{CORRELATED} AND lower(name) = 'town 7'")) > 400.0);
    assert_eq!(
        db.text("SELECT pg_current_xact_id_if_assigned(), count(*) FROM pg_locks WHERE mode = 'SIReadLock'"),
        "NULL|0"
    );
}

#[test]
fn settings_locks_and_options_are_obeyed_and_explain_says_what_was_done() {
    let (cluster, db) = start(VISITS);
    assert_corrected(&db, CORRELATED);
    db.notices();
    db.run(&format!("EXPLAIN (VERBOSE) {CORRELATED}"));
    let notes: Vec<String> = db.notices().iter().map(|notice| notice.message().into()).collect();
    assert_eq!(notes, ["pg_statkeeper estimated the rows of public.visits from a sample"]);
    for (on, off) in [
        ("SET statkeeper.planner = off", "RESET statkeeper.planner"),
        (
            "UPDATE statkeeper.table_stats SET n_rows = n_rows WHERE rel = 'visits'::regclass",
            "SELECT statkeeper.unlock_stats('visits')",
        ),
        (
            "SELECT statkeeper.set_options('visits', auto => false)",
            "SELECT statkeeper.set_options('visits', auto => true)",
        ),
    ] {
        db.run(on);
        assert_untouched(&db, CORRELATED);
        db.run(off);
        assert_corrected(&db, CORRELATED);
    }
    assert_untouched(&cluster.standby().connect(), CORRELATED);
}

#[test]
fn small_statements_read_nothing() {
    let (_cluster, db) =
        start(&format!("{VISITS}; ALTER TABLE visits ADD PRIMARY KEY (id); CREATE INDEX ON visits (guest)"));
    db.run("BEGIN");
    let read = || db.one::<i64>("SELECT pg_stat_get_xact_blocks_fetched('visits'::regclass)");
    let before = read();
    for query in [
        "SELECT FROM visits WHERE id BETWEEN 30000 AND 30020 AND city = 7 AND postcode = 1007",
        "SELECT FROM visits WHERE city < 50 AND postcode < 1050 LIMIT 10",
        "SELECT FROM visits a JOIN visits b USING (guest) WHERE a.id = 30000 AND b.city < 50 AND b.postcode < 1050",
    ] {
        db.plan(query);
        assert!(read() - before < 20, "{query}");
    }
}

#[test]
fn tables_that_find_no_room_keep_the_servers_estimates() {
    let builder = pg_test::Cluster::builder()
        .set("statkeeper.enabled", "off")
        .without_autovacuum("an analysis or a vacuum between two plans would make them differ");
    let cluster = builder.set("statkeeper.sample_memory", "1MB").start();
    let (db, query) = (cluster.connect(), |table| format!("SELECT FROM t{table} WHERE a = 1 AND b = 1"));
    for table in 0..30 {
        db.change(&format!(
            "CREATE TABLE t{table} AS SELECT i % 5 AS a, i % 5 AS b, md5(i::text) FROM generate_series(1, 8000) i; ANALYZE t{table}"
        ));
        if table == 0 {
            assert_corrected(&db, &query(0));
        }
        db.await_samples(&query(table));
    }
    assert_untouched(&db, &query(29));
    assert_corrected(&db, &query(0));
}

#[test]
fn a_long_constant_is_not_tried_on_each_row() {
    let (_cluster, db) = super::start(super::VISITS);
    let values: Vec<String> = (500..5000).map(|value| value.to_string()).collect();
    // All rows meet it, and the planner expects a third to.
    let query = format!("{CORRELATED} AND (tags && '{{{}}}')::int > 0", values.join(","));
    db.await_samples(&query);
    assert!((130.0..300.0).contains(&db.estimate(&query)), "{}", db.estimate(&query));
}
