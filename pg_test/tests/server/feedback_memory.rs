//! Misestimates wait in shared memory, and are written rarely.

use pg_test::{Builder, Cluster, Connection};

const SHOWN: &str = "SELECT predicate, times_seen FROM statkeeper.misestimates ORDER BY 1";
const NEXT_ID: &str = "SELECT pg_snapshot_xmax(pg_current_snapshot())";

fn quiet() -> Builder {
    Cluster::builder()
        .without_autovacuum("it would analyze the tables whose statistics must stay stale")
        .without_samples("a sample would mend the estimates that must be seen to be wrong")
        .set("statkeeper.auto_partial", "off")
        .set("statkeeper.full_min_rows", "1000000")
}

/// The statistics know 120 rows of each value of `a` and `b` from 0 to 149.
fn start(builder: Builder) -> (Cluster, Connection) {
    let cluster = builder.set("statkeeper.track_columns", "off").set("statkeeper.column_choice", "all").start();
    let db = cluster.connect();
    db.change("CREATE TABLE t AS SELECT i % 150 AS a, i % 150 AS b FROM generate_series(1, 18000) i");
    db.run("SELECT statkeeper.analyze_table('t')");
    (cluster, db)
}

fn paused() -> (Cluster, Connection) {
    start(quiet().set("statkeeper.enabled", "off"))
}

/// Returns once the worker has filed it.
fn search(db: &Connection, column: &str, value: i32) {
    let seen = format!(
        "(SELECT coalesce(sum(times_seen), 0)::int FROM statkeeper.misestimates WHERE predicate = '{column} = ''{value}''')"
    );
    let before: i32 = db.one(&format!("SELECT {seen}"));
    db.run(&format!("SELECT FROM t WHERE {column} = {value}"));
    db.wait_for(&format!("{seen} > {before}"));
}

fn written(db: &Connection) -> i64 {
    db.one("SELECT count(*) FROM statkeeper._misestimates")
}

#[test]
fn filing_takes_no_transaction_id() {
    let (_cluster, db) = paused();
    // The worker may have something to note of the new table, so one quiet round is enough.
    let mut value = 0;
    db.wait_until("a report that takes no transaction id", || {
        let next = || db.text(NEXT_ID);
        let before = next();
        value -= 1;
        search(&db, "a", value);
        before == next()
    });
    assert_eq!(written(&db), 0);
}

#[test]
fn a_repair_takes_no_transaction_id() {
    let (cluster, db) = start(quiet());
    let mut value = 0;
    db.wait_until("a repair that takes no transaction id", || {
        let (db, before) = (cluster.connect(), db.text(NEXT_ID));
        value -= 1;
        search(&db, "a", value);
        db.wait_for("NOT EXISTS (SELECT FROM statkeeper.misestimates WHERE outcome = 'pending')");
        db.wait_for("NOT EXISTS (SELECT FROM statkeeper.jobs WHERE state = 'running')");
        before == db.text(NEXT_ID)
    });
    assert!(
        db.one::<bool>("SELECT EXISTS (SELECT FROM statkeeper.jobs WHERE reason = 'misestimate' AND state = 'done')")
    );
}

#[test]
fn a_repair_concludes_in_memory_and_why_tells_of_it() {
    let (_cluster, db) = start(quiet());
    db.run("SELECT FROM t WHERE a = 3 AND b = 3");
    db.wait_for("EXISTS (SELECT FROM statkeeper.misestimates WHERE outcome LIKE 'gave up%')");
    assert!(db.text("SELECT statkeeper.why('t')").contains("the columns are correlated"));
    assert_eq!(db.text("SELECT pg_relation_size('statkeeper._misestimates')"), "0");
}

#[test]
fn memory_and_table_are_shown_as_one_and_a_rollback_loses_nothing() {
    let (cluster, db) = paused();
    search(&db, "a", -1);
    search(&db, "a", -2);
    db.run("SELECT statkeeper.flush()");
    let ids = db.text("SELECT id FROM statkeeper.misestimates ORDER BY predicate");
    search(&db, "a", -1);
    assert_eq!(db.text("SELECT id FROM statkeeper.misestimates ORDER BY predicate"), ids);
    search(&db, "a", -3);
    let all = "a = '-1'|2\na = '-2'|1\na = '-3'|1";
    assert_eq!((db.text(SHOWN).as_str(), written(&db)), (all, 2));

    db.run("BEGIN; SELECT statkeeper.flush(); ROLLBACK");
    db.run("BEGIN; SAVEPOINT s; SELECT statkeeper.flush(); ROLLBACK TO s; COMMIT");
    assert_eq!((db.text(SHOWN).as_str(), written(&db)), (all, 2));

    db.run("SELECT statkeeper.flush()");
    cluster.stop();
    cluster.start();
    let db = cluster.connect();
    assert_eq!(db.text(SHOWN), all);
}

#[test]
fn writing_releases_the_memory() {
    let (_cluster, db) = paused();
    search(&db, "a", -1);
    db.run("SELECT statkeeper.flush()");
    db.run("DELETE FROM statkeeper._misestimates");
    assert_eq!(db.text(SHOWN), "");
}

#[test]
fn a_standby_shows_none() {
    let (cluster, db) = paused();
    search(&db, "a", -1);
    db.run("SELECT statkeeper.flush()");
    let standby = cluster.standby();
    let there = standby.connect();
    assert_eq!(there.text(SHOWN), "");
    assert!(there.text("SELECT statkeeper.why('t')").contains("standby"));
}

#[test]
fn the_functions_behind_the_view_hide_as_much_as_it_does() {
    let (_cluster, db) = paused();
    db.run("CREATE ROLE stranger; CREATE ROLE other IN ROLE pg_read_all_data");
    search(&db, "a", -1);
    let tables = "SELECT count(*) FROM statkeeper._misestimated_tables()";
    let rows = "SELECT predicates FROM statkeeper._misestimates_of('t'::regclass)";
    for (role, expected) in
        [("postgres", ["1", "{\"%1$I = '-1'\"}"]), ("other", ["1", "{NULL}"]), ("stranger", ["0", ""])]
    {
        db.run(&format!("SET ROLE {role}"));
        assert_eq!([tables, rows].map(|query| db.text(query)), expected, "{role}");
    }
    db.run("RESET ROLE; SELECT statkeeper.flush(); SET ROLE other");
    assert_eq!(written(&db), 0);
}

#[test]
fn dropped_columns_and_old_rows_leave_the_memory() {
    // Sweeps come as often as the shortest retention.
    let (cluster, db) = start(quiet().set("statkeeper.enabled", "off").set("statkeeper.usage_retention", "2s"));
    let wait_for_rows = |count: i32| {
        db.wait_for(&format!("(SELECT count(*) = {count} FROM statkeeper._misestimates_of('t'::regclass))"))
    };
    search(&db, "a", -1);
    search(&db, "b", -1);
    db.run("ALTER TABLE t DROP b");
    assert_eq!(db.text(SHOWN), "a = '-1'|1");
    wait_for_rows(1);
    cluster.set("statkeeper.jobs_retention", "1s");
    cluster.reload();
    wait_for_rows(0);
}

#[test]
fn a_full_cache_drops_the_oldest_and_counts_it() {
    let (cluster, db) = start(quiet().set("statkeeper.enabled", "off").set("statkeeper.cache_size", "16kB"));
    let dropped = || db.one::<i64>("SELECT entries_dropped FROM statkeeper.status");
    for first in (0..60).step_by(20) {
        // A backend passes on only so many like reports in a row.
        let db = cluster.connect();
        (1..20).for_each(|value| db.run(&format!("SELECT FROM t WHERE a = {}", -first - value)));
        search(&db, "b", -first - 20);
    }
    assert!(dropped() > 0);
    assert!(db.one::<i64>("SELECT count(*) FROM statkeeper.misestimates") < 60);
    assert!(!db.text(SHOWN).contains("a = '-1'|"));
    assert_eq!(written(&db), 0);
}

#[test]
fn the_worker_writes_them_after_the_interval() {
    let (_cluster, db) = start(quiet().set("statkeeper.write_interval", "1s"));
    db.run("SELECT FROM t WHERE a = 3 AND b = 3");
    db.wait_for("EXISTS (SELECT FROM statkeeper._misestimates WHERE verdict = 'correlated')");
}

#[test]
fn a_repair_that_finds_the_cache_full_writes_its_result_and_its_outcome() {
    let (cluster, db) = start(quiet().set("statkeeper.enabled", "off").set("statkeeper.cache_size", "16kB"));
    db.change("UPDATE t SET a = 200 WHERE b + 0 < 10");
    db.run("SELECT statkeeper.flush(); DELETE FROM statkeeper._misestimates");
    search(&db, "a", 200);
    db.run("SELECT statkeeper.flush()");
    // Misestimates that no job will take away use up the cache.
    let mut tables = 0;
    db.wait_until("a full cache", || {
        tables += 1;
        db.change(&format!(
            "CREATE TABLE f{tables} AS SELECT 1 AS a FROM generate_series(1, 500);
             SELECT statkeeper.set_options('f{tables}', auto => false)"
        ));
        cluster.connect().run(&format!("SELECT FROM f{tables} WHERE a = 1"));
        db.one("SELECT used = capacity FROM statkeeper.memory WHERE name = 'cache'")
    });
    cluster.set("statkeeper.enabled", "on");
    db.wait_for("EXISTS (SELECT FROM statkeeper._misestimates WHERE relid = 't'::regclass AND verdict = 'repaired')");
    db.wait_for("NOT EXISTS (SELECT FROM statkeeper.queue)");
    assert_eq!(db.text("SELECT outcome FROM statkeeper.misestimates WHERE rel = 't'::regclass"), "repaired");
    assert_eq!(db.text("SELECT state FROM statkeeper.jobs WHERE reason = 'misestimate'"), "done");
    assert_eq!(db.text("SELECT name FROM statkeeper.memory WHERE dropped > 0"), "cache");
    db.run("SET statkeeper.planner = off");
    assert!(db.q_error("SELECT FROM t WHERE a = 200") < 1.3);
}
