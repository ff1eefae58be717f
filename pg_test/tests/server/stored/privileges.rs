//! Who may see and change stored statistics.

use super::*;

const DENIED: SqlState = SqlState::INSUFFICIENT_PRIVILEGE;

#[test]
fn values_are_hidden_as_in_pg_stats() {
    let cluster = quiet().start();
    let db = cluster.connect();
    db.run("CREATE ROLE stranger LOGIN; CREATE ROLE partly LOGIN; CREATE ROLE fenced LOGIN; CREATE ROLE owner LOGIN;
            CREATE ROLE watcher LOGIN IN ROLE pg_monitor;
            CREATE TABLE t AS SELECT i % 2 AS open, 'secret' || i % 2 AS closed FROM generate_series(1, 100) i;
            CREATE INDEX ON t (lower(closed)); ANALYZE t; CREATE TABLE fence AS TABLE t; ANALYZE fence;
            UPDATE t SET closed = 'secret3', open = 1; UPDATE fence SET closed = 'secret3'; ANALYZE t, fence;
            SELECT lock_stats('t'), lock_stats('fence'); GRANT SELECT (open) ON t TO partly; GRANT SELECT ON fence TO fenced;
            ALTER TABLE fence OWNER TO owner, ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY");
    let diff = |table: &str| format!("SELECT * FROM diff_stats('{table}', {})", last_version(&db, table) - 2);
    let queries = [
        "TABLE column_stats".into(),
        "TABLE _to_dump".into(),
        "SELECT _dump()".into(),
        diff("t"),
        diff("fence"),
        "SELECT export_stats('t')".into(),
        "SELECT export_stats('fence')".into(),
    ];
    assert!(queries.iter().all(|query| db.text(query).contains("secret")));
    for (role, columns) in [("stranger", 0), ("partly", 1), ("fenced", 0), ("owner", 2), ("watcher", 0)] {
        let db = cluster.connect_as(role, "postgres");
        for query in &queries {
            let seen = db.try_rows(query).inspect_err(|error| assert_eq!(error.code(), Some(&DENIED)));
            assert!(!format!("{seen:?}").contains("secret"), "{role}: {query}");
        }
        assert_eq!(db.one::<i64>("SELECT count(n_distinct) FROM column_stats"), columns, "{role}");
        assert_eq!(db.count("TABLE table_stats") > 0.0, role != "stranger");
        assert_eq!(db.count("TABLE stats_history") > 0.0, role != "stranger");
        assert_refused(&db, "TABLE _history", DENIED, "_history");
    }
    let changes = |role, table| cluster.connect_as(role, "postgres").text(&diff(table));
    assert!(changes("owner", "fence").contains("closed|f|n_distinct|2|1"));
    assert!(!changes("watcher", "t").contains("n_distinct"));
    // Earlier values may have been deleted before a reader got its grant.
    assert!(changes("partly", "t").contains("open|f|n_distinct|2|1") && !changes("partly", "t").contains("1: 100.00%"));
    db.run("ALTER TABLE t OWNER TO owner");
    assert!(changes("owner", "t").contains("1: 100.00%"));
}

#[test]
fn changing_needs_the_right_to_analyze_and_editing_a_grant_too() {
    let (cluster, db) = with_table(quiet());
    db.run(
        "CREATE ROLE owner LOGIN; CREATE ROLE reader LOGIN; ALTER TABLE t OWNER TO owner; GRANT SELECT ON t TO reader",
    );
    let [owner, reader] = ["owner", "reader"].map(|role| cluster.connect_as(role, "postgres"));
    let calls = ["SELECT lock_stats('t')", "SELECT restore_stats('t', now())", "SELECT unlock_stats('t')"];
    let edits = [
        "UPDATE table_stats SET n_rows = 5",
        "UPDATE column_stats SET n_distinct = 5",
        "SELECT import_stats('t', export_stats('t'))",
        "DELETE FROM table_stats",
    ];
    calls.iter().for_each(|call| owner.run(call));
    edits.iter().for_each(|edit| assert_refused(&owner, edit, DENIED, "permission denied"));
    db.run("GRANT ALL ON table_stats, column_stats TO PUBLIC; GRANT EXECUTE ON FUNCTION import_stats TO PUBLIC");
    calls.iter().chain(&edits).for_each(|change| assert_refused(&reader, change, DENIED, "table \"t\""));
    edits.iter().for_each(|edit| owner.run(edit));

    db.run(&format!("{PARTITIONED}; ALTER TABLE p OWNER TO owner"));
    assert_refused(&owner, "SELECT lock_stats('p')", DENIED, "table \"p1\"");
}

#[test]
fn a_types_code_runs_as_the_tables_owner() {
    let cluster = quiet().start();
    let db = cluster.connect();
    db.run("CREATE ROLE owner;
            CREATE FUNCTION tell(int) RETURNS bool LANGUAGE plpgsql AS $$ BEGIN RAISE WARNING '%', current_user; RETURN true; END $$;
            CREATE DOMAIN told AS int CHECK (tell(VALUE));
            CREATE TABLE d AS SELECT '{1}'::told[] AS a FROM generate_series(1, 2); ALTER TABLE d OWNER TO owner; ANALYZE d");
    let first = last_version(&db, "d");
    db.run("CREATE TABLE saved AS SELECT export_stats('d') AS document");
    let edit = "UPDATE column_stats SET most_common_vals = ARRAY['{2}']";
    for change in
        [edit, "SELECT import_stats('d', document) FROM saved", edit, &format!("SELECT restore_stats('d', {first})")]
    {
        db.notices();
        db.run(change);
        let roles = warnings(&db);
        assert!(!roles.is_empty() && roles.iter().all(|role| role == "owner"), "{change}: {roles:?}");
    }
}

#[test]
fn every_function_survives_nulls_and_wrong_relations() {
    let (cluster, db) = with_table(quiet());
    let other = cluster.connect();
    other
        .run("CREATE TEMP TABLE theirs (i int); CREATE VIEW v AS SELECT 1; CREATE SEQUENCE n; CREATE INDEX x ON t (i)");
    let theirs = other.text("SELECT 'theirs'::regclass::oid");
    let calls = [
        "lock_stats(@)",
        "unlock_stats(@)",
        "restore_stats(@, 1)",
        "restore_stats(@, now())",
        "diff_stats(@, 1)",
        "export_stats(@)",
        "import_stats(@, export_stats('t'))",
    ];
    for call in calls {
        let on = |relation: &str| format!("SELECT {}", call.replace('@', relation));
        assert_refused(&db, &on("NULL"), SqlState::NULL_VALUE_NOT_ALLOWED, "rel");
        assert_refused(&db, &on("4000000000::oid"), SqlState::UNDEFINED_TABLE, "does not exist");
        for relation in ["'v'", "'n'", "'x'", "'pg_class'", "'_locks'", &theirs] {
            assert_refused(&db, &on(relation), SqlState::WRONG_OBJECT_TYPE, "");
        }
    }
    for call in
        ["restore_stats('t', NULL)", "restore_stats('t', 1, NULL)", "diff_stats('t', NULL)", "import_stats('t', NULL)"]
    {
        assert_refused(&db, &format!("SELECT {call}"), SqlState::NULL_VALUE_NOT_ALLOWED, "must not be null");
    }
}

#[test]
fn a_stranger_cannot_queue_for_a_lock_by_way_of_a_locked_table() {
    let (cluster, db) = with_table(quiet());
    db.run("CREATE ROLE stranger LOGIN; CREATE TABLE other (i int); SELECT lock_stats('t')");
    db.run("BEGIN; LOCK t, other IN SHARE UPDATE EXCLUSIVE MODE");
    let stranger = cluster.connect_as("stranger", "postgres");
    stranger.run("SET lock_timeout = '5s'");
    for (statement, table) in
        [("VACUUM (FULL, ANALYZE) t", "t"), ("VACUUM (FULL, ANALYZE)", "other"), ("ANALYZE", "other")]
    {
        stranger.run(statement);
        let refuses = |warning: &String| warning.contains(&format!("\"{table}\"")) && !warning.contains("are locked");
        assert!(warnings(&stranger).iter().any(refuses), "{statement}");
    }
}
