//! Workloads that are derived from the TPC's, on a stock server and on one with the extension. Nobody chose their queries
//! for what the extension does. The times are no TPC results.

mod suite;
mod verdict;

use std::time::Instant;

use pg_test::{Cluster, Connection, SqlState};

use crate::measure::settle;
use crate::options::Scale;
use crate::parts::{Part, pgbench};
use crate::report::{Findings, progress};
use crate::setup;
use suite::{Suite, TPC_DS, TPC_H};
use verdict::Times;

/// At far smaller scale factors the generators repeat keys, or do not finish.
const LEAST_SIZE: f64 = 0.05;
const RUNS: usize = 7;
/// A run is cancelled after this long, and counts for this long.
const LIMIT_MS: f64 = 10_000.0;

pub const PARTS: &[Part] = &[
    Part { name: "tpch", title: "Queries derived from TPC-H", run: |scale| run(&TPC_H, scale) },
    Part { name: "tpcds", title: "Queries derived from TPC-DS", run: |scale| run(&TPC_DS, scale) },
    Part { name: "pgbench", title: "Throughput under pgbench", run: pgbench::run },
];

fn run(suite: &Suite, scale: Scale) -> Findings {
    let (size, mut queries) = (((suite.size * scale.0).max(LEAST_SIZE) * 1000.0).round() / 1000.0, Vec::new());
    progress(&format!("Generating and loading the data at scale factor {size}"));
    let original = setup::original(|db| queries = suite.load(db, size));
    // JIT, parallel workers and autovacuum are on, as the server ships.
    let shipped = || Cluster::builder().real_defaults().set("shared_buffers", "512MB");
    let clusters = [shipped().without_preload(), shipped()].map(|builder| builder.start_from(&original));
    let servers = clusters.each_ref().map(|cluster| cluster.connect());
    for db in &servers {
        warm(db);
        db.run(&format!("SET statement_timeout = {LIMIT_MS}"));
    }
    settle(&clusters[1]);

    let mut times: Vec<_> =
        queries.iter().map(|(name, _)| Times { name: name.clone(), runs: Default::default() }).collect();
    let mut rows = vec![None; queries.len()];
    for round in 0..RUNS {
        progress(&format!("Run {} of {RUNS} of {} queries", round + 1, queries.len()));
        for (((name, query), times), rows) in queries.iter().zip(&mut times).zip(&mut rows) {
            for side in if round % 2 == 0 { [0, 1] } else { [1, 0] } {
                // The stock server learns nothing, so what it has twice failed to finish is not tried again.
                let is_hopeless = side == 0 && times.runs[0].ends_with(&[LIMIT_MS; 2]);
                let result = if is_hopeless { None } else { timed(&servers[side], name, query) };
                if let Some((_, found)) = result {
                    assert_eq!(found, *rows.get_or_insert(found), "{name} returned another number of rows");
                }
                times.runs[side].push(result.map_or(LIMIT_MS, |(time, _)| time));
            }
        }
    }
    println!("\n{}", verdict::details(&times));
    let [stock, ours] = [0, 1].map(|side| times.iter().filter(|it| it.runs[side].ends_with(&[LIMIT_MS])).count());
    format!(
        "{} queries at scale factor {size}. In the last run {stock} reached the limit of {} s on the stock server, and \
         {ours} with the extension.\n\n{}",
        queries.len(),
        LIMIT_MS / 1000.0,
        verdict::summary(&times)
    )
    .into()
}

/// Reads each table once, so that a first run does not pay for that.
fn warm(db: &Connection) {
    for table in
        db.column::<String>("SELECT relid::regclass::text FROM pg_stat_user_tables WHERE schemaname = 'public'")
    {
        db.run(&format!("SELECT count(ctid) FROM {table}"));
    }
}

/// The milliseconds as the client sees them, and the number of rows. None if it was cancelled.
fn timed(db: &Connection, name: &str, query: &str) -> Option<(f64, usize)> {
    let start = Instant::now();
    match db.try_rows(query) {
        Ok(rows) => Some((start.elapsed().as_secs_f64() * 1000.0, rows.len())),
        Err(error) if error.code() == Some(&SqlState::QUERY_CANCELED) => None,
        Err(error) => panic!("{name} failed: {error:?}"),
    }
}
