//! The harness itself: other tests are only as good as its settings, its faults and its crash check.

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

#[test]
fn a_cluster_has_the_features_that_users_have() {
    let cluster = Cluster::with_extension();
    let changed = "SELECT name FROM pg_settings WHERE vartype = 'bool' AND setting <> boot_val
                   AND name ~ '^(statkeeper|autovacuum|jit|enable_)'";
    assert_eq!(cluster.connect().text(changed), "");
}

#[test]
#[should_panic(expected = "takes the reason")]
fn a_feature_is_not_turned_off_without_a_reason() {
    Cluster::builder().set("statkeeper.sample_estimates", "off");
}

#[test]
fn the_estimate_of_the_statistics_is_not_mended_by_a_sample() {
    let cluster = Cluster::builder().without_workers().start();
    let (db, query) = (cluster.connect(), "SELECT FROM t WHERE a = 1");
    db.run("CREATE TEMP TABLE t AS SELECT 1 AS a FROM generate_series(1, 5000)");
    assert!(db.q_error(query) < 1.5 && db.stats_q_error(query) > 100.0 && db.q_error(query) < 1.5);
}
