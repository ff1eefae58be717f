//! A sample tells nothing of rows that its reader could never see, and compares values as their type does.

use super::{VISITS, assert_corrected, start, without};

#[test]
fn a_role_finds_no_value_that_was_deleted_before_it_could_read_the_table() {
    let (cluster, db) = start(
        "CREATE ROLE app LOGIN; CREATE ROLE readers;
         CREATE TABLE cards (id int, note text) PARTITION BY RANGE (id); CREATE TABLE part PARTITION OF cards DEFAULT;
         INSERT INTO cards SELECT i, 'n' || i FROM generate_series(1, 30000) i; ANALYZE cards;
         CREATE VIEW shown AS TABLE cards; GRANT SELECT ON cards TO readers",
    );
    let app = cluster.connect_as("app", "postgres");
    let query =
        |from: &str, card| format!("SELECT FROM {from} WHERE left(note, 9) = 'card {card}' AND right(note, 0) = ''");
    for (from, grant, revoke) in [
        ("part", "GRANT SELECT ON part TO app", "REVOKE SELECT ON part FROM app"),
        ("part", "GRANT SELECT (note) ON part TO app", "REVOKE SELECT (note) ON part FROM app"),
        ("cards", "GRANT SELECT ON cards TO app", "REVOKE SELECT ON cards FROM app"),
        ("cards", "GRANT readers TO app", "REVOKE readers FROM app"),
        ("shown", "GRANT SELECT ON shown TO app", "REVOKE SELECT ON shown FROM app"),
        ("part", "ALTER ROLE app SUPERUSER", "ALTER ROLE app NOSUPERUSER"),
    ] {
        db.change("INSERT INTO cards SELECT 0, 'card 4242-' || i FROM generate_series(1, 200) i");
        db.run("ALTER TABLE part RESET (fillfactor)");
        db.wait_until("a sample with the cards", || db.estimate(&query("part", 4242)) > 100.0);
        db.change("DELETE FROM cards WHERE id = 0");
        db.run(grant);
        assert!(app.estimate(&query(from, 4242)) < 5.0, "{grant}");
        assert_corrected(&app, &format!("SELECT FROM {from} WHERE left(note, 1) = 'n'"));
        assert_eq!(app.estimate(&query(from, 4242)), app.estimate(&query(from, 4243)), "{grant}");
        db.run(revoke);
    }
}

#[test]
fn explain_says_nothing_of_a_functions_queries_nor_to_a_role_that_it_refuses() {
    let (cluster, db) = start(&format!(
        "{VISITS}; CREATE ROLE app LOGIN; CREATE TABLE unanalyzed AS TABLE visits;
         CREATE FUNCTION run() RETURNS int SECURITY DEFINER LANGUAGE plpgsql
             AS 'BEGIN RETURN count(*) FROM visits WHERE city = 7 AND postcode = 1007; END';
         CREATE FUNCTION folded() RETURNS bigint IMMUTABLE SECURITY DEFINER LANGUAGE sql
             AS 'SELECT count(id) FROM visits WHERE city = 7 AND postcode = 1007'"
    ));
    assert_corrected(&db, super::CORRELATED);
    let app = cluster.connect_as("app", "postgres");
    app.run("EXPLAIN (ANALYZE, VERBOSE) SELECT run(), folded()");
    app.error("EXPLAIN (VERBOSE) SELECT FROM unanalyzed WHERE city = 7");
    app.run("EXPLAIN (VERBOSE) SELECT 1");
    assert_eq!(app.notices().len(), 0);
    db.notices();
    db.run("EXPLAIN (VERBOSE) SELECT FROM unanalyzed WHERE city = 7");
    assert_eq!(db.notices().len(), 1);
}

#[test]
fn what_a_transaction_rolled_back_is_in_no_sample() {
    let (cluster, db) = start(&format!("{VISITS}; ALTER TABLE visits ADD known int DEFAULT 1; ANALYZE visits"));
    for (change, column, then) in [
        (
            "ALTER TABLE visits ADD state int DEFAULT 0",
            "state",
            "ALTER TABLE visits ADD state int DEFAULT 1; ANALYZE visits",
        ),
        ("SET track_counts = off; UPDATE visits SET known = 0; RESET track_counts", "known", "SELECT"),
    ] {
        let (writer, query) = (cluster.connect(), format!("SELECT FROM visits WHERE city < 50 AND {column} = 1"));
        writer.run(&format!("BEGIN; {change}; {query}; SELECT statkeeper.compare_plans('{query}'); ROLLBACK"));
        db.run(then);
        assert!(db.estimate(&query) > 20_000.0, "{change}");
        db.await_samples(&query);
        assert!(db.estimate(&query) > 20_000.0, "{change}");
    }
}

#[test]
fn values_that_are_equal_but_stored_differently_join_and_group_together() {
    let (_cluster, db) = start(
        "CREATE TABLE shop AS SELECT generate_series(1, 10000) AS id;
         ALTER TABLE shop ADD currency text DEFAULT 'EUR', ADD rate numeric(5, 2) DEFAULT 1.5, ADD tag bytea DEFAULT 'x';
         CREATE TABLE rate AS SELECT * FROM (VALUES ('EUR', 1.5::numeric(5, 2), 'x'::bytea), ('USD', 2::numeric(5, 2), 'y')) v (currency, rate, tag);
         CREATE TABLE forms AS
         SELECT i % 10 AS n, round(i % 10, i % 7) AS scaled, (i % 10 || repeat(' ', i % 7))::bpchar AS padded,
                make_interval(days => i % 10 - i % 7, hours => 24 * (i % 7)) AS span
         FROM generate_series(1, 30000) i; ANALYZE",
    );
    for key in ["currency", "rate", "tag"] {
        let query = format!("SELECT FROM shop JOIN rate USING ({key}) WHERE shop.id + 0 > 0");
        assert_corrected(&db, &query);
    }
    for column in ["scaled", "padded", "span"] {
        let query = format!("SELECT FROM forms GROUP BY n, {column}");
        assert_eq!(without(&db, || db.estimate(&query)), 100.0);
        assert_corrected(&db, &query);
    }
}

#[test]
fn a_sample_in_use_is_drawn_again_after_a_load_before_any_statement_asks() {
    let (_cluster, db) = start(VISITS);
    assert_corrected(&db, super::CORRELATED);
    let used = || db.one::<i64>("SELECT used FROM statkeeper.memory WHERE name = 'samples'");
    let before = used();
    db.change("TRUNCATE visits; INSERT INTO visits (city, postcode) SELECT i % 20, i % 20 + 1000 FROM generate_series(1, 20000) i");
    db.change("ANALYZE visits");
    db.wait_until("a smaller sample", || used() < before / 2);
    db.wait_for("(SELECT used = 0 FROM statkeeper.memory WHERE name = 'wanted samples')");
    assert!(db.q_error(super::CORRELATED) < 1.3);
}
