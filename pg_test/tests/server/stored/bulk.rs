//! A whole schema or database in one call.

use pg_test::quote_literal;

use super::*;

fn shop(cluster: &Cluster, database: &str) -> Connection {
    let db = cluster.create_database(database);
    db.run(&format!(
        "{TABLE}; {PARTITIONED}; CREATE SCHEMA \"Odd one\"; CREATE TABLE \"Odd one\".t AS TABLE t; ANALYZE"
    ));
    db
}

fn locked(db: &Connection) -> String {
    db.text("SELECT string_agg(rel::text, ' ' ORDER BY rel::text COLLATE \"C\") FROM table_stats WHERE locked")
}

#[test]
fn a_table_that_cannot_be_locked_costs_only_itself() {
    let cluster = quiet().start();
    let (db, other) = (shop(&cluster, "shop"), cluster.connect_to("shop"));
    other.run("BEGIN; LOCK t");
    db.run("SET lock_timeout = '50ms'");
    assert_eq!(
        db.text("CALL lock_all_stats('public')"),
        "3|1|{\"public.t: skipped: canceling statement due to lock timeout\"}"
    );
    other.run("COMMIT");
    assert_eq!((locked(&db), db.notices().len()), ("p p1 p2".into(), 1));
    db.run("SELECT unlock_stats('p')");
    assert_eq!(locked(&db), "NULL", "partitions were locked through their parent");

    assert_eq!(db.text("CALL lock_all_stats()"), "5|0|{}");
    db.run("CREATE ROLE owner; ALTER TABLE t OWNER TO owner; SET ROLE owner");
    assert!(db.text("CALL unlock_all_stats('public')").starts_with("1|3|{\"public.p: skipped: permission denied"));
    assert_refused(&db, "CALL import_all_stats('[]')", SqlState::INSUFFICIENT_PRIVILEGE, "import_all_stats");
    db.run("RESET ROLE; GRANT EXECUTE ON PROCEDURE import_all_stats TO owner; SET ROLE owner");
    assert_eq!(db.text("CALL import_all_stats('[]')"), "0|0|{}");
    assert_eq!(db.text("SELECT json_array_length(export_all_stats())"), "1");
    db.run("RESET ROLE");
    assert_eq!((db.text("CALL unlock_all_stats()"), locked(&db)), ("4|0|{}".into(), "NULL".into()));
    assert_eq!(options(&db, "p1"), "NULL");
}

#[test]
fn what_does_not_fit_costs_only_itself() {
    let cluster = quiet().start();
    let (source, copy) = (shop(&cluster, "source"), shop(&cluster, "copy"));
    source.run("UPDATE table_stats SET n_rows = 100 * n_rows WHERE rel::text NOT LIKE 'p_'");
    copy.run("TRUNCATE t, p; DROP TABLE p1; ALTER TABLE t DROP i, ALTER s TYPE bytea USING NULL");
    let export =
        source.text("SELECT export_all_stats()").replacen('[', "[7, {\"table\": \"t\", \"schema\": \"public\"},", 1);
    let summary = copy.text(&format!("CALL import_all_stats({})", quote_literal(&export)));
    for expected in [
        "4|3|",
        "document 1: skipped: invalid statistics document: it is not a JSON object",
        "public.t: skipped: invalid statistics document: it has no format_version",
        r#"public.t: column \"i\" does not exist"#,
        r#"public.t: column \"s\" has type bytea, not text"#,
        "public.p1: skipped: there is no such table",
    ] {
        assert!(summary.contains(expected), "{expected} is not in {summary}");
    }
    let estimates =
        [QUARTER, "SELECT FROM p WHERE v = 3", "SELECT FROM \"Odd one\".t"].map(|query| copy.estimate(query));
    assert_eq!((estimates, locked(&copy)), ([250_000.0, 30_000.0, 1e6], "\"Odd one\".t p p2 t".into()));

    source.run("CREATE SCHEMA trial; CREATE TABLE trial.t (LIKE t)");
    assert_eq!(source.text("CALL import_all_stats(export_all_stats('\"Odd one\"'), 'trial')"), "1|0|{}");
    assert_eq!(source.estimate("SELECT FROM trial.t WHERE q = 1"), 250_000.0);
    assert_refused(
        &source,
        "CALL import_all_stats(export_stats('t')::json)",
        SqlState::INVALID_PARAMETER_VALUE,
        "not a JSON array",
    );
}

#[test]
fn there_may_be_more_tables_than_the_server_has_locks() {
    let few_locks = quiet().set("max_locks_per_transaction", "10").set("max_connections", "10");
    let cluster = few_locks.start();
    let db = cluster.connect();
    db.run("DO $$ BEGIN FOR n IN 1..120 LOOP EXECUTE format('CREATE TABLE t%s AS SELECT 1 AS i', n); COMMIT; END LOOP; END $$");
    let held = "SELECT count(*) FROM pg_locks WHERE relation::regclass::text ~ '^t[0-9]'";
    assert_eq!(db.text(&format!("BEGIN; SELECT json_array_length(export_all_stats()); {held}; COMMIT")), "120\n0");
    db.run("BEGIN");
    assert_refused(&db, "CALL lock_all_stats()", SqlState::PROGRAM_LIMIT_EXCEEDED, "120 tables in one transaction");
    db.run("ROLLBACK");
    assert_eq!(db.text("CALL import_all_stats(export_all_stats())"), "120|0|{}");
    db.run("DO $$ DECLARE d int; s int; p text[]; BEGIN CALL unlock_all_stats(NULL, d, s, p); ASSERT d = 120; END $$");
    assert_eq!(locked(&db), "NULL");
}
