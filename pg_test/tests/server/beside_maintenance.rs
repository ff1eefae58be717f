//! A manual call that meets the server's own maintenance.

use pg_test::{Cluster, SqlState};

fn start() -> Cluster {
    Cluster::builder()
        .without_autovacuum("a test starts it once the locks that it must meet are held")
        .set("statkeeper.enabled", "off")
        .set("autovacuum_naptime", "1s")
        .start()
}

#[test]
fn a_rewrite_of_pg_statistic_does_not_divert_a_write() {
    const REWRITE: &str = "CLUSTER pg_statistic USING pg_statistic_relid_att_inh_index";
    let cluster = start();
    let (db, rewriter) = (cluster.connect(), cluster.connect());
    db.run(
        "CREATE TABLE t AS SELECT i AS a, i % 50 AS b FROM generate_series(1, 1000) i;
         CREATE INDEX by_b ON t (b);
         ANALYZE t",
    );
    // The update takes the row away from the place that a rewrite gives it.
    db.run(REWRITE);
    db.run("UPDATE pg_statistic SET stadistinct = 5 WHERE starelid = 't'::regclass AND staattnum = 2");
    let pid = db.backend().0;
    // Unlike the rewrite's own lock, this one lets the call read the row, and stops it just before its write.
    rewriter.run("SET deadlock_timeout = '1min'; BEGIN; LOCK pg_statistic IN SHARE MODE");
    std::thread::scope(|scope| {
        scope.spawn(move || {
            rewriter.wait_for(&format!("EXISTS (SELECT FROM pg_locks WHERE pid = {pid} AND relation = 'pg_statistic'::regclass AND NOT granted)"));
            rewriter.run(&format!("{REWRITE}; COMMIT"));
        });
        db.run("SELECT statkeeper.analyze_index('by_b')");
    });
    assert_eq!(db.text("SELECT attname, n_distinct FROM pg_stats WHERE tablename = 't' ORDER BY 1"), "a|-1\nb|50");
}

#[test]
fn a_call_does_not_sit_out_an_autovacuum_that_waits_for_the_caller() {
    let cluster = start();
    let (db, observer) = (cluster.connect(), cluster.connect());
    db.change(
        "CREATE TABLE parent AS SELECT generate_series(1, 1000) i;
         CREATE TABLE child () INHERITS (parent)",
    );
    let pid = db.backend().0;
    db.run("BEGIN; LOCK child");
    cluster.set("autovacuum", "on");
    // Once the autovacuum has made its one check for a deadlock, the caller's is the one to find it.
    observer.wait_for(&format!(
        "EXISTS (SELECT FROM pg_locks JOIN pg_stat_activity USING (pid)
                 WHERE backend_type = 'autovacuum worker' AND {pid} = ANY (pg_blocking_pids(pid))
                   AND waitstart < clock_timestamp() - current_setting('deadlock_timeout')::interval)"
    ));
    db.run("SET LOCAL statement_timeout = '20s'");
    let code = db.try_run("SELECT statkeeper.analyze_table('parent')").err().and_then(|error| error.code().cloned());
    assert!(matches!(code, None | Some(SqlState::T_R_DEADLOCK_DETECTED)), "{code:?}");
}
