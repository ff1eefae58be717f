//! Partitions and inheritance children, and their parents.

use pg_test::Connection;

use super::{assert_close, manual};

/// Two levels. `high` numbers its columns differently.
pub fn partitioned(db: &Connection) {
    db.change(
        "CREATE TABLE p (day int, job int) PARTITION BY RANGE (day);
         CREATE TABLE low PARTITION OF p FOR VALUES FROM (0) TO (10);
         CREATE TABLE later PARTITION OF p FOR VALUES FROM (10) TO (30) PARTITION BY RANGE (day);
         CREATE TABLE high (gone int, job int, day int); ALTER TABLE high DROP gone;
         ALTER TABLE later ATTACH PARTITION high FOR VALUES FROM (10) TO (30);
         INSERT INTO p SELECT i % 20, i % 1000 FROM generate_series(1, 20000) i;
         CREATE INDEX p_job ON p (job); CREATE INDEX p_negated ON p ((-job))",
    );
    db.run("ANALYZE p");
}

/// Grouping is estimated from the parent's own statistics.
#[track_caller]
fn assert_jobs(db: &Connection, table: &str) {
    let q_error = db.stats_q_error(&format!("SELECT job FROM {table} GROUP BY job"));
    assert!(q_error < 1.1, "{table}: {q_error}");
}

#[test]
fn a_refresh_of_a_partition_reaches_its_ancestors_and_one_of_a_parent_its_partitions() {
    let (_cluster, db) = manual();
    partitioned(&db);
    let calls =
        ["extremes('high')", "appended('high')", "extremes('p')", "appended('p')", "index_range('p_job', '999', NULL)"];
    for (round, call) in (1..).zip(calls) {
        db.change(&format!("INSERT INTO p SELECT 15, {round} * 1000 + i FROM generate_series(0, 999) i"));
        db.run(&format!("SELECT statkeeper.analyze_{call}"));
        ["p", "later", "high"].iter().for_each(|table| assert_jobs(&db, table));
        assert_close(&db, &format!("p WHERE job >= {round} * 1000"), 1.2);
        assert_eq!(db.text("SELECT reltuples FROM pg_class WHERE relname = 'p'"), db.text("SELECT count(*) FROM p"));
    }
    db.change("INSERT INTO p SELECT i % 20, 9000 + i FROM generate_series(1, 400) i");
    let rows = db.text("SELECT rel, n_rows FROM statkeeper.analyze_index_range('p_negated', NULL, '-9000') ORDER BY 1");
    assert_eq!(rows, "low|200\nhigh|200");
    assert_close(&db, "p WHERE -job < -9000", 1.3);
}

#[test]
fn a_partitions_owner_changes_nothing_of_the_parents() {
    let (cluster, db) = manual();
    partitioned(&db);
    db.change("CREATE ROLE keeper LOGIN; ALTER TABLE low OWNER TO keeper; INSERT INTO low SELECT 1, generate_series(2000, 3000)");
    let before = super::stamps(&db, "p");
    cluster.connect_as("keeper", "postgres").run("SELECT statkeeper.analyze_appended('low')");
    assert_jobs(&db, "low");
    assert_eq!(super::stamps(&db, "p"), before);
}

#[test]
fn an_inheritance_parent_has_two_sets_of_statistics() {
    let (_cluster, db) = manual();
    db.change(
        "CREATE TABLE parent AS SELECT i % 50 AS job FROM generate_series(1, 5000) i; CREATE TABLE child () INHERITS (parent);
         INSERT INTO child SELECT i % 80 FROM generate_series(1, 5000) i",
    );
    db.run("ANALYZE parent, child");
    db.change("INSERT INTO parent SELECT 100 + i % 20 FROM generate_series(1, 200) i; INSERT INTO child SELECT 200 + i % 30 FROM generate_series(1, 300) i");
    assert_eq!(db.text("SELECT inherited, n_rows FROM statkeeper.analyze_appended('parent')"), "f|200\nt|500");
    ["parent", "ONLY parent", "child"].iter().for_each(|table| assert_jobs(&db, table));
}
