//! The planner and executor hooks change nothing that an application can see.

use pg_test::{Cluster, Connection, SqlState};

const SETUP: &str = "
    CREATE TABLE t (id int PRIMARY KEY, a int NOT NULL CHECK (a >= 0));
    INSERT INTO t SELECT i, i % 100 FROM generate_series(1, 2000) i;
    ANALYZE t;
    UPDATE t SET a = 7 WHERE id > 1000;
    CREATE FUNCTION fail(int) RETURNS int IMMUTABLE PARALLEL SAFE LANGUAGE plpgsql AS $$ BEGIN
        RAISE 'no %', $1 USING ERRCODE = 'ZX001', DETAIL = 'detail', HINT = 'hint', SCHEMA = 's', TABLE = 't',
                               COLUMN = 'c', CONSTRAINT = 'k', DATATYPE = 'd';
    END $$;
    CREATE FUNCTION deeper(n int) RETURNS int LANGUAGE plpgsql AS $$ BEGIN
        RETURN CASE WHEN n = 0 THEN 0 ELSE (SELECT deeper(n - 1) + 1 FROM t WHERE a = 1 LIMIT 1) END;
    END $$;
    SET check_function_bodies = off;
    CREATE FUNCTION broken() RETURNS SETOF int STABLE LANGUAGE sql AS 'SELECT nothing FROM t'";

/// A cluster whose statistics stay stale.
fn quiet(libraries: &str) -> Cluster {
    Cluster::builder()
        .without_workers()
        .without_autovacuum("it would analyze the tables whose statistics must stay stale")
        .set("shared_preload_libraries", libraries)
        .start()
}

fn misestimated_and_recorded(db: &Connection) {
    assert_eq!(db.without_samples(|| db.count("SELECT FROM t WHERE a = 7")), 1010.0);
    db.run("SELECT statkeeper.flush()");
    assert_eq!(db.text("SELECT max(actual) FROM statkeeper.misestimates WHERE predicate = 'a = ''7'''"), "1010");
    assert_eq!(db.text("SELECT uses FROM statkeeper.column_usage WHERE column_name = 'a'"), "{filter}");
}

#[test]
fn results_and_every_field_of_errors_equal_a_plain_servers() {
    let clusters = [Cluster::builder().without_preload().start(), quiet("pg_statkeeper")];
    let connections = [clusters[0].connect(), clusters[1].connect(), clusters[1].create_database("without")];
    connections.iter().for_each(|db| db.run(SETUP));
    let nested = (0..300).fold("SELECT a FROM t".into(), |inner, _| format!("SELECT a FROM ({inner}) s WHERE a > 0"));
    let unions = vec!["SELECT a FROM t WHERE id < 3"; 400].join(" UNION ALL ");
    for (statement, fails) in [
        ("INSERT INTO t SELECT * FROM t WHERE a = 7", true),
        ("UPDATE t SET a = NULL WHERE a = 7", true),
        ("UPDATE t SET a = 1500 - id WHERE a = 7", true),
        ("SELECT FROM t WHERE a = fail(1)", true),
        ("SELECT FROM t WHERE a = 7 AND (id < 1500 OR fail(id) = 0)", true),
        ("SELECT FROM t t1 WHERE id < 3 AND EXISTS (SELECT FROM t WHERE a = 7 AND fail(id) = t1.id OFFSET 0)", true),
        ("SELECT FROM broken()", true),
        ("SELECT FROM t WHERE false AND EXISTS (SELECT FROM broken())", false),
        ("SELECT deeper(100)", false),
        (&format!("SELECT count(*) FROM ({nested}) s WHERE a = 7"), false),
        (&format!("SELECT count(*) FROM ({unions}) s WHERE a = 1"), false),
    ] {
        let [plain, with, without] = connections.each_ref().map(|db| format!("{:?}", db.try_rows(statement)));
        assert_eq!(plain.starts_with("Err"), fails, "{statement}: {plain}");
        assert_eq!((&with, &without), (&plain, &plain), "{statement}");
    }
    // More scans than there are counters fail here, and each must give its counter back.
    (0..3).for_each(|_| assert_eq!(connections[1].error("SELECT deeper(-1)").code(), &SqlState::STATEMENT_TOO_COMPLEX));
    misestimated_and_recorded(&connections[1]);
}

#[test]
fn other_hooks_work_in_either_order() {
    let others = "pg_stat_statements, auto_explain";
    for libraries in [format!("pg_statkeeper, {others}"), format!("{others}, pg_statkeeper")] {
        let cluster = quiet(&libraries);
        let db = cluster.connect();
        db.run(SETUP);
        db.run(
            "CREATE EXTENSION pg_stat_statements; SET pg_stat_statements.track_planning = on;
             SET auto_explain.log_min_duration = 0; SET auto_explain.log_analyze = on",
        );
        misestimated_and_recorded(&db);
        assert_eq!(db.text("SELECT plans, calls FROM pg_stat_statements WHERE query LIKE '%) counted'"), "1|1");
        assert!(cluster.log().contains("rows=1010"), "{libraries}");
        assert_eq!(db.error("INSERT INTO t SELECT * FROM t WHERE a = 7").constraint(), Some("t_pkey"));
    }
}

#[test]
fn the_extension_can_be_dropped_and_created_under_a_running_query() {
    let cluster = quiet("pg_statkeeper");
    let (db, admin) = (cluster.connect(), cluster.connect());
    db.run(SETUP);
    db.run("BEGIN; DECLARE c CURSOR FOR SELECT FROM t WHERE a = 7 ORDER BY id + 0; DECLARE d CURSOR FOR SELECT FROM t WHERE a = 7");
    admin.run("DROP EXTENSION pg_statkeeper");
    assert_eq!(db.rows("FETCH ALL c").len(), 1010);
    admin.run("CREATE EXTENSION pg_statkeeper");
    assert_eq!(db.rows("FETCH ALL d").len(), 1010);
    db.run("COMMIT");
    misestimated_and_recorded(&db);
    assert_eq!(db.text("SELECT column_name FROM statkeeper.column_usage"), "a");
}

#[test]
fn a_standby_answers_queries_and_writes_their_columns_once_promoted() {
    let primary = quiet("pg_statkeeper");
    primary.connect().run(SETUP);
    let standby = primary.standby();
    let db = standby.connect();
    assert_eq!(db.count("SELECT FROM t WHERE a = 7"), 1010.0);
    assert_eq!(db.error("SELECT statkeeper.flush()").code(), &SqlState::READ_ONLY_SQL_TRANSACTION);
    standby.promote();
    db.run("SELECT statkeeper.flush()");
    assert_eq!(db.text("SELECT uses FROM statkeeper.column_usage WHERE column_name = 'a'"), "{filter}");
}
