//! The ranking among several tables.

use super::{Scheduled, Trap, eager};

const DONE: &str =
    "SELECT string_agg(rel::text, ' ' ORDER BY id) FROM statkeeper.jobs WHERE state = 'done' AND automatic";

#[test]
fn the_highest_score_runs_first() {
    let cluster = eager().set("statkeeper.enabled", "off").set("statkeeper.max_workers", "1").start();
    let db = cluster.connect();
    for (table, changed) in [("fifth", 200), ("half", 550), ("all_", 900), ("most", 750), ("indexed", 800)] {
        db.fill(table, 1000);
        db.run(&format!("ANALYZE {table}"));
        db.touch(table, changed);
    }
    db.run("CREATE INDEX ON indexed (upper(c))");
    let ranking = "indexed|1.5|1|1.5|disabled\nall_|1.5|1|1|disabled\nmost|1.3|1|1|disabled\nhalf|1|1|1|disabled\nfifth|0.4|1|1|disabled";
    db.wait_until(ranking, || db.text("SELECT rel, change, failure, event, state FROM statkeeper.queue") == ranking);
    assert!(
        db.one::<bool>("SELECT bool_and(wait > 1 AND score = change * failure * event * wait) FROM statkeeper.queue")
    );
    cluster.set("statkeeper.enabled", "on");
    db.wait_for("NOT EXISTS (SELECT FROM statkeeper.queue)");
    assert_eq!(db.one::<String>(DONE), "indexed all_ most half fifth");
}

#[test]
fn among_equals_the_cheaper_goes_first_and_a_failure_stops_nobody() {
    let cluster = eager().set("statkeeper.enabled", "off").set("statkeeper.max_workers", "1");
    let cluster = cluster.set("statkeeper.cooldown_min", "1h").start();
    let db = cluster.connect();
    [("broken", 10), ("large", 20_000), ("small", 100)].into_iter().for_each(|(table, rows)| db.fill(table, rows));
    db.trap("broken", Trap::Fail);
    db.wait_for("SELECT count(*) = 3 FROM statkeeper.queue");
    cluster.set("statkeeper.enabled", "on");
    db.analysis("large", 1);
    assert_eq!(db.one::<String>(DONE), "small large");
    assert_eq!(
        db.text("SELECT rel, state, score FROM statkeeper.queue WHERE kind = 'full' AND state <> 'running'"),
        "broken|back-off|0"
    );
}

#[test]
fn a_full_queue_keeps_the_most_urgent_and_gets_to_the_rest() {
    let cluster = eager().set("statkeeper.enabled", "off").set("statkeeper.max_tables", "2").start();
    let db = cluster.connect();
    for (table, changed) in [("a", 200), ("b", 300), ("c", 900), ("d", 750)] {
        db.fill(table, 1000);
        db.run(&format!("ANALYZE {table}"));
        db.touch(table, changed);
    }
    db.wait_for("SELECT array_agg(rel::text ORDER BY score DESC) = '{c,d}' FROM statkeeper.queue");
    assert!(db.one::<bool>("SELECT entries_dropped > 0 FROM statkeeper.status"));
    cluster.set("statkeeper.enabled", "on");
    db.wait_for("SELECT count(DISTINCT rel) = 4 FROM statkeeper.jobs");
}

#[test]
fn an_entry_does_not_outlive_its_table_or_its_rows() {
    let cluster = eager().set("statkeeper.enabled", "off").start();
    let db = cluster.connect();
    db.fill("dropped", 100);
    db.fill("truncated", 100);
    db.wait_for("SELECT jobs_queued = 2 FROM statkeeper.status");
    db.run("DROP TABLE dropped; TRUNCATE truncated");
    db.wait_for("SELECT jobs_queued = 0 FROM statkeeper.status");
}

#[test]
fn many_partitions_take_turns_with_another_table() {
    let cluster = eager().set("statkeeper.enabled", "off").set("statkeeper.max_workers", "1").start();
    let db = cluster.connect();
    db.fill("t", 1000);
    db.run("ANALYZE t; CREATE TABLE p (a int) PARTITION BY LIST (a)");
    db.touch("t", 200);
    db.change(
        "DO $$ BEGIN FOR i IN 1..50 LOOP EXECUTE format('CREATE TABLE p%s PARTITION OF p FOR VALUES IN (%1$s)', i);
         END LOOP; END $$; INSERT INTO p SELECT generate_series(1, 50)",
    );
    db.wait_for("SELECT count(*) = 52 FROM statkeeper.queue");
    cluster.set("statkeeper.enabled", "on");
    db.analysis("t", 1);
    assert_eq!(db.one::<String>("SELECT rel::text FROM statkeeper.jobs ORDER BY id OFFSET 1 LIMIT 1"), "t");
}

#[test]
fn long_jobs_leave_a_worker_for_a_small_table() {
    let cluster = eager().start();
    let db = cluster.connect();
    for table in ["one", "two"] {
        db.trapped(table, Trap::Hang);
        db.running(table);
    }
    db.fill("small", 10);
    db.analysis("small", 1);
    db.queued_as("two", "workers busy");
    assert_eq!(
        db.text("SELECT fail_reason FROM statkeeper.jobs WHERE state = 'cancelled'"),
        "gave way to shorter jobs"
    );
    ["one", "two"].into_iter().for_each(|table| db.spring(table, Trap::Pass));
    db.wait_for("SELECT count(*) = 2 FROM pg_statistic_ext_data");
}
