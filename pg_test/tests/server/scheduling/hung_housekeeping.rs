//! `job_timeout` covers what a worker does outside a job.

use pg_test::{Cluster, Connection};

use super::{Scheduled, eager};
use crate::gate;

fn timeouts(cluster: &Cluster, db: &Connection) -> usize {
    let table = db.text("SELECT 't'::regclass::oid");
    let log = cluster.log();
    let lines = log.lines().filter(|line| line.contains(&format!("work on the table with OID {table} ")));
    lines.filter(|line| line.ends_with("ran longer than statkeeper.job_timeout")).count()
}

/// After someone's ANALYZE a worker looks for the values of an index that seemed to have none.
fn hang_in_an_index_expression(on_cancel: &str) {
    let builder = eager().set("statkeeper.max_workers", "1").set("statkeeper.job_timeout", "2s");
    let cluster = builder.set("statkeeper.cooldown_min", "1h").start();
    let db = cluster.connect();
    db.run(&format!(
        "CREATE FUNCTION hang(a int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN
             WHILE a < 0 AND current_setting('my.client', true) IS NULL LOOP
                 BEGIN PERFORM pg_sleep(3600); EXCEPTION WHEN query_canceled THEN {on_cancel}; END;
             END LOOP;
             RETURN nullif(least(a, 0), 0);
         END $$; SET my.client = on"
    ));
    db.change("CREATE TABLE t AS SELECT generate_series(1, 1000) AS a; CREATE INDEX ON t (hang(a))");
    db.analysis("t", 1);
    db.settle();
    db.change("ANALYZE t; INSERT INTO t VALUES (-1)");
    gate::held(&db);
    assert_eq!(db.text("SELECT * FROM statkeeper.jobs WHERE state = 'running'"), "");

    // The only worker is free for other tables again, and the table itself is scheduled.
    db.settle();
    db.change("UPDATE t SET a = a");
    db.queued_as("t", "cooldown");
    assert_eq!(timeouts(&cluster, &db), 1);
}

#[test]
fn following_an_analysis_is_cancelled_and_not_tried_again() {
    hang_in_an_index_expression("RAISE");
}

#[test]
fn a_worker_whose_function_ignores_that_is_terminated() {
    hang_in_an_index_expression("NULL");
}

#[test]
fn a_write_of_the_cache_is_cancelled_and_comes_later() {
    let builder = eager().set("statkeeper.auto_partial", "on").set("statkeeper.column_choice", "all");
    let cluster = builder.set("statkeeper.max_workers", "1").set("statkeeper.job_timeout", "1s").start();
    let db = cluster.connect();
    db.fill("t", 5000);
    db.analysis("t", 1);
    db.change("INSERT INTO t SELECT i, 77, '' FROM generate_series(5001, 5300) i");
    db.wait_until("the refresh", || db.stats_estimate("SELECT FROM t WHERE b = 77") > 200.0);
    db.run(gate::CREATE);
    db.run(
        "CREATE TRIGGER gated BEFORE INSERT ON statkeeper._jobs FOR EACH ROW
         WHEN (NEW.relid = 't'::regclass) EXECUTE FUNCTION gated()",
    );
    db.run(gate::CLOSE);
    cluster.set("statkeeper.write_interval", "1ms");
    db.wait_until("the timeout", || timeouts(&cluster, &db) > 0);
    db.settle();
    assert!(db.stats_estimate("SELECT FROM t WHERE b = 77") > 200.0);
    db.run(gate::OPEN);
    db.wait_for(
        "SELECT 77 = ANY (most_common_vals::text::int[]) FROM pg_stats WHERE (tablename, attname) = ('t', 'b')",
    );
}
