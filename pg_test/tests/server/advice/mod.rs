//! The column `advice` of `statements`. Each kind is followed, and must then take less work.

mod readers;
mod spills;
mod subqueries;

use pg_test::{Cluster, Connection, quote_literal, work};

/// 40,000 essays in 2,000 classes, of which every seventh has no mark.
const SCHOOL: &str = "
    CREATE TABLE essays AS SELECT i AS id, i % 2000 AS class, md5(i::text) AS title FROM generate_series(1, 40000) i;
    CREATE TABLE marks AS SELECT id AS essay, id % 1000 AS grade FROM essays WHERE id % 7 > 0;
    ALTER TABLE essays ADD PRIMARY KEY (id); CREATE INDEX ON essays (class)";

/// With a `work_mem` that makes these tables large.
const NOT_IN: &str = "SELECT id FROM essays WHERE class < 3 AND id NOT IN (SELECT essay FROM marks) ORDER BY 1";

fn start() -> (Cluster, Connection) {
    let builder = Cluster::builder().turn_off("jit", "compiling would take most of the time of such small queries");
    let cluster = builder.set("work_mem", "256kB").set("max_parallel_workers_per_gather", "0").start();
    let db = cluster.connect();
    db.change(SCHOOL);
    db.run("VACUUM ANALYZE");
    db.run(work::FUNCTION);
    (cluster, db)
}

/// That of the statement that has run last, which must be on record.
fn latest_advice(db: &Connection) -> Option<String> {
    db.one(
        "SELECT advice FROM statkeeper.statements s JOIN statkeeper.plans p ON p.statement_id = s.id
         ORDER BY p.last_used_at DESC, p.first_used_at DESC LIMIT 1",
    )
}

#[track_caller]
fn advice_for(db: &Connection, query: &str) -> String {
    db.run(query);
    latest_advice(db).unwrap_or_else(|| panic!("no advice for {query}\n{}", db.plan(query)))
}

#[track_caller]
fn assert_healthy(db: &Connection, query: &str) {
    db.run(query);
    assert_eq!(latest_advice(db), None, "{query}\n{}", db.plan(query));
}

fn work_of(db: &Connection, query: &str) -> f64 {
    db.one(&format!("SELECT work FROM work({})", quote_literal(query)))
}

#[track_caller]
fn assert_has(advice: &str, parts: &[&str]) {
    assert!(parts.iter().all(|part| advice.contains(part)), "{parts:?} in {advice}");
}
