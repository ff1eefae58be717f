//! Who may start a job, whose rights it runs with, and who sees its errors.

use pg_test::SqlState;

use super::{Scheduled, Trap, eager};

#[test]
fn a_job_runs_as_the_tables_owner_with_a_safe_search_path() {
    let cluster = eager().start();
    let db = cluster.connect();
    db.run("CREATE ROLE owner; CREATE SCHEMA own AUTHORIZATION owner; ALTER DATABASE postgres SET search_path = own, pg_catalog");
    db.change(
        "SET LOCAL ROLE owner;
         CREATE FUNCTION own.who(int) RETURNS text IMMUTABLE LANGUAGE sql
             AS $$ SELECT current_user || ' ' || pg_catalog.current_setting('search_path') $$;
         CREATE TABLE own.t AS SELECT i AS a, i AS b FROM generate_series(1, 100) i;
         CREATE INDEX e ON own.t (own.who(a))",
    );
    let seen = "SELECT most_common_vals FROM pg_stats WHERE tablename = 'e'";
    db.analysis("own.t", 1);
    assert_eq!(db.text(seen), r#"{"owner pg_catalog, pg_temp"}"#);
    assert_eq!(db.text("SELECT columns FROM statkeeper.analyze_table('own.t')"), "{a}");
    assert_eq!(db.text(seen), r#"{"owner pg_catalog, pg_temp"}"#);
}

#[test]
fn an_analysis_cannot_start_inside_another() {
    let cluster = eager().without_workers().start();
    let db = cluster.connect();
    db.fill("t", 10);
    db.fill("other", 10);
    db.run(
        "CREATE FUNCTION inner_() RETURNS int LANGUAGE plpgsql AS $$ BEGIN EXECUTE current_setting('my.sql'); RETURN 1; END $$;
         CREATE FUNCTION outer_(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN RETURN public.inner_(); END $$;
         CREATE STATISTICS s ON (outer_(a)) FROM t",
    );
    db.run("SET my.sql = 'ANALYZE public.other'");
    assert_eq!(db.error("SELECT statkeeper.analyze_table('t')").code(), &SqlState::FEATURE_NOT_SUPPORTED);
    db.run("SET my.sql = $$SELECT statkeeper.analyze_table('public.other')$$");
    assert_eq!(db.error("ANALYZE t").code(), &SqlState::INSUFFICIENT_PRIVILEGE);
}

#[test]
fn a_stranger_changes_nothing_and_a_monitor_sees_no_error_text() {
    let cluster = eager().set("statkeeper.cooldown_min", "1h").start();
    let db = cluster.connect();
    db.trapped("t", Trap::Fail);
    db.queued_as("t", "back-off");
    db.run("SELECT statkeeper.set_options('t', buckets => 5); CREATE ROLE stranger; CREATE ROLE monitor IN ROLE pg_monitor");
    let visible = "SELECT (SELECT count(*) FROM statkeeper.queue), (SELECT count(*) FROM statkeeper.health),
                          (SELECT count(*) FROM statkeeper.options), count(*), count(fail_reason)
                   FROM statkeeper.jobs WHERE state = 'failed'";
    assert_eq!(db.text(visible), "1|1|1|1|1");
    for (role, expected) in [("stranger", "0|0|0|0|0"), ("monitor", "1|1|1|1|0")] {
        db.run(&format!("SET ROLE {role}"));
        assert_eq!(db.text(visible), expected);
        for call in ["analyze_table('t')", "set_options('t', auto => false)", "reset_options('t')"] {
            assert_eq!(db.error(&format!("SELECT statkeeper.{call}")).code(), &SqlState::INSUFFICIENT_PRIVILEGE);
        }
    }
    let why = db.text("SELECT statkeeper.why('t')");
    assert!(why.contains("failed.") && !why.contains("secret"), "{why}");
}
