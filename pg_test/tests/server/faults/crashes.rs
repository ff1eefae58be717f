//! Processes that end in the middle of a job, and counters that are lost.

use pg_test::{Cluster, Connection, Process};

use super::{NO_JOB_RUNS, add_batch, create, eager, wait_for_batch};
use crate::gate;

const STATISTICS: &str = "SELECT s::text FROM pg_statistic s WHERE starelid = 't'::regclass ORDER BY staattnum";

/// Leaves a full analysis of `t` stuck in an index expression, after it has computed the columns' statistics.
/// Returns its process and the statistics from before.
fn stall_a_job(cluster: &Cluster) -> (Process, String) {
    let db = cluster.connect();
    create(&db, "t");
    db.run(gate::CREATE);
    db.run("CREATE INDEX gated ON t (gated(i))");
    db.wait_for("EXISTS (SELECT FROM pg_statistic WHERE starelid = 'gated'::regclass)");
    cluster.set("statkeeper.auto_partial", "off");
    cluster.set("statkeeper.enabled", "off");
    db.wait_for(NO_JOB_RUNS);
    let before = db.text(STATISTICS);
    add_batch(&db, "t", 1);
    db.run(gate::CLOSE);
    cluster.set("statkeeper.enabled", "on");
    let worker = gate::held(&db);
    assert_eq!(db.text("SELECT rel FROM statkeeper.jobs WHERE state = 'running'"), "t");
    (worker, before)
}

#[track_caller]
fn assert_resumes(db: &Connection, before: &str) {
    assert_eq!(db.text(STATISTICS), before);
    db.run(gate::OPEN);
    wait_for_batch(db, "t", 1);
    db.wait_for(NO_JOB_RUNS);
}

fn terminate(db: &Connection, process: Process) {
    assert!(db.one::<bool>(&format!("SELECT pg_terminate_backend({}, 30000)", process.0)));
}

#[test]
fn a_terminated_worker_leaves_the_old_statistics_and_its_job_is_done_again() {
    let cluster = eager().start();
    let (worker, before) = stall_a_job(&cluster);
    let db = cluster.connect();
    terminate(&db, worker);
    assert_resumes(&db, &before);
    db.wait_for("EXISTS (SELECT FROM statkeeper.jobs WHERE state IN ('failed', 'cancelled') AND fail_reason <> '')");
}

#[test]
fn a_terminated_launcher_comes_back() {
    let cluster = eager().start();
    let (_, before) = stall_a_job(&cluster);
    let db = cluster.connect();
    terminate(&db, Process(db.one("SELECT pid FROM pg_stat_activity WHERE backend_type ~ 'statkeeper launcher'")));
    assert_resumes(&db, &before);
    create(&db, "later");
    wait_for_batch(&db, "later", 0);
}

#[test]
fn a_killed_worker_and_a_killed_server_lose_no_work() {
    let faults: [fn(&Cluster, Process); 3] = [
        |cluster, worker| cluster.crash(worker),
        |cluster, _| {
            cluster.kill();
            cluster.start();
        },
        |cluster, _| cluster.restart(),
    ];
    for fault in faults {
        let cluster = eager().start();
        let (worker, before) = stall_a_job(&cluster);
        fault(&cluster, worker);
        assert_resumes(&cluster.connect(), &before);
    }
}

/// Changes tables in each way while the worker is off, loses the counters, and expects all to be refreshed.
fn changes_outlive(lose_counters: impl Fn(&Cluster)) {
    let cluster = eager().start();
    let db = cluster.connect();
    for table in ["grown", "updated", "shrunk"] {
        create(&db, table);
        add_batch(&db, table, 1);
        wait_for_batch(&db, table, 1);
    }
    // With room to spare, the update does not show in the table's size.
    db.change("DELETE FROM updated WHERE batch = 1 AND i < 2000");
    db.vacuum("VACUUM updated");
    db.wait_until("the delete", || db.stats_estimate("SELECT FROM updated WHERE batch = 1") < 100.0);
    cluster.set("statkeeper.enabled", "off");
    db.wait_for(NO_JOB_RUNS);
    add_batch(&db, "grown", 2);
    db.change("UPDATE updated SET batch = 2 WHERE i <= 1900; DELETE FROM shrunk WHERE batch = 1");
    lose_counters(&cluster);
    cluster.set("statkeeper.enabled", "on");
    let db = cluster.connect();
    wait_for_batch(&db, "grown", 2);
    wait_for_batch(&db, "updated", 2);
    db.wait_until("the delete", || db.stats_estimate("SELECT FROM shrunk WHERE batch = 1") < 100.0);
    add_batch(&db, "grown", 3);
    wait_for_batch(&db, "grown", 3);
}

#[test]
fn tables_changed_before_a_crash_are_refreshed() {
    changes_outlive(|cluster| {
        cluster.kill();
        cluster.start();
    });
}

#[test]
fn tables_changed_before_a_reset_of_the_counters_are_refreshed() {
    changes_outlive(|cluster| cluster.connect().run("SELECT pg_stat_reset()"));
}
