//! Trying the extension without risk, and seeing what it did.

mod compare;
mod counts;
mod list;
mod listed;
mod observing;

use pg_test::{Builder, Cluster, Connection};

/// Stock takes both sides for one row, and joins them in a nested loop.
const REPORT: &str = "SELECT sum(l.amount) FROM orders o JOIN lines l USING (id) WHERE o.shop = 77 AND l.shop = 77";

fn builder() -> Builder {
    Cluster::builder()
        .without_autovacuum("it would analyze the tables whose statistics must stay stale")
        .set("max_parallel_workers_per_gather", "0")
}

fn shops(db: &Connection) {
    db.change(
        "CREATE TABLE orders AS SELECT i AS id, i % 20 AS shop FROM generate_series(1, 30000) i;
         CREATE TABLE lines AS SELECT id, shop, 1 AS amount FROM orders;
         CREATE INDEX ON orders (shop); CREATE INDEX ON lines (shop)",
    );
    db.change("ANALYZE orders, lines");
}

fn new_shop(db: &Connection) {
    db.change(
        "INSERT INTO orders SELECT -i, 77 FROM generate_series(1, 1500) i;
         INSERT INTO lines SELECT -i, 77, 1 FROM generate_series(1, 1500) i",
    );
}

fn compared(db: &Connection, query: &str) -> String {
    db.column::<String>(&format!("SELECT statkeeper.compare_plans({})", pg_test::quote_literal(query))).join("\n")
}

/// Comparisons share a budget, and pass over a planning that a busy machine has held up.
fn run_until(db: &Connection, query: &str, predicate: &str) {
    db.wait_until(predicate, || {
        db.run(query);
        db.one::<Option<bool>>(&format!("SELECT ({predicate})")) == Some(true)
    });
}
