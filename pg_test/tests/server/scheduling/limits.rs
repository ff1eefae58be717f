//! The limits on automatic work, and staying out of the way.

use pg_test::{Connection, SqlState};

use super::{Scheduled, Trap, eager};
use crate::gate;

/// A window of one hour, in UTC, that starts so many hours from now.
fn window(db: &Connection, hours: f64) -> String {
    db.one(&format!(
        "SELECT to_char(start, 'HH24:MI-') || to_char(start + interval '1 h', 'HH24:MI')
         FROM (VALUES (now() AT TIME ZONE 'UTC' + interval '{hours} h')) v (start)"
    ))
}

#[test]
fn the_window_lets_first_and_cheap_analyses_through_and_holds_one_that_turns_out_long() {
    let cluster = eager().set("timezone", "Asia/Tokyo").start();
    let db = cluster.connect();
    db.run("ALTER DATABASE postgres SET timezone = 'UTC'");
    cluster.set("statkeeper.full_window", &window(&db, -0.5));
    db.trapped("first", Trap::Hang);
    db.running("first");
    db.wait_for("SELECT clock_timestamp() - started_at > '3 s' FROM statkeeper.jobs WHERE state = 'running'");
    db.spring("first", Trap::Pass);
    db.analysis("first", 1);
    db.fill("t", 100);
    db.analysis("t", 1);
    db.touch("t", 100);
    db.analysis("t", 2);

    db.trap("t", Trap::Hang);
    db.queued_as("t", "window");
    let today = db.text("SELECT to_char(now() - interval '1 h', 'Dy-') || to_char(now() + interval '1 h', 'Dy') FROM set_config('TimeZone', 'UTC', true)");
    for open in [window(&db, 8.5), format!("{}, {today} {} UTC", window(&db, 3.0), window(&db, -0.5))] {
        cluster.set("statkeeper.full_window", &open);
        db.running("t");
        cluster.set("statkeeper.full_window", &window(&db, 12.0));
        db.queued_as("t", "window");
    }
    let unfinished =
        "SELECT rel, state, fail_reason, count(*) FROM statkeeper.jobs WHERE state <> 'done' GROUP BY 1, 2, 3";
    assert_eq!(db.text(unfinished), "t|cancelled|outlasted statkeeper.full_window|3");
}

#[test]
fn a_worker_that_was_busy_during_a_reload_starts_no_job_under_the_old_settings() {
    let cluster = eager().start();
    let db = cluster.connect();
    db.run(gate::CREATE);
    db.run("CREATE TRIGGER gated BEFORE INSERT ON statkeeper._tables EXECUTE FUNCTION gated()");
    db.run(gate::CLOSE);
    db.change("CREATE TABLE t AS SELECT 1 AS a");
    let worker = gate::held(&db).0;
    cluster.set("statkeeper.enabled", "off");
    db.run(gate::OPEN);
    db.wait_for(&format!(
        "NOT EXISTS (SELECT FROM pg_stat_activity WHERE pid = {worker} AND wait_event_type IS DISTINCT FROM 'Extension')"
    ));
    assert!(db.analyses("t", "done").is_empty());
    db.queued_as("t", "disabled");
}

#[test]
fn a_reload_is_not_lost_on_a_worker_that_is_just_starting() {
    // A worker sits the delay out before it can take signals.
    let cluster = eager().set("statkeeper.enabled", "off").set("post_auth_delay", "1").without_extension().start();
    let db = cluster.connect();
    db.run("CREATE EXTENSION pg_statkeeper; CREATE TABLE t AS SELECT 1 AS a");
    db.run("ALTER SYSTEM SET statkeeper.enabled = on");
    db.wait_for("SELECT workers > 0 OR jobs_queued > 0 FROM statkeeper.status");
    // The lock gives the worker something to look at every second, so it does not leave by itself.
    db.run("BEGIN; LOCK t IN SHARE UPDATE EXCLUSIVE MODE; SELECT pg_reload_conf()");
    db.queued_as("t", "table locked");
}

#[test]
fn a_bad_setting_is_rejected_with_its_form() {
    let cluster = eager().start();
    let db = cluster.connect();
    let error = db.error("ALTER SYSTEM SET statkeeper.full_window = '22-06'");
    assert!(error.hint().unwrap().contains("HH:MM-HH:MM"), "{error:?}");
    let error = db.error("ALTER SYSTEM SET statkeeper.full_window = 'Sat Europe/Nowhere'");
    assert!(error.detail().unwrap().contains("no time zone"), "{error:?}");
    assert!(db.error("ALTER SYSTEM SET statkeeper.budget = 0").message().contains("0.0001 .. 16"));
    assert_eq!(db.error("SET statkeeper.naptim = 1").code(), &SqlState::INVALID_NAME);
}

#[test]
fn a_spent_budget_holds_the_next_job() {
    // A second worker could start the third job before the second is paid for.
    let cluster = eager().set("statkeeper.budget", "0.0001").set("statkeeper.max_workers", "1").start();
    let db = cluster.connect();
    db.fill("first", 30_000);
    db.analysis("first", 1);
    db.fill("second", 30_000);
    db.fill("third", 30_000);
    db.wait_for("EXISTS (SELECT FROM statkeeper.queue WHERE state = 'budget')");
    assert!(db.one::<bool>("SELECT budget_used > 1 FROM statkeeper.status"));
    cluster.set("statkeeper.budget", "1");
    db.wait_for("SELECT count(DISTINCT rel) = 3 FROM statkeeper.jobs");
}

#[test]
fn a_locked_table_is_skipped_until_it_is_free() {
    let cluster = eager().set("statkeeper.enabled", "off").start();
    let (db, holder) = (cluster.connect(), cluster.connect());
    db.fill("t", 100);
    holder.run("BEGIN; LOCK t IN SHARE UPDATE EXCLUSIVE MODE");
    cluster.set("statkeeper.enabled", "on");
    db.queued_as("t", "table locked");
    db.settle();
    assert_eq!(db.one::<i64>("SELECT count(*) FROM statkeeper.jobs"), 0);
    holder.run("COMMIT");
    db.analysis("t", 1);
}

#[test]
fn a_parent_is_skipped_while_a_partition_is_locked() {
    let cluster = eager().set("statkeeper.enabled", "off").start();
    let (db, holder) = (cluster.connect(), cluster.connect());
    db.fill("t", 100);
    db.run("CREATE TABLE p (LIKE t) PARTITION BY RANGE (a); ALTER TABLE p ATTACH PARTITION t DEFAULT");
    db.queued_as("p", "disabled");
    holder.run("BEGIN; LOCK t");
    cluster.set("statkeeper.enabled", "on");
    db.queued_as("p", "table locked");
    assert_eq!(db.one::<i64>("SELECT count(*) FROM statkeeper.jobs"), 0);
    holder.run("COMMIT");
    db.analysis("p", 1);
}

#[test]
fn a_running_vacuum_is_waited_for() {
    let cluster = eager().set("statkeeper.enabled", "off").set("autovacuum", "on").set("autovacuum_naptime", "1s");
    let cluster = cluster.set("deadlock_timeout", "10ms").start();
    let db = cluster.connect();
    db.run("CREATE TABLE t (a int) WITH (autovacuum_vacuum_cost_delay = 100, autovacuum_vacuum_cost_limit = 1)");
    db.change("INSERT INTO t SELECT generate_series(1, 200000)");
    db.wait_for("EXISTS (SELECT FROM pg_stat_progress_vacuum WHERE relid = 't'::regclass)");
    cluster.set("statkeeper.enabled", "on");
    db.queued_as("t", "vacuum");
    assert!(db.text("SELECT statkeeper.why('t')").contains("once the running vacuum ends"));
    assert_eq!(
        db.error("SET lock_timeout = 200; SELECT statkeeper.analyze_table('t')").code(),
        &SqlState::LOCK_NOT_AVAILABLE
    );
    assert!(!cluster.log().contains("canceling autovacuum task"));
    cluster.turn_off("autovacuum", "the analysis that follows must be ours");
    // This cancels the vacuum, and no autovacuum worker that is already under way starts another.
    db.run("ALTER TABLE t SET (autovacuum_enabled = off, autovacuum_vacuum_cost_delay = 0); SELECT statkeeper.set_options('t', auto => true)");
    db.analysis("t", 1);
}

#[test]
fn a_job_gives_way_to_whoever_waits_for_it() {
    let cluster = eager().start();
    let db = cluster.connect();
    db.trapped("t", Trap::Hang);
    db.run("CREATE TABLE other (a int)");
    // The second waits for the job's snapshot, and the third meets code that ignores a cancellation.
    let waiters = [
        ("ALTER TABLE t ADD d int", Trap::Hang),
        ("CREATE INDEX CONCURRENTLY ON other (a)", Trap::Hang),
        ("ALTER TABLE t DROP d", Trap::Stubborn),
    ];
    for (before, (statement, mode)) in waiters.into_iter().enumerate() {
        db.spring("t", mode);
        db.running("t");
        db.run(statement);
        db.wait_until("the job to be recorded", || db.analyses("t", "cancelled").len() > before);
    }
    db.spring("t", Trap::Pass);
    db.analysis("t", 1);
    assert!(db.analyses("t", "failed").is_empty());
}

#[test]
fn a_running_job_shows_itself_and_does_not_delay_a_shutdown() {
    let cluster = eager().set("statkeeper.max_workers", "1").start();
    let db = cluster.connect();
    db.trapped("t", Trap::Hang);
    db.running("t");
    db.fill("next", 100);
    let activity =
        "SELECT query FROM pg_stat_activity WHERE backend_type = 'pg_statkeeper worker' AND state = 'active'";
    assert_eq!(db.text(activity), "pg_statkeeper: full job on public.t");
    assert_eq!(db.text("SELECT rel, kind FROM statkeeper.jobs WHERE state = 'running'"), "t|full");
    cluster.set("statkeeper.enabled", "off");
    db.wait_for("NOT EXISTS (SELECT FROM statkeeper.jobs WHERE state = 'running')");
    cluster.set("statkeeper.enabled", "on");
    db.running("t");
    cluster.stop();
}

#[test]
fn only_a_slow_job_is_logged_and_old_jobs_go() {
    let cluster = eager().start();
    let db = cluster.connect();
    db.fill("quick", 100);
    db.analysis("quick", 1);
    assert!(!cluster.log().contains("pg_statkeeper"), "{}", cluster.log());
    cluster.set("statkeeper.log_min_duration", "0");
    db.fill("slow", 100);
    cluster.wait_for_log("full job on \"public.slow\" in database \"postgres\" took");

    db.run("SELECT statkeeper.analyze_table('quick') FROM generate_series(1, 230)");
    db.wait_for("SELECT count(*) = 200 FROM statkeeper.jobs WHERE rel = 'quick'::regclass");
    cluster.set("statkeeper.jobs_retention", "1s");
    db.wait_for("NOT EXISTS (SELECT FROM statkeeper.jobs)");
}
