//! The views `benefits` and `statements`.

use super::{REPORT, builder, new_shop, run_until, shops};

const OF_ORDERS: &str = "FROM statkeeper.benefits WHERE rel = 'orders'::regclass";

#[test]
fn a_refresh_shows_with_its_factor_its_plans_and_its_cost() {
    let cluster = builder().without_samples("the whole gain must be the refresh's").start();
    let db = cluster.connect();
    shops(&db);
    db.run(&format!("{REPORT}; SELECT statkeeper.flush(); CREATE TABLE idle (i int)"));
    new_shop(&db);
    db.wait_until("both are refreshed", || {
        ["orders", "lines"].iter().all(|table| db.estimate(&format!("SELECT FROM {table} WHERE shop = 77")) > 1000.0)
    });
    run_until(&db, REPORT, &format!("SELECT plans_changed > 0 AND upkeep_cpu_ms > 0 {OF_ORDERS}"));
    assert_eq!(
        db.text(&format!(
            "SELECT largest_factor BETWEEN 1200 AND 1800, fresh_statistics = plannings, plannings >= compared,
                    compared >= estimates_corrected, dynamic_sampling + sample_estimates + early_stop, planning_ms > 0
             {OF_ORDERS}"
        )),
        "t|t|t|t|0|t"
    );
    let plannings = || db.one::<i64>(&format!("SELECT plannings {OF_ORDERS}"));
    let before = plannings();
    (0..100).for_each(|_| _ = db.plan(REPORT));
    assert_eq!(plannings(), before + 100);
    for setting in ["planner", "track_benefits"] {
        db.run(&format!("SET statkeeper.{setting} = off; EXPLAIN {REPORT}; RESET statkeeper.{setting}"));
    }
    assert_eq!(plannings(), before + 100);
    assert_eq!(db.text("SELECT plannings, plans_changed FROM statkeeper.benefits WHERE rel = 'idle'::regclass"), "0|0");
}

#[test]
fn each_means_is_counted_under_its_name_and_a_generic_plan_shows_its_gain() {
    let cluster = builder().set("statkeeper.enabled", "off").start();
    let db = cluster.connect();
    shops(&db);
    new_shop(&db);
    db.change(
        "CREATE TABLE pairs AS SELECT i % 50 AS a, i % 50 AS b FROM generate_series(1, 100000) i;
         CREATE TABLE posts AS SELECT i AS at, i > 295000 AS recent FROM generate_series(1, 300000) i;
         CREATE TABLE walks AS TABLE posts;
         CREATE INDEX ON posts (at); CREATE INDEX ON posts (at) WHERE recent;
         CREATE INDEX ON walks (at); CREATE INDEX ON walks (recent)",
    );
    db.change("ANALYZE pairs, posts, walks; PREPARE oldest(bool) AS SELECT min(at) FROM posts WHERE recent = $1");
    for (table, means, query) in [
        ("orders", "dynamic_sampling", REPORT),
        ("pairs", "sample_estimates", "SELECT count(*) FROM pairs WHERE a = 1 AND b = 1"),
        ("walks", "early_stop", "SELECT at FROM walks WHERE recent ORDER BY at LIMIT 1"),
        ("posts", "generic_plans", "EXECUTE oldest(true)"),
    ] {
        // The narrow winner of a race would be kept by trials, and counted under their name.
        db.run(&format!("SET statkeeper.trials = {}", means != "early_stop"));
        let of_table = format!("FROM statkeeper.benefits WHERE rel = '{table}'::regclass");
        run_until(&db, query, &format!("SELECT {means} > 0 AND plans_changed + estimates_corrected > 0 {of_table}"));
        let named = format!(
            "SELECT bool_or('{means}' = ANY (means)) FROM statkeeper.statements WHERE '{table}'::regclass = ANY (tables)"
        );
        assert_eq!(db.text(&named), "t", "{means}");
    }
    run_until(
        &db,
        "EXECUTE oldest(true)",
        "SELECT cpu_ms_saved > 0 FROM statkeeper.statements WHERE query LIKE '%min(at)%'",
    );
}

#[test]
fn a_users_function_is_not_called_again_and_strangers_see_nothing() {
    let cluster = builder().without_workers().start();
    let db = cluster.connect();
    shops(&db);
    new_shop(&db);
    db.run(
        "CREATE SEQUENCE calls; CREATE ROLE stranger;
         CREATE FUNCTION shop() RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN PERFORM nextval('calls'); RETURN 77; END $$",
    );
    let mut runs = 0;
    db.wait_until("the statement is watched", || {
        runs += 1;
        db.run("SELECT count(*) FROM orders WHERE shop = shop()");
        db.one("SELECT EXISTS (SELECT FROM statkeeper.statements WHERE means <> '{}')")
    });
    assert_eq!(db.one::<i64>("SELECT last_value FROM calls"), runs);
    assert_eq!(db.text(&format!("SELECT plannings > 0, compared {OF_ORDERS}")), "t|0");
    db.run("SET ROLE stranger");
    for source in ["benefits", "_benefits()", "statements", "_statements()"] {
        assert_eq!(db.text(&format!("SELECT count(*) FROM statkeeper.{source}")), "0", "{source}");
    }
}
