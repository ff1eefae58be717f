//! A coordinator and two workers, which reach each other through their private sockets.

use pg_test::{Builder, Cluster, Connection, quote_literal};

use crate::{
    ORDERS, assert_no_failure, assert_same_results, compare_plans, is_close, preloading, rows_of, settle, with,
    without_samples, without_us,
};

struct Nodes {
    coordinator: Cluster,
    workers: [Cluster; 2],
}

fn builder(libraries: &str) -> Builder {
    preloading(libraries)
        .without_extension()
        .set("citus.enable_statistics_collection", "off")
        .set("citus.node_conninfo", "sslmode=disable")
        .set("citus.shard_count", "4")
        .set("max_prepared_transactions", "50")
}

fn socket(node: &Cluster) -> String {
    node.folder().display().to_string()
}

fn node(builder: Builder) -> Cluster {
    let node = builder.create();
    // Or it would look for itself at localhost.
    node.set("citus.local_hostname", &socket(&node));
    node.start();
    node.connect().run("CREATE EXTENSION citus");
    node
}

impl Nodes {
    /// One worker joins before the extension is created and one after. Citus brings it to both.
    fn start(adjust: impl Fn(Builder) -> Builder) -> Self {
        let [coordinator, first, second] = [(); 3].map(|()| node(adjust(builder("citus,pg_statkeeper"))));
        let db = coordinator.connect();
        let call = |function, node| db.run(&format!("SELECT {function}({}, 5432)", quote_literal(&socket(node))));
        call("citus_set_coordinator_host", &coordinator);
        call("citus_add_node", &first);
        db.run("CREATE EXTENSION pg_statkeeper");
        call("citus_add_node", &second);
        db.run(&format!(
            "CREATE TABLE orders AS {ORDERS} LIMIT 0; ALTER TABLE orders ADD PRIMARY KEY (id); CREATE INDEX ON orders (shop);
             SELECT create_distributed_table('orders', 'id')"
        ));
        db.run(&format!("INSERT INTO orders {ORDERS}"));
        Self { coordinator, workers: [first, second] }
    }

    fn assert_no_failure(&self) {
        self.workers.iter().chain([&self.coordinator]).for_each(assert_no_failure);
    }

    fn wait_for_analysis(&self) {
        for worker in &self.workers {
            seeing_shards(worker).wait_for(
                "SELECT count(DISTINCT rel) = 2 FROM statkeeper.jobs WHERE kind = 'full' AND rel::text ~ '^orders_'",
            );
        }
    }
}

fn seeing_shards(worker: &Cluster) -> Connection {
    let db = worker.connect();
    db.run("SET citus.override_table_visibility = off");
    db
}

fn a_shard(db: &Connection) -> String {
    db.text("SELECT min(relname) FROM pg_class WHERE relname ~ '^orders_[0-9]+$'")
}

/// What the workers' planners expect, added up over the shards.
fn estimate(db: &Connection, condition: &str) -> f64 {
    let plan =
        with(db, "citus.explain_all_tasks", "on", || db.plan(&format!("SELECT id FROM orders WHERE {condition}")));
    plan.split("->  Task").skip(1).map(|task| rows_of(task, " on orders_")).sum()
}

const LOAD: &str = "INSERT INTO orders SELECT 100000 + i, 88, 1, 1001, '' FROM generate_series(1, 4000) i";
const NEWEST: [&str; 2] = ["shop = 88", "id > 100000"];

#[test]
fn it_refuses_to_be_loaded_after_us() {
    let cluster = builder("pg_statkeeper,citus").create();
    assert!(!cluster.try_start());
    assert!(cluster.log().contains("Citus has to be loaded first"));
}

#[test]
fn jobs_keep_shards_fresh_and_stay_on_their_node() {
    let nodes = Nodes::start(|builder| {
        without_samples(builder).set("citus.log_remote_commands", "on").set("log_min_messages", "notice")
    });
    let db = nodes.coordinator.connect();
    nodes.wait_for_analysis();
    db.run(LOAD);
    for condition in NEWEST {
        db.wait_until(condition, || is_close(estimate(&db, condition), 4000.0));
    }
    settle(&db);
    for node in nodes.workers.iter().chain([&nodes.coordinator]) {
        let shell = node.connect().text(
            "SELECT reltuples <= 0, (SELECT count(*) FROM pg_statistic WHERE starelid = c.oid),
                    (SELECT count(*) FROM statkeeper.jobs WHERE rel = c.oid),
                    (SELECT count(*) FROM statkeeper.misestimates WHERE rel = c.oid)
             FROM pg_class c WHERE relname = 'orders'",
        );
        assert_eq!(shell, "t|0|0|0");
        assert!(node.connect().one::<bool>("SELECT trusted FROM statkeeper.health WHERE rel = 'orders'::regclass"));
        assert_eq!(node.log().lines().find(|line| line.contains("pg_statkeeper worker: NOTICE:  issuing")), None);
    }
    assert!(nodes.coordinator.log().contains("client backend: NOTICE:  issuing"));
    nodes.assert_no_failure();
}

#[test]
fn a_load_inside_a_transaction_is_sampled_on_the_workers() {
    let nodes = Nodes::start(|builder| builder);
    let db = nodes.coordinator.connect();
    nodes.wait_for_analysis();
    db.run(&format!("BEGIN; {LOAD}"));
    for condition in NEWEST {
        let rows = estimate(&db, condition);
        assert!(is_close(rows, 4000.0), "{condition}: {rows}");
    }
    db.run("COMMIT");
    let credited = "SELECT sum(dynamic_sampling) > 0 FROM statkeeper.benefits WHERE rel::text ~ '^orders_'";
    nodes.workers.iter().for_each(|worker| seeing_shards(worker).wait_for(credited));
    db.wait_until("correlated columns", || is_close(estimate(&db, "city = 7 AND postcode = 1007"), 1000.0));
    nodes.assert_no_failure();
}

#[test]
fn hidden_shards_are_found_and_keep_their_options_and_locks() {
    let nodes = Nodes::start(|builder| builder.set("statkeeper.enabled", "off"));
    let (worker, db) = (&nodes.workers[0], seeing_shards(&nodes.workers[0]));
    let shard = a_shard(&db);
    assert_eq!(a_shard(&worker.connect()), "NULL");
    // After a restart only a sweep can find them.
    worker.stop();
    worker.set("statkeeper.enabled", "on");
    worker.start();
    let db = seeing_shards(worker);
    db.wait_for("SELECT count(DISTINCT tablename) = 2 FROM pg_stats WHERE tablename ~ '^orders_'");

    let hiding = worker.connect();
    hiding.run(&format!(
        "SELECT statkeeper.set_options('{shard}', full_ratio => 0.7), statkeeper.lock_stats('{shard}');
         SELECT statkeeper.why('{shard}')"
    ));
    // A sweep forgets what is kept for tables that are gone.
    db.run("INSERT INTO statkeeper._deleted (relid) VALUES (1)");
    worker.restart();
    let db = seeing_shards(worker);
    db.wait_for("NOT EXISTS (SELECT FROM statkeeper._deleted WHERE relid = 1)");
    settle(&db);
    for table in ["_options", "_locks", "_tables"] {
        let kept = db.text(&format!("SELECT count(*) FROM statkeeper.{table} WHERE relid = '{shard}'::regclass"));
        assert_eq!(kept, "1", "{table}");
    }
    assert_no_failure(worker);
}

#[test]
fn a_table_that_is_distributed_later_keeps_its_statistics() {
    let nodes = Nodes::start(|builder| builder);
    let db = nodes.coordinator.connect();
    db.change(&format!("CREATE TABLE late AS {ORDERS}"));
    settle(&db);
    let state = "SELECT (SELECT count(*) FROM statkeeper.jobs WHERE rel = 'late'::regclass),
                        (SELECT string_agg(n_distinct::text, ' ' ORDER BY attname) FROM pg_stats WHERE tablename = 'late')";
    let before = db.text(state);
    db.run("SELECT create_distributed_table('late', 'id')");
    db.change("SELECT truncate_local_data_after_distributing_table('late')");
    db.change(&LOAD.replace("orders", "late"));
    assert_eq!(db.count("SELECT FROM late WHERE shop = 88"), 4000.0);
    settle(&db);
    assert_eq!(db.text(state), before);
    assert!(db.one::<bool>("SELECT trusted FROM statkeeper.health WHERE rel = 'late'::regclass"));
    nodes.assert_no_failure();
}

/// Citus repeats each subtransaction on the workers that the transaction has used.
#[test]
fn planning_inside_a_distributed_transaction_sends_nothing() {
    let nodes = Nodes::start(|builder| builder);
    let db = nodes.coordinator.connect();
    db.change(&format!(
        "CREATE TABLE own AS {ORDERS}; CREATE INDEX ON own (id); CREATE INDEX ON own (shop); ANALYZE own;
         CREATE FUNCTION of_shop(int) RETURNS SETOF own STABLE LANGUAGE sql AS 'SELECT * FROM own WHERE shop = $1'"
    ));
    db.run(&format!("SET citus.log_remote_commands = on; BEGIN; {LOAD}; CREATE TEMP TABLE picks AS {ORDERS}"));
    let sent =
        || Vec::from_iter(db.notices().iter().map(|it| it.message().to_owned()).filter(|it| it.contains("issuing")));
    assert!(!sent().is_empty());
    for query in [
        "SELECT * FROM picks WHERE shop = 77",
        "SELECT * FROM own WHERE city = 7 AND postcode / 1 = 1007",
        "SELECT * FROM own WHERE shop = 77 ORDER BY id LIMIT 5",
        "SELECT * FROM of_shop(77)",
    ] {
        db.run(query);
    }
    assert_eq!(sent(), [""; 0]);
}

#[test]
fn no_result_changes() {
    let nodes = Nodes::start(|builder| builder);
    let db = nodes.coordinator.connect();
    db.run(&format!(
        "CREATE EXTENSION IF NOT EXISTS citus_columnar;
         CREATE TABLE shops AS SELECT i AS id, 'shop ' || i AS name FROM generate_series(0, 99) i;
         CREATE TABLE own AS {ORDERS}; CREATE INDEX ON own (id); CREATE INDEX ON own (shop); ANALYZE own;
         CREATE TABLE columns USING columnar AS {ORDERS};
         CREATE TABLE leftover AS {ORDERS}; ANALYZE leftover;
         CREATE TABLE parts (LIKE own) PARTITION BY RANGE (id);
         CREATE TABLE part_1 PARTITION OF parts FOR VALUES FROM (0) TO (5000);
         CREATE TABLE part_2 PARTITION OF parts DEFAULT"
    ));
    db.run("SELECT create_reference_table('shops')");
    db.run("SELECT create_distributed_table('leftover', 'id'), create_distributed_table('parts', 'id')");
    db.run("INSERT INTO parts SELECT * FROM orders WHERE id < 10000");
    db.run(
        "PREPARE one(int) AS SELECT note FROM orders WHERE id = $1;
         PREPARE first(int) AS SELECT id FROM orders WHERE shop = $1 ORDER BY id LIMIT 3;
         SET citus.enable_repartition_joins = on",
    );
    nodes.wait_for_analysis();
    // The workers plan with the extension either way, so the local table gives the expected rows.
    for query in [
        "SELECT id FROM orders WHERE shop = 77 ORDER BY id LIMIT 5",
        "SELECT min(id), count(*) FROM orders WHERE city = 7 AND postcode = 1007",
        "SELECT city, postcode, count(*) FROM orders GROUP BY 1, 2 ORDER BY 1 LIMIT 3",
        "SELECT o.id FROM orders o JOIN shops s ON s.id = o.shop WHERE s.name = 'shop 77' ORDER BY 1 LIMIT 2",
        "SELECT count(*) FROM shops s, orders a JOIN leftover b USING (id)
         WHERE s.id = a.shop AND s.name LIKE '%7' AND b.city = 7 AND b.postcode = 1007",
        "SELECT count(*) FROM orders a JOIN parts b USING (id) WHERE b.shop = 7",
        "SELECT count(*) FROM orders a JOIN orders b ON a.id = b.postcode WHERE b.shop = 77",
        "WITH few AS (SELECT id FROM own WHERE shop = 77 ORDER BY id LIMIT 5) SELECT sum(city) FROM orders JOIN few USING (id)",
        "SELECT count(*) FROM columns WHERE city = 7 AND postcode = 1007",
    ] {
        let local = ["orders", "leftover", "columns"].iter().fold(query.to_owned(), |it, name| it.replace(name, "own"));
        let local = local.replace("parts", "(SELECT * FROM own WHERE id < 10000)");
        let expected = without_us(&db, || db.text(&local));
        (0..3).for_each(|_| assert_eq!(db.text(query), expected, "{query}"));
    }
    assert_same_results(&db, &["EXECUTE one(7)", "EXECUTE first(77)"]);
    // A worker runs the part for its own shards in the same backend.
    let worker = nodes.workers[0].connect();
    worker.run("BEGIN; PREPARE one(int) AS SELECT note FROM orders WHERE id = $1");
    let statements =
        ["EXECUTE one(1)", "EXECUTE one(2)", "EXECUTE one(3)", "SELECT min(id) FROM orders WHERE shop = 77"];
    assert_same_results(&worker, &statements);
    worker.run("COMMIT");
    for query in ["SELECT * FROM orders WHERE shop = 77", "DELETE FROM orders", "INSERT INTO orders TABLE own"] {
        assert!(compare_plans(&db, query).contains("Custom Scan (Citus"), "{query}");
    }
    assert_eq!(db.count("TABLE orders"), 100_000.0);
    db.run("ANALYZE orders; SELECT statkeeper.analyze_table('orders')");
    settle(&db);
    nodes.assert_no_failure();
    db.run("DROP EXTENSION pg_statkeeper");
    assert_eq!(worker.text("SELECT to_regclass('statkeeper.jobs')"), "NULL");
}
