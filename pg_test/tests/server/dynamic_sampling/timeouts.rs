//! A sample stays well inside the statement's timeout, and one that did not finish is not repeated.

use super::*;

/// Comparing points runs this PL/pgSQL, and is counted. `spots` and its partition have no statistics.
fn slow_points(body: &str) -> String {
    format!(
        "CREATE SEQUENCE calls;
         CREATE FUNCTION compare(a point, b point) RETURNS int IMMUTABLE LANGUAGE plpgsql AS
             $$ BEGIN PERFORM nextval('public.calls'); {body}; RETURN sign(a[0] - b[0]); END $$;
         CREATE OPERATOR CLASS by_x DEFAULT FOR TYPE point USING btree AS OPERATOR 1 <<, OPERATOR 3 ~=, OPERATOR 5 >>,
             FUNCTION 1 compare(point, point);
         CREATE TABLE spots (id int, p point) PARTITION BY RANGE (id);
         CREATE TABLE part PARTITION OF spots DEFAULT;
         INSERT INTO spots SELECT i, point(random(), 0) FROM generate_series(1, 5000) i"
    )
}

fn calls(db: &Connection) -> i64 {
    db.one("SELECT last_value FROM calls")
}

const OF_TABLE: &str = "EXPLAIN SELECT FROM part WHERE p IS NOT NULL";
const OF_PARENT: &str = "EXPLAIN SELECT FROM spots GROUP BY p";

#[test]
fn a_type_that_is_slow_to_sort_gets_a_sample_only_as_far_as_time_allows() {
    let cluster = sampling().start();
    let db = cluster.connect();
    // A whole sample would take half a minute.
    db.run(&slow_points("PERFORM pg_sleep(0.001)"));
    db.run("SET statement_timeout = '4s'");
    for query in [OF_TABLE, OF_PARENT] {
        let before = calls(&db);
        db.run(query);
        let after = calls(&db);
        db.run(query);
        assert!(after > before && calls(&db) == after, "{query}: {before}, {after} and {}", calls(&db));
    }
    assert!(!cluster.log().contains("could not sample"));
}

#[test]
fn merging_new_rows_stops_at_the_deadline() {
    let cluster = sampling().start();
    let db = cluster.connect();
    db.change(&slow_points("PERFORM pg_sleep(0.001) WHERE current_setting('application_name') = 'slow'"));
    db.run("ANALYZE part");
    db.change("INSERT INTO spots SELECT i, point(random(), 0) FROM generate_series(1, 2500) i");
    let before = calls(&db);
    db.run("SET application_name = slow; SET statement_timeout = '4s'");
    db.run(OF_TABLE);
    assert!((before + 1..before + 1100).contains(&calls(&db)), "{before} and {}", calls(&db));
}

#[test]
fn a_cancelled_sample_is_not_repeated_until_the_table_changes_again() {
    let cluster = sampling().start();
    let db = cluster.connect();
    db.change(&slow_points("PERFORM pg_cancel_backend(pg_backend_pid()), pg_sleep(60)"));
    for query in [OF_TABLE, OF_PARENT] {
        assert!(db.error(query).message().contains("canceling statement"));
        db.run(query);
    }
    cluster.connect().run(OF_TABLE);
    db.change("TRUNCATE spots; INSERT INTO spots SELECT i, point(i, 0) FROM generate_series(1, 5000) i");
    assert!(db.error(OF_TABLE).message().contains("canceling statement"));
}

#[test]
fn costly_columns_are_left_out_when_time_is_short() {
    let cluster = sampling().start();
    let db = cluster.connect();
    let each = |text: &dyn Fn(u32) -> String| (0..400).map(text).collect::<String>();
    let arrays = each(&|n| format!(", NULL::int[] AS a{n}"));
    db.run(&format!("CREATE TABLE wide AS SELECT i % 2 AS k {arrays} FROM generate_series(1, 5000) i"));
    db.run("SET statement_timeout = '4s'");
    db.run(&format!("EXPLAIN SELECT FROM wide WHERE k = 1 {}", each(&|n| format!(" AND a{n} IS NULL"))));
    let was_sampled = |column| pages_sampled(&db, &format!("SELECT FROM wide WHERE {column} IS NULL")) == 0;
    assert_eq!(["k", "a0", "a399"].map(was_sampled), [true, true, false]);
    assert_close(&db, "SELECT FROM wide WHERE k = 1");
}
