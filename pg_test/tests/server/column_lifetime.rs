//! What becomes of a recorded column: through restarts, DDL, a full table and time.

use pg_test::{Cluster, Connection, SqlState};

const TABLE: &str = "CREATE TABLE t (a int, b int, c int)";

fn shown(db: &Connection) -> String {
    db.text("SELECT rel, column_name FROM statkeeper.column_usage ORDER BY rel::text, column_name")
}

fn flushed(db: &Connection) -> String {
    db.run("SELECT statkeeper.flush()");
    shown(db)
}

#[test]
fn the_worker_writes_what_a_read_only_transaction_used_and_records_it_again_after_a_crash() {
    let cluster = Cluster::with_extension();
    let db = cluster.connect();
    db.run(TABLE);
    db.run("BEGIN READ ONLY; SELECT FROM t WHERE a = 1; COMMIT");
    db.wait_until("the worker's flush", || shown(&db) == "t|a");
    db.run("CHECKPOINT");
    cluster.kill();
    cluster.start();
    let db = cluster.connect();
    assert_eq!(shown(&db), "");
    db.run("SELECT FROM t WHERE a = 1");
    db.wait_until("the worker's flush", || shown(&db) == "t|a");
}

#[test]
fn a_clean_shutdown_loses_nothing() {
    let cluster = Cluster::builder().without_workers().start();
    cluster.connect().run(&format!("{TABLE}; SELECT FROM t WHERE a = 1"));
    cluster.restart();
    let db = cluster.connect();
    assert_eq!((shown(&db).as_str(), flushed(&db).as_str()), ("", "t|a"));
    assert!(!cluster.data().join("pg_stat/pg_statkeeper.stat").exists());
}

#[test]
fn a_flush_that_is_rolled_back_or_too_early_loses_nothing() {
    let cluster = Cluster::builder().without_workers().start();
    let (db, other) = (cluster.connect(), cluster.connect());
    db.run(&format!("BEGIN; {TABLE}; SELECT FROM t WHERE a = 1"));
    assert_eq!(flushed(&other), "");
    db.run("COMMIT");
    assert_eq!(shown(&other), "t|a");
    db.run("BEGIN; SELECT FROM t WHERE b = 1; SELECT statkeeper.flush(); ROLLBACK");
    assert_eq!(flushed(&other), "t|a\nt|b");
}

#[test]
fn renames_are_followed_and_drops_forgotten() {
    let cluster = Cluster::with_extension();
    let db = cluster.connect();
    db.run(&format!("{TABLE}; CREATE TABLE gone (a int); SELECT FROM t, gone WHERE t.a = gone.a AND b = 1"));
    assert_eq!(flushed(&db), "gone|a\nt|a\nt|b");
    db.run("ALTER TABLE t RENAME a TO z; ALTER TABLE t DROP b; ALTER TABLE t ADD b int; ALTER TABLE t RENAME TO s; DROP TABLE gone");
    assert_eq!(flushed(&db), "s|z");
}

#[test]
fn a_table_that_is_gone_before_the_worker_comes_holds_up_no_other() {
    let cluster = Cluster::with_extension();
    let db = cluster.connect();
    db.run(&format!("BEGIN; {TABLE}; SELECT FROM t WHERE b = 1; ROLLBACK"));
    db.run(&format!("{TABLE}; SELECT FROM t WHERE a = 1"));
    db.wait_until("the worker's flush", || shown(&db) == "t|a");
    assert!(!cluster.log().contains("could not"), "{}", cluster.log());
}

#[test]
fn the_times_of_use_and_analysis_move_on() {
    let cluster = Cluster::builder().without_workers().start();
    let db = cluster.connect();
    db.run(&format!("{TABLE}; INSERT INTO t VALUES (1); SELECT FROM t ORDER BY a, b; SELECT statkeeper.flush()"));
    db.run("SELECT FROM t ORDER BY a; SELECT statkeeper.flush(); SELECT statkeeper.analyze_table('t', '{b}')");
    let latest_first =
        "SELECT column_name, last_analyzed_at IS NULL FROM statkeeper.column_usage ORDER BY last_used_at DESC";
    assert_eq!(db.text(latest_first), "a|t\nb|f");

    let analyzed_last = "SELECT column_name FROM statkeeper.column_usage
                         WHERE last_analyzed_at = (SELECT max(last_analyzed_at) FROM statkeeper.column_usage) ORDER BY 1";
    for (statement, columns) in [("ANALYZE t (a)", "a"), ("VACUUM ANALYZE t (b, c)", "b"), ("ANALYZE t", "a\nb")] {
        db.run(statement);
        assert_eq!(db.text(analyzed_last), columns, "{statement}");
    }
}

#[test]
fn an_unused_column_expires_but_not_that_of_a_cached_plan() {
    let cluster = Cluster::with_extension();
    let db = cluster.connect();
    db.run(&format!("{TABLE}; PREPARE cached AS SELECT FROM t WHERE a = 1; EXECUTE cached; SELECT FROM t WHERE b = 1"));
    assert_eq!(flushed(&db), "t|a\nt|b");
    cluster.set("statkeeper.usage_retention", "2s");
    db.wait_until("b to expire", || {
        db.run("EXECUTE cached");
        shown(&db) == "t|a"
    });
}

#[test]
fn when_memory_is_full_queries_go_on_and_room_is_made() {
    let cluster = Cluster::builder().set("statkeeper.max_columns", "2").start();
    let db = cluster.connect();
    db.run(&format!("{TABLE}; INSERT INTO t VALUES (1, 2, 3)"));
    // The worker cannot write, and so not make room, while this transaction has flushed.
    db.run("BEGIN; SELECT statkeeper.flush()");
    assert_eq!(db.text("SELECT * FROM t ORDER BY a, b, c"), "1|2|3");
    db.run("COMMIT");
    assert_eq!(db.text("SELECT entries_dropped FROM statkeeper.status"), "1");
    db.wait_until("room for c", || {
        db.run("SELECT FROM t ORDER BY c");
        shown(&db) == "t|a\nt|b\nt|c"
    });
}

#[test]
fn only_a_superuser_turns_recording_off_and_roles_see_their_own_tables() {
    let cluster = Cluster::with_extension();
    let db = cluster.connect();
    db.run(&format!("{TABLE}; CREATE ROLE app LOGIN; CREATE TABLE own (a int); ALTER TABLE own OWNER TO app"));
    db.run("SELECT FROM t WHERE a = 1; SET statkeeper.track_columns = off; SELECT FROM t WHERE b = 1");
    let app = cluster.connect_as("app", "postgres");
    assert_eq!(app.error("SET statkeeper.track_columns = off").code(), &SqlState::INSUFFICIENT_PRIVILEGE);
    app.run("SELECT FROM own WHERE a = 1");
    assert_eq!((flushed(&app).as_str(), shown(&db).as_str()), ("own|a", "own|a\nt|a"));
}
