//! `statkeeper.observe_only`.

use super::{REPORT, builder, compared, new_shop, run_until, shops};

const STATE: &str = "SELECT c.reltuples, c.reloptions, pg_stat_get_mod_since_analyze(c.oid), pg_stat_get_analyze_count(c.oid),
                            (SELECT string_agg(xmin::text, ',' ORDER BY staattnum) FROM pg_statistic WHERE starelid = c.oid)
                     FROM pg_class c WHERE relname IN ('orders', 'lines', 'unseen') ORDER BY relname";

#[test]
fn it_changes_nothing_reports_what_it_would_do_and_then_shows_the_gain() {
    let preload = "pg_statkeeper, pg_stat_statements";
    let cluster = builder().set("statkeeper.observe_only", "on").set("shared_preload_libraries", preload).start();
    let db = cluster.connect();
    db.run("CREATE EXTENSION pg_stat_statements");
    shops(&db);
    new_shop(&db);
    db.change("CREATE TABLE unseen AS SELECT generate_series(1, 5000) AS i");
    let before = db.text(STATE);
    assert_eq!(db.text(REPORT), "1500");
    db.wait_for("EXISTS (SELECT FROM statkeeper.misestimates WHERE rel = 'orders'::regclass AND actual > 100)");
    db.wait_for("EXISTS (SELECT FROM statkeeper.queue WHERE rel = 'unseen'::regclass AND kind = 'full')");
    db.wait_for("EXISTS (SELECT FROM statkeeper.queue WHERE rel = 'orders'::regclass)");
    assert!(db.text("SELECT statkeeper.why('unseen')").contains("observe_only"));
    let of_report = "FROM statkeeper.statements WHERE query LIKE 'SELECT sum(l.amount)%'";
    run_until(&db, REPORT, &format!("SELECT worst_q_error > 100 AND cpu_ms_without > 0 {of_report}"));
    assert_eq!(db.text(&format!("SELECT means, cpu_ms_with IS NULL, cpu_ms_saved IS NULL {of_report}")), "{}|t|t");
    assert_eq!(
        db.text(&format!("SELECT query_id {of_report}")),
        db.text("SELECT queryid FROM pg_stat_statements WHERE query LIKE 'SELECT sum(l.amount)%'")
    );
    let shown = compared(&db, REPORT);
    assert!(shown.contains("in place of a nested loop") && shown.contains("observe_only is on"), "{shown}");

    assert!(db.plan(REPORT).contains("Nested Loop"));
    assert_eq!(db.estimate("SELECT FROM orders WHERE shop = 77"), 1.0);
    assert_eq!(db.text(STATE), before);
    assert_eq!(db.text("SELECT count(*) FROM statkeeper.jobs"), "0");
    assert_eq!(db.text("SELECT sum(plannings) FROM statkeeper.benefits"), "0");

    cluster.set("statkeeper.observe_only", "off");
    db.wait_for("EXISTS (SELECT FROM pg_stats WHERE tablename = 'unseen')");
    run_until(&db, REPORT, &format!("SELECT cpu_ms_saved > 0 AND means <> '{{}}' {of_report}"));
    assert!(db.text("SELECT query FROM statkeeper.statements LIMIT 1").starts_with("SELECT sum(l.amount)"));
}

#[test]
fn autovacuum_analyzes_as_ever_and_manual_calls_hold() {
    let builder = builder().set("statkeeper.observe_only", "on");
    let cluster = builder.set("autovacuum", "on").set("autovacuum_naptime", "1s").start();
    let db = cluster.connect();
    db.change("CREATE TABLE t AS SELECT i, i % 10 AS kind FROM generate_series(1, 20000) i");
    db.wait_for("pg_stat_get_autoanalyze_count('t'::regclass) > 0");
    assert_eq!(db.text("SELECT count(*) FROM statkeeper.jobs"), "0");
    db.run("SELECT statkeeper.analyze_table('t')");
    db.change("INSERT INTO t SELECT -i, 77 FROM generate_series(1, 1000) i");
    db.run("SELECT statkeeper.analyze_appended('t')");
    assert!(db.q_error("SELECT FROM t WHERE kind = 77") < 1.2);
    db.run("UPDATE statkeeper.table_stats SET n_rows = 5e6 WHERE rel = 't'::regclass");
    db.vacuum("VACUUM t");
    assert_eq!(db.estimate("SELECT FROM t"), 5e6);
}

#[test]
fn turning_it_on_takes_refreshes_away_from_every_plan_and_turning_it_off_brings_them_back() {
    let cluster = builder().turn_off("statkeeper.dynamic_sampling", "only a refresh may mend the plan").start();
    let db = cluster.connect();
    shops(&db);
    db.run(&format!("PREPARE report AS {REPORT}; EXECUTE report; SELECT statkeeper.flush()"));
    new_shop(&db);
    let is_nested = || db.text("EXPLAIN EXECUTE report").contains("Nested Loop");
    let believes = |shown| {
        db.wait_for(&format!(
            "(SELECT count(*) FILTER (WHERE '77' = ANY (most_common_vals::text::text[])) = {shown}
              FROM statkeeper.column_stats WHERE column_name = 'shop')"
        ))
    };
    believes(2);
    db.wait_until("a refresh reaches the plan", || !is_nested());
    cluster.set("statkeeper.observe_only", "on");
    db.wait_until("the plan is the old one", is_nested);
    believes(0);
    db.wait_for("EXISTS (SELECT FROM statkeeper.queue WHERE rel = 'orders'::regclass)");
    cluster.set("statkeeper.observe_only", "off");
    db.wait_until("the refresh is made again", || !is_nested());
}
