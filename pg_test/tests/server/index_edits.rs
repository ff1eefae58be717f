//! `index_stats` can be edited, follows DDL, and shows a role only its own tables.

use pg_test::{Cluster, Connection, SqlState};

const GROUPS: &str = "SELECT FROM t GROUP BY a";
const LOCKED: &str = "SELECT EXISTS (SELECT FROM statkeeper.table_stats WHERE rel = 't'::regclass AND locked)";
const INSERT: &str = "INSERT INTO statkeeper.index_stats (rel, index_name, stat_name, stat_value) VALUES";

fn set_first(value: &str) -> String {
    format!("UPDATE statkeeper.index_stats SET stat_value = {value} WHERE stat_name = 'n_diff_pfx01'")
}

fn sampled() -> (Cluster, Connection) {
    let cluster =
        Cluster::builder().without_autovacuum("its analysis would replace the counts").without_workers().start();
    let db = cluster.connect();
    db.run(
        "CREATE TABLE t AS SELECT i % 50 AS a, i AS b FROM generate_series(1, 5000) i;
         CREATE INDEX i ON t (a, b); ANALYZE t; SELECT statkeeper.analyze_index('i')",
    );
    (cluster, db)
}

#[test]
fn an_update_reaches_the_planner_at_commit_and_locks() {
    let (cluster, db) = sampled();
    let other = cluster.connect();
    other.run(&format!("PREPARE groups AS {GROUPS}"));
    db.run(&format!("BEGIN; {}", set_first("777")));
    assert_eq!((db.estimate(GROUPS), other.estimate("EXECUTE groups")), (777.0, 50.0));
    db.run("ROLLBACK");
    assert_eq!((db.estimate(GROUPS), db.one(LOCKED)), (50.0, false));

    db.run(&set_first("777"));
    db.run("ANALYZE t");
    assert_eq!((other.estimate("EXECUTE groups"), db.one(LOCKED)), (777.0, true));
    assert_eq!(db.error("SELECT statkeeper.analyze_index('i')").code(), &SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE);
    assert_eq!(db.text("SELECT source FROM statkeeper.stats_history ORDER BY version DESC LIMIT 1"), "edit");
    db.run(&set_first("0"));
    assert_eq!(db.estimate(GROUPS), 200.0);

    db.run(&format!("{}; SELECT statkeeper.unlock_stats('t'); ANALYZE t", set_first("777")));
    assert_eq!(db.estimate(GROUPS), 50.0);
}

#[test]
fn an_insert_serves_a_table_that_was_never_analyzed_but_not_through_a_partial_index() {
    let (_cluster, db) = sampled();
    db.run("CREATE TABLE u AS TABLE t; CREATE INDEX whole ON u (a); CREATE INDEX part ON u (b) WHERE a = 1");
    let before = db.stats_estimate("SELECT FROM u GROUP BY b");
    db.run(&format!("{INSERT} ('u', 'whole', 'n_diff_pfx01', 321), ('u', 'part', 'n_diff_pfx01', 3)"));
    assert_eq!((db.estimate("SELECT FROM u GROUP BY a"), db.estimate("SELECT FROM u GROUP BY b")), (321.0, before));
    assert!(db.notices().iter().any(|notice| notice.message().contains("does not reach the planner")));
    assert_eq!(db.text("SELECT rel FROM statkeeper.table_stats WHERE locked"), "u");
}

#[test]
fn nonsense_is_refused_and_changes_nothing() {
    let (_cluster, db) = sampled();
    db.run("CREATE INDEX hashed ON t USING hash (a)");
    let cases = [
        (set_first("-1"), "must be between 0 and"),
        (set_first("NULL"), "must not be null"),
        ("UPDATE statkeeper.index_stats SET sample_size = -1".into(), "must be between 0 and"),
        ("UPDATE statkeeper.index_stats SET stat_name = 'other'".into(), "cannot change stat_name"),
        (format!("{INSERT} ('t', 'i', 'n_diff_pfx01', 1)"), "already exist"),
        (format!("{INSERT} ('t', 'i', 'n_diff_pfx03', 1)"), "has no statistic"),
        (format!("{INSERT} ('t', 'gone', 'size', 1)"), "has no index"),
        (format!("{INSERT} ('t', 'hashed', 'size', 1)"), "not a B-tree"),
        (format!("{INSERT} (NULL, 'i', 'size', 1)"), "must not be null"),
    ];
    for (statement, words) in cases {
        let error = db.error(&statement);
        assert!(error.message().contains(words), "{statement}: {error}");
    }
    assert_eq!((db.estimate(GROUPS), db.one(LOCKED)), (50.0, false));
}

#[test]
fn rows_follow_renames_and_go_with_their_index_or_their_tables_row() {
    let (_cluster, db) = sampled();
    let shown = || db.text("SELECT rel, index_name, description FROM statkeeper.index_stats WHERE stat_name ~ '02'");
    db.run("ALTER TABLE t RENAME a TO c; ALTER INDEX i RENAME TO j; ALTER TABLE t RENAME TO u");
    assert_eq!(shown(), "u|j|c,b");
    for removal in [
        "DELETE FROM statkeeper.index_stats",
        "DELETE FROM statkeeper.table_stats",
        "ALTER TABLE u ALTER b TYPE text",
        "ALTER TABLE u DROP b",
    ] {
        db.run(&format!("SELECT statkeeper.analyze_index('j'); {removal}"));
        assert_eq!(shown(), "", "{removal}");
    }
}

#[test]
fn an_owner_reads_its_own_rows_and_edits_only_with_a_grant() {
    let (_cluster, db) = sampled();
    db.run("CREATE ROLE owner; CREATE ROLE stranger; ALTER TABLE t OWNER TO owner; SET ROLE stranger");
    assert_eq!(db.count("TABLE statkeeper.index_stats"), 0.0);
    db.run("SET ROLE owner");
    assert_eq!(db.count("SELECT FROM statkeeper.analyze_index('i')"), 4.0);
    assert_eq!(db.error(&set_first("9")).code(), &SqlState::INSUFFICIENT_PRIVILEGE);
    db.run("RESET ROLE; GRANT ALL ON statkeeper.index_stats TO owner, stranger; GRANT SELECT ON t TO stranger");
    db.run("SET ROLE stranger");
    assert_eq!(db.error(&set_first("9")).code(), &SqlState::INSUFFICIENT_PRIVILEGE);
    db.run(&format!("SET ROLE owner; {}", set_first("9")));
    assert_eq!(db.estimate(GROUPS), 9.0);
}
