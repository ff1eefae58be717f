//! Sorts and hash tables that go to disk.

use pg_test::Connection;

use super::{advice_for, assert_has, assert_healthy, start};

fn temporary_pages(db: &Connection, query: &str) -> i64 {
    let plan = db.text(&format!("EXPLAIN (ANALYZE, BUFFERS, FORMAT json) {query}"));
    db.one(&format!("SELECT ($plan${plan}$plan$::json #>> '{{0, Plan, Temp Written Blocks}}')::bigint"))
}

/// The memory that is advised must be enough, and less than `slack` times what is needed.
#[track_caller]
fn follow(db: &Connection, query: &str, kind: &str, slack: u32) {
    db.run("RESET work_mem");
    let advice = advice_for(db, query);
    assert_has(&advice, &[kind, "spills to disk", "MB of temporary files"]);
    let megabytes: u32 = advice.split('\'').nth(1).and_then(|it| it.strip_suffix("MB")?.parse().ok()).unwrap();
    db.run(&format!("SET work_mem = '{}kB'", megabytes * 1024 / slack));
    assert!(temporary_pages(db, query) > 0, "too much for {query}: {advice}");
    db.run(&format!("SET work_mem = '{megabytes}MB'"));
    assert_healthy(db, query);
    assert_eq!(temporary_pages(db, query), 0, "too little for {query}: {advice}");
}

fn events(db: &Connection) {
    db.change(
        "CREATE TABLE events AS SELECT i AS id, i * 7919::bigint % 150001 AS key, repeat('x', i % 200) AS note
         FROM generate_series(1, 150000) i",
    );
    db.run("VACUUM ANALYZE events");
}

#[test]
fn the_advised_memory_ends_a_spill_and_is_not_far_too_much() {
    let (_cluster, db) = start();
    events(&db);
    follow(&db, "SELECT key FROM events ORDER BY key OFFSET 149999", "A sort", 3);
    follow(&db, "SELECT * FROM events ORDER BY key OFFSET 149999", "A sort", 3);
    // The planner takes this for 32 bytes.
    follow(&db, "SELECT repeat(title, 10) || id FROM essays ORDER BY -id, 1 OFFSET 39999", "A sort", 3);
    db.run("SET enable_mergejoin = off; SET enable_sort = off");
    follow(&db, "SELECT max(a.note || b.note) FROM events a JOIN events b ON a.id = b.key", "A hash join", 4);
    follow(&db, "SELECT key FROM events GROUP BY key HAVING count(*) > 1", "A hash aggregate", 4);
    follow(&db, "SELECT key, max(note) FROM events GROUP BY key OFFSET 149999", "A hash aggregate", 4);
}

#[test]
fn it_is_enough_for_parallel_workers_too() {
    let (_cluster, db) = start();
    events(&db);
    db.run(
        "SET max_parallel_workers_per_gather = 1; SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0;
         SET min_parallel_table_scan_size = 0; SET enable_mergejoin = off",
    );
    let query = "SELECT max(a.note || b.note) FROM events a JOIN events b ON a.id = b.key";
    assert!(db.plan(query).contains("Gather"));
    follow(&db, query, "A hash join", 8);
}
