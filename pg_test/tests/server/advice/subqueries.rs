//! Subqueries that no plan can mend.

use pg_test::Connection;

use super::{NOT_IN, advice_for, assert_has, assert_healthy, latest_advice, start, work_of};

#[track_caller]
fn assert_mends(db: &Connection, query: &str, rewritten: &str) {
    assert_healthy(db, rewritten);
    let (rows, before, after) = (db.rows(query), work_of(db, query), work_of(db, rewritten));
    assert!(!rows.is_empty() && rows == db.rows(rewritten), "{rewritten}");
    assert!(after < before / 5.0, "{before} before and {after} after: {rewritten}");
}

#[test]
fn not_in_over_a_long_list_becomes_not_exists() {
    let (_cluster, db) = start();
    let rewritten =
        "SELECT id FROM essays e WHERE class < 3 AND NOT EXISTS (SELECT FROM marks WHERE essay = e.id) ORDER BY 1";
    for query in [NOT_IN, &NOT_IN.replace("NOT IN", "<> ALL")] {
        let advice = advice_for(&db, query);
        assert_has(&advice, &["NOT IN searches", "on marks", "a list of 34,286 rows", "NOT EXISTS", "NULL"]);
        assert_mends(&db, query, rewritten);
    }
    db.run("SET work_mem = '32MB'");
    assert_healthy(&db, NOT_IN);
}

#[test]
fn a_run_that_never_ends_leaves_its_advice() {
    let (cluster, db) = start();
    // It fails as a cancelled one would, but at a known row.
    let error = db.error(
        "SELECT 1 / (1500 - id) FROM essays WHERE id NOT IN (SELECT essay FROM marks) OR id = 1500 + class - class",
    );
    assert_eq!(error.message(), "division by zero");
    assert!(latest_advice(&db).is_some_and(|advice| advice.contains("NOT IN searches") && advice.contains("at least")));
    drop(db);
    cluster.restart();
    assert_eq!(cluster.connect().text("SELECT calls, advice LIKE 'NOT IN%' FROM statkeeper.statements LIMIT 1"), "0|t");
}

#[test]
fn a_subquery_for_each_row_becomes_a_join_or_gets_an_index() {
    let (_cluster, db) = start();
    let totals =
        "WITH totals AS MATERIALIZED (SELECT class, class % 50 AS year, sum(id) AS total FROM essays GROUP BY 1)";
    let query = format!(
        "{totals} SELECT class FROM totals t WHERE total > (SELECT avg(total) FROM totals WHERE year = t.year) ORDER BY 1"
    );
    assert_has(&advice_for(&db, &query), &["A subquery is run again", "4,000,000 rows in 2,000 runs", "GROUP BY"]);
    let rewritten = format!(
        "{totals} SELECT class FROM totals JOIN (SELECT year, avg(total) FROM totals GROUP BY 1) y USING (year)
         WHERE total > avg ORDER BY 1"
    );
    assert_mends(&db, &query, &rewritten);

    let query = "SELECT id, (SELECT max(grade) FROM marks WHERE essay = e.id) FROM essays e WHERE class < 2 ORDER BY 1";
    assert_has(&advice_for(&db, query), &["A subquery on marks is run again", "in 40 runs", "index the columns"]);
    let before = work_of(&db, query);
    db.run("CREATE INDEX ON marks (essay)");
    assert_healthy(&db, query);
    assert!(work_of(&db, query) < before / 100.0);
}

#[test]
fn an_or_with_a_subquery_becomes_an_array_or_a_union_also_on_partitions() {
    let (_cluster, db) = start();
    db.change(
        "CREATE INDEX ON marks (grade);
         CREATE TABLE plain AS SELECT i AS id, i % 20000 AS phase, i % 20000 AS unindexed FROM generate_series(1, 200000) i;
         CREATE TABLE parted (LIKE plain) PARTITION BY HASH (id);
         DO $$ BEGIN FOR i IN 0..3 LOOP
             EXECUTE format('CREATE TABLE part%s PARTITION OF parted FOR VALUES WITH (MODULUS 4, REMAINDER %1$s)', i);
         END LOOP; END $$;
         INSERT INTO parted TABLE plain;
         CREATE INDEX ON plain (id); CREATE INDEX ON plain (phase); CREATE INDEX ON parted (id); CREATE INDEX ON parted (phase)",
    );
    db.run("ANALYZE");
    let list = "SELECT essay FROM marks WHERE grade = 5";
    for table in ["plain", "parted"] {
        let of = |condition: &str| format!("SELECT id FROM {table} t WHERE {condition} ORDER BY 1");
        let query = of(&format!("phase = 7 OR id IN ({list})"));
        assert_has(
            &advice_for(&db, &query),
            &[&format!("indexes on {table},"), "200,000 rows", "ANY (ARRAY(", "UNION"],
        );
        assert_mends(&db, &query, &of(&format!("phase = 7 OR id = ANY (ARRAY({list}))")));

        let exists = format!("EXISTS ({list} AND essay = t.id)");
        let query = of(&format!("phase = 7 OR {exists}"));
        assert_has(&advice_for(&db, &query), &["An OR with a subquery"]);
        assert_mends(&db, &query, &format!("SELECT id FROM {table} WHERE phase = 7 UNION {}", of(&exists)));

        assert_healthy(&db, &of(&format!("unindexed = 7 OR id IN ({list})")));
        db.run("SET work_mem = '32MB'");
        assert_healthy(&db, &of(&format!("phase > 7 OR id IN ({list})")));
        db.run("RESET work_mem");
    }
}

#[test]
fn healthy_statements_get_none() {
    let (_cluster, db) = start();
    db.run("SET work_mem = '32MB'");
    for query in [
        "SELECT count(*) FROM essays a, essays b WHERE a.class = b.class",
        "SELECT sum((SELECT class FROM essays WHERE id = m.essay)) FROM marks m, generate_series(1, 3)",
        "SELECT sum((SELECT count(*) FROM essays WHERE class BETWEEN n * 20 AND n * 20 + 19)) FROM generate_series(0, 99) n",
        "SELECT count(*) FROM essays WHERE id NOT IN (SELECT essay FROM marks)",
        "SELECT count(*) FROM marks WHERE grade > (SELECT avg(grade) FROM marks)",
        "SELECT title, count(*) FROM essays GROUP BY 1 ORDER BY 2, 1",
    ] {
        assert_healthy(&db, query);
    }
}

#[test]
fn a_counted_run_has_the_same_rows_in_a_cursor_a_function_and_a_parallel_plan() {
    let (cluster, db) = start();
    let plain = cluster.connect();
    plain.run("SET statkeeper.track_benefits = off");
    let rows = plain.rows(NOT_IN);
    assert_eq!(latest_advice(&plain), None);
    db.run(&format!("BEGIN; DECLARE c SCROLL CURSOR WITH HOLD FOR {NOT_IN}"));
    let first = db.rows("FETCH 2 c");
    db.run(&format!(
        "CREATE FUNCTION unmarked() RETURNS SETOF int LANGUAGE plpgsql AS $$ BEGIN RETURN QUERY {NOT_IN}; END $$"
    ));
    assert_eq!(db.rows("SELECT * FROM unmarked() u WHERE u > (SELECT -count(*) FROM marks WHERE essay = u)"), rows);
    db.run("COMMIT");
    assert_eq!([first, db.rows("FETCH ALL c")].concat(), rows);
    db.run(
        "SET max_parallel_workers_per_gather = 2; SET parallel_setup_cost = 0; SET min_parallel_table_scan_size = 0",
    );
    assert!(db.plan(NOT_IN).contains("Gather"));
    assert_eq!(db.rows(NOT_IN), rows);
}
