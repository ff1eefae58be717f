//! Slow plans that true counts do not fix, and plans that we made slower.

mod early_stop;
mod forced_races;
mod generic;
mod guard;
mod races;

use pg_test::{Cluster, Connection};

/// Nothing happens unasked.
fn cluster() -> Cluster {
    let builder = Cluster::builder().without_workers().set("max_parallel_workers_per_gather", "0");
    builder.without_autovacuum("an analysis or a vacuum between two plans would make them differ").start()
}

/// The pages that a run of the statement touches.
fn pages(db: &Connection, statement: &str) -> u64 {
    let plan: serde_json::Value = db.one(&format!("EXPLAIN (ANALYZE, BUFFERS, TIMING off, FORMAT JSON) {statement}"));
    ["Shared Hit Blocks", "Shared Read Blocks"].iter().map(|kind| plan[0]["Plan"][kind].as_u64().unwrap()).sum()
}
