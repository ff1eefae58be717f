//! A plan that bets on stopping early is kept only if it does.

use pg_test::{Cluster, Connection};

use super::pages;

/// Shop 1 is large, shop 77 is new, and shop 88 has gone. No binned row is old, though a third of all rows are.
fn orders() -> (Cluster, Connection) {
    let cluster = super::cluster();
    cluster.turn_off("statkeeper.trials", "they would mend the runs that show what the bet takes");
    let db = cluster.connect();
    db.run(
        "CREATE TABLE orders AS
         SELECT i AS id, CASE WHEN i > 197000 THEN 77 WHEN i <= 3000 THEN 88 WHEN i % 3 = 0 THEN 1 ELSE i % 50 END AS shop,
                i % 4 = 0 AND i % 300 >= 100 AS binned, i % 300 AS day, md5(i::text) AS note
         FROM generate_series(1, 200000) i;
         ALTER TABLE orders ADD PRIMARY KEY (id); CREATE INDEX ON orders (shop); CREATE INDEX ON orders (day) WHERE binned;
         CREATE TABLE shops AS SELECT i AS id, 'shop ' || i AS name FROM generate_series(0, 99) i;
         ALTER TABLE shops ADD PRIMARY KEY (id); ANALYZE",
    );
    (cluster, db)
}

fn without<T>(db: &Connection, work: impl FnOnce() -> T) -> T {
    db.run("SET statkeeper.early_stop = off");
    let result = work();
    db.run("RESET statkeeper.early_stop");
    result
}

#[track_caller]
fn assert_mended(db: &Connection, query: &str) {
    let (bet, rows) = without(db, || (pages(db, query), db.text(query)));
    assert!(5 * pages(db, query) < bet, "{query}\n{}\nwhere the bet takes {bet} pages", db.plan(query));
    assert_eq!(db.text(query), rows);
}

/// For a statement that cannot be raced.
#[track_caller]
fn assert_mended_from_its_second_run(db: &Connection, query: &str) {
    db.run(query);
    assert_mended(db, query);
}

/// Neither while it runs nor afterwards.
#[track_caller]
fn assert_unchanged(db: &Connection, query: &str) {
    let races = || db.text("SELECT count(*) FROM statkeeper.races");
    let before = races();
    db.run(query);
    assert_eq!(db.plan(query), without(db, || db.plan(query)));
    assert_eq!(races(), before, "{query}");
}

const NEW_SHOP: &str = "SELECT * FROM orders WHERE shop = 77 ORDER BY id LIMIT 5";

#[test]
fn a_walk_whose_rows_are_far_away_few_or_missing_is_avoided() {
    let (_cluster, db) = orders();
    db.run("PREPARE first(int) AS SELECT id FROM orders WHERE shop = $1 ORDER BY id LIMIT 5");
    for query in [
        NEW_SHOP,
        "EXECUTE first(77)",
        "SELECT * FROM orders WHERE shop = 88 ORDER BY id DESC LIMIT 5 OFFSET 5",
        "SELECT min(id) FROM orders WHERE shop = 77",
        "SELECT (SELECT max(id) FROM orders WHERE shop = 88)",
        "SELECT o.id FROM orders o JOIN shops s ON s.id = o.shop WHERE s.name = 'shop 77' ORDER BY o.id LIMIT 1",
        "SELECT * FROM orders WHERE binned AND day < 100 LIMIT 10",
        "SELECT EXISTS (SELECT FROM orders WHERE binned AND day < 100)",
    ] {
        assert_mended(&db, query);
    }
    for query in [
        "SELECT * FROM orders WHERE shop = 77 ORDER BY id LIMIT 1 FOR UPDATE SKIP LOCKED",
        "UPDATE orders SET note = '' WHERE id IN (SELECT id FROM orders WHERE shop = 77 ORDER BY id LIMIT 1) RETURNING id",
        "WITH next AS (SELECT id FROM orders WHERE shop = 77 ORDER BY id LIMIT 2 FOR UPDATE)
         UPDATE orders SET note = '' FROM next WHERE orders.id = next.id RETURNING orders.id",
    ] {
        assert_mended_from_its_second_run(&db, query);
    }
    db.run("UPDATE orders SET shop = 77 WHERE id <= 3");
    assert_mended(&db, &NEW_SHOP.replace("LIMIT 5", "LIMIT 6"));
    db.wait_until("a race has proved the other plan quicker", || {
        db.run(&format!("{NEW_SHOP}; EXPLAIN (VERBOSE) {NEW_SHOP}"));
        db.notices().iter().any(|notice| notice.message().contains("bets on finding its rows early"))
    });
    assert_unchanged(&db, &NEW_SHOP.replace("77", "1"));
}

#[test]
fn partitions_and_parallel_plans_are_covered() {
    let (_cluster, db) = orders();
    db.run(
        "CREATE TABLE parts (LIKE orders) PARTITION BY HASH (id);
         CREATE TABLE part_0 PARTITION OF parts FOR VALUES WITH (MODULUS 2, REMAINDER 0);
         CREATE TABLE part_1 PARTITION OF parts FOR VALUES WITH (MODULUS 2, REMAINDER 1);
         INSERT INTO parts TABLE orders; CREATE INDEX ON parts (id); CREATE INDEX ON parts (shop); ANALYZE parts",
    );
    assert_mended(&db, &NEW_SHOP.replace("orders", "parts"));
    db.run("SET max_parallel_workers_per_gather = 2; SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0");
    assert!(without(&db, || db.plan(NEW_SHOP)).contains("Gather"));
    assert_mended_from_its_second_run(&db, NEW_SHOP);
}

#[test]
fn a_walk_that_does_stop_early_keeps_its_plan() {
    let (_cluster, db) = orders();
    for query in [
        "SELECT * FROM orders WHERE shop = 1 ORDER BY id DESC LIMIT 20",
        "SELECT * FROM orders WHERE shop = 77 ORDER BY id DESC LIMIT 20",
        "SELECT * FROM orders WHERE binned AND day >= 100 LIMIT 10",
        "SELECT max(id) FROM orders WHERE shop = 1",
    ] {
        assert_unchanged(&db, query);
    }
    // This one fails, but no plan is much better. At the usual costs a slow core makes it look twice as bad as a scan.
    db.run("SET cpu_tuple_cost = 0.06");
    assert_unchanged(&db, "SELECT * FROM orders WHERE note = '' OR note LIKE 'zz%' ORDER BY id LIMIT 1");
}

#[test]
fn it_yields_to_settings_hints_and_locks() {
    let (_cluster, db) = orders();
    assert_unchanged(&db, &format!("/*+ IndexScan(orders) */ {NEW_SHOP}"));
    // Another statement, since one for which nothing better was found is left alone for a while.
    db.run("SET enable_sort = off");
    assert_unchanged(&db, &NEW_SHOP.replace('*', "id"));
    db.run("RESET ALL");
    for (before, after) in [
        ("SET statkeeper.replan = off", "RESET ALL"),
        ("SET statkeeper.planner = off", "RESET ALL"),
        ("BEGIN ISOLATION LEVEL SERIALIZABLE", "COMMIT"),
        ("UPDATE statkeeper.table_stats SET n_rows = n_rows WHERE rel = 'orders'::regclass", ""),
    ] {
        db.run(before);
        assert_unchanged(&db, NEW_SHOP);
        db.run(after);
    }
}

#[test]
fn a_rival_has_no_effect_and_no_error_of_its_own() {
    let (_cluster, db) = orders();
    db.run(
        "CREATE FUNCTION loud(int) RETURNS bool LANGUAGE plpgsql STABLE COST 1 AS $$ BEGIN RAISE NOTICE 'ran'; RETURN true; END $$;
         CREATE ROLE stranger",
    );
    assert_unchanged(&db, "SELECT * FROM orders WHERE shop + 0 > 76 AND loud(id) AND id > 150000 ORDER BY id LIMIT 5");
    db.notices();
    db.run("SELECT loud(id) FROM orders WHERE shop = 77 ORDER BY id LIMIT 5");
    assert_eq!(db.notices().len(), 5);
    let failing = "SELECT * FROM orders WHERE shop = 88 AND 1 / (id - 2) < 9 ORDER BY id LIMIT 5";
    assert_eq!(db.error(failing).message(), "division by zero");
    assert_eq!(db.plan(failing), without(&db, || db.plan(failing)));
    // Only the other plan reaches this row, and is not tried again.
    let unreached = "SELECT id FROM orders WHERE shop = 77 AND 1 / (id - 199000) < 9 ORDER BY id LIMIT 1";
    (0..3).for_each(|_| assert_eq!(db.text(unreached), "197001"));
    assert_eq!(db.text("SELECT outcome FROM statkeeper.races"), "failed");
    db.run("BEGIN");
    db.plan(&format!("{NEW_SHOP} FOR UPDATE"));
    assert_eq!(db.text("SELECT pg_current_xact_id_if_assigned()"), "NULL");
    db.run("SET ROLE stranger");
    assert_eq!(db.error(NEW_SHOP).message(), "permission denied for table orders");
}

#[test]
fn planning_again_repeats_no_notice() {
    let (_cluster, db) = orders();
    db.run("CREATE FUNCTION noisy(i int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN RAISE NOTICE 'here'; RETURN i; END $$");
    let query = "SELECT id FROM orders WHERE shop = noisy(77) ORDER BY id LIMIT 3";
    for _ in 0..3 {
        assert_eq!(db.text(query), "197001\n197002\n197003");
        assert_eq!(db.notices().len(), 1);
    }
}
