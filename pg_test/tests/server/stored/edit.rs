//! Changing `table_stats` and `column_stats`.

use super::*;

#[test]
fn an_edit_reaches_every_connection_at_commit_and_locks() {
    let (cluster, db) = with_table(quiet());
    let other = cluster.connect();
    other.run("PREPARE quarter AS SELECT FROM t WHERE q = 1; EXECUTE quarter");
    let edit = "BEGIN; UPDATE table_stats SET n_rows = 1000000 WHERE rel = 't'::regclass;
                UPDATE column_stats SET most_common_vals = '{1}', most_common_freqs = '{0.9}' WHERE column_name = 'q'";

    db.run(edit);
    assert_eq!((db.estimate(QUARTER), other.estimate(QUARTER)), (900_000.0, 2500.0));
    db.run("ROLLBACK");
    assert_eq!((db.estimate(QUARTER), is_locked(&db, "t"), options(&db, "t")), (2500.0, false, "NULL".into()));
    assert_eq!(sources(&db, "t"), "core");

    db.run(edit);
    db.run("COMMIT");
    assert_eq!((other.estimate(QUARTER), other.estimate("EXECUTE quarter")), (900_000.0, 900_000.0));
    assert!(is_locked(&db, "t"));
    assert_eq!(db.text("SELECT reltuples FROM pg_class WHERE relname = 't'"), "10000", "vacuum keeps the true count");

    db.run("UPDATE column_stats SET avg_width = 8");
    assert_eq!(sources(&db, "t"), "core edit edit edit", "one version for each statement");
    cluster.kill();
    cluster.start();
    assert_eq!(cluster.connect().estimate(QUARTER), 900_000.0);
}

#[test]
fn nonsense_is_refused_with_the_reason_and_zeros_are_safe() {
    let (_cluster, db) = with_table(quiet());
    db.run("CREATE INDEX ON t (q); CREATE INDEX ON t (i) WHERE q = 1");
    for (assignment, cause) in [
        ("null_frac = 1.5", "null_frac must be between 0 and 1"),
        ("null_frac = 'NaN'", "but is NaN"),
        ("avg_width = -1", "avg_width must be"),
        ("n_distinct = -2", "n_distinct must be"),
        ("n_distinct = 'Infinity'", "n_distinct must be"),
        ("correlation = 'NaN'", "correlation must be"),
        ("histogram_bounds = '{1,10,9}'", "sorted in ascending order, but entry 3"),
        ("histogram_bounds = '{1}'", "must have 2 to"),
        ("histogram_bounds = '{1,x}'", "invalid input syntax for type integer"),
        ("most_common_vals = '{1,2}'", "has 2 entries, but most_common_freqs has 4"),
        ("most_common_vals = '{1,2,3,01}'", "a value twice"),
        ("most_common_freqs = '{0.5,0.5,0.5,0.5}'", "add up to 2.0000"),
        ("most_common_freqs = '{-0.1,0,0,0}'", "between 0 and 1"),
    ] {
        let edit = format!("UPDATE column_stats SET {assignment} WHERE column_name = 'q'");
        assert_refused(&db, &edit, SqlState::INVALID_PARAMETER_VALUE, cause);
    }
    for (edit, code, cause) in [
        ("UPDATE table_stats SET n_rows = -1", SqlState::INVALID_PARAMETER_VALUE, "n_rows must be"),
        ("UPDATE table_stats SET heap_pages = 1e10", SqlState::INVALID_PARAMETER_VALUE, "heap_pages must be"),
        ("UPDATE table_stats SET n_rows = NULL", SqlState::NOT_NULL_VIOLATION, "n_rows"),
        ("UPDATE column_stats SET histogram_bounds = '{1,NULL}'", SqlState::NOT_NULL_VIOLATION, "an entry of"),
        ("UPDATE column_stats SET column_name = 'z'", SqlState::FEATURE_NOT_SUPPORTED, "column_name"),
        ("INSERT INTO table_stats (rel) VALUES ('t')", SqlState::UNIQUE_VIOLATION, "already exist"),
        ("INSERT INTO table_stats (rel) VALUES ('t_q_idx')", SqlState::WRONG_OBJECT_TYPE, "not a table"),
        ("INSERT INTO column_stats (rel, column_name) VALUES ('t', 'q')", SqlState::UNIQUE_VIOLATION, "already exist"),
        ("INSERT INTO column_stats (rel, column_name) VALUES ('t', 'z')", SqlState::UNDEFINED_COLUMN, "\"z\""),
    ] {
        assert_refused(&db, edit, code, cause);
    }
    db.run("UPDATE table_stats SET locked = false");
    assert!(!is_locked(&db, "t"));

    db.run(
        "UPDATE column_stats SET null_frac = 0, avg_width = 0, n_distinct = 0, correlation = 0,
                   most_common_vals = '{0}', most_common_freqs = '{0}', histogram_bounds = '{0,0}'",
    );
    let join = "SELECT a.q, count(*) FROM t a JOIN t b USING (q) WHERE a.i < 50 AND b.q = 1 GROUP BY 1";
    for sizes in ["n_rows = 0", "heap_pages = 0, index_pages = 0", "n_rows = 5", "n_rows = 1e18"] {
        db.run(&format!("UPDATE table_stats SET {sizes}"));
        let plan = db.plan(join);
        assert!(!plan.contains("NaN") && !plan.contains("Infinity"), "{sizes}: {plan}");
        assert_eq!(db.text(join), "1|32500");
    }
}

#[test]
fn values_are_read_as_the_editor_means_them() {
    let cluster = quiet().start();
    let db = cluster.connect();
    db.run(
        "CREATE TABLE e AS SELECT i * 0.1::float8 / 3 AS f, date '2020-01-01' + i % 4 AS d, '{}'::json AS j
            FROM generate_series(1, 1000) i; ANALYZE e",
    );
    let bounds = "SELECT histogram_bounds FROM column_stats WHERE column_name = 'f'";
    let before = db.text(bounds);
    db.run("SET DateStyle = 'SQL, DMY'; SET extra_float_digits = -10;
            UPDATE column_stats SET most_common_vals = '{01/02/2024}', most_common_freqs = '{0.5}' WHERE column_name = 'd';
            UPDATE column_stats SET n_distinct = 7 WHERE column_name = 'f';
            RESET DateStyle; RESET extra_float_digits");
    assert_eq!(db.estimate("SELECT FROM e WHERE d = '2024-02-01'"), 500.0);
    assert_eq!(db.text(bounds), before, "what was not edited loses no digits");

    db.run("UPDATE column_stats SET null_frac = 0.8 WHERE column_name = 'd'");
    assert_eq!(db.estimate("SELECT FROM e WHERE d IS NULL"), 800.0);
    assert_eq!(db.estimate("SELECT FROM e WHERE d = '2024-02-01'"), 200.0, "common values make room for NULLs");
    let edit = "UPDATE column_stats SET histogram_bounds = '{1,2}' WHERE column_name = 'j'";
    assert_refused(&db, edit, SqlState::INVALID_PARAMETER_VALUE, "type json cannot have");
}

#[test]
fn a_deletion_undoes_the_edits_or_else_hides_the_rows_until_the_next_analysis() {
    let (cluster, db) = with_table(quiet());
    let rows = "SELECT (SELECT count(*) FROM table_stats), (SELECT count(*) FROM column_stats),
                       (SELECT count(*) FROM index_stats)";
    db.run(
        "CREATE INDEX ON t (q); SELECT analyze_index('t_q_idx'); UPDATE table_stats SET n_rows = 5;
            UPDATE column_stats SET null_frac = 0.9",
    );
    assert_eq!(db.text(rows), "1|3|3");
    db.run("DELETE FROM table_stats");
    assert_eq!(
        (db.text("SELECT n_rows, locked FROM table_stats"), db.count("TABLE column_stats")),
        ("10000|f".into(), 3.0)
    );
    assert_eq!((db.stats_estimate(QUARTER), options(&db, "t")), (2500.0, "NULL".into()));
    db.run("ANALYZE t; SELECT analyze_index('t_q_idx'); DELETE FROM table_stats");
    assert_eq!((db.text(rows), db.stats_estimate(QUARTER)), ("0|0|0".into(), 2500.0));
    db.vacuum("VACUUM t");
    cluster.restart();
    let db = cluster.connect();
    assert_eq!(db.text(rows), "0|0|0");

    db.run("INSERT INTO column_stats (rel, column_name, n_distinct) VALUES ('t', 'q', 50)");
    assert_eq!((db.text(rows), db.stats_estimate(QUARTER), is_locked(&db, "t")), ("1|1|0".into(), 200.0, true));
    db.run("DELETE FROM table_stats; INSERT INTO table_stats (rel, n_rows) VALUES ('t', 400)");
    assert_eq!((db.text(rows).starts_with("1|3|"), db.stats_estimate(QUARTER)), (true, 100.0));
    assert_refused(&db, "INSERT INTO table_stats (rel) VALUES ('t')", SqlState::UNIQUE_VIOLATION, "already exist");
    db.run("DELETE FROM table_stats; ANALYZE t; DELETE FROM table_stats; ANALYZE t");
    assert!(db.text(rows).starts_with("1|3|"));
}

#[test]
fn values_of_a_type_with_another_delimiter_are_listed_one_by_one() {
    let cluster = quiet().start();
    let db = cluster.connect();
    db.run(
        "CREATE TYPE tag; CREATE FUNCTION tag_in(cstring) RETURNS tag LANGUAGE internal STRICT IMMUTABLE AS 'textin';
         CREATE FUNCTION tag_out(tag) RETURNS cstring LANGUAGE internal STRICT IMMUTABLE AS 'textout';
         CREATE TYPE tag (INPUT = tag_in, OUTPUT = tag_out, LIKE = text, DELIMITER = ';', COLLATABLE = true, CATEGORY = 'S');
         CREATE CAST (tag AS text) WITHOUT FUNCTION AS IMPLICIT;
         CREATE TABLE e AS SELECT (CASE WHEN i > 3 THEN 'a,b' WHEN i > 1 THEN 'c' ELSE 'd' || i END)::tag AS t
         FROM generate_series(0, 9) i; ANALYZE e",
    );
    assert_eq!(db.text("SELECT most_common_vals FROM pg_stats WHERE tablename = 'e'"), "{a,b;c}");
    assert_eq!(db.text("SELECT most_common_vals, histogram_bounds FROM column_stats"), r#"{"a,b",c}|{d0,d1}"#);
}

#[test]
fn tables_of_every_kind_take_an_edited_size() {
    let cluster = quiet().start();
    let db = cluster.connect();
    db.run(PARTITIONED);
    db.run(
        "CREATE TABLE empty (i int); CREATE MATERIALIZED VIEW m AS SELECT 1 AS i; ANALYZE m;
            INSERT INTO table_stats (rel, n_rows) VALUES ('empty', 777);
            UPDATE table_stats SET n_rows = 40000 WHERE rel IN ('p'::regclass, 'm'::regclass)",
    );
    let estimates = ["empty", "m", "p", "p1", "p2"].map(|table| db.estimate(&format!("SELECT FROM {table}")));
    assert_eq!(estimates, [777.0, 40000.0, 40000.0, 10000.0, 30000.0]);
    db.run("DELETE FROM table_stats WHERE rel = 'p'::regclass");
    assert_eq!((db.estimate("SELECT FROM p"), is_locked(&db, "p1")), (4000.0, false));
}
