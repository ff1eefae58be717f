//! Tables that are emptied and filled again, and bulk loads that are still open.

use super::{Scheduled, eager};

#[test]
fn a_drained_table_keeps_its_size_until_it_has_stayed_small() {
    let cluster = eager().set("statkeeper.auto_partial", "on").start();
    let db = cluster.connect();
    db.fill("t", 5000);
    db.run("CREATE INDEX ON t (a)");
    db.analysis("t", 1);
    db.change("DELETE FROM t WHERE a > 3");
    db.change("CREATE TABLE unseen AS SELECT generate_series(1, 5000) a; DELETE FROM unseen");
    db.settle();
    assert!(db.stats_estimate("SELECT FROM t") == 5000.0 && db.stats_estimate("SELECT FROM unseen") >= 5000.0);
    assert!(db.text("SELECT statkeeper.why('t')").contains("may fill again"));

    cluster.set("statkeeper.refill_wait", "2s");
    db.wait_until("the small size", || db.stats_estimate("SELECT FROM t") == 3.0);
    db.change("INSERT INTO t SELECT generate_series(4, 5000)");
    db.wait_until("the next batch", || db.stats_q_error("SELECT FROM t") < 1.1);
    // This time only the end of the wait calls for a look.
    db.change("CREATE TABLE once AS SELECT generate_series(1, 5000) a; DELETE FROM once WHERE a > 3");
    db.wait_until("the small size", || db.stats_estimate("SELECT FROM once") == 3.0);
}

#[test]
fn an_analysis_that_finds_the_table_emptied_is_taken_back() {
    let cluster = eager().start();
    let db = cluster.connect();
    db.fill("t", 5000);
    db.analysis("t", 1);
    db.run("SET track_counts = off; DELETE FROM t WHERE a > 3");
    db.change("RESET track_counts; ALTER TABLE t ADD d int");
    db.wait_until("the analysis", || !db.analyses("t", "cancelled").is_empty());
    db.settle();
    assert_eq!((db.analyses("t", "cancelled").len(), db.analyses("t", "done").len()), (1, 1));
    assert_eq!(db.stats_estimate("SELECT FROM t"), 5000.0);
}

#[test]
fn an_analysis_during_a_load_keeps_the_loads_rows() {
    let cluster = eager().start();
    let (db, loader) = (cluster.connect(), cluster.connect());
    db.fill("t", 2000);
    db.analysis("t", 1);
    loader.run("BEGIN; INSERT INTO t SELECT t.* FROM t, generate_series(1, 30)");
    db.touch("t", 300);
    db.analysis("t", 2);
    loader.run("SELECT FROM pg_am");
    assert!(loader.stats_q_error("SELECT FROM t") < 1.5, "{}", loader.plan("SELECT FROM t"));
}
