//! The same changes on two throwaway servers, one of them with the extension, and what each planner then believes.

use std::thread::sleep;
use std::time::{Duration, Instant};

use bench::measure::{milliseconds, settle};
use bench::setup::{self, Setup};
use bench::table::{Table, count, figure};
use pg_test::{Connection, q_error};

const PATIENCE: Duration = Duration::from_secs(20);

const LOAD: &str = "
    CREATE TABLE orders AS
    SELECT n AS id, timestamp '2026-06-01' - (1000001 - n) * interval '30 s' AS placed_at, n % 40 AS shop,
           CASE WHEN n % 50 = 0 THEN 'returned' ELSE 'delivered' END AS state
    FROM generate_series(1, 1000000) n;
    CREATE INDEX ON orders (placed_at);
    CREATE INDEX ON orders (state);

    CREATE TABLE parcels (id int, route int, address int) WITH (fillfactor = 90);
    INSERT INTO parcels SELECT n, n * 100, random() * 100000 FROM generate_series(1, 500000) n;
    CREATE INDEX ON parcels (route)";

const NEW_ORDERS: &str = "
    INSERT INTO orders
    SELECT 1000000 + n, timestamp '2026-06-01' + n * interval '10 s', CASE WHEN n % 2 = 0 THEN 77 ELSE n % 40 END, 'open'
    FROM generate_series(1, 8000) n";

const FILTERS: [&str; 4] =
    ["placed_at >= '2026-06-01 06:00'", "shop = 77", "state = 'open'", "placed_at < '2026-01-01'"];

const REROUTE: &str = "UPDATE parcels SET route = 25000050 WHERE id % 151 = 0";

const ROUTE: &str = "SELECT FROM parcels WHERE route = 25000050";

const JOIN: &str = "SELECT a.id, b.id FROM parcels a JOIN parcels b ON a.address = b.address AND a.id < b.id
   WHERE a.route = 25000050 AND b.route = 25000050";

fn main() {
    println!("Loading a million orders into two throwaway servers, one of them with pg_statkeeper ...");
    let original = setup::original(|db| db.run(LOAD));
    let clusters = [Setup::Stock, Setup::Extension].map(|setup| setup.builder().start_from(&original));
    let [stock, keeper] = clusters.each_ref().map(|cluster| cluster.connect());
    // The application has been running for a while, so its columns are known.
    for query in order_queries().iter().map(String::as_str).chain([JOIN]) {
        keeper.run(query);
    }
    settle(&clusters[1]);
    let start = keeper.text("SELECT now()");
    new_rows(&stock, &keeper);
    slow_join(&stock, &keeper);

    println!("What pg_statkeeper did, with no setting changed and no function called (statkeeper.jobs):\n");
    let mut table = Table::new(&["Table", "Job", "Reason", "Pages read"]);
    let jobs =
        format!("SELECT rel, kind, reason, pages_read FROM statkeeper.jobs WHERE started_at > '{start}' ORDER BY id");
    for job in keeper.rows(&jobs) {
        table.row(&job[0], job[1..].to_vec());
    }
    print!("{table}");
}

fn order_queries() -> [String; 4] {
    FILTERS.map(|filter| format!("SELECT FROM orders WHERE {filter}"))
}

fn new_rows(stock: &Connection, keeper: &Connection) {
    println!("\n1. 8,000 orders arrive, half of them from a new shop: 0.8% of the table, too few for autovacuum.");
    // The real counts come from the stock server, so that the extension learns nothing from running the queries.
    let queries = order_queries();
    stock.change(NEW_ORDERS);
    let actual = queries.each_ref().map(|query| stock.count(query));
    keeper.change(NEW_ORDERS);
    let waited = wait(|| queries.iter().zip(actual).all(|(query, rows)| q_error(keeper.estimate(query), rows) < 1.5));
    println!("   The planner's estimates {waited:.1} s later:\n");

    let mut table = Table::new(&["Orders where", "Real rows", "Without", "Off by", "With pg_statkeeper", "Off by"]);
    for ((filter, query), rows) in FILTERS.iter().zip(&queries).zip(actual) {
        let beliefs = [stock, keeper].map(|db| db.estimate(query));
        let beliefs = beliefs.map(|estimate| [count(estimate), format!("{}x", figure(q_error(estimate, rows)))]);
        table.row(filter, [count(rows)].into_iter().chain(beliefs.concat()));
    }
    println!("{table}");
}

fn slow_join(stock: &Connection, keeper: &Connection) {
    println!("2. An UPDATE moves 0.7% of the parcels to a new route, whose number lies among the old ones.");
    println!("   The application looks for parcels on it that share an address, and soon does so again:\n");
    println!("   {JOIN}\n");
    let servers = [("Without", stock), ("With pg_statkeeper", keeper)];
    servers.iter().for_each(|(_, db)| db.change(REROUTE));
    let rows = stock.count(ROUTE);
    let mut table = Table::new(&["Server", "On the route", "Estimated", "Plan", "Time (ms)"]);
    let mut run_both = |when: &str| {
        for (name, db) in servers {
            let (estimate, plan) = (db.estimate(ROUTE), top_node(db));
            table.row(
                &format!("{name}, {when} run"),
                [count(rows), count(estimate), plan, figure(milliseconds(db, JOIN))],
            );
        }
    };
    run_both("first");
    wait(|| q_error(keeper.estimate(ROUTE), rows) < 2.0);
    run_both("second");
    println!("{table}");
}

fn top_node(db: &Connection) -> String {
    db.plan(JOIN).split("  (").next().unwrap_or_default().to_owned()
}

/// Seconds until `done`, or until patience ran out. The demo shows what it finds either way.
fn wait(done: impl Fn() -> bool) -> f64 {
    let start = Instant::now();
    while !done() && start.elapsed() < PATIENCE {
        sleep(Duration::from_millis(100));
    }
    start.elapsed().as_secs_f64()
}
