//! `compare_plans`.

use pg_test::postgres::error::ErrorPosition;
use pg_test::quote_literal;

use super::{REPORT, builder, compared, new_shop, shops};

#[test]
fn it_shows_both_plans_as_explain_does_and_says_why_they_differ() {
    let cluster = builder().without_workers().start();
    let db = cluster.connect();
    shops(&db);
    let same = compared(&db, "SELECT FROM orders WHERE shop = 7;");
    assert!(same.starts_with("The plan is the same") && same.contains("nothing to add"), "{same}");
    new_shop(&db);
    let shown = compared(&db, REPORT);
    for sentence in
        ["in place of a nested loop", "rows of public.orders go from 1 to 1", "public.lines are stale or missing"]
    {
        assert!(shown.contains(sentence), "{sentence} in {shown}");
    }
    let explained =
        || db.column::<String>(&format!("EXPLAIN {REPORT}")).iter().map(|it| format!("\n  {it}")).collect::<String>();
    assert!(shown.ends_with(&format!("With pg_statkeeper:{}", explained())), "{shown}");
    db.run("SET statkeeper.planner = off");
    assert!(shown.contains(&format!("Without pg_statkeeper:{}\n", explained())), "{shown}");
    assert!(compared(&db, REPORT).contains("statkeeper.planner is off"));
    db.run("SELECT statkeeper.analyze_table('orders')");
    let written = compared(&db, REPORT);
    assert!(written.contains("of public.orders that pg_statkeeper wrote") && !written.contains("public.lines that"));
}

#[test]
fn nothing_runs_and_other_text_is_refused_with_the_cause() {
    let cluster = builder().without_workers().start();
    let db = cluster.connect();
    shops(&db);
    db.run(
        "CREATE SEQUENCE calls; CREATE TABLE ruled (i int);
         CREATE RULE twice AS ON INSERT TO ruled DO ALSO DELETE FROM orders",
    );
    for query in [
        "SELECT nextval('calls')",
        "DELETE FROM orders",
        "UPDATE orders SET shop = nextval('calls')",
        "WITH gone AS (DELETE FROM orders RETURNING id) INSERT INTO lines SELECT id FROM gone",
        "MERGE INTO orders o USING lines l ON l.id = o.id WHEN MATCHED THEN DELETE",
    ] {
        assert!(compared(&db, query).contains("With pg_statkeeper:"), "{query}");
    }
    for (query, cause) in [
        (" -- nothing", "empty"),
        ("SELECT 1; DELETE FROM orders", "2 statements"),
        ("DROP TABLE orders", "DROP TABLE"),
        ("EXPLAIN ANALYZE DELETE FROM orders", "EXPLAIN"),
        ("SELECT * INTO other FROM orders", "INTO"),
        ("INSERT INTO ruled VALUES (1)", "Rules turn it into 2"),
        ("SELEC 1", "syntax error"),
        ("SELECT FROM missing", "does not exist"),
        ("SELECT FROM orders WHERE id = $2", "data type of parameter $1"),
    ] {
        let error = db.error(&format!("SELECT statkeeper.compare_plans({})", quote_literal(query)));
        assert!(error.to_string().contains(cause), "{query}: {error}");
    }
    let position = ErrorPosition::Internal { position: 8, query: "SELECT nope".into() };
    assert_eq!(db.error("SELECT statkeeper.compare_plans('SELECT nope')").position(), Some(&position));
    assert!(db.error("SELECT statkeeper.compare_plans(NULL)").message().contains("must not be null"));
    assert_eq!(
        db.text("SELECT count(*), bool_or(is_called), to_regclass('other') IS NULL FROM orders, calls"),
        "30000|f|t"
    );
}

#[test]
fn it_needs_the_rights_of_explain_and_an_error_leaves_the_planner_as_it_was() {
    let cluster = builder().without_workers().start();
    let db = cluster.connect();
    shops(&db);
    new_shop(&db);
    db.run("CREATE ROLE reader; GRANT SELECT (shop) ON orders TO reader; SET ROLE reader");
    assert!(compared(&db, "SELECT FROM orders WHERE shop = 77").contains("go from 1 to"));
    for query in ["SELECT id FROM orders", "DELETE FROM orders", REPORT] {
        let error = db.error(&format!("SELECT statkeeper.compare_plans({})", quote_literal(query)));
        assert_eq!(error.message(), db.error(&format!("EXPLAIN {query}")).message());
    }
    db.run(
        "BEGIN READ ONLY;
         DO $$ BEGIN PERFORM statkeeper.compare_plans('SELECT 1 / 0'); EXCEPTION WHEN division_by_zero THEN END $$",
    );
    assert!(db.q_error("SELECT FROM orders WHERE shop = 77") < 1.5);
}

#[test]
fn what_a_function_plans_meanwhile_keeps_its_usual_plan_and_is_not_shown() {
    for observing in [false, true] {
        let cluster = builder().without_workers().set("statkeeper.observe_only", &observing.to_string()).start();
        let db = cluster.connect();
        shops(&db);
        new_shop(&db);
        db.run(&format!(
            "CREATE TABLE small AS SELECT generate_series(1, 10) AS i; ANALYZE small; PREPARE report AS {REPORT};
             CREATE FUNCTION plan_of(statement text) RETURNS text LANGUAGE plpgsql AS $$
             DECLARE plan json; BEGIN EXECUTE 'EXPLAIN (FORMAT json) ' || statement INTO plan; RETURN plan; END $$;
             CREATE FUNCTION total() RETURNS int STABLE SECURITY DEFINER LANGUAGE plpgsql AS $$ BEGIN
                 RAISE NOTICE '%', plan_of('EXECUTE report') LIKE '%Nested Loop%';
                 RAISE NOTICE '%', plan_of('{REPORT}') LIKE '%Nested Loop%';
                 RETURN 1;
             END $$"
        ));
        let shown = compared(&db, "SELECT FROM small WHERE i = total()");
        assert!(!shown.contains("orders") && !shown.contains("lines"), "{shown}");
        let nested: Vec<bool> = db.notices().iter().map(|notice| notice.message() == "t").collect();
        assert!(nested.len() >= 4 && nested.iter().all(|is_nested| *is_nested == observing), "{nested:?}");
    }
}
