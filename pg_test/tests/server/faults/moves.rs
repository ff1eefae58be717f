//! Data and statistics that arrive from elsewhere, and an extension that comes and goes.

use std::io::Write;

use pg_test::quote_literal;

use super::{NO_JOB_RUNS, add_batch, create, eager, wait_for_batch};

#[test]
fn rows_that_arrive_by_copy_are_noticed() {
    let cluster = eager().start();
    let db = cluster.connect();
    create(&db, "t");
    wait_for_batch(&db, "t", 0);
    {
        let mut client = db.client();
        let mut copy = client.copy_in("COPY t FROM STDIN").unwrap();
        (0..2000).for_each(|i| writeln!(copy, "{i}\t1").unwrap());
        copy.finish().unwrap();
    }
    wait_for_batch(&db, "t", 1);
}

#[test]
fn rows_that_arrive_by_logical_replication_are_noticed() {
    let publisher = eager().without_preload().set("wal_level", "logical").start();
    let subscriber = eager().start();
    let (source, db) = (publisher.connect(), subscriber.connect());
    create(&source, "t");
    source.run("CREATE PUBLICATION rows FOR TABLE t");
    db.run("CREATE TABLE t (i int, batch int)");
    db.run(&format!("CREATE SUBSCRIPTION rows CONNECTION {} PUBLICATION rows", quote_literal(&publisher.conninfo())));
    wait_for_batch(&db, "t", 0);
    db.wait_for("SELECT srsubstate = 'r' FROM pg_subscription_rel");
    add_batch(&source, "t", 1);
    wait_for_batch(&db, "t", 1);
}

#[test]
fn a_standby_gets_the_statistics_writes_nothing_and_takes_over() {
    let primary = eager().start();
    let source = primary.connect();
    create(&source, "t");
    let standby = primary.standby();
    let db = standby.connect();
    add_batch(&source, "t", 1);
    wait_for_batch(&db, "t", 1);

    primary.set("statkeeper.enabled", "off");
    source.wait_for(NO_JOB_RUNS);
    add_batch(&source, "t", 2);
    standby.catch_up_with(&primary);
    assert_eq!(db.count("SELECT FROM t WHERE batch = 2"), 2000.0);
    for view in
        db.column::<String>("SELECT viewname::text FROM pg_views WHERE schemaname = 'statkeeper' AND viewname !~ '^_'")
    {
        db.run(&format!("TABLE statkeeper.{view}"));
    }
    db.run("SELECT statkeeper.why('t'), statkeeper.show_histogram('t', 'i'), statkeeper.export_stats('t')");
    assert_eq!(standby.log().lines().find(|line| line.contains("ERROR") || line.contains("WARNING")), None);
    assert_eq!(db.error("SELECT statkeeper.analyze_table('t')").code(), &pg_test::SqlState::READ_ONLY_SQL_TRANSACTION);

    standby.promote();
    wait_for_batch(&db, "t", 2);
    add_batch(&db, "t", 3);
    wait_for_batch(&db, "t", 3);
}

#[test]
fn statistics_come_back_unasked_after_pg_upgrade() {
    let old = eager().start();
    let db = old.connect();
    for table in ["t", "locked"] {
        create(&db, table);
        add_batch(&db, table, 1);
        wait_for_batch(&db, table, 1);
    }
    db.run(
        "CREATE INDEX i ON t (batch, i); SELECT statkeeper.analyze_index('i'), statkeeper.analyze_extremes('t');
         SELECT statkeeper.set_options('t', buckets => 50), statkeeper.lock_stats('locked'), statkeeper.flush()",
    );
    drop(db);
    let new = old.upgrade();
    let db = new.connect();
    wait_for_batch(&db, "t", 1);
    wait_for_batch(&db, "locked", 1);
    assert_eq!(db.text("SELECT rel FROM statkeeper.table_stats WHERE locked"), "locked");
    assert_eq!(db.text("SELECT buckets FROM statkeeper.options WHERE rel = 't'::regclass"), "50");
    add_batch(&db, "t", 2);
    wait_for_batch(&db, "t", 2);
    assert_eq!(db.text("SELECT * FROM statkeeper.jobs WHERE state = 'failed'"), "");
}

#[test]
fn the_extension_is_dropped_and_created_again_under_load() {
    let cluster = eager().start();
    let (db, application) = (cluster.connect(), cluster.connect());
    create(&db, "t");
    create(&db, "busy");
    std::thread::scope(|scope| {
        let admin = scope.spawn(move || {
            for batch in 1..=4 {
                db.run("SELECT statkeeper.lock_stats('busy'); SELECT statkeeper.flush()");
                db.run("DROP EXTENSION pg_statkeeper");
                assert_eq!(db.text("SELECT reloptions FROM pg_class WHERE relname = 'busy'"), "NULL");
                add_batch(&db, "t", batch);
                db.run("ANALYZE busy; CREATE EXTENSION pg_statkeeper");
                wait_for_batch(&db, "t", batch);
            }
            db.run("DROP EXTENSION pg_statkeeper");
        });
        for round in (1..).take_while(|_| !admin.is_finished()) {
            application.change(&format!("UPDATE busy SET batch = {round} WHERE i <= 200"));
            assert_eq!(application.count(&format!("SELECT FROM busy WHERE batch = {round}")), 200.0);
            std::thread::sleep(std::time::Duration::from_millis(20));
        }
    });
    application.run("VACUUM ANALYZE busy");
    assert!(application.stats_q_error("SELECT FROM t WHERE batch = 4") < 1.3);
    assert_eq!(cluster.log().lines().find(|line| line.contains("ERROR") || line.contains("WARNING")), None);
}

#[test]
fn a_lock_follows_a_partition_that_is_dropped_and_replaced() {
    let cluster = eager().start();
    let db = cluster.connect();
    let partition = "CREATE TABLE part PARTITION OF parent DEFAULT";
    db.run(&format!("CREATE TABLE parent (i int) PARTITION BY LIST (i); {partition}"));
    db.run(&format!("SELECT statkeeper.lock_stats('parent'); DROP TABLE part; {partition}"));
    db.wait_for("SELECT locked FROM statkeeper.table_stats WHERE rel = 'part'::regclass");
    assert!(!cluster.log().contains("pg_statkeeper could not"));
}
