//! A nested loop that meets far more rows than it was planned for is raced, or mended for its next run.

use pg_test::{Cluster, Connection, SqlState};

/// Each side is estimated at a row or so, and has 2,000.
pub const REPORT: &str = "
    WITH totals AS (SELECT buyer, year, channel, sum(amount) AS spent FROM sales GROUP BY 1, 2, 3)
    SELECT count(*) FROM totals a JOIN totals b USING (buyer)
    WHERE a.year = 2020 AND a.channel = 'web' AND b.year = 2021 AND b.channel = 'web' AND b.spent > a.spent";
const HONEST: &str =
    "SELECT count(*) FROM sales a JOIN sales b ON a.amount < b.amount WHERE a.buyer < 100 AND b.buyer < 100";
pub const SALES: &str = "
    CREATE TABLE sales AS SELECT i % 2000 AS buyer, 2020 + i / 2000 % 2 AS year,
        (ARRAY['web', 'shop'])[1 + i / 4000 % 2] AS channel, i % 97 AS amount FROM generate_series(1, 16000) i;
    ANALYZE sales";

pub fn sales() -> (Cluster, Connection) {
    let cluster = super::cluster();
    let db = cluster.connect();
    db.run(SALES);
    (cluster, db)
}

/// For a test of what a race teaches.
fn sales_without_trials() -> (Cluster, Connection) {
    let (cluster, db) = sales();
    cluster.turn_off("statkeeper.trials", "they would keep a narrow winner's plan, and not the rows that were seen");
    (cluster, db)
}

pub fn answer(db: &Connection) -> String {
    db.run("SET enable_nestloop = off; SET statkeeper.replan = off");
    let answer = db.text(REPORT);
    db.run("RESET enable_nestloop; RESET statkeeper.replan");
    answer
}

pub fn count(db: &Connection, outcome: &str) -> i64 {
    db.one(&format!("SELECT count(*) FROM statkeeper.races WHERE outcome LIKE '{outcome}'"))
}

pub fn has_loop(db: &Connection, query: &str) -> bool {
    db.plan(query).contains("Nested Loop")
}

#[test]
fn the_first_run_is_raced_and_the_next_starts_with_the_winner_in_every_connection() {
    let (cluster, db) = sales_without_trials();
    let answer = answer(&db);
    db.run(&format!("PREPARE report AS {REPORT}"));
    assert!(has_loop(&db, "EXECUTE report"));
    assert_eq!(db.text("EXECUTE report"), answer);
    assert_eq!(
        db.text(
            "SELECT node, estimated < 10, seen > 100 * estimated, saved_ms IS NOT NULL, query LIKE '%totals%'
                 FROM statkeeper.races WHERE outcome = 'won'"
        ),
        "scan|t|t|t|t"
    );
    db.wait_until("a race has proved the other plan quicker", || {
        assert_eq!(db.text("EXECUTE report"), answer);
        !has_loop(&db, "EXECUTE report") && !has_loop(&cluster.connect(), REPORT)
    });
    db.run(REPORT);
    let chosen =
        "SELECT bool_or(reason LIKE '%planned with%replan%') FROM statkeeper.plans WHERE plan NOT LIKE '%Nested%'";
    assert_eq!(db.text(chosen), "t");
    db.run("SET statkeeper.replan = off");
    assert!(has_loop(&db, REPORT));
    db.run("RESET ALL");
    cluster.set("statkeeper.observe_only", "on");
    db.wait_until("it only observes", || has_loop(&db, REPORT));
    assert!(!cluster.log().contains("WARNING") && !cluster.log().contains("ERROR"), "{}", cluster.log());
}

#[test]
fn parameters_functions_row_security_partitions_jit_and_large_results_are_covered() {
    let (_cluster, db) = sales();
    let answer = answer(&db);
    db.run(&format!(
        "CREATE FUNCTION report(first int) RETURNS bigint LANGUAGE plpgsql AS $$
         DECLARE found bigint; BEGIN {} INTO STRICT found; RETURN found; END $$;
         CREATE TABLE parts (LIKE sales) PARTITION BY HASH (buyer);
         CREATE TABLE part_0 PARTITION OF parts FOR VALUES WITH (MODULUS 2, REMAINDER 0);
         CREATE TABLE part_1 PARTITION OF parts FOR VALUES WITH (MODULUS 2, REMAINDER 1);
         INSERT INTO parts TABLE sales; CREATE TABLE guarded AS TABLE sales; CREATE TABLE compiled AS TABLE sales;
         CREATE TABLE copied AS TABLE sales; INSERT INTO guarded SELECT buyer, year, channel, -9999 FROM sales WHERE year = 2021;
         ALTER TABLE guarded ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON guarded USING (amount >= 0);
         CREATE ROLE ann; GRANT SELECT ON guarded TO ann; ANALYZE",
        REPORT.replace("2020", "first")
    ));
    let wins = |what: &str, run: &dyn Fn() -> String| {
        let before = count(&db, "won");
        assert_eq!(run(), answer, "{what}");
        assert_eq!(count(&db, "won"), before + 1, "{what}\n{}", db.text("TABLE statkeeper.races"));
    };
    wins("PL/pgSQL", &|| db.text("SELECT report(2020)"));
    let rows = REPORT.replace("count(*)", "a.buyer") + " ORDER BY b.spent";
    db.run(&format!(
        "CREATE PROCEDURE loop(INOUT n int) LANGUAGE plpgsql AS $$
         DECLARE r record; BEGIN FOR r IN {rows} LOOP n := n + 1; IF n = 99 THEN COMMIT; END IF; END LOOP; END $$;
         CREATE FUNCTION lazy() RETURNS SETOF int STABLE LANGUAGE sql AS $$ {rows}, 1 $$"
    ));
    wins("a loop that commits", &|| db.text("CALL loop(0)"));
    wins("an SQL function", &|| db.rows("SELECT lazy()").len().to_string());
    let bound = REPORT.replace("2021", "$1").replace("b.spent > a.spent", "a.spent < b.spent");
    wins("a driver", &|| db.client().query_one(&bound, &[&2021]).unwrap().get::<_, i64>(0).to_string());
    wins("partitions", &|| db.text(&REPORT.replace("sales", "parts")));
    wins("CREATE TABLE AS", &|| {
        db.text(&format!("CREATE TABLE kept AS {}; TABLE kept", REPORT.replace("sales", "copied")))
    });
    wins("JIT", &|| db.text(&format!("SET LOCAL jit_above_cost = 0; {}", REPORT.replace("sales", "compiled"))));
    let wide = REPORT.replace("count(*)", "a.buyer, repeat('x', 500)") + " ORDER BY a.spent";
    wins("rows that spill", &|| db.rows(&format!("SET LOCAL work_mem = '256kB'; {wide}")).len().to_string());
    db.run("SET ROLE ann");
    wins("row security", &|| db.text(&REPORT.replace("sales", "guarded")));
    assert_eq!(db.text("SELECT DISTINCT role, estimated, seen FROM statkeeper.races"), "ann|NULL|NULL");
    assert!(db.notices().iter().all(|notice| notice.message().contains("SET LOCAL")));
}

#[test]
fn a_standby_races_too() {
    let (cluster, db) = sales();
    let standby = cluster.standby();
    let copy = standby.connect();
    assert_eq!(copy.text(REPORT), answer(&db));
    assert_eq!(count(&copy, "won"), 1);
}

#[test]
fn a_parallel_plan_is_raced_once_its_workers_have_ended() {
    let cluster = Cluster::builder()
        .set("parallel_setup_cost", "0")
        .set("parallel_tuple_cost", "0")
        .turn_off("statkeeper.sample_estimates", "a sample would mend the plan before it runs")
        .start();
    let db = cluster.connect();
    db.run(&format!("{SALES}; SET min_parallel_table_scan_size = 0"));
    assert!(db.plan(REPORT).contains("Gather") && has_loop(&db, REPORT));
    assert_eq!(db.text(REPORT), answer(&db));
    assert_eq!(count(&db, "won"), 1);
    assert!(!cluster.log().contains("WARNING") && !cluster.log().contains("FATAL"), "{}", cluster.log());
}

#[test]
fn a_statement_with_side_effects_runs_once_and_is_mended_for_its_next_run() {
    let (_cluster, db) = sales();
    db.run(
        "DELETE FROM sales WHERE buyer >= 600; CREATE SEQUENCE calls; CREATE TABLE results (n bigint);
         CREATE FUNCTION loud() RETURNS int STABLE LANGUAGE plpgsql AS $$ BEGIN RAISE NOTICE 'ran'; RETURN 1; END $$",
    );
    let (volatile, stable) =
        (REPORT.replace("count(*)", "count(nextval('calls'))"), REPORT.replace("count(*)", "count(loud())"));
    let answer = answer(&db);
    for statement in [&volatile, &stable, &format!("INSERT INTO results {REPORT}")] {
        assert!(has_loop(&db, statement));
        db.run(statement);
        assert!(!has_loop(&db, statement), "{statement}");
    }
    assert_eq!(db.notices().len().to_string(), answer);
    assert_eq!(db.text("SELECT last_value FROM calls UNION ALL TABLE results"), format!("{answer}\n{answer}"));
    assert_eq!([count(&db, "learned"), count(&db, "%")], [3; 2]);
}

#[test]
fn a_write_that_is_cancelled_still_teaches_its_next_run() {
    let (_cluster, db) = sales();
    db.run("CREATE TABLE results (n bigint); INSERT INTO sales SELECT buyer + 2000 * i, year, channel, amount FROM sales, generate_series(1, 4) i");
    let insert = format!("INSERT INTO results {REPORT}");
    assert!(has_loop(&db, &insert));
    db.wait_until("it has had the time to leave its counts", || {
        let error = db.error(&format!("SET LOCAL statement_timeout = '500ms'; {insert}"));
        assert_eq!(*error.code(), SqlState::QUERY_CANCELED);
        !has_loop(&db, &insert)
    });
}

#[test]
fn a_kept_plan_goes_once_it_is_slower_than_the_one_that_it_replaced() {
    let (_cluster, db) = sales_without_trials();
    db.wait_until("a race has proved the other plan quicker", || {
        db.run(REPORT);
        !has_loop(&db, REPORT)
    });
    let is_kept = || {
        db.run(&format!("EXPLAIN (VERBOSE) {REPORT}"));
        db.notices().iter().any(|notice| notice.message().contains("an earlier run saw"))
    };
    assert!(is_kept());
    db.run("INSERT INTO sales SELECT 0, 1999, 'shop', 1 FROM generate_series(1, 700000)");
    db.wait_until("the plan is given up", || {
        db.run(REPORT);
        !is_kept()
    });
}

#[test]
fn while_only_observing_a_runaway_is_given_as_a_reason_and_an_honest_loop_is_not() {
    let (cluster, db) = sales();
    db.run("DELETE FROM sales WHERE buyer >= 600");
    cluster.set("statkeeper.observe_only", "on");
    db.wait_for("current_setting('statkeeper.observe_only')::bool");
    db.run(&format!("{REPORT}; {HONEST}"));
    let advice = |part| db.text(&format!("SELECT advice FROM statkeeper.statements WHERE query LIKE '%{part}%'"));
    assert!(advice("totals").contains("misjudges its rows"), "{}", advice("totals"));
    assert!(!advice("a.amount <").contains("misjudges"));
    assert_eq!(db.text("SELECT misjudged FROM statkeeper.summary"), "1");
}

#[test]
fn a_run_that_a_rival_has_finished_is_no_measure_of_the_servers_plan() {
    let (_cluster, db) = sales_without_trials();
    let of_report = "FROM statkeeper.statements WHERE query LIKE '%totals%'";
    db.wait_until("the winner was compared with the server's plan", || {
        db.run(REPORT);
        db.one(&format!("SELECT plans_changed > 0 {of_report}"))
    });
    assert_eq!(db.text(&format!("SELECT cpu_ms_with > 0, cpu_ms_without IS NULL {of_report}")), "t|t");
}

#[test]
fn a_query_that_is_slow_for_an_honest_reason_is_left_alone() {
    let (_cluster, db) = sales();
    assert!(has_loop(&db, HONEST));
    db.run(HONEST);
    assert_eq!(count(&db, "%"), 0);
}

#[test]
fn no_rival_runs_once_a_table_has_lost_a_child_that_the_first_plan_reads() {
    let (cluster, db) = sales();
    db.run("DELETE FROM sales WHERE buyer >= 600; CREATE TABLE parent (LIKE sales); ALTER TABLE sales INHERIT parent; ANALYZE");
    let (answer, other, report) = (answer(&db), cluster.connect(), REPORT.replace("sales", "parent"));
    other.run("BEGIN; ALTER TABLE sales NO INHERIT parent");
    let running = std::thread::spawn(move || db.text(&report));
    cluster.connect().wait_for("EXISTS (SELECT FROM pg_locks WHERE NOT granted)");
    other.run("COMMIT");
    assert_eq!(running.join().unwrap(), answer);
    assert_eq!(count(&other, "won"), 0);
}

#[test]
fn a_pinned_plan_is_left_alone() {
    let (_cluster, db) = sales();
    db.run(&format!(
        "DELETE FROM sales WHERE buyer >= 600; SET statkeeper.replan = off; {REPORT}; RESET statkeeper.replan"
    ));
    db.run("SELECT statkeeper.pin_plan(plan_id) FROM statkeeper.plans WHERE plan LIKE '%Nested Loop%CTE Scan%'");
    db.run(REPORT);
    assert!(has_loop(&db, REPORT));
    assert_eq!(count(&db, "%"), 0);
}

#[test]
fn a_cached_plan_does_not_wait_for_an_index_that_it_does_not_use() {
    let (cluster, db) = sales();
    db.run(&format!(
        "DELETE FROM sales WHERE buyer >= 600; CREATE INDEX unused ON sales (amount); PREPARE report AS {REPORT}"
    ));
    let (answer, other) = (answer(&db), cluster.connect());
    assert!(has_loop(&db, "EXECUTE report"));
    other.run("BEGIN; ALTER INDEX unused SET TABLESPACE pg_default");
    assert_eq!(db.text("EXECUTE report"), answer);
    assert_eq!(count(&db, "%"), 0);
}

#[test]
fn no_rival_is_planned_with_an_index_that_is_newer_than_the_snapshot() {
    let (cluster, db) = sales();
    db.run("DELETE FROM sales WHERE buyer >= 600; CREATE TABLE copied AS TABLE sales; ANALYZE");
    let answer = answer(&db);
    db.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT");
    cluster.connect().run("CREATE INDEX ON sales (amount)");
    assert_eq!((db.text(REPORT), count(&db, "%")), (answer.clone(), 0));
    db.run("CREATE INDEX ON copied (amount)");
    assert_eq!((db.text(&REPORT.replace("sales", "copied")), count(&db, "won")), (answer, 1));
}

#[test]
fn observers_see_one_statement_and_explain_says_what_ran() {
    let cluster = Cluster::builder()
        .set("shared_preload_libraries", "pg_stat_statements, pg_statkeeper, auto_explain")
        .set("pg_stat_statements.track", "all")
        .set("pg_stat_statements.track_planning", "on")
        .turn_off("statkeeper.sample_estimates", "a sample would mend the second run before it starts")
        .start();
    let db = cluster.connect();
    db.run(&format!("CREATE EXTENSION pg_stat_statements; {SALES}"));
    db.run("SET auto_explain.log_analyze = on; SET auto_explain.log_nested_statements = on; SET auto_explain.log_min_duration = 0");
    db.run(REPORT);
    db.run("RESET ALL");
    assert_eq!((count(&db, "won"), cluster.log().matches("plan:").count()), (1, 1), "{}", cluster.log());
    let calls = "SELECT plans, calls, rows, total_exec_time >= (SELECT first_ms + rival_ms - 0.02 FROM statkeeper.races WHERE outcome = 'won')
                 FROM pg_stat_statements WHERE query LIKE 'WITH totals%'";
    assert_eq!(db.text(calls), "1|1|1|t");

    let shown = db.text(&format!("EXPLAIN (ANALYZE, BUFFERS) {}", REPORT.replace("'web'", "'shop'")));
    let notices = db.notices();
    let notice = notices.last().expect(&shown);
    assert!(shown.contains("Nested Loop") && notice.message().contains("another plan gave the result"), "{shown}");
    assert!(notice.detail().is_some_and(|plan| plan.contains(" Join") && plan.contains("actual time")), "{notice:?}");
}

#[test]
fn a_generic_plan_that_loses_a_race_is_refused() {
    let cluster = super::cluster();
    let db = cluster.connect();
    db.run(
        "CREATE TABLE posts AS SELECT i AS at, i > 295000 AS recent FROM generate_series(1, 300000) i;
         CREATE INDEX ON posts (at); CREATE INDEX ON posts (at) WHERE recent; ANALYZE posts;
         PREPARE oldest(bool) AS
         SELECT min(at), (SELECT max(i) FROM generate_series(1, 10000) i) FROM posts WHERE recent = $1",
    );
    (0..12).for_each(|_| assert_eq!(db.text("EXECUTE oldest(true)"), "295001|10000"));
    assert!((1..4).contains(&count(&db, "won")));
    assert!(super::pages(&db, "EXECUTE oldest(true)") < 10);
    assert_eq!(db.text("SELECT kind, state FROM statkeeper.take_backs"), "generic plan|taken back");
}

#[test]
fn a_relation_that_was_taken_for_one_row_is_no_longer_taken_for_one_value() {
    let (_cluster, db) = sales();
    let query = "
        WITH loyal AS (SELECT buyer FROM sales GROUP BY 1 HAVING count(*) = 8 AND min(year) = 2020 AND max(year) = 2021)
        SELECT count(*) FROM loyal a JOIN loyal b USING (buyer)";
    assert!(has_loop(&db, query));
    assert_eq!((db.text(query), count(&db, "won")), ("2000".into(), 1));
}
