//! Slow plans that true counts do not fix, and plans that we made slower.

mod early_stop;
pub mod forced_races;
mod generic;
mod guard;
mod race_harms;
pub mod races;
mod trials;
mod unstoppable;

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

/// The same for a run outside EXPLAIN, which has no trials. It counts those of the planning and of any trial too.
fn pages_in_earnest(db: &Connection, statement: &str) -> i64 {
    const SO_FAR: &str = "SELECT sum(pg_stat_get_xact_blocks_fetched(oid))::bigint FROM pg_class WHERE oid > 16383";
    db.run("BEGIN");
    let before: i64 = db.one(SO_FAR);
    db.run(statement);
    let pages = db.one::<i64>(SO_FAR) - before;
    db.run("COMMIT");
    pages
}
