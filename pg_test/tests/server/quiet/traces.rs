//! A refresh leaves no trace that a standby, a subscriber or a vacuum could meet.

use super::*;

#[test]
fn it_takes_no_transaction_id_and_writes_no_catalog_row() {
    let (_cluster, db) = served(refreshing().without_autovacuum("its analyses take transaction ids"));
    let next = || db.one::<i64>("SELECT pg_snapshot_xmax(pg_current_snapshot())::text::bigint");
    let (before, statistics) = (next(), "SELECT xmin, ctid FROM pg_statistic WHERE starelid = 't'::regclass");
    let rows = db.text(statistics);
    (78..81).for_each(|tenant| add_and_wait(&db, tenant));
    assert_eq!((next() - before, db.text(statistics)), (3, rows));
}

#[test]
fn it_needs_no_lock_that_a_vacuum_holds() {
    let (cluster, db) = served(refreshing());
    let vacuum = cluster.connect();
    vacuum.run("BEGIN; LOCK t IN SHARE UPDATE EXCLUSIVE MODE");
    add_and_wait(&db, 78);
}

#[test]
fn a_change_stream_carries_no_automatic_work() {
    let cluster = refreshing().set("wal_level", "logical").set("statkeeper.write_interval", "0").start();
    let db = cluster.connect();
    db.run("SELECT pg_create_logical_replication_slot('stream', 'test_decoding')");
    db.change("CREATE TABLE t AS SELECT i AS id, i % 40 AS tenant FROM generate_series(1, 20000) i; CREATE INDEX ON t (tenant, id)");
    db.wait_for("EXISTS (SELECT FROM statkeeper.stats_history) AND EXISTS (SELECT FROM statkeeper.index_stats)");
    add_and_wait(&db, 77);
    db.wait_until("the write", || is_written(&db, 77));
    let tables =
        "SELECT DISTINCT substring(data FROM '^table ([^:]+)') FROM pg_logical_slot_get_changes('stream', NULL, NULL)
                  WHERE data ~ '^table'";
    db.run("SELECT pg_logical_emit_message(true, 'flush', '')");
    assert_eq!(db.text(tables), "public.t");
}

#[test]
fn a_subscriber_without_the_extension_keeps_up() {
    let publisher = refreshing().set("wal_level", "logical").set("statkeeper.write_interval", "0").start();
    let subscriber = Cluster::builder().without_preload().start();
    let (db, copy) = (publisher.connect(), subscriber.connect());
    let table = "CREATE TABLE t (id int, tenant int)";
    db.run(&format!("DROP EXTENSION pg_statkeeper; {table}; CREATE PUBLICATION everything FOR ALL TABLES"));
    copy.run(table);
    copy.run(&format!("CREATE SUBSCRIPTION s CONNECTION '{}' PUBLICATION everything", publisher.conninfo()));
    db.change("CREATE EXTENSION pg_statkeeper; INSERT INTO t SELECT i, i % 40 FROM generate_series(1, 20000) i");
    db.wait_for("EXISTS (SELECT FROM statkeeper.stats_history)");
    add_and_wait(&db, 77);
    db.wait_until("the write", || is_written(&db, 77));
    add(&db, 78);
    copy.wait_for("SELECT count(*) = 21000 FROM t");
}
