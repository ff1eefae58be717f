//! An idle server stays idle.

use std::time::Duration;

use pg_test::{Builder, Cluster};

use super::{add_batch, create, eager, wait_for_batch};

/// Thirty naptimes.
const WATCHED: Duration = Duration::from_secs(3);
const NO_WORKER: &str = "NOT EXISTS (SELECT FROM pg_stat_activity WHERE backend_type ~ 'statkeeper worker')";

/// For standbys the background writer logs a snapshot some time after any write, the test's own included.
fn without_standbys(builder: Builder) -> Cluster {
    builder.set("wal_level", "minimal").set("max_wal_senders", "0").start()
}

#[test]
fn after_the_work_is_done_there_is_no_transaction_no_wal_no_log_line_and_no_worker() {
    let cluster = without_standbys(eager());
    let db = cluster.connect();
    cluster.connect().run("CREATE DATABASE without_extension");
    create(&cluster.connect_to("without_extension"), "t");
    db.run(
        "CREATE TABLE empty (i int PRIMARY KEY, j json); CREATE INDEX ON empty ((i + 1));
         CREATE TABLE parent (i int) PARTITION BY LIST (i)",
    );
    create(&db, "locked");
    db.run("SELECT statkeeper.lock_stats('locked')");
    add_batch(&db, "locked", 1);
    create(&db, "t");
    wait_for_batch(&db, "t", 0);
    add_batch(&db, "t", 1);
    db.count("SELECT FROM t WHERE batch = 1");
    wait_for_batch(&db, "t", 1);

    let traces = || {
        let server = db.text(
            "SELECT pg_snapshot_xmax(pg_current_snapshot()), pg_current_wal_insert_lsn(),
                    (SELECT sum(xact_commit) FROM pg_stat_database WHERE datname = 'without_extension')",
        );
        (server, cluster.log(), cluster.postmaster().children())
    };
    db.wait_for(&format!("{NO_WORKER} AND NOT EXISTS (SELECT FROM statkeeper.queue WHERE rel <> 'locked'::regclass)"));
    db.wait_until("a stretch of time in which nothing happens", || {
        let before = traces();
        (0..30).all(|_| {
            std::thread::sleep(WATCHED / 30);
            traces() == before
        })
    });
}

#[test]
fn periodic_sweeps_that_find_nothing_write_nothing() {
    // Sweeps come as often as the shortest retention.
    let cluster = without_standbys(eager().set("statkeeper.jobs_retention", "2s"));
    let db = cluster.connect();
    create(&db, "t");
    create(&db, "locked");
    db.run("CREATE INDEX i ON t (batch, i); SELECT statkeeper.analyze_index('i'), statkeeper.lock_stats('locked')");
    wait_for_batch(&db, "t", 0);
    db.wait_for("NOT EXISTS (SELECT FROM statkeeper.jobs)");
    let traces = || (db.text("SELECT pg_current_snapshot(), pg_current_wal_insert_lsn()"), cluster.log());
    let prunings = "SELECT seq_scan + idx_scan FROM pg_stat_all_tables WHERE relid = 'statkeeper._options'::regclass";
    db.wait_until("sweeps without a trace", || {
        let (swept, before) = (db.text(prunings), traces());
        std::thread::sleep(WATCHED + Duration::from_secs(2));
        traces() == before && db.text(prunings) != swept
    });
}

#[test]
#[ignore = "watches an idle server for minutes"]
fn with_default_settings_idling_leaves_no_trace_and_costs_next_to_nothing() {
    let cluster = without_standbys(Cluster::builder().real_defaults().set("checkpoint_timeout", "1h"));
    let db = cluster.connect();
    create(&db, "t");
    wait_for_batch(&db, "t", 0);
    let traces = || (db.text("SELECT pg_current_snapshot(), pg_current_wal_insert_lsn()"), cluster.log());
    traces();
    // Long enough for the last of our writes, and for autovacuum to analyze and then vacuum what initdb left.
    std::thread::sleep(Duration::from_secs(200));
    let (before, cpu_before, watched) = (traces(), cluster.cpu_time(), Duration::from_secs(240));
    std::thread::sleep(watched);
    let share = (cluster.cpu_time() - cpu_before).as_secs_f64() / watched.as_secs_f64();
    println!("the idle server used {:.3}% of a core", share * 100.0);
    assert_eq!(traces(), before);
    assert!(share < 0.005);
}
