//! Bad calls, and who may make and see what.

use pg_test::SqlState;

use super::{add_orders, assert_close, manual, orders, stamps};

#[test]
fn a_bad_call_names_its_cause_and_changes_nothing() {
    let (cluster, db) = manual();
    orders(&db);
    add_orders(&db, 1, 500);
    db.run(
        "CREATE INDEX t_hash ON t USING hash (id); CREATE INDEX t_some ON t (id) WHERE id < 9; CREATE VIEW v AS TABLE t;
         CREATE TABLE unseen AS SELECT 1 AS a; CREATE INDEX unseen_a ON unseen (a);
         CREATE TABLE emptied AS SELECT 1 AS a; ANALYZE emptied;
         CREATE TABLE held AS SELECT 1 AS a; ANALYZE held; SELECT statkeeper.lock_stats('held');
         CREATE TABLE words AS SELECT 'a'::text AS w; CREATE INDEX ON words (w text_pattern_ops); ANALYZE words",
    );
    db.run("TRUNCATE emptied");
    let other = cluster.connect();
    other.run("CREATE TEMP TABLE mine (a int)");
    let temporary = format!("appended({})", other.text("SELECT 'mine'::regclass::oid"));
    let before = stamps(&db, "t");
    for (call, code, cause) in [
        ("appended('unseen')", "55000", "no full statistics"),
        ("extremes('unseen')", "55000", "no full statistics"),
        ("index_range('unseen_a', '1', '2')", "55000", "no full statistics"),
        ("appended('emptied')", "55000", "no full statistics"),
        ("appended('held')", "55000", "locked"),
        ("extremes('t', 'id')", "55000", "no usable index"),
        ("range('t', 'id', '1', '2')", "55000", "no usable index"),
        ("range('words', 'w', 'a', 'b')", "55000", "no usable index"),
        ("index_range('t_some', '1', '2')", "55000", "no usable index"),
        ("index_range('t_hash', '1', '2')", "0A000", "not a B-tree"),
        ("index_range('t', '1', '2')", "42809", "not an index"),
        ("range('t', 'tenant', 'x', '2')", "22P02", "invalid input syntax"),
        ("range('t', 'tenant', '3', '2')", "22023", "lower bound is above upper"),
        ("range('t', 'tenant', '1', '2', '[[')", "22023", "bounds"),
        ("range('t', 'note', repeat('x', 2000), NULL)", "54000", "too long"),
        ("range('t', 'nothing', '1', '2')", "42703", "does not exist"),
        ("range('t', NULL, '1', '2')", "22004", "column_name"),
        ("range('t', 'tenant', '1', '2', NULL)", "22004", "bounds"),
        ("extremes(NULL)", "22004", "rel"),
        ("index_range(NULL, '1', '2')", "22004", "index"),
        ("appended('t', NULL)", "22004", "throttle"),
        ("appended('t', 1)", "22023", "throttle"),
        ("appended('t', -0.1)", "22023", "throttle"),
        ("appended('t', 'NaN')", "22023", "throttle"),
        ("appended('v')", "42809", "not a table"),
        ("appended(4000000)", "42P01", "does not exist"),
        (&temporary, "42809", "temporary"),
    ] {
        let error = db.error(&format!("SELECT statkeeper.analyze_{call}"));
        assert!(error.code().code() == code && error.message().contains(cause), "{call}: {error:?}");
    }
    assert_eq!(stamps(&db, "t"), before);
    assert_eq!(db.text("SELECT count(*) FROM statkeeper.partial_stats"), "0");
    assert_eq!(db.text("SELECT n_rows FROM statkeeper.analyze_range('words', 'w', 'a', 'a')"), "1");
}

#[test]
fn values_are_shown_only_to_those_who_may_read_them() {
    let (cluster, db) = manual();
    orders(&db);
    db.run(
        "CREATE ROLE stranger LOGIN; CREATE ROLE clerk LOGIN; CREATE ROLE watcher LOGIN IN ROLE pg_monitor;
         GRANT SELECT (tenant) ON t TO clerk;
         SELECT statkeeper.analyze_range('t', 'tenant', '10', '10'), statkeeper.analyze_range('t', 'note', 'a', 'a')",
    );
    let seen = |role| {
        cluster
            .connect_as(role, "postgres")
            .text("SELECT predicate, n_rows FROM statkeeper.partial_stats ORDER BY column_name")
    };
    assert_eq!(seen("stranger"), "");
    assert_eq!(seen("clerk"), "NULL|NULL\ntenant = '10'|2500");
    assert_eq!(seen("watcher"), "NULL|NULL\nNULL|NULL");
    db.run("ALTER TABLE t ENABLE ROW LEVEL SECURITY");
    assert_eq!(seen("clerk"), "NULL|NULL\nNULL|NULL");
    let clerk = cluster.connect_as("clerk", "postgres");
    for call in ["extremes('t')", "appended('t')", "range('t', 'tenant', '1', '2')", "index_range('t_at', NULL, NULL)"]
    {
        assert_eq!(*clerk.error(&format!("SELECT statkeeper.analyze_{call}")).code(), SqlState::INSUFFICIENT_PRIVILEGE);
    }
}

#[test]
fn an_index_expression_runs_as_the_owner() {
    let (_cluster, db) = manual();
    db.change(
        "CREATE ROLE keeper; GRANT CREATE ON SCHEMA public TO keeper; SET ROLE keeper;
         CREATE FUNCTION twice(i int) RETURNS int LANGUAGE plpgsql IMMUTABLE AS
             $$ BEGIN ASSERT current_user = 'keeper'; RETURN 2 * i; END $$;
         CREATE TABLE t AS SELECT i FROM generate_series(1, 2000) i; CREATE INDEX t_twice ON t (twice(i)); ANALYZE t;
         INSERT INTO t SELECT generate_series(9000, 9300); RESET ROLE",
    );
    for call in ["appended('t')", "extremes('t')", "index_range('t_twice', '18000', NULL)"] {
        db.run(&format!("SELECT statkeeper.analyze_{call}"));
    }
    let range = "SELECT column_name, predicate, n_rows FROM statkeeper.partial_stats WHERE kind = 'range'";
    assert_eq!(db.text(range), "twice(i)|(twice(i)) >= '18000'|301");
    db.run("SET ROLE keeper");
    assert_close(&db, "t WHERE twice(i) >= 18000", 1.1);
}

#[test]
fn other_encodings_and_odd_names_work() {
    let cluster = super::builder().without_workers().start();
    for encoding in ["LATIN1", "SQL_ASCII"] {
        cluster.connect().run(&format!(r#"CREATE DATABASE "{encoding}" TEMPLATE template0 ENCODING '{encoding}'"#));
        let db = cluster.connect_to(encoding);
        db.change(
            r#"CREATE EXTENSION pg_statkeeper;
               CREATE TABLE "Tä ""b" AS SELECT 'é' || i AS "Sü'd" FROM generate_series(1, 5000) i;
               CREATE INDEX ON "Tä ""b" ("Sü'd"); ANALYZE "Tä ""b";
               INSERT INTO "Tä ""b" SELECT 'ÿ' || i FROM generate_series(1, 300) i"#,
        );
        let found =
            db.text(r#"SELECT predicate, n_rows FROM statkeeper.analyze_range('"Tä ""b"', 'Sü''d', 'ÿ', NULL)"#);
        assert_eq!(found, r#""Sü'd" >= 'ÿ'|300"#);
        assert_close(&db, r#""Tä ""b" WHERE "Sü'd" >= 'ÿ'"#, 1.3);
    }
}
