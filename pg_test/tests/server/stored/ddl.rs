//! Stored statistics follow their tables through DDL.

use super::*;

#[test]
fn renames_are_followed_and_a_new_type_never_gets_old_values() {
    let (_cluster, db) = with_table(quiet());
    db.run("CREATE INDEX lowered ON t (lower(s)); ANALYZE t");
    let version = last_version(&db, "t");
    db.run(
        "SELECT lock_stats('t'); ALTER TABLE t RENAME q TO swap; ALTER TABLE t RENAME s TO q;
            ALTER TABLE t RENAME swap TO s; ALTER INDEX lowered RENAME TO renamed; ALTER TABLE t RENAME TO u;
            ALTER TABLE u ALTER i TYPE text; UPDATE column_stats SET most_common_vals = NULL, most_common_freqs = NULL",
    );
    db.run("REINDEX INDEX CONCURRENTLY renamed");
    db.run(&format!(
        "DELETE FROM pg_statistic WHERE starelid = 'renamed'::regclass; SELECT restore_stats('u', {version})"
    ));
    assert_eq!(db.text("SELECT rel, column_name, n_distinct FROM column_stats ORDER BY 2"), "u|q|100\nu|s|4");
    let share = |condition| db.estimate(&format!("SELECT FROM u WHERE {condition}")) / db.estimate("SELECT FROM u");
    assert_eq!(["s = 1", "lower(q) = 's1'"].map(|condition| (share(condition) * 1000.0).round()), [250.0, 10.0]);

    db.run(&format!("ALTER TABLE u DROP s; ALTER TABLE u ADD s int; SELECT restore_stats('u', {version})"));
    assert_eq!(db.text("SELECT column_name FROM column_stats"), "q");
    let lost = "some saved statistics of table \"u\" were not put back: column \"i\" has type text, not integer";
    assert_eq!(warnings(&db), [lost; 3], "at the change of type, and at each restore");
}

#[test]
fn a_type_that_still_has_the_values_keeps_the_statistics() {
    let cluster = quiet().without_samples("the estimates must come from the statistics").start();
    let db = cluster.connect();
    db.run(
        "CREATE DOMAIN code AS text; CREATE TYPE mood AS ENUM ('a', 'b');
         CREATE TABLE w AS SELECT ('v' || i % 5)::varchar(20) AS s, i % 4 AS n, 'a'::mood AS m FROM generate_series(1, 1000) i;
         CREATE INDEX ON w (upper(s)); ANALYZE w; SELECT lock_stats('w')",
    );
    let share = |condition| {
        (db.estimate(&format!("SELECT FROM w WHERE {condition}")) / db.estimate("SELECT FROM w") * 100.0).round()
    };
    db.run("ALTER TABLE w ALTER s TYPE varchar(40)");
    assert_eq!(["s = 'v1'", "upper(s) = 'V1'"].map(share), [20.0; 2]);
    db.run("DROP INDEX w_upper_idx; ALTER TYPE mood RENAME TO humour");
    for change in ["s TYPE text COLLATE \"C\"", "s TYPE code", "n TYPE bigint", "n TYPE numeric(12)"] {
        db.run(&format!("ALTER TABLE w ALTER {change}"));
        assert_eq!(["s = 'v1'", "n = 1"].map(share), [20.0, 25.0], "{change}");
    }
    db.run(&format!("DELETE FROM column_stats; SELECT restore_stats('w', {})", last_version(&db, "w")));
    assert_eq!((["s = 'v1'", "n = 1", "m = 'a'"].map(share), warnings(&db)), ([20.0, 25.0, 100.0], vec![]));
}

#[test]
fn a_child_that_copied_the_option_of_a_lock_loses_it_with_the_lock() {
    let (_cluster, db) = with_table(quiet());
    let child =
        |name: &str| format!("CREATE TABLE {name} () INHERITS (t) WITH (autovacuum_analyze_threshold = 2147483647)");
    db.run(&format!("{}; ALTER TABLE t SET (autovacuum_analyze_threshold = 7)", child("opted_out")));
    for (number, end) in ["SELECT unlock_stats('t')", "DROP EXTENSION pg_statkeeper"].into_iter().enumerate() {
        db.run(&format!("SELECT lock_stats('t'); {}", child(&format!("met{number}"))));
        // The hook leaves a serializable transaction's tables to the worker.
        db.run(&format!("BEGIN ISOLATION LEVEL SERIALIZABLE; {}; COMMIT", child(&format!("unmet{number}"))));
        db.run(end);
        for name in ["met", "unmet"] {
            assert_eq!(options(&db, &format!("{name}{number}")), "{autovacuum_analyze_threshold=7}", "{name}: {end}");
        }
        assert_eq!(options(&db, "opted_out"), "{autovacuum_analyze_threshold=2147483647}");
    }
}

#[test]
fn a_value_that_its_type_has_lost_is_not_put_back() {
    let cluster = quiet().start();
    let db = cluster.connect();
    db.run(
        "CREATE TYPE mood AS ENUM ('secret', 'b');
            CREATE TABLE e AS SELECT 'secret'::mood AS m FROM generate_series(1, 100); ANALYZE e;
            ALTER TYPE mood RENAME VALUE 'secret' TO 'a'",
    );
    db.run(&format!("SELECT restore_stats('e', {})", last_version(&db, "e")));
    let warnings = warnings(&db);
    assert!(warnings.len() == 1 && warnings[0].contains("no longer valid") && !warnings[0].contains("secret"));
    assert_eq!(db.stats_estimate("SELECT FROM e WHERE m = 'a'"), 100.0);
}

#[test]
fn an_option_set_during_a_lock_waits_for_the_unlock() {
    let (_cluster, db) = with_table(quiet());
    db.run("UPDATE table_stats SET n_rows = 5; ALTER TABLE t SET (autovacuum_analyze_threshold = 9)");
    assert_eq!((db.estimate(ALL), options(&db, "t")), (5.0, "{autovacuum_analyze_threshold=2147483647}".into()));
    db.run("UPDATE table_stats SET locked = false");
    assert_eq!((db.estimate(ALL), options(&db, "t")), (10000.0, "{autovacuum_analyze_threshold=9}".into()));
}

#[test]
fn a_dropped_table_leaves_no_orphan() {
    let cluster = watched().start();
    let db = cluster.connect();
    db.run(
        "CREATE SCHEMA s; CREATE TABLE s.a AS SELECT 1 AS i; CREATE TABLE s.b AS SELECT 1 AS i; ANALYZE s.a, s.b;
            SELECT lock_stats('s.a'); DELETE FROM table_stats WHERE rel = 's.b'::regclass; DROP SCHEMA s CASCADE",
    );
    let shown = "SELECT rel FROM table_stats UNION SELECT rel FROM column_stats UNION SELECT rel FROM stats_history";
    assert_eq!(db.count(shown), 0.0);
    cluster.set("statkeeper.enabled", "on");
    db.wait_for(
        "NOT EXISTS (SELECT relid FROM _locks UNION SELECT relid FROM _history UNION SELECT relid FROM _deleted)",
    );
}
