//! A few busy tables among thousands, and a few busy databases among dozens.

use pg_test::{Cluster, Connection};

use crate::measure::{each_second, median, percentile, settle, upkeep_cpu};
use crate::options::Scale;
use crate::report::{Findings, progress};
use crate::setup;
use crate::table::{Table, count, figure, percent};

const BUSY_TABLES: u64 = 20;
const BUSY_DATABASES: usize = 2;
const FIRST_ROWS: u64 = 20_000;
/// Each busy table gains this many rows every other second.
const BURST: u64 = 2_000;
const NOW: &str = "SELECT extract(epoch FROM clock_timestamp())::float8";

pub fn run(scale: Scale) -> Findings {
    let seconds = scale.of(20, 10);
    let tables = scale.of(1_000, BUSY_TABLES);
    let databases = scale.of(50, 4);
    let mut table = Table::new(&["Server", "Noticed, median (s)", "Slowest (s)", "Jobs' CPU", "CPU beyond the jobs"]);
    for (label, databases, tables, busy) in [
        (format!("{} tables, {BUSY_TABLES} busy", count(tables as f64)), 1, tables, BUSY_TABLES),
        (format!("{} tables, {BUSY_TABLES} busy", count(10.0 * tables as f64)), 1, 10 * tables, BUSY_TABLES),
        (format!("{databases} databases, {BUSY_DATABASES} busy"), databases, 10, 2),
    ] {
        progress(&format!("creating {label}"));
        // The raised budget only shortens the wait for the extension to take on so many tables.
        let cluster = setup::extension_alone().set("statkeeper.budget", "1").start();
        let names: Vec<String> = (0..databases).map(|number| format!("db{number}")).collect();
        names.iter().for_each(|name| create(&cluster, name, tables, busy));
        cluster.connect().run("CHECKPOINT");
        settle(&cluster);
        cluster.set("statkeeper.budget", &default_budget(&cluster));
        cluster.restart();
        settle(&cluster);
        progress(&format!("writing for {seconds} s"));
        table.row(&label, observe(&cluster, &names[..names.len().min(BUSY_DATABASES)], busy, seconds));
    }
    table.to_string().into()
}

fn default_budget(cluster: &Cluster) -> String {
    cluster.connect().text("SELECT boot_val FROM pg_settings WHERE name = 'statkeeper.budget'")
}

fn create(cluster: &Cluster, name: &str, tables: u64, busy: u64) {
    cluster.connect().run(&format!("CREATE DATABASE {name}"));
    let db = cluster.connect_to(name);
    for number in 0..tables {
        let rows = if number < busy { FIRST_ROWS } else { 20 };
        db.run(&format!("CREATE TABLE t{number} (id int PRIMARY KEY, kind int); {}", insert(number, 0, rows)));
    }
    db.change("");
    db.run("ANALYZE");
    db.run("CREATE EXTENSION pg_statkeeper");
}

fn insert(table: u64, after: u64, rows: u64) -> String {
    format!("INSERT INTO t{table} SELECT n, n % 10 FROM generate_series({after} + 1, {after} + {rows}) n")
}

fn observe(cluster: &Cluster, databases: &[String], busy: u64, seconds: u64) -> [String; 4] {
    let clients: Vec<Connection> = databases.iter().map(|name| cluster.connect_to(name)).collect();
    let now = || clients[0].one::<f64>(NOW);
    let mut bursts: Vec<(usize, u64, f64)> = Vec::new();
    let start = now();
    let upkeep = upkeep_cpu(cluster, &clients.iter().collect::<Vec<_>>(), || {
        for step in each_second(seconds) {
            for (database, db) in clients.iter().enumerate() {
                for table in (step % 2..busy).step_by(2) {
                    db.run(&insert(table, FIRST_ROWS + step * BURST, BURST));
                    bursts.push((database, table, now()));
                }
            }
        }
    });
    let end = now();
    // The writers leave, and so report their last changes. The jobs that these cause are not in `upkeep`.
    drop(clients);
    settle(cluster);

    let readers: Vec<Connection> = databases.iter().map(|name| cluster.connect_to(name)).collect();
    let spent = format!(
        "SELECT coalesce(sum(cpu_ms), 0)::float8 / 1000 FROM statkeeper.jobs
         WHERE started_at >= to_timestamp({start}) AND finished_at <= to_timestamp({end})"
    );
    let jobs: f64 = readers.iter().map(|db| db.one::<f64>(&spent)).sum();
    let delays: Vec<f64> = bursts.iter().map(|&(database, table, at)| delay(&readers[database], table, at)).collect();
    let of_a_core = |cpu: f64| percent(cpu / (end - start));
    [figure(median(&delays)), figure(percentile(&delays, 1.0)), of_a_core(jobs), of_a_core(upkeep - jobs)]
}

/// Seconds from a commit to the start of the table's next job: infinite if none came.
fn delay(db: &Connection, table: u64, committed: f64) -> f64 {
    db.one(&format!(
        "SELECT coalesce(extract(epoch FROM min(started_at))::float8 - {committed}, 'Infinity') FROM statkeeper.jobs
         WHERE rel = 't{table}'::regclass AND started_at >= to_timestamp({committed})"
    ))
}
