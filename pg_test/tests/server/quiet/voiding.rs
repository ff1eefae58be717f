//! Whatever replaces a table's statistics or its rows voids what is in memory, and a rollback revives it.

use super::*;

#[test]
fn at_once_for_the_writer_and_not_after_its_rollback() {
    let (cluster, db) = served(refreshing());
    pause(&cluster, &db);
    let other = cluster.connect();
    let changes = [
        "UPDATE statkeeper.column_stats SET most_common_vals = '{1}', most_common_freqs = '{1}', n_distinct = 1 WHERE column_name = 'tenant'",
        "SELECT statkeeper.restore_stats('t', min(version)) FROM statkeeper.stats_history",
        "TRUNCATE t; INSERT INTO t SELECT i, i % 40 FROM generate_series(1, 20000) i",
        "ALTER TABLE t ALTER tenant TYPE bigint",
        "ALTER TABLE t ALTER id TYPE bigint",
        "ALTER TABLE t DROP tenant, ADD tenant int",
        // Last, since even one that is rolled back has the worker write what is in memory.
        "DELETE FROM t WHERE tenant = 77; ANALYZE t",
    ];
    for change in changes {
        db.run(&format!("BEGIN; {change}"));
        assert!(db.stats_estimate(&of(77)) < ROWS / 3.0, "{change}");
        db.run("ROLLBACK");
        assert!(knows(&db, 77) && knows(&other, 77), "after {change}");
    }
}

#[test]
fn for_others_at_commit() {
    let (cluster, db) = served(refreshing());
    pause(&cluster, &db);
    let other = cluster.connect();
    db.run("BEGIN; DELETE FROM t WHERE tenant = 77; ANALYZE t");
    assert!(knows(&other, 77));
    db.run("COMMIT");
    assert_eq!(other.stats_estimate(&of(77)), 1.0);
}

#[test]
fn a_lock_keeps_what_the_planner_had() {
    let (cluster, db) = served(refreshing());
    db.run("SELECT statkeeper.lock_stats('t')");
    assert!(knows(&db, 77) && is_written(&db, 77));
    cluster.kill();
    cluster.start();
    assert!(knows(&cluster.connect(), 77));
}
