//! Pins through DDL, transactions and upgrades, and statements that are left to the server.

use pg_test::SqlState;

use super::*;

fn copy_of(cluster: &Cluster) -> Connection {
    cluster.connect().run("CREATE DATABASE copy");
    cluster.run("pg_dump", &["-f", "dump"]);
    cluster.run("psql", &["-q", "-v", "ON_ERROR_STOP=1", "-f", "dump", "-d", "copy"]);
    let copy = cluster.connect_to("copy");
    copy.run("ANALYZE");
    copy
}

#[test]
fn renames_and_rebuilt_indexes_break_no_pin_even_in_a_dump() {
    let (cluster, db) = with_tables(quiet());
    pin(&db, JOIN);
    db.run(SHIFT);
    let renamed = JOIN.replace("orders", "sales").replace("shop", "store");
    db.run("REINDEX TABLE CONCURRENTLY orders");
    db.run("ALTER TABLE orders RENAME TO sales; ALTER TABLE sales RENAME shop TO store");
    db.run("ALTER INDEX by_shop RENAME TO by_store");
    db.run("REINDEX TABLE CONCURRENTLY sales");
    let copy = copy_of(&cluster);
    copy.run("ALTER INDEX by_store RENAME TO by_store_2");
    for db in [&db, &copy] {
        assert!(shape(db, &renamed).contains("Nested Loop"), "{}", db.text("TABLE statkeeper.plans"));
        assert!(!shape(db, &renamed.replace("max", "min")).contains("Nested Loop"), "another statement");
        db.run(&renamed);
        assert_eq!(db.text(&format!("SELECT pinned, in_use, broken, plan ~ 'by_store' FROM {PLANS}")), "t|t|NULL|t");
    }
    db.run("CREATE INDEX new ON sales (store); ALTER INDEX by_store RENAME TO old; ALTER INDEX new RENAME TO by_store; DROP INDEX old");
    assert!(shape(&db, &renamed).contains("by_store"), "an index that was swapped");
    db.run("DROP TABLE customers");
    assert_eq!(db.text(&format!("SELECT broken FROM {PLANS} WHERE pinned")), "table customers was dropped");
    db.run(&format!("SELECT statkeeper.unpin_plan(plan_id) FROM {PLANS} WHERE pinned"));
}

#[test]
fn writes_and_statements_on_views_keep_their_pins_in_a_dump() {
    let (cluster, db) = with_tables(quiet());
    db.run(
        "CREATE VIEW some_orders AS SELECT * FROM orders WHERE id BETWEEN 0 AND 99999 AND shop = 7;
         CREATE TABLE totals (unused int, id int PRIMARY KEY, n int); ALTER TABLE totals DROP unused;
         CREATE ROLE app LOGIN; GRANT ALL ON ALL TABLES IN SCHEMA public TO app; ALTER TABLE totals ENABLE ROW LEVEL SECURITY;
         CREATE POLICY known ON totals USING (EXISTS (SELECT FROM customers c WHERE c.id = totals.id))",
    );
    let queries = [
        "SELECT max(customer) FROM some_orders",
        "INSERT INTO totals SELECT 1, max(id) FROM orders WHERE shop = 7 ON CONFLICT (id) DO UPDATE SET n = excluded.n",
    ];
    db.run(&format!("SET ROLE app; {}; RESET ROLE", queries.join(";")));
    db.run("SELECT statkeeper.pin_plan(plan_id) FROM statkeeper.plans WHERE plan ~ 'by_shop'");
    db.run(&format!("{SHIFT}; ALTER TABLE totals ADD extra int"));
    for db in [&db, &copy_of(&cluster)] {
        db.run("SET ROLE app");
        assert_eq!(queries.map(|query| shape(db, query).contains("by_shop")), [true; 2]);
    }
}

#[test]
fn a_pin_says_so_when_its_text_has_become_another_statement_and_spares_updatable_cursors() {
    let (_cluster, db) = with_tables(quiet());
    let query = "SELECT * FROM customers ORDER BY id";
    db.run("SET enable_indexscan = off");
    pin(&db, query);
    db.run("RESET ALL");
    assert!(shape(&db, query).contains("Sort"));
    db.run(&format!("BEGIN; DECLARE c CURSOR FOR {query}; FETCH c; DELETE FROM customers WHERE CURRENT OF c; COMMIT"));
    db.run(&format!("ALTER TABLE customers ADD extra int; {query}"));
    assert!(db.text("SELECT broken FROM statkeeper.plans WHERE pinned").starts_with("its text is now statement"));
}

#[test]
fn a_pinned_parallel_sort_stays_a_valid_plan_for_values_that_match_nothing() {
    let (_cluster, db) = with_tables(quiet());
    db.run("SET parallel_setup_cost = 0; SET min_parallel_table_scan_size = 0");
    let query = |limit: i32| {
        format!(
            "SELECT count(*) FROM customers WHERE id NOT IN (SELECT id FROM orders WHERE customer < {limit} ORDER BY customer, id LIMIT 5)"
        )
    };
    pin(&db, &query(4000));
    assert!(shape(&db, &query(0)).contains("Gather Merge"), "{}", shape(&db, &query(0)));
    assert_eq!(db.text(&query(0)), "20000");
}

#[test]
fn a_pin_covers_the_partitions_that_come_and_go() {
    let cluster = quiet().start();
    let db = cluster.connect();
    let add = |day: u32, shop: &str| {
        db.run(&format!(
            "CREATE TABLE e{day} PARTITION OF e FOR VALUES IN ({day});
             INSERT INTO e SELECT {day}, {shop}, 'n' FROM generate_series(1, 5000) i; ANALYZE e{day}"
        ))
    };
    db.run("CREATE TABLE e (day int, shop int, name text) PARTITION BY LIST (day); CREATE INDEX ON e (shop)");
    (1..=3).for_each(|day| add(day, "i"));
    let query = |days: &str| format!("SELECT max(name) FROM e WHERE shop = 7 AND day IN ({days})");
    ["1", "2, 3", "1, 2, 3"].iter().for_each(|days| db.run(&query(days)));
    assert_eq!(db.text(&format!("SELECT runs FROM {PLANS}")), "3", "one plan, whatever is pruned");
    pin(&db, &query("1"));
    add(4, "7");
    db.run("DROP TABLE e1");
    for db in [&db, &copy_of(&cluster)] {
        assert!(!shape(db, &query("2, 4")).contains("Seq Scan") && !shape(db, &query("4")).contains("Seq Scan"));
        assert_eq!([db.text(&query("9")), db.text(&format!("SELECT broken FROM {PLANS} WHERE pinned"))], ["NULL"; 2]);
        db.run("SET statkeeper.pins = off");
        assert!(shape(db, &query("2, 4")).contains("Seq Scan on e4"));
    }
    // Where the partitions were read in different ways, each keeps its own.
    let mixed = shape(&db, &query("2, 4"));
    pin(&db, &query("2, 4"));
    db.run("RESET statkeeper.pins; UPDATE e SET shop = CASE day WHEN 2 THEN 7 ELSE 8 END; ANALYZE e");
    assert_eq!(shape(&db, &query("2, 4")), mixed);
}

#[test]
fn pins_hold_through_pg_upgrade() {
    let (cluster, db) = with_tables(quiet());
    db.run(
        "CREATE FUNCTION loud(text) RETURNS text LANGUAGE plpgsql AS 'BEGIN RETURN upper($1); END';
         CREATE VIEW named AS SELECT o.*, name FROM orders o JOIN customers c ON c.id = o.customer",
    );
    let grouped = "SELECT customer % 3, max(loud(name)) FROM named WHERE shop = 7 GROUP BY 1 ORDER BY 2";
    let queries = [JOIN, grouped, "UPDATE orders SET customer = 1 WHERE shop = 7"];
    queries.iter().for_each(|query| _ = pin(&db, query));
    db.run(SHIFT);
    let new = cluster.upgrade();
    let db = new.connect();
    db.run("ANALYZE");
    assert_eq!(queries.map(|query| shape(&db, query).contains("by_shop")), [true; 3]);
    db.run("SET statkeeper.pins = off");
    assert_eq!(queries.map(|query| shape(&db, query).contains("by_shop")), [false; 3]);
}

#[test]
fn a_pin_is_transactional_and_steers_no_other_statement() {
    let (cluster, db) = with_tables(quiet());
    db.run(
        "CREATE FUNCTION setting() RETURNS int IMMUTABLE LANGUAGE sql SET enable_nestloop = on AS 'SELECT min(id) FROM orders'",
    );
    let query = format!("{JOIN} AND o.id > setting() / 1");
    db.run(&query);
    db.run(SHIFT);
    let (other, is_held) = (cluster.connect(), |db: &Connection| shape(db, &query).contains("Nested Loop"));
    let pin = format!("SELECT statkeeper.pin_plan(plan_id) FROM {PLANS}");
    db.run(&format!("BEGIN; {pin}"));
    assert_eq!([is_held(&db), is_held(&other)], [true, false]);
    db.run("ROLLBACK");
    assert!(!is_held(&db));
    db.run(&pin);
    other.run("SET enable_nestloop = off");
    assert!(is_held(&other), "a pin comes before the settings");
    assert_eq!(other.error(&query.replace("/ 1", "/ 0")).code(), &SqlState::DIVISION_BY_ZERO);
    assert_eq!(other.text("SHOW enable_nestloop"), "off");
    db.run("BEGIN; LOCK statkeeper._pins");
    let late = cluster.connect();
    late.run(&format!("PREPARE cached AS {query}"));
    assert!(!shape(&late, "EXECUTE cached").contains("Nested Loop"), "no statement waits for the table");
    db.run("COMMIT");
    assert!(shape(&late, "EXECUTE cached").contains("Nested Loop"));
}

#[test]
fn a_statement_that_is_left_alone_gets_nothing_from_us() {
    let cluster = quiet().start();
    let db = cluster.connect();
    db.run("CREATE TABLE fresh AS SELECT 1 AS shop, 'n' AS name FROM generate_series(1, 20000)");
    let query = "SELECT max(name) FROM fresh WHERE shop = 1 GROUP BY ctid";
    db.run(query);
    let ours = db.estimate(query);
    db.run("SET statkeeper.planner = off");
    let servers = db.estimate(query);
    assert!(ours > 10.0 * servers, "{ours} and {servers}");
    let call = |function: &str| {
        db.run(&format!("SELECT statkeeper.{function}(id) FROM statkeeper.statements WHERE query ~ 'max\\(name'"))
    };
    call("leave_alone");
    assert_eq!(cluster.connect().estimate(query), servers);
    assert!(cluster.connect().estimate(&query.replace("max", "min")) > 10.0 * servers);
    assert_eq!(copy_of(&cluster).text("SELECT query ~ 'fresh' FROM statkeeper.statements WHERE left_alone"), "t");
    call("resume_tuning");
    assert!(cluster.connect().estimate(query) > 10.0 * servers);
    assert_eq!(db.text("SELECT count(*) FROM statkeeper._pins"), "0");
}
