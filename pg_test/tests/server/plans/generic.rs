//! A generic plan that proves slow gives way to plans for the statement's values.

use pg_test::{Cluster, Connection};

use super::{pages, pages_in_earnest};

const PREPARE: &str = "PREPARE oldest(bool) AS SELECT min(at) FROM posts WHERE recent = $1";

/// A generic plan cannot use the partial index, and so walks nearly all of the other.
fn posts() -> Cluster {
    let cluster = super::cluster();
    cluster.connect().run(
        "CREATE TABLE posts AS SELECT i AS at, i > 295000 AS recent FROM generate_series(1, 300000) i;
         CREATE INDEX ON posts (at); CREATE INDEX ON posts (at) WHERE recent; ANALYZE posts;
         GRANT SELECT ON posts TO PUBLIC",
    );
    cluster
}

/// Returns how many of the connection's runs have had a generic plan.
fn run(db: &Connection, statement: &str, times: usize) -> i64 {
    (0..times).for_each(|_| db.run(statement));
    db.text("SELECT sum(generic_plans) FROM pg_prepared_statements WHERE from_sql").parse().unwrap()
}

fn prepared(cluster: &Cluster, before: &str) -> Connection {
    let db = cluster.connect();
    db.run(before);
    db.run(PREPARE);
    db
}

#[test]
fn one_slow_run_has_every_connection_plan_for_the_values_until_it_is_cleared() {
    let cluster = posts();
    let (db, earlier) = (prepared(&cluster, ""), prepared(&cluster, ""));
    run(&earlier, "EXECUTE oldest(true)", 5);
    assert_eq!(run(&earlier, "EXPLAIN EXECUTE oldest(true)", 1), 1);
    assert_eq!(run(&db, "EXECUTE oldest(true)", 6), 1);
    assert!(pages_in_earnest(&db, "EXECUTE oldest(true)") < 1000, "the next is raced, and one walk takes over 2,000");
    let generic_runs = run(&db, "EXECUTE oldest(true)", 5);
    assert!(generic_runs <= 2);
    assert!(pages(&db, "EXECUTE oldest(true)") < 10);
    assert_eq!(db.text("EXECUTE oldest(true)"), "295001");
    assert_eq!(run(&earlier, "EXECUTE oldest(true)", 5), 1);
    assert_eq!(run(&prepared(&cluster, ""), "EXECUTE oldest(true)", 12), 0);
    assert_eq!(
        db.text("SELECT kind, state, tables, query, pages_slow > 100 * pages_after FROM statkeeper.take_backs"),
        "generic plan|taken back|{posts}|SELECT min(at) FROM posts WHERE recent = $1|t"
    );
    for setting in
        ["plan_cache_mode = force_generic_plan", "statkeeper.generic_plans = off", "statkeeper.planner = off"]
    {
        assert!(run(&prepared(&cluster, &format!("SET {setting}")), "EXECUTE oldest(true)", 8) >= 3, "{setting}");
    }
    cluster.set("statkeeper.observe_only", "on");
    db.wait_for("(SELECT state = 'suspended' FROM statkeeper.take_backs)");
    assert_eq!(run(&prepared(&cluster, ""), "EXECUTE oldest(true)", 8), 3);
    cluster.set("statkeeper.observe_only", "off");
    db.run("SELECT statkeeper.clear_take_back(id) FROM statkeeper.take_backs");
    assert_eq!(run(&db, "EXPLAIN EXECUTE oldest(true)", 3), generic_runs + 2);
}

#[test]
fn functions_and_drivers_are_covered() {
    let cluster = posts();
    let db = cluster.connect();
    db.run(
        "CREATE FUNCTION oldest(flag bool) RETURNS int LANGUAGE plpgsql AS $$
         DECLARE found int; BEGIN SELECT at INTO found FROM posts WHERE recent = flag ORDER BY at LIMIT 1; RETURN found; END $$",
    );
    assert!(pages(&db, "SELECT oldest(i > 0) FROM generate_series(1, 50) i") < 5000, "one walk takes over 2,000");
    let statement = db.client().prepare("SELECT min(at) FROM posts WHERE recent = $1").unwrap();
    (0..12).for_each(|_| assert_eq!(db.client().query_one(&statement, &[&true]).unwrap().get::<_, i32>(0), 295001));
    assert!((1..=2).contains(
        &db.one::<i64>("SELECT generic_plans FROM pg_prepared_statements WHERE statement LIKE 'SELECT min%'")
    ));
}

#[test]
fn a_generic_plan_stays_if_it_is_right_or_if_planning_for_the_values_fails() {
    let cluster = posts();
    let db = cluster.connect();
    db.run("PREPARE heavy(int) AS SELECT count(*) FROM posts WHERE at % 1000 = $1");
    assert_eq!(run(&db, "EXECUTE heavy(1)", 10), 5);
    db.run(
        "DEALLOCATE heavy; PREPARE risky(bool, int) AS
         SELECT CASE WHEN at < 0 THEN 1 / $2 END FROM posts WHERE recent = $1 ORDER BY at LIMIT 1",
    );
    run(&db, "EXECUTE risky(true, 1)", 5);
    assert_eq!(run(&db, "EXECUTE risky(true, 0)", 3), 3);
    assert_eq!(db.text("SELECT count(*) FROM statkeeper.take_backs"), "0");
}

#[test]
fn a_table_with_edited_statistics_is_left_alone() {
    let cluster = posts();
    assert_eq!(
        run(
            &prepared(&cluster, "UPDATE statkeeper.table_stats SET n_rows = n_rows WHERE rel = 'posts'::regclass"),
            "EXECUTE oldest(true)",
            8
        ),
        3
    );
}

#[test]
fn a_role_sees_and_clears_only_its_own() {
    let cluster = posts();
    let db =
        prepared(&cluster, "CREATE ROLE ann; CREATE ROLE bob; CREATE ROLE eve IN ROLE pg_read_all_stats; SET ROLE ann");
    run(&db, "EXECUTE oldest(true)", 7);
    let clear = format!("SELECT statkeeper.clear_take_back({})", db.text("SELECT id FROM statkeeper.take_backs"));
    for (role, seen, code) in [("bob", "", "42704"), ("eve", "ann", "42501")] {
        db.run(&format!("SET ROLE {role}"));
        assert_eq!(db.text("SELECT role FROM statkeeper.take_backs"), seen);
        assert_eq!(db.error(&clear).code().code(), code);
    }
    db.run(&format!("SET ROLE ann; {clear}"));
    assert!(db.error(&clear).message().ends_with("does not exist"));
}

#[test]
fn samples_do_not_cost_a_quick_statement_its_generic_plan() {
    let cluster = super::cluster();
    let db = cluster.connect();
    db.change(
        "CREATE TABLE tenants AS SELECT i AS id, 't' || i AS name FROM generate_series(1, 12) i;
         CREATE TABLE files AS SELECT i AS id, CASE WHEN i % 100 = 0 THEN 2 + i % 11 ELSE 1 END AS tenant
         FROM generate_series(1, 100000) i;
         CREATE UNIQUE INDEX ON tenants (name); CREATE INDEX ON files (tenant); ANALYZE tenants, files",
    );
    let of_tenant = "FROM files WHERE tenant = (SELECT id FROM tenants WHERE name = $1)";
    let sum = format!("SELECT sum(id) {of_tenant}");
    let joined = format!("SELECT sum(id) FROM copies WHERE id IN (SELECT id {of_tenant})");
    db.change("CREATE TABLE copies AS TABLE files; CREATE UNIQUE INDEX ON copies (id); ANALYZE copies");
    db.wait_until("samples lower the estimate", || {
        db.estimate(&format!("SELECT {of_tenant}").replace("$1", "'t5'")) < 1000.0
    });
    for query in [&sum, &joined, &sum, &joined] {
        let db = cluster.connect();
        db.run("SET statkeeper.min_duration = '1h'; SET statkeeper.generic_plans = off");
        db.run(&format!("PREPARE total(text) AS {query}"));
        assert!(run(&db, "EXECUTE total('t5')", 20) >= 10, "{query}");
    }
    let changed =
        "SELECT plans_changed > 0 FROM statkeeper.statements WHERE query LIKE '%sum(id)%' ORDER BY length(query)";
    assert_eq!(db.rows(changed), [["f"], ["t"]]);
}
