//! Committed rows, which one backend samples for all.

use super::*;

#[test]
fn the_first_to_plan_after_a_commit_samples_for_the_others() {
    let (cluster, db) = start(sampling());
    let first = cluster.connect();
    assert!(notes(&first, TENANT).is_empty());
    db.run(LOAD);
    let note = notes(&first, TENANT).concat();
    assert!(note.starts_with("pg_statkeeper sampled \"t\", because it has new rows: "), "{note}");
    let second = cluster.connect();
    assert!(notes(&second, TENANT).concat().starts_with("pg_statkeeper reused its sample of \"t\""));
    assert_close(&second, TENANT);
    db.change("DELETE FROM t WHERE tenant = 77");
    db.run("ANALYZE t");
    assert_eq!((second.estimate(TENANT), notes(&second, TENANT)), (1.0, Vec::new()));
}

#[test]
fn many_backends_at_once_read_the_table_once() {
    let (cluster, db) = start(sampling());
    let backends: Vec<_> = (0..20).map(|_| cluster.connect()).collect();
    db.change(LOAD);
    let barrier = &std::sync::Barrier::new(backends.len());
    let samples = std::thread::scope(|scope| {
        let plan = |db| move || (barrier.wait(), pages_sampled(&db, TENANT)).1;
        let threads: Vec<_> = backends.into_iter().map(|db| scope.spawn(plan(db))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).filter(|pages| *pages > 0).count()
    });
    // Two may begin at the same instant.
    assert!((1..=2).contains(&samples), "{samples}");
}

#[test]
fn a_column_that_the_sample_lacks_is_read_by_the_first_query_that_needs_it() {
    let (_cluster, db) = start(sampling());
    db.run(&format!("BEGIN; {LOAD}"));
    assert_close(&db, TENANT);
    assert_eq!(pages_sampled(&db, TENANT), 0);
    assert_eq!(pages_sampled(&db, "SELECT FROM t WHERE id = 100005 AND state = 'new'"), 0);
    assert_close(&db, "SELECT FROM t WHERE state = 'new'");
    assert_close(&db, "SELECT FROM (SELECT * FROM t OFFSET 0) s WHERE id > 100000");
    assert_eq!(pages_sampled(&db, "SELECT FROM t WHERE tenant = 77 AND state = 'new' AND id > 100000"), 0);
    db.run("SET LOCAL statkeeper.dynamic_sampling = off");
    assert_eq!(db.estimate(TENANT), 1.0);
}

#[test]
fn a_standby_finds_what_it_has_replayed() {
    let (primary, source) = start(sampling());
    let standby = primary.standby();
    let db = standby.connect();
    assert_eq!(db.estimate(TENANT), 1.0);
    source.run(LOAD);
    standby.catch_up_with(&primary);
    assert_close(&db, TENANT);
    assert_close(&db, "SELECT FROM t WHERE id > 100000");
    source.run("INSERT INTO t SELECT 200000 + i, 78, 'new' FROM generate_series(1, 3000) i");
    standby.catch_up_with(&primary);
    assert_close(&db, "SELECT FROM t WHERE tenant = 78");
    assert_eq!(standby.log().lines().find(|line| line.contains("could not sample")), None);
}

#[test]
fn a_standby_that_kept_its_counters_finds_each_new_tenant() {
    let (primary, source) = start(sampling());
    let standby = primary.standby();
    // The counters that a standby gets from a copy of a stopped server.
    drop(source);
    primary.stop();
    standby.stop();
    let counters = |cluster: &Cluster| cluster.data().join("pg_stat/pgstat.stat");
    std::fs::write(counters(&standby), std::fs::read(counters(&primary)).unwrap()).unwrap();
    primary.start();
    standby.start();
    let (source, db) = (primary.connect(), standby.connect());
    assert_eq!(db.text("SELECT n_tup_ins FROM pg_stat_user_tables WHERE relname = 't'"), "100000");
    for tenant in 71..74 {
        source.run(&format!(
            "INSERT INTO t SELECT {tenant} * 10000 + i, {tenant}, 'new' FROM generate_series(1, 3000) i"
        ));
        standby.catch_up_with(&primary);
        assert_close(&db, &format!("SELECT FROM t WHERE tenant = {tenant}"));
    }
}

#[test]
fn a_standby_finds_a_load_that_it_sampled_before_the_commit() {
    let (primary, source) = start(sampling());
    let standby = primary.standby();
    let db = standby.connect();
    source.run(&format!("BEGIN; {LOAD}"));
    standby.catch_up_with(&primary);
    assert!(pages_sampled(&db, TENANT) > 0 && db.estimate(TENANT) == 1.0);
    source.run("COMMIT");
    standby.catch_up_with(&primary);
    db.wait_until("the load to be found", || q_error(db.estimate(TENANT), 3000.0) < 1.6);
}
