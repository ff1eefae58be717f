//! The history of each statement's plans, and pins.

mod history;
mod incident;
mod kinds;
mod lifetime;
mod locks;
mod rights;

use pg_test::{Builder, Cluster, Connection};

/// The column that is dropped gives the others new numbers in a restored dump.
const TABLES: &str = "
    CREATE TABLE orders AS SELECT i AS id, 0 AS unused, i % 2000 AS shop, i % 5000 AS customer FROM generate_series(1, 20000) i;
    CREATE TABLE customers AS SELECT i AS id, md5(i::text) AS name FROM generate_series(0, 19999) i;
    ALTER TABLE orders DROP unused; ALTER TABLE customers ADD PRIMARY KEY (id); CREATE INDEX by_shop ON orders (shop);
    ANALYZE orders, customers";
const JOIN: &str = "SELECT max(name) FROM orders o JOIN customers c ON c.id = o.customer WHERE shop = 7";
/// After it the server reads both tables whole.
const SHIFT: &str = "UPDATE orders SET shop = 7 WHERE id % 10 > 0; ANALYZE orders";
/// The plans of the statement that has `max(name)`.
const PLANS: &str = "statkeeper.plans p JOIN statkeeper.statements s ON s.id = statement_id AND query ~ 'max\\(name'";

/// Only the test changes statistics.
fn quiet() -> Builder {
    Cluster::builder().without_workers().without_autovacuum("an analysis between two plans would make them differ")
}

fn with_tables(builder: Builder) -> (Cluster, Connection) {
    let cluster = builder.start();
    let db = cluster.connect();
    db.run(TABLES);
    (cluster, db)
}

fn shape(db: &Connection, query: &str) -> String {
    db.plan(&format!("(COSTS off) {query}"))
}

/// Runs the query, pins its plan, and returns that plan's id.
fn pin(db: &Connection, query: &str) -> i64 {
    db.run(query);
    let newest = "SELECT plan_id FROM statkeeper.plans ORDER BY last_used_at DESC NULLS LAST LIMIT 1";
    let id = db.one(newest);
    db.run(&format!("SELECT statkeeper.pin_plan({id})"));
    id
}
