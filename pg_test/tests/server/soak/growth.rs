//! Under steady churn, memory is flat and the extension's tables and `pg_statistic` stop growing.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use pg_test::{Cluster, Connection, Process};

use super::eager;

const MEGABYTE: u64 = 1 << 20;

/// Moves a window of 50,000 rows on by 500, and asks for the newest, so that every kind of job is due again and again.
fn churn(db: &Connection, round: u64) {
    let (first, batch) = (50_000 + round * 500, round / 20);
    db.change(&format!(
        "INSERT INTO t SELECT i, {batch}, md5((i % 5000)::text) FROM generate_series({first} + 1, {first} + 500) i;
         DELETE FROM t WHERE id <= {first} - 49500"
    ));
    db.run(&format!("SELECT count(*) FROM t WHERE id > {first} - 1000; SELECT count(*) FROM t WHERE batch = {batch}"));
}

fn create(db: &Connection) {
    db.change(
        "CREATE TABLE t AS SELECT i::bigint AS id, 0 AS batch, md5((i % 5000)::text) AS v FROM generate_series(1, 50000) i;
         ALTER TABLE t ADD PRIMARY KEY (id); CREATE INDEX ON t (v, batch)",
    );
}

/// The private memory of each kind of process, and the size of each table.
fn measure(db: &Connection) -> Vec<(String, u64)> {
    let number = |text: &str| text.parse::<i32>().expect("a number");
    let processes = db.rows(
        "SELECT backend_type, pid FROM pg_stat_activity WHERE backend_type ~ 'statkeeper' OR pid = pg_backend_pid()",
    );
    let memory = processes.iter().filter_map(|row| Some((row[0].clone(), Process(number(&row[1])).private_bytes()?)));
    let tables = db.rows(
        "SELECT oid::regclass, pg_total_relation_size(oid) FROM pg_class
         WHERE relkind = 'r' AND (relnamespace = 'statkeeper'::regnamespace OR relname = 'pg_statistic')",
    );
    memory.chain(tables.iter().map(|row| (row[0].clone(), number(&row[1]) as u64))).collect()
}

#[test]
#[ignore = "takes ten minutes"]
fn memory_and_tables_stop_growing() {
    let cluster = eager()
        .set("statkeeper.cooldown_max", "2s")
        .set("statkeeper.jobs_retention", "1min")
        .set("statkeeper.history_retention", "1min")
        .set("autovacuum_naptime", "5s")
        .start();
    let db = cluster.connect();
    create(&db);
    let mut rounds = 0..;
    let peaks: [BTreeMap<String, u64>; 4] = std::array::from_fn(|_| {
        let (start, mut peaks) = (Instant::now(), BTreeMap::new());
        for round in rounds.by_ref().take_while(|_| start.elapsed() < super::length() / 4) {
            churn(&db, round);
            db.run("SELECT statkeeper.why('t'), statkeeper.export_stats('t')");
            for (name, bytes) in measure(&db) {
                peaks.entry(name).and_modify(|peak: &mut u64| *peak = bytes.max(*peak)).or_insert(bytes);
            }
            std::thread::sleep(Duration::from_millis(200));
        }
        peaks
    });
    println!("{}", db.text("SELECT kind, state, count(*), max(id) FROM statkeeper.jobs GROUP BY 1, 2"));
    let kilobytes = |name| peaks.each_ref().map(|phase| phase.get(name).map(|bytes| bytes / 1024));
    peaks[3].keys().for_each(|name| println!("{name}: {:?} kB", kilobytes(name)));
    assert!(peaks[3].keys().any(|name| name.contains("worker")));
    for (name, &last) in &peaks[3] {
        assert!(last <= peaks[1][name] * 11 / 10 + MEGABYTE, "{name} grows");
    }
}

#[test]
#[ignore = "takes five minutes"]
fn upkeep_of_one_busy_table_writes_less_wal_than_the_table() {
    let clusters =
        [Cluster::builder().real_defaults().start(), Cluster::builder().real_defaults().without_preload().start()];
    let connections = clusters.each_ref().map(Cluster::connect);
    connections.iter().for_each(create);
    let position = |db: &Connection| db.one::<f64>("SELECT (pg_current_wal_insert_lsn() - '0/0')::float8");
    let (before, start) = (connections.each_ref().map(position), Instant::now());
    for round in 0..300 {
        connections.iter().for_each(|db| churn(db, round));
        std::thread::sleep(Duration::from_secs(1));
    }
    let hourly = |at: usize| (position(&connections[at]) - before[at]) * 3600.0 / start.elapsed().as_secs_f64() / 1e6;
    let (with, without) = (hourly(0), hourly(1));
    println!(
        "WAL for 500 inserts and deletes a second: {without:.0} MB an hour, and {:.0} MB more with the extension",
        with - without
    );
    assert!(with < 2.0 * without);
}
