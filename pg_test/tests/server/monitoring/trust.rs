//! `health.trusted` on a primary.

use pg_test::{Builder, Cluster, Connection};

use super::trust;

/// With an analyzed table that no automatic full analysis comes to, and jobs switched off.
fn start(builder: Builder) -> (Cluster, Connection) {
    let builder = builder
        .without_autovacuum("it would analyze the tables whose statistics must stay stale")
        .set("statkeeper.column_choice", "all")
        .set("statkeeper.cooldown_min", "1h");
    let cluster = builder.set("statkeeper.budget", "2").set("statkeeper.enabled", "off").start();
    let db = cluster.connect();
    db.change("CREATE TABLE t AS SELECT i AS id, i % 100 AS a, i % 100 AS b FROM generate_series(1, 20000) i");
    assert_eq!(trust(&db, "t"), "f|missing statistics");
    switch(&cluster, &db, "on");
    db.wait_for("EXISTS (SELECT FROM statkeeper.cooldown_history)");
    switch(&cluster, &db, "off");
    assert_eq!(trust(&db, "t"), "t|analyzed");
    (cluster, db)
}

fn switch(cluster: &Cluster, db: &Connection, enabled: &str) {
    cluster.set("statkeeper.enabled", enabled);
    db.wait_for(&format!("SELECT enabled = '{enabled}' AND jobs_running = 0 FROM statkeeper.status"));
}

fn wait_for_trust(db: &Connection, expected: &str) {
    db.wait_until(expected, || trust(db, "t") == expected);
}

#[test]
fn a_refresh_restores_trust_and_leaves_health_as_it_is() {
    let (cluster, db) = start(Cluster::builder().set("statkeeper.feedback", "off"));
    let health = || db.text("SELECT health, modified FROM statkeeper.health");
    db.change("INSERT INTO t SELECT i, 777, 777 FROM generate_series(20001, 21000) i");
    assert_eq!([trust(&db, "t"), health()], ["f|uncovered changes", "95|1000"]);
    switch(&cluster, &db, "on");
    wait_for_trust(&db, "t|refreshed");
    assert!(db.stats_q_error("SELECT FROM t WHERE a = 777") < 1.3);
    assert_eq!(health(), "95|1000");

    db.run("SET statkeeper.planner = off");
    assert_eq!(trust(&db, "t"), "f|uncovered changes", "the catalogs do not have the refresh");
}

#[test]
fn a_repair_restores_trust_until_more_changes_come() {
    let (cluster, db) = start(Cluster::builder().set("statkeeper.auto_partial", "off"));
    db.change("UPDATE t SET a = 777 WHERE id <= 4000");
    assert_eq!(trust(&db, "t"), "f|uncovered changes");
    db.without_samples(|| db.run("SELECT FROM t WHERE a = 777"));
    wait_for_trust(&db, "f|unrepaired misestimate");
    switch(&cluster, &db, "on");
    wait_for_trust(&db, "t|repaired");
    assert_eq!(db.text("SELECT health FROM statkeeper.health"), "80");
    db.change("UPDATE t SET b = 888 WHERE id <= 4000");
    assert_eq!(trust(&db, "t"), "f|uncovered changes");
}

#[test]
fn a_misestimate_counts_until_the_next_analysis_even_if_it_is_given_up() {
    let (cluster, db) = start(Cluster::builder());
    db.without_samples(|| db.run("SELECT FROM t WHERE a = 3 AND b = 3"));
    wait_for_trust(&db, "f|unrepaired misestimate");
    switch(&cluster, &db, "on");
    wait_for_trust(&db, "f|misestimate that statistics cannot cure");
    switch(&cluster, &db, "off");
    db.run("CREATE STATISTICS s ON a, b FROM t");
    assert_eq!(trust(&db, "t"), "f|missing statistics");
    db.run("ANALYZE t");
    assert_eq!(trust(&db, "t"), "t|analyzed");
}

#[test]
fn untrusted_tables_come_first_each_with_its_reason() {
    let cluster = Cluster::builder()
        .without_workers()
        .without_autovacuum("it would analyze the tables whose statistics must stay stale")
        .set("statkeeper.auto_partial", "off")
        .start();
    let (db, holder) = (cluster.connect(), cluster.connect());
    for table in ["worn", "widened", "reset", "held", "exempt", "busy", "part"] {
        db.change(&format!("CREATE TABLE {table} AS SELECT generate_series(1, 1000) AS a"));
    }
    db.run("CREATE TABLE p (a int) PARTITION BY LIST (a); ALTER TABLE p ATTACH PARTITION part DEFAULT");
    db.run("SELECT statkeeper.analyze_table(rel) FROM statkeeper.health");
    db.run("SELECT statkeeper.lock_stats('held'), statkeeper.set_options('exempt', auto => false)");
    db.run("ALTER TABLE widened ADD b int; CREATE TABLE bare (a int); ALTER TABLE p DETACH PARTITION part");
    db.run("SELECT pg_stat_reset_single_table_counters('reset'::regclass)");
    db.change("DELETE FROM worn WHERE a <= 100; DELETE FROM held WHERE a <= 400; DELETE FROM exempt WHERE a <= 300");
    holder.run("BEGIN; LOCK busy");
    db.run("BEGIN");
    assert_eq!(
        db.column::<String>(
            "SELECT concat_ws('|', rel, trusted, trust_reason) FROM statkeeper.health WHERE rel::text <> 'p'"
        ),
        [
            "held|f|uncovered changes, statistics locked",
            "exempt|f|uncovered changes, automatic jobs off",
            "widened|f|missing statistics",
            "reset|f|unknown changes",
            "busy|table locked",
            "worn|t|analyzed",
            "part|t|analyzed",
            "bare|t|empty"
        ]
    );
    let kept = "SELECT relation::regclass FROM pg_locks JOIN pg_class c ON c.oid = relation
                WHERE pid = pg_backend_pid() AND relnamespace = 'public'::regnamespace";
    assert_eq!(db.text(kept), "");
    assert!(trust(&db, "p").starts_with("f|"));
    db.run("CREATE ROLE stranger; SET ROLE stranger");
    assert_eq!(db.text("SELECT * FROM statkeeper._health('worn'::regclass)"), "");
}

#[test]
fn while_only_observing_changes_stay_uncovered() {
    let (cluster, db) = start(Cluster::builder().set("statkeeper.feedback", "off"));
    cluster.set("statkeeper.observe_only", "on");
    cluster.set("statkeeper.enabled", "on");
    db.change("INSERT INTO t SELECT i, 777, 777 FROM generate_series(20001, 21000) i");
    db.wait_for("EXISTS (SELECT FROM statkeeper.queue WHERE kind = 'partial')");
    assert_eq!(trust(&db, "t"), "f|uncovered changes");
    cluster.set("statkeeper.observe_only", "off");
    wait_for_trust(&db, "t|refreshed");
    cluster.set("statkeeper.observe_only", "on");
    assert_eq!(trust(&db, "t"), "f|uncovered changes");
}

#[test]
fn statistics_from_a_person_are_doubted_and_replaced_once_they_are_unlocked() {
    let (cluster, db) = start(Cluster::builder());
    db.run("CREATE TABLE other AS SELECT 1 AS id, 1 AS a, 1 AS b; ANALYZE other");
    for (change, verb) in [
        ("UPDATE statkeeper.column_stats SET n_distinct = 3 WHERE rel = 't'::regclass", "edited"),
        (
            "SELECT statkeeper.restore_stats('t', max(version)) FROM statkeeper.stats_history WHERE source = 'edit'",
            "restored",
        ),
        ("SELECT statkeeper.import_stats('t', statkeeper.export_stats('other'))", "imported"),
    ] {
        db.run(change);
        assert_eq!(trust(&db, "t"), "f|restored or edited statistics, statistics locked");
        db.run("SELECT statkeeper.unlock_stats('t')");
        assert_eq!(trust(&db, "t"), "f|restored or edited statistics");
        let why = db.text("SELECT statkeeper.why('t')");
        assert!(why.contains(&format!("were {verb} ")) && why.contains("full analysis (restored or edited"), "{why}");
        switch(&cluster, &db, "on");
        wait_for_trust(&db, "t|analyzed");
        switch(&cluster, &db, "off");
        assert_eq!(db.text("SELECT n_distinct FROM pg_stats WHERE tablename = 't' AND attname = 'a'"), "100");
    }
    assert_eq!(db.count("SELECT FROM statkeeper.jobs WHERE reason = 'restored or edited statistics'"), 3.0);
}

#[test]
fn only_a_table_without_rows_is_trusted_as_empty() {
    let builder = Cluster::builder().without_autovacuum("it would analyze the table that must have no statistics");
    let cluster = builder.set("statkeeper.column_choice", "predicate").start();
    let db = cluster.connect();
    db.run("CREATE TABLE t (a int)");
    assert_eq!(trust(&db, "t"), "t|empty");
    db.change("INSERT INTO t SELECT generate_series(1, 5000)");
    db.vacuum("VACUUM t");
    assert_eq!(trust(&db, "t"), "f|missing statistics, no column in use");
}
