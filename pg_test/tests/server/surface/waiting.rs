//! No view and no dump waits for a lock on the application's tables.

use pg_test::{Cluster, Connection};

const TABLES: &str = "
    CREATE TABLE held (a int, b text); CREATE TABLE busy (LIKE held); CREATE TABLE parted (LIKE held) PARTITION BY RANGE (a);
    CREATE TABLE part PARTITION OF parted DEFAULT";

fn start() -> (Cluster, Connection) {
    let cluster = Cluster::builder().set("statkeeper.full_ratio", "100").set("statkeeper.cooldown_min", "1h").start();
    let db = cluster.connect();
    db.run(TABLES);
    for table in ["held", "busy", "parted"] {
        db.change(&format!(
            "INSERT INTO {table} SELECT i, 'B' || i % 10 FROM generate_series(1, 6000) i;
             CREATE INDEX {table}_lower ON {table} (lower(b), a); CREATE INDEX ON {table} (a) WHERE b <> '';
             CREATE STATISTICS {table}_stats ON (a % 10), b FROM {table}"
        ));
        db.run(&format!("SELECT statkeeper.analyze_table('{table}'), statkeeper.analyze_index('{table}_lower')"));
    }
    db.run("UPDATE statkeeper.table_stats SET n_rows = 600000 WHERE rel = 'held'::regclass");
    (cluster, db)
}

#[test]
fn every_view_answers_while_a_table_or_an_index_is_locked() {
    let (cluster, db) = start();
    db.change("INSERT INTO busy SELECT i, 'new' FROM generate_series(6001, 7000) i; INSERT INTO parted TABLE busy");
    db.wait_for("EXISTS (SELECT FROM statkeeper.partial_stats WHERE rel = 'busy'::regclass)");
    let mut queries: Vec<String> = super::public_views(&db).iter().map(|view| format!("TABLE {view}")).collect();
    queries.extend(["held", "busy", "parted"].map(|table| format!("SELECT statkeeper.why('{table}')")));
    let (holder, mut waiting) = (cluster.connect(), Vec::new());
    db.run("SET lock_timeout = '3s'");
    for lock in ["LOCK held, busy, parted", "LOCK part", "REINDEX TABLE held; REINDEX TABLE busy; REINDEX TABLE part"] {
        holder.run(&format!("BEGIN; {lock}"));
        waiting.extend(
            queries.iter().filter_map(|query| Some(format!("{lock}: {query}: {:?}", db.try_run(query).err()?))),
        );
        holder.run("ROLLBACK");
    }
    assert_eq!(waiting, [""; 0]);
}

#[test]
fn a_dumps_worker_does_not_queue_behind_ddl_and_still_keeps_the_lock() {
    let (cluster, db) = start();
    let [leader, migration] = [cluster.connect(), cluster.connect()];
    let dump =
        "SELECT string_agg(format('(%L, %L, %L)', schema_name, table_name, content), ', ') FROM statkeeper._dump()
                WHERE table_name = 'held'";
    let undisturbed = db.text(dump);
    leader.run("BEGIN; LOCK held IN ACCESS SHARE MODE");
    std::thread::scope(|scope| {
        scope.spawn(move || migration.run("ALTER TABLE held ADD later int"));
        db.wait_for("EXISTS (SELECT FROM pg_locks WHERE relation = 'held'::regclass AND NOT granted)");
        let dumped = db.try_rows(&format!("SET statement_timeout = '20s'; {dump}"));
        leader.run("COMMIT");
        assert!(undisturbed.contains("600000") && undisturbed.contains("lower(b)"), "{undisturbed}");
        assert_eq!(dumped.unwrap()[0][0], undisturbed);
    });
}
