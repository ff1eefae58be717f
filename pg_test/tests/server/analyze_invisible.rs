//! The application's ANALYZE and VACUUM neither wait nor fail for what the extension adds to them or takes out.

use pg_test::{Cluster, Connection};

fn with_tables() -> (Cluster, Connection) {
    let cluster = Cluster::builder().set("statkeeper.enabled", "off").start();
    let db = cluster.connect();
    db.run("CREATE TABLE t AS SELECT generate_series(1, 1000) i; CREATE TABLE u AS TABLE t; ANALYZE t, u");
    (cluster, db)
}

#[test]
fn analyses_that_skip_different_tables_do_not_wait_for_each_other() {
    let (cluster, db) = with_tables();
    db.run("CREATE TABLE free (i int); SELECT statkeeper.lock_stats('t'), statkeeper.lock_stats('u')");
    let other = cluster.connect();
    other.run("SET lock_timeout = '20s'");
    for tables in ["t", "t, free"] {
        db.run(&format!("BEGIN; ANALYZE (SKIP_LOCKED) {tables}"));
        other.run("ANALYZE u");
        other.run("VACUUM ANALYZE u");
        db.run("COMMIT");
    }
}

#[test]
fn options_mean_the_same_when_a_table_is_skipped() {
    let (_cluster, db) = with_tables();
    let statements = [
        "VACUUM (FULL, ANALYZE, BUFFER_USAGE_LIMIT '1MB') t",
        "VACUUM (ANALYZE, BUFFER_USAGE_LIMIT '1MB') t",
        "VACUUM (ANALYZE, ONLY_DATABASE_STATS)",
        "ANALYZE (SKIP_LOCKED perhaps) t",
    ];
    let errors = || statements.map(|sql| db.try_run(sql).err().map(|error| error.as_db_error().unwrap().to_string()));
    let usual = errors();
    db.run("SELECT statkeeper.lock_stats('t')");
    assert_eq!(errors(), usual);
}

#[test]
fn serializable_transactions_that_analyze_different_tables_both_commit() {
    let (cluster, db) = with_tables();
    let other = cluster.connect();
    db.run("BEGIN ISOLATION LEVEL SERIALIZABLE; ANALYZE t");
    other.run("BEGIN ISOLATION LEVEL SERIALIZABLE; ANALYZE u");
    db.run("ANALYZE t; COMMIT");
    other.run("COMMIT");
    db.wait_for("SELECT count(*) > 1 FROM statkeeper.stats_history WHERE rel = 'u'::regclass AND source = 'core'");
}
