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
    // A second one takes over if the first is kept from running for a second.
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
