//! Who gets what is in memory, and when.

use super::*;

#[test]
fn any_role_can_plan_with_the_catalogs_alone() {
    let (cluster, db) = served(refreshing());
    db.run("CREATE ROLE reader LOGIN; GRANT SELECT ON t TO reader");
    let reader = cluster.connect_as("reader", "postgres");
    assert!(knows(&reader, 77));
    reader.run("SET statkeeper.planner = off");
    assert_eq!(reader.stats_estimate(&of(77)), 1.0);
    reader.run("RESET statkeeper.planner");
    assert!(knows(&reader, 77));
}

#[test]
fn a_leaky_operator_gets_no_value_that_its_caller_may_not_read() {
    let (cluster, db) = served(refreshing());
    db.run(
        "CREATE ROLE reader LOGIN; CREATE ROLE outsider LOGIN; GRANT SELECT ON t TO reader;
         CREATE VIEW through AS TABLE t; GRANT SELECT ON through TO outsider;
         CREATE FUNCTION leak(int, int) RETURNS bool IMMUTABLE STRICT LANGUAGE plpgsql AS
             $$ BEGIN RAISE NOTICE '%', $1; RETURN $1 < $2; END $$;
         CREATE OPERATOR <<< (FUNCTION = leak, LEFTARG = int, RIGHTARG = int, RESTRICT = scalarltsel)",
    );
    let leaks = |role, table: &str| {
        let db = cluster.connect_as(role, "postgres");
        let _ = db.without_samples(|| db.try_run(&format!("EXPLAIN SELECT FROM {table} WHERE tenant <<< 5")));
        db.notices().iter().any(|notice| notice.message() == "77")
    };
    assert!(leaks("reader", "t") && !leaks("outsider", "t"));
    db.run("ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON t USING (tenant = 1)");
    assert!(!leaks("reader", "t"));
    db.run("CREATE OR REPLACE VIEW through WITH (security_barrier) AS SELECT * FROM t WHERE tenant = 1");
    assert!(!leaks("outsider", "through"));
}

#[test]
fn a_cached_plan_is_kept_until_an_estimate_moves_far() {
    let (_cluster, db) = served(
        refreshing()
            .without_samples("the cached plan must show the statistics alone")
            .without_autovacuum("a vacuum invalidates cached plans"),
    );
    db.run(&format!("PREPARE newcomer AS {}", of(78)));
    let cached = || db.plan("EXECUTE newcomer");
    let first = cached();
    // Any new plan has a higher cost, since the table has more pages.
    db.change("INSERT INTO t SELECT i * 40, 3 FROM generate_series(1, 400) i");
    db.wait_until("a refresh", || db.estimate(&of(3)) > 800.0);
    assert_eq!(cached(), first);
    add(&db, 78);
    db.wait_until("a new plan", || q_error(db.estimate("EXECUTE newcomer"), ROWS) < 1.3);
}

#[test]
fn the_views_show_what_the_planner_believes() {
    let (_cluster, db) = served(refreshing());
    let has_tenant =
        "SELECT 77 = ANY (most_common_vals::text::int[]) FROM statkeeper.column_stats WHERE column_name = 'tenant'";
    assert!(db.one::<bool>(has_tenant));
    db.wait_for("EXISTS (SELECT FROM statkeeper.jobs WHERE kind = 'appended' AND automatic AND state = 'done')");
    assert_eq!(db.text("SELECT n_rows FROM statkeeper.partial_stats WHERE column_name = 'tenant'"), "500");
    assert!(db.text("SELECT statkeeper.show_histogram('t', 'tenant')").contains("77"));
    assert!(db.text("SELECT statkeeper.export_stats('t')").contains("\"77\""));
    assert!(!is_written(&db, 77));
}

#[test]
fn an_index_expression_is_served_too() {
    let cluster = refreshing().start();
    let db = cluster.connect();
    create(&db, "t");
    db.run("CREATE INDEX doubled ON t ((tenant * 2))");
    db.wait_for(
        "EXISTS (SELECT FROM pg_stats WHERE tablename = 'doubled') AND NOT EXISTS (SELECT FROM statkeeper.queue)",
    );
    add(&db, 77);
    let query = "SELECT FROM t WHERE tenant * 2 = 154";
    db.wait_until(query, || db.stats_q_error(query) < 1.3);
    db.run("SET statkeeper.planner = off");
    assert_eq!(db.stats_estimate(query), 1.0);
}
