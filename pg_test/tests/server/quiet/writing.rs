//! When `pg_statistic` gets what is in memory, and what happens without room or after a crash.

use super::*;

#[test]
fn the_interval_sets_the_pace() {
    let (cluster, db) = served(refreshing());
    cluster.set("statkeeper.write_interval", "1s");
    db.wait_until("the write", || is_written(&db, 77));
    cluster.set("statkeeper.write_interval", "0");
    db.wait_for("current_setting('statkeeper.write_interval') = '0'");
    add_and_wait(&db, 78);
    db.wait_until("the write", || is_written(&db, 78));
    assert!(knows(&db, 77));
}

#[test]
fn a_manual_call_writes_it() {
    let (_cluster, db) = served(refreshing());
    db.run("SELECT statkeeper.analyze_appended('t')");
    assert!(knows(&db, 77) && is_written(&db, 77));
}

#[test]
fn after_a_crash_the_planner_has_the_catalogs_and_the_worker_catches_up() {
    let (cluster, db) = served(refreshing());
    let versions = "SELECT version, source FROM statkeeper.stats_history ORDER BY 1";
    let history = db.text(versions);
    pause(&cluster, &db);
    cluster.kill();
    cluster.start();
    let db = cluster.connect();
    assert!(knows(&db, 1) && !knows(&db, 77));
    assert_eq!((db.text(versions), history.is_empty()), (history, false));
    cluster.set("statkeeper.enabled", "on");
    db.wait_until("the tenant", || knows(&db, 77));
}

#[test]
fn after_a_restart_the_worker_catches_up() {
    let (cluster, _) = served(refreshing());
    cluster.restart();
    let db = cluster.connect();
    db.wait_until("the tenant", || knows(&db, 77));
}

#[test]
fn what_finds_no_room_goes_to_the_catalogs() {
    let cluster = refreshing()
        .set("statkeeper.cache_size", "16")
        .without_autovacuum("its analysis would write the new tenant too")
        .start();
    let db = cluster.connect();
    let fill = |first, last| {
        let texts: String = (0..60).map(|n| format!(", repeat(md5((i + {n})::text), 25) AS c{n}")).collect();
        format!("SELECT i / 2001 * 77 AS tenant {texts} FROM generate_series({first}, {last}) i")
    };
    db.change(&format!(
        "CREATE TABLE t AS {}; SELECT statkeeper.set_options('t', column_choice => 'all')",
        fill(1, 2000)
    ));
    db.wait_for("EXISTS (SELECT FROM statkeeper.jobs WHERE kind = 'full' AND state = 'done')");
    db.change(&format!("INSERT INTO t {}", fill(2001, 2500)));
    db.wait_until("the write", || is_written(&db, 77));
    assert!(knows(&db, 77));
    db.wait_for("SELECT entries_dropped > 0 FROM statkeeper.status");
}
