//! Ways in which a server could be worse off with races than without.

use std::io::Write;

use pg_test::postgres::fallible_iterator::FallibleIterator;
use pg_test::{Cluster, Connection, SqlState};

use super::forced_races::{assert_quiet, forcing};
use super::races::{REPORT, count, has_loop, sales};

/// Small enough for a run that is not raced to be quick.
fn few_sales() -> (Cluster, Connection) {
    let (cluster, db) = sales();
    db.run("DELETE FROM sales WHERE buyer >= 600");
    (cluster, db)
}

#[test]
fn a_cancel_ends_the_sending_of_a_winners_rows() {
    let cluster = Cluster::with_extension();
    let (db, other) = (forcing(&cluster, 4), cluster.connect());
    db.run("CREATE TABLE t AS SELECT generate_series(1, 4000) AS n; ANALYZE t");
    let backend = db.backend();
    other.wait_until("a few rivals have won", || {
        // The socket takes a small part of the rows, and the rest wait for the client.
        let mut client = db.client();
        let mut rows = client.query_raw("SELECT repeat('x', 2000) FROM t ORDER BY n", [0; 0]).unwrap();
        assert!(rows.next().unwrap().is_some());
        other.run(&format!("SELECT pg_cancel_backend({})", backend.0));
        assert_eq!(rows.count().unwrap_err().code(), Some(&SqlState::QUERY_CANCELED));
        count(&other, "won") >= 3
    });
}

#[test]
fn an_explain_whose_error_was_caught_does_not_explain_the_next_query() {
    let (_cluster, db) = sales();
    db.run(
        "CREATE TABLE keys AS SELECT generate_series(1, 10000) AS id; CREATE INDEX ON keys (id); ANALYZE keys;
         CREATE FUNCTION try(query text) RETURNS void LANGUAGE plpgsql AS $$
         BEGIN EXECUTE query; EXCEPTION WHEN division_by_zero THEN NULL; END $$",
    );
    let query = REPORT.replace("count(*)", "count(*), (SELECT min(id) FROM keys)");
    db.run(&format!("SELECT try('EXPLAIN SELECT 1 / 0'), try($${query}$$)"));
    assert_eq!((count(&db, "won"), db.notices().len()), (1, 0));
}

#[test]
fn explain_shows_the_workers_of_a_gather_that_was_shut_down_for_a_race() {
    let cluster = Cluster::with_extension();
    let db = forcing(&cluster, 1);
    db.run("CREATE TABLE t AS SELECT generate_series(1, 4000) AS n; ANALYZE t; SET enable_hashagg = off");
    db.run("SET enable_material = off");
    let query = "
        EXPLAIN (ANALYZE, VERBOSE) WITH g AS MATERIALIZED (SELECT n % 40 AS k, count(*) AS c FROM t GROUP BY 1)
        SELECT count(b.k) FROM g a LEFT JOIN g b ON b.c < 0";
    let mut runs = 0;
    db.wait_until("many rivals have lost", || {
        let plan = db.text(query);
        let mut sorts = plan.lines().filter(|line| line.contains("Sort Method"));
        assert!(plan.contains("Gather Merge") && sorts.clone().count() <= 3, "{plan}");
        assert!(sorts.all(|line| line.contains("quicksort") || line.contains("external")), "{plan}");
        runs += 1;
        runs >= 40 && count(&db, "lost") >= 20
    });
    assert_quiet(&cluster);
}

#[test]
fn explain_keeps_the_time_of_the_first_row_apart_from_that_of_the_rows_held_back() {
    let cluster = super::cluster();
    let db = cluster.connect();
    db.run("CREATE TABLE t AS SELECT generate_series(1, 300) AS n; ANALYZE t");
    let plan: serde_json::Value =
        db.one("EXPLAIN (ANALYZE, FORMAT JSON) SELECT a.n FROM t a, t b WHERE a.n + b.n = 301");
    let top = &plan[0]["Plan"];
    let time = |node: &serde_json::Value, which: &str| node[format!("Actual {which} Time")].as_f64().unwrap();
    assert_eq!(top["Node Type"], "Nested Loop");
    assert!(time(top, "Total") - time(top, "Startup") > time(&top["Plans"][1], "Total") * 100.0, "{top}");
}

#[test]
fn a_users_cast_runs_once_for_each_row_but_json_of_plain_rows_is_raced() {
    let (_cluster, db) = few_sales();
    db.run(
        "CREATE TYPE mood AS ENUM ('ok'); CREATE TYPE word AS ENUM ('ok'); CREATE TYPE pair AS (mood mood); CREATE SEQUENCE calls;
         CREATE FUNCTION as_json(mood) RETURNS json LANGUAGE plpgsql AS $$ BEGIN RETURN to_json(nextval('calls')); END $$;
         CREATE FUNCTION as_text(word) RETURNS text LANGUAGE plpgsql AS $$ BEGIN RETURN nextval('calls'); END $$;
         CREATE CAST (mood AS json) WITH FUNCTION as_json; CREATE CAST (word AS text) WITH FUNCTION as_text;
         CREATE TABLE odd AS SELECT 'ok'::mood AS mood, 'ok'::word AS word, ROW('ok')::pair AS pair FROM generate_series(1, 200);
         CREATE TABLE pairs AS SELECT pair FROM odd; ANALYZE; SET statkeeper.debug_force_races = 2",
    );
    for query in [
        "SELECT count(to_json(mood)) FROM odd",
        "SELECT count(quote_literal(word)) FROM odd",
        "SELECT json_agg(s) FROM (SELECT pair FROM odd) s",
        "SELECT count(to_json(r)) FROM (SELECT s AS r FROM (SELECT pair FROM odd) s) q",
        "SELECT json_agg(j) FROM (pairs CROSS JOIN (SELECT 1) one) j",
    ] {
        for _ in 0..10 {
            assert!(
                db.text(&format!("SELECT setval('calls', 1); {query}; SELECT currval('calls')")).ends_with("\n201"),
                "{query}"
            );
        }
    }
    assert_eq!(count(&db, "%"), 0);
    db.run("RESET ALL");
    db.run(&format!("SELECT json_agg(s) FROM ({}) s", REPORT.replace("count(*)", "a.buyer, b.spent")));
    assert_eq!(count(&db, "won"), 1);
}

#[test]
fn nothing_is_kept_for_a_statement_that_another_plan_could_make_fail() {
    let (_cluster, db) = few_sales();
    // The sequence keeps them from being raced, so that a lesson is all that could come of them.
    db.run("CREATE SEQUENCE calls");
    let report = REPORT.replace("count(*)", "count(nextval('calls'))");
    let teaches = |statement: &str| {
        let before = count(&db, "learned");
        db.run(statement);
        count(&db, "learned") > before
    };
    let with_aggregate = |call: &str| report.replace("AS spent", &format!("AS spent, {call}"));
    assert!(teaches(&format!("{report} AND a.channel LIKE 'w%'")));
    assert!(!teaches(&format!("{report} AND a.channel LIKE b.channel")));
    assert!(teaches(&with_aggregate("array_agg(amount)")));
    assert!(!teaches(&with_aggregate("json_object_agg(amount, 1)")));
    let rows = REPORT.replace("count(*)", "nextval('calls'), 1 / a.spent") + " AND a.spent > 0 ORDER BY b.spent";
    assert!(!teaches(&format!("DO $$ DECLARE r record; BEGIN {rows} INTO r; END $$")));
    assert!(teaches(&format!("{rows} DESC")));
}

#[test]
fn no_counts_are_kept_from_a_security_barrier_view() {
    let (_cluster, db) = few_sales();
    db.run(
        "CREATE VIEW own WITH (security_barrier) AS SELECT * FROM sales WHERE channel <> current_setting('app.hidden');
         SET app.hidden = 'post'",
    );
    let report = REPORT.replace("sales", "own");
    // The winner may be kept, but not the rows that led to it.
    let estimates = || {
        let plan = db.plan(&report);
        let rows = plan.split(" rows=").skip(1).map(|rest| rest.split(' ').next().unwrap().to_owned());
        rows.collect::<std::collections::BTreeSet<_>>()
    };
    let before = estimates();
    (0..3).for_each(|_| db.run(&report));
    assert!(count(&db, "won") > 0);
    assert_eq!(estimates(), before);
}

#[test]
fn a_rivals_error_does_not_end_a_connection_that_exits_on_errors() {
    let cluster = Cluster::with_extension();
    let db = forcing(&cluster, 3);
    db.run("CREATE TABLE t AS SELECT generate_series(1, 20000) AS n; SET exit_on_error = on");
    db.wait_until("a rival has been stopped", || {
        db.text("SELECT count(*) FROM t") == "20000" && count(&db, "lost") > 0
    });
    assert_eq!(db.text("SHOW exit_on_error"), "on");
}

#[test]
fn a_race_leaves_no_lock_behind() {
    let (_cluster, db) = sales();
    db.run(&format!("CREATE INDEX unused ON sales (amount); PREPARE report AS {REPORT}"));
    assert!(has_loop(&db, "EXECUTE report"));
    db.run("BEGIN; EXECUTE report");
    assert_eq!(db.text("SELECT count(*) FROM pg_locks WHERE relation = 'unused'::regclass"), "0");
    assert_eq!(count(&db, "won"), 1);
}

#[test]
fn a_copy_keeps_its_progress_while_its_triggers_query_is_planned_again() {
    let (_cluster, db) = few_sales();
    db.run(&format!(
        "CREATE TABLE loaded (n int, shown text);
         CREATE FUNCTION look() RETURNS trigger LANGUAGE plpgsql AS $$ DECLARE n int; BEGIN
             IF NEW.n = 2 THEN
                 {REPORT} INTO n;
                 NEW.shown := (SELECT relid::regclass || ' ' || tuples_processed FROM pg_stat_progress_copy);
             END IF;
             RETURN NEW;
         END $$;
         CREATE TRIGGER look BEFORE INSERT ON loaded FOR EACH ROW EXECUTE FUNCTION look()"
    ));
    let mut client = db.client();
    let mut copy = client.copy_in("COPY loaded (n) FROM STDIN").unwrap();
    copy.write_all(b"1\n2\n").unwrap();
    copy.finish().unwrap();
    drop(client);
    assert_eq!((db.text("SELECT max(shown) FROM loaded"), count(&db, "learned")), ("loaded 1".into(), 1));
}
