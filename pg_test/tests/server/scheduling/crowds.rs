//! Hundreds of tables at once, and more busy databases than workers.

use std::collections::BTreeSet;
use std::time::Instant;

use pg_test::{Builder, Cluster, Connection};

use super::{Scheduled, eager};

fn each_table(db: &Connection, tables: u32, statement: &str) {
    db.change(&format!(
        "DO $$ BEGIN FOR i IN 1..{tables} LOOP EXECUTE format('{statement}', 't' || i); END LOOP; END $$"
    ));
}

/// Tables that were analyzed before the extension came.
fn installed_among(tables: u32, builder: Builder) -> (Cluster, Connection) {
    let cluster = builder.without_extension().start();
    let db = cluster.connect();
    each_table(&db, tables, "CREATE TABLE %I AS SELECT generate_series(1, 200) AS a");
    db.change("CREATE TABLE hot AS TABLE t1");
    db.run("ANALYZE");
    db.run("CREATE EXTENSION pg_statkeeper");
    (cluster, db)
}

const KNOWN: &str = "(SELECT count(*) FROM statkeeper._tables)";

#[test]
fn a_changed_table_passes_the_tables_of_a_migration() {
    let builder = eager().set("statkeeper.enabled", "off").set("statkeeper.max_workers", "1");
    let (cluster, db) = installed_among(200, builder);
    each_table(&db, 200, "ALTER TABLE %I ADD z int");
    // Its score is below theirs.
    db.change("INSERT INTO hot SELECT generate_series(1, 80)");
    db.wait_for("SELECT count(*) = 201 FROM statkeeper.queue");
    db.wait_for("SELECT bool_and(queued_at < clock_timestamp() - interval '0.5 s') FROM statkeeper.queue");
    cluster.set("statkeeper.enabled", "on");
    db.wait_for("SELECT count(DISTINCT rel) = 201 FROM statkeeper.jobs WHERE state = 'done'");
    assert_eq!(db.text("SELECT rel FROM statkeeper.jobs ORDER BY id LIMIT 1"), "hot");
}

#[test]
fn a_sweep_is_charged_and_waits_for_the_budget_but_holds_up_no_other_database() {
    let builder = eager().set("statkeeper.budget", "0.0001").set("statkeeper.max_workers", "1");
    let (cluster, db) = installed_among(400, builder.set("statkeeper.naptime", "500ms"));
    db.wait_for(&format!("{KNOWN} > 0 AND (SELECT budget_used > 1 AND jobs_done = 0 FROM statkeeper.status)"));
    let other = cluster.create_database("other");
    other.change("CREATE TABLE t AS SELECT 1 AS a");
    other.analysis("t", 1);
    assert!(db.one::<bool>(&format!("SELECT {KNOWN} < 400")));
    cluster.set("statkeeper.budget", "2");
    db.wait_for(&format!("{KNOWN} = 401"));
}

#[test]
fn a_migration_that_overflows_shared_memory_leaves_room_for_writes_and_misses_no_table() {
    let (_cluster, db) = installed_among(60, eager().set("statkeeper.max_tables", "40"));
    db.wait_for(&format!("{KNOWN} = 61"));
    each_table(&db, 60, "ALTER TABLE %I ADD z int");
    assert!(db.one::<bool>("SELECT used <= 30 AND dropped > 0 FROM statkeeper.memory WHERE name = 'watched tables'"));
    db.wait_for("SELECT count(*) = 60 FROM pg_stats WHERE attname = 'z'");
}

#[test]
fn a_small_write_is_judged_without_an_assessment_and_still_adds_up() {
    let (cluster, db) = installed_among(1, eager());
    db.run("SELECT statkeeper.set_options('hot', full_min_rows => 0)");
    db.wait_for(&format!("{KNOWN} = 2"));
    cluster.restart();
    let db = cluster.connect();
    db.settle();
    for rows in [15, 6] {
        assert!(db.analyses("hot", "done").is_empty());
        db.change(&format!("INSERT INTO hot SELECT generate_series(1, {rows})"));
        db.settle();
    }
    assert_eq!(db.analysis("hot", 1), "rows changed");
}

#[test]
fn busy_databases_that_outnumber_the_workers_take_turns_at_a_pace() {
    let cluster = eager().set("statkeeper.max_workers", "1").set("statkeeper.naptime", "400ms").start();
    let databases = ["one", "two", "three", "four"].map(|name| cluster.create_database(name));
    databases.iter().for_each(|db| db.fill("t", 100));
    databases.iter().for_each(|db| _ = db.analysis("t", 1));
    let (start, mut workers) = (Instant::now(), BTreeSet::<i32>::new());
    databases[0].wait_until("each database to be served four times", || {
        for db in &databases {
            db.touch("t", 100);
            workers.extend(
                db.column::<i32>("SELECT pid FROM pg_stat_activity WHERE backend_type = 'pg_statkeeper worker'"),
            );
        }
        databases.iter().all(|db| db.analyses("t", "done").len() > 4)
    });
    // A slow machine only raises the limit.
    let (seconds, seen) = (start.elapsed().as_secs_f64(), workers.len() as f64);
    assert!(seen <= 7.0 + seconds / 0.6, "{seen} workers in {seconds} s");
}

#[test]
fn health_judges_only_the_tables_that_are_asked_for() {
    let (_cluster, db) = installed_among(20, Cluster::builder().without_workers());
    let plan = db.text("EXPLAIN (ANALYZE) SELECT * FROM statkeeper.health WHERE rel = 'hot'::regclass");
    let scan = plan.lines().find(|line| line.contains("Function Scan on _health"));
    assert!(scan.is_some_and(|line| line.ends_with("loops=1)")), "{plan}");
}
