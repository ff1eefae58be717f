//! Failed jobs and their back-off.

use super::{Scheduled, Trap, eager};

#[test]
fn the_back_off_doubles_until_a_job_succeeds() {
    let cluster = eager().set("statkeeper.cooldown_min", "300ms").start();
    let db = cluster.connect();
    db.trapped("t", Trap::Fail);
    db.wait_until("three failures", || db.analyses("t", "failed").len() >= 3);
    db.spring("t", Trap::Pass);
    db.analysis("t", 1);

    let gaps: Vec<f64> = db.column(
        "SELECT extract(epoch FROM started_at - lag(finished_at) OVER (ORDER BY id))::float8
         FROM statkeeper.jobs ORDER BY id OFFSET 1",
    );
    assert!(gaps.iter().zip([0.3, 0.6, 1.2]).all(|(gap, least)| *gap >= least), "{gaps:?}");
    assert_eq!(
        db.text("SELECT DISTINCT fail_reason FROM statkeeper.jobs WHERE state = 'failed'"),
        "the trap sprang on secret"
    );
    assert_eq!(cluster.log().matches("the trap sprang").count(), db.analyses("t", "failed").len());
    assert_eq!(db.one::<i32>("SELECT failures FROM statkeeper.health"), 0);
}

#[test]
fn a_restart_rebuilds_the_queue_with_its_cooldowns_and_failures() {
    let cluster = eager().set("statkeeper.cooldown_min", "10min").start();
    let db = cluster.connect();
    for table in ["broken", "hot"] {
        db.fill(table, 100);
        db.analysis(table, 1);
    }
    db.trap("broken", Trap::Fail);
    db.touch("hot", 100);
    db.queued_as("broken", "back-off");
    db.queued_as("hot", "cooldown");
    let queue = "SELECT rel, state, not_before, failure FROM statkeeper.queue ORDER BY rel";
    let before = db.text(queue);

    cluster.restart();
    let db = cluster.connect();
    db.wait_until("the same queue", || db.text(queue) == before);
    assert_eq!(db.one::<i64>("SELECT count(*) FROM statkeeper.jobs"), 3);
}

#[test]
fn a_cancellation_that_comes_too_late_for_a_job_spares_its_record() {
    let cluster = eager().set("statkeeper.cooldown_min", "1h").start();
    let db = cluster.connect();
    // The error comes before the worker has looked for interrupts.
    db.change(
        "CREATE FUNCTION late(a int) RETURNS int IMMUTABLE RETURN pg_cancel_backend(pg_backend_pid())::int / a;
         CREATE TABLE t AS SELECT 0 AS a; CREATE STATISTICS s ON (late(a)) FROM t",
    );
    db.queued_as("t", "back-off");
    assert_eq!(db.text("SELECT state, fail_reason FROM statkeeper.jobs"), "failed|division by zero");
}

#[test]
fn a_job_past_its_timeout_fails() {
    let cluster = eager().set("statkeeper.job_timeout", "500ms").set("statkeeper.cooldown_min", "1h").start();
    let db = cluster.connect();
    db.trapped("t", Trap::Hang);
    db.queued_as("t", "back-off");
    assert_eq!(
        db.text("SELECT fail_reason FROM statkeeper.jobs WHERE state = 'failed'"),
        "ran longer than statkeeper.job_timeout"
    );
}

const DIAGNOSIS: &str = "SELECT automatic, kind, state, fail_reason, fail_sqlstate, fail_detail, fail_hint,
                                fail_context LIKE '%t_trap(integer) line%' FROM statkeeper.jobs WHERE state <> 'done' ORDER BY id";
const SPRUNG: &str = "full|failed|the trap sprang on secret|P0001|A detail.|A hint.";

#[test]
fn a_failure_can_be_diagnosed_and_stops_counting_after_anyones_analysis() {
    for analysis in ["SELECT statkeeper.analyze_table('t')", "ANALYZE t"] {
        let cluster = eager().set("statkeeper.cooldown_min", "1h").start();
        let db = cluster.connect();
        db.trapped("t", Trap::Fail);
        db.wait_for("SELECT failures = 1 FROM statkeeper.health");
        assert_eq!(db.text(DIAGNOSIS), format!("t|{SPRUNG}|t"));
        let line =
            r#"full job on "public.t" in database "postgres" failed: the trap sprang on secret (SQLSTATE P0001)"#;
        for part in [line, "DETAIL:  A detail.", "HINT:  A hint.", "CONTEXT:  PL/pgSQL function"] {
            cluster.wait_for_log(part);
        }
        db.spring("t", Trap::Pass);
        db.run(analysis);
        db.wait_for("SELECT failures = 0 FROM statkeeper.health");
    }
}

#[test]
fn a_failed_manual_call_keeps_its_error_and_is_among_the_jobs() {
    let cluster = eager().set("statkeeper.enabled", "off").start();
    let db = cluster.connect();
    db.trapped("t", Trap::Fail);
    let error = db.error("SELECT statkeeper.analyze_table('t')");
    assert_eq!(
        (error.hint(), error.column(), error.where_().unwrap().lines().count()),
        (Some("A hint."), Some("a"), 1)
    );
    db.spring("t", Trap::Hang);
    db.error("SET statement_timeout = '500ms'; SELECT statkeeper.analyze_table('t')");
    let expected =
        format!("f|{SPRUNG}|t\nf|full|cancelled|canceling statement due to statement timeout|57014|NULL|NULL|");
    assert!(db.text(DIAGNOSIS).starts_with(&expected), "{}", db.text(DIAGNOSIS));

    db.run("CREATE ROLE owner; CREATE ROLE reader; ALTER TABLE t OWNER TO owner; GRANT SELECT ON t TO reader");
    let seen_by = |role: &str, source: &str| {
        db.text(&format!("BEGIN; SET LOCAL ROLE {role}; SELECT fail_hint, fail_context FROM statkeeper.{source} ORDER BY id LIMIT 1; COMMIT"))
    };
    for source in ["jobs", "_cached_jobs()"] {
        assert_eq!([seen_by("owner", source), seen_by("reader", source)], ["A hint.|NULL", "NULL|NULL"]);
    }
    db.run("SELECT statkeeper.set_options('t', auto => false)");
    cluster.set("statkeeper.write_interval", "0");
    cluster.set("statkeeper.enabled", "on");
    db.wait_for("SELECT count(*) = 2 FROM statkeeper._jobs");
    assert!(db.text(DIAGNOSIS).starts_with(&expected));
    assert_eq!([seen_by("owner", "jobs"), seen_by("reader", "jobs")], ["A hint.|NULL", "NULL|NULL"]);
}
