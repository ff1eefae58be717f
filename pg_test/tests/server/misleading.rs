//! Where a user could be misled, the docs and the messages say what happens.

use pg_test::{Cluster, Connection, SqlState, quote_literal};
use serde_json::{Value, json};

fn quiet() -> (Cluster, Connection) {
    let cluster = Cluster::builder().without_workers().set("search_path", "public, statkeeper").start();
    let db = cluster.connect();
    (cluster, db)
}

/// The block of SQL in a page of the docs that contains `part`.
fn block<'a>(page: &'a str, part: &str) -> &'a str {
    page.split("```").filter_map(|block| block.strip_prefix("sql")).find(|block| block.contains(part)).unwrap()
}

#[test]
fn the_wide_table_recipe_keeps_the_recorded_columns_and_a_list_without_them_says_so() {
    let (_cluster, db) = quiet();
    db.run("CREATE TABLE orders AS SELECT 1 AS id, 2 AS amount, 3 AS shop, 4 AS note, 5 AS unused");
    db.run("CREATE INDEX ON orders (id); SELECT FROM orders WHERE id = 1 AND amount = 2 AND shop = 3");
    db.run("SELECT flush()");
    db.run(block(include_str!("../../../docs/tune.md"), "column_list"));
    assert!(db.notices().is_empty());
    assert_eq!(db.text("SELECT columns FROM analyze_table('orders')"), "{id,amount,shop,note}");

    db.run("SELECT set_options('orders', column_list => '{shop,note}')");
    assert_eq!(db.notices()[0].detail(), Some("The statistics of \"amount\" are no longer kept up."));
}

#[test]
fn a_new_lock_tells_of_its_threshold_and_the_docs_statement_resets_it_on_a_copy() {
    let (cluster, db) = quiet();
    db.run(
        "CREATE TABLE \"A b\" AS SELECT 1 AS i; CREATE MATERIALIZED VIEW m AS SELECT 1 AS i; ANALYZE;
         CREATE TABLE p (k int) PARTITION BY LIST (k); CREATE TABLE p1 PARTITION OF p DEFAULT;
         CREATE TABLE own (i int) WITH (autovacuum_analyze_threshold = 7)",
    );
    for locking in [
        "SELECT lock_stats('m')",
        "SELECT lock_stats('p')",
        "UPDATE table_stats SET n_rows = 9 WHERE rel::text ~ 'A b'",
    ] {
        db.run(&format!("{locking}; {locking}"));
        let [notice] = &db.notices()[..] else { panic!("not one notice from: {locking}") };
        assert!(notice.severity() == "NOTICE" && notice.message().contains("autovacuum_analyze_threshold"), "{notice}");
    }

    db.run("CREATE DATABASE copy");
    cluster.run("pg_dump", &["--format=custom", "--table=public.*", "--file=dump"]);
    cluster.run("pg_restore", &["--dbname=copy", "dump"]);
    let with_options = || {
        cluster.connect_to("copy").text(
            "SELECT relname FROM pg_class WHERE relnamespace = 'public'::regnamespace AND reloptions <> '{}' ORDER BY 1",
        )
    };
    assert_eq!(with_options(), "A b\nm\nown\np1");
    std::fs::write(
        cluster.folder().join("reset.sql"),
        block(include_str!("../../../docs/uninstall.md"), "ALTER TABLE"),
    )
    .unwrap();
    cluster.run("psql", &["-X", "-v", "ON_ERROR_STOP=1", "-d", "copy", "-f", "reset.sql"]);
    assert_eq!(with_options(), "own");
}

#[test]
fn an_import_names_the_cause_of_a_form_that_another_program_wrote() {
    let (_cluster, db) = quiet();
    db.run(
        "CREATE TABLE t AS SELECT d, d::timestamptz AS ts, ARRAY[d] AS list, daterange(d, d + 1) AS span
         FROM generate_series(1, 20) i, LATERAL (SELECT date '2026-01-01' + i) day (d); ANALYZE t",
    );
    let original: Value = db.one("SELECT export_stats('t')");
    let import = |place: &str, value: Value| {
        let mut document = original.clone();
        *document.pointer_mut(place).unwrap() = value;
        format!("SELECT import_stats('t', {})", quote_literal(&document.to_string()))
    };
    let (date, time) = ("/columns/0/stats/histogram_bounds/0", "/columns/1/stats/histogram_bounds/0");
    let not_iso = "in entry 1 of histogram_bounds; dates and times must be valid and in ISO form";
    for (place, value, cause) in [
        ("", json!(original.to_string()), "not a JSON object, but the string"),
        ("/format_version", json!("1"), "format_version must be the number 1, but is the string \"1\""),
        ("/format_version", json!(null), "format_version must be the number 1, but is null"),
        ("/size/n_rows", json!("20"), "size.n_rows: invalid type: string \"20\", expected a number"),
        ("/size/pages", json!(1.5), "expected a whole number"),
        ("/columns", json!({}), "columns: invalid type: object, expected an array"),
        (date, json!("02/01/2026"), not_iso),
        (date, json!("02.01.2026"), not_iso),
        (date, json!("1/2/2026"), not_iso),
        (date, json!("02/01/26"), "ambiguous date \"02/01/26\" in entry 1 of histogram_bounds"),
        (date, json!("46024"), not_iso),
        (time, json!("02/01/26 00:00"), not_iso),
        ("/columns/2/stats/histogram_bounds/0", json!("{02/01/26}"), not_iso),
        ("/columns/2/stats/most_common_elems/1", json!("03.01.2026"), "entry 2 of most_common_elems; dates"),
        ("/columns/3/stats/range_bounds_histogram/0", json!("[02/01/26,03/01/26)"), "ambiguous date"),
    ] {
        let error = db.error(&import(place, value));
        assert!(*error.code() == SqlState::INVALID_PARAMETER_VALUE && error.message().contains(cause), "{error}");
    }
    // Other spellings of the same moment have only one meaning.
    for (place, value) in [(date, "20260102"), (time, "2026-01-02T00:00:00Z"), (time, "2026-01-02 02:00+02:00")] {
        db.run(&import(place, json!(value)));
        assert_eq!(db.one::<Value>("SELECT export_stats('t')")["columns"], original["columns"], "{value}");
    }
}
