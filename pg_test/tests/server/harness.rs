//! The harness itself, on plain servers: other tests are only as good as its faults and its crash check.

use pg_test::{Cluster, SqlState};

fn plain_with_a_row() -> Cluster {
    let cluster = Cluster::builder().without_preload().start();
    cluster.connect().run("CREATE TABLE t AS SELECT 7 AS i");
    cluster
}

#[test]
#[should_panic(expected = "the server crashed")]
fn a_crash_that_the_test_did_not_ask_for_fails_it() {
    let cluster = plain_with_a_row();
    let db = cluster.connect();
    cluster.run("sh", &["-c", &format!("kill -KILL {}", db.backend().0)]);
    cluster.wait_for_log("reinitializing");
}

#[test]
fn deliberate_crashes_are_recovered_from() {
    let cluster = plain_with_a_row();
    let db = cluster.connect();
    cluster.crash(db.backend());
    cluster.kill();
    cluster.start();
    assert_eq!(cluster.log().matches("automatic recovery in progress").count(), 2);
    assert_eq!(cluster.connect().one::<i32>("TABLE t"), 7);
}

#[test]
fn settings_counters_notices_and_errors_arrive_at_once() {
    let cluster = plain_with_a_row();
    let db = cluster.connect();
    cluster.set("work_mem", "7MB");
    assert_eq!(db.text("SHOW work_mem"), "7MB");
    db.change("DELETE FROM t");
    assert_eq!(cluster.connect().one::<i64>("SELECT pg_stat_get_tuples_deleted('t'::regclass)"), 1);
    db.run("DO $$ BEGIN RAISE WARNING 'mind'; END $$");
    assert_eq!(db.notices()[0].message(), "mind");
    assert_eq!(db.error("SELECT 1 / 0").code(), &SqlState::DIVISION_BY_ZERO);
}

#[test]
fn a_standby_follows_and_takes_over() {
    let primary = plain_with_a_row();
    let standby = primary.standby();
    primary.connect().run("SET synchronous_commit = off; UPDATE t SET i = 8");
    standby.catch_up_with(&primary);
    assert_eq!(standby.connect().one::<i32>("TABLE t"), 8);
    standby.promote();
    assert_eq!(standby.connect().one::<i32>("DELETE FROM t RETURNING i"), 8);
}

#[test]
fn an_upgrade_keeps_the_data() {
    assert_eq!(plain_with_a_row().upgrade().connect().one::<i32>("TABLE t"), 7);
}

#[test]
fn the_fake_clock_steps_back() {
    let cluster = Cluster::builder().without_preload().fake_clock().start();
    let db = cluster.connect();
    let before = db.text("SELECT now()");
    cluster.shift_clock(-7200);
    assert!(db.one::<bool>(&format!("SELECT now() < timestamptz '{before}' - interval '1 hour'")));
}
