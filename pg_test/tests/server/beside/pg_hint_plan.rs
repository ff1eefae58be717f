//! A hint comes before whatever we would have chosen.

use pg_test::{Cluster, Connection};

use crate::{
    ORDERS, assert_same_results, compare_plans, in_both_orders, is_close, preloading, rows_of, with, without_us,
};

in_both_orders!("pg_hint_plan":
    a_hinted_walk_is_kept,
    scan_and_join_hints_hold_under_corrected_estimates,
    hinted_rows_are_kept,
    hints_from_the_table_count_too,
    a_hinted_prepared_statement_keeps_its_hint,
    no_hint_is_taken_back,
);

fn orders(libraries: &str) -> (Cluster, Connection) {
    let cluster = preloading(libraries).set("statkeeper.enabled", "off").set("compute_query_id", "on").start();
    let db = cluster.connect();
    db.change(&format!(
        "CREATE EXTENSION pg_hint_plan;
         CREATE TABLE orders AS {ORDERS};
         ALTER TABLE orders ADD PRIMARY KEY (id); CREATE INDEX ON orders (shop); CREATE INDEX ON orders (city);
         CREATE TABLE shops AS SELECT i AS id, 'shop ' || i AS name, i % 10 AS kind, i % 10 AS size
         FROM generate_series(0, 999) i"
    ));
    db.run("ANALYZE");
    (cluster, db)
}

const NEW_SHOP: &str = "SELECT * FROM orders o WHERE shop = 77 ORDER BY id LIMIT 5";
/// Few shops have orders, which the columns' statistics do not tell.
const JOIN: &str = "SELECT o.id FROM orders o JOIN shops s ON s.id = o.shop WHERE s.name = 'shop 7'";

/// pg_hint_plan reads only a comment that starts the statement.
fn plan(db: &Connection, hint: &str, query: &str) -> String {
    db.text(&format!("/*+ {hint} */ EXPLAIN {query}"))
}

fn wait_for_corrected_join(db: &Connection) {
    assert!(!is_close(without_us(db, || db.estimate(JOIN)), 1960.0));
    db.wait_until("a corrected join", || is_close(db.estimate(JOIN), 1960.0));
}

fn wait_for_another_scan(db: &Connection) {
    db.wait_until("a run has shown the scan in order to be slow", || {
        db.run(NEW_SHOP);
        !db.plan(NEW_SHOP).contains("orders_pkey")
    });
}

fn a_hinted_walk_is_kept(libraries: &str) {
    let (_cluster, db) = orders(libraries);
    assert!(without_us(&db, || db.plan(NEW_SHOP)).contains("orders_pkey"));
    wait_for_another_scan(&db);
    for hint in ["IndexScan(o orders_pkey)", "IndexScan(o)", "NoBitmapScan(o)"] {
        assert!(plan(&db, hint, NEW_SHOP).contains("orders_pkey"), "{hint}");
    }
    let compared = compare_plans(&db, &format!("/*+ SeqScan(o) */ {NEW_SHOP}"));
    assert_eq!(compared.matches("Seq Scan on orders").count(), 2, "{compared}");
    assert_same_results(&db, &[NEW_SHOP, &format!("/*+ SeqScan(o) */ {NEW_SHOP}")]);
}

fn scan_and_join_hints_hold_under_corrected_estimates(libraries: &str) {
    let (_cluster, db) = orders(libraries);
    let correlated = "SELECT * FROM orders o WHERE city = 7 AND postcode = 1007";
    db.wait_until("a corrected scan", || is_close(db.estimate(correlated), 1000.0));
    for (hint, node) in [("SeqScan(o)", "Seq Scan"), ("IndexScan(o)", "Index Scan"), ("BitmapScan(o)", "Bitmap Heap")] {
        assert!(is_close(rows_of(&plan(&db, hint, correlated), node), 1000.0), "{hint}");
    }
    wait_for_corrected_join(&db);
    // The small table comes first, so its paths are made again once the large one has been seen.
    db.run("CREATE INDEX ON shops (kind)");
    let join = "SELECT count(*) FROM shops s JOIN orders o ON s.id = o.shop WHERE s.kind = 7 AND s.size = 7";
    for (hint, node) in [
        ("NestLoop(s o)", "Nested Loop"),
        ("MergeJoin(s o) Leading((o s))", "Merge Join"),
        ("HashJoin(s o) Leading((s o))", "Hash Cond: (s.id = o.shop)"),
        ("SeqScan(s)", "Seq Scan on shops"),
        ("IndexScan(s)", "Index Scan using shops_kind_idx"),
    ] {
        let plan = plan(&db, hint, join);
        assert!(plan.contains(node), "{hint}\n{plan}");
        assert_eq!(db.text(&format!("/*+ {hint} */ {join}")), without_us(&db, || db.text(join)));
    }
}

fn hinted_rows_are_kept(libraries: &str) {
    let (_cluster, db) = orders(libraries);
    wait_for_corrected_join(&db);
    let stock = without_us(&db, || db.estimate(JOIN));
    // A hint may happen to say what the planner would have said.
    for (rows, expected) in [("#5", 5.0), ("*3", 3.0 * stock), (&format!("#{stock}"), stock)] {
        assert_eq!(rows_of(&plan(&db, &format!("Rows(o s {rows})"), JOIN), "rows="), expected, "{rows}");
    }
    db.run(&format!("/*+ Rows(o s #{stock}) */ PREPARE hinted AS {JOIN}"));
    assert_eq!(db.estimate("EXECUTE hinted"), stock);
    assert!(is_close(db.estimate(JOIN), 1960.0));
}

fn hints_from_the_table_count_too(libraries: &str) {
    let (_cluster, db) = orders(libraries);
    wait_for_another_scan(&db);
    let keyed = match db.one(
        "SELECT count(*) = 1 FROM pg_attribute WHERE attrelid = 'hint_plan.hints'::regclass AND attname = 'query_id'",
    ) {
        true => {
            let verbose = db.text(&format!("EXPLAIN (VERBOSE) {NEW_SHOP}"));
            format!("(query_id, application_name, hints) VALUES ({}", verbose.rsplit(' ').next().unwrap())
        }
        false => {
            let text = NEW_SHOP.replace("77", "?").replace('5', "?");
            format!("(norm_query_string, application_name, hints) VALUES ('EXPLAIN {text}'")
        }
    };
    db.run(&format!("INSERT INTO hint_plan.hints {keyed}, '', 'SeqScan(o)')"));
    with(&db, "pg_hint_plan.enable_hint_table", "on", || {
        assert!(db.plan(NEW_SHOP).contains("Seq Scan"));
        db.run("UPDATE hint_plan.hints SET hints = 'IndexScan(o)'");
        assert!(db.plan(NEW_SHOP).contains("orders_pkey"));
        db.run("SELECT statkeeper.analyze_table('orders')");
    });
}

fn a_hinted_prepared_statement_keeps_its_hint(libraries: &str) {
    let (_cluster, db) = orders(libraries);
    db.run("CREATE INDEX newest ON orders (id) WHERE shop = 77; DROP INDEX orders_shop_idx");
    let query = "SELECT id FROM orders o WHERE shop = $1 ORDER BY id LIMIT 1";
    db.run(&format!("/*+ IndexScan(o orders_pkey) */ PREPARE hinted(int) AS {query}"));
    let assert_hinted = || {
        assert_same_results(&db, &["EXECUTE hinted(77)"]);
        assert!(db.plan("EXECUTE hinted(77)").contains("orders_pkey"));
    };
    assert_hinted();
    assert_eq!(db.text("SELECT count(*) FROM statkeeper.take_backs"), "0");
    // The same statement without the hint loses its generic plan, for all who prepare it.
    db.run(&format!("PREPARE plain(int) AS {query}"));
    assert_same_results(&db, &["EXECUTE plain(77)"]);
    assert!(db.plan("EXECUTE plain(77)").contains("newest"));
    assert_eq!(db.text("SELECT kind FROM statkeeper.take_backs"), "generic plan");
    assert_hinted();
}

/// On record the statement is the same one with a hint, and has become far slower.
fn no_hint_is_taken_back(libraries: &str) {
    let (_cluster, db) = orders(libraries);
    let lookup = "SELECT note FROM orders o WHERE id = 7";
    for (query, hint, node) in [(lookup, "SeqScan(o)", "Seq Scan"), (NEW_SHOP, "IndexScan(o)", "orders_pkey")] {
        (0..6).for_each(|_| db.run(query));
        for _ in 0..8 {
            let plan = db.text(&format!("/*+ {hint} */ EXPLAIN (ANALYZE) {query}"));
            assert!(plan.contains(node), "{plan}");
        }
    }
    assert_eq!(db.text("SELECT count(*) FROM statkeeper.take_backs"), "0");
}
