//! A hypertable with a chunk for each of three days.

use pg_test::{Builder, Cluster, Connection};

use crate::{
    assert_no_failure, assert_same_results, compare_plans, in_both_orders, is_close, preloading, settle, with,
    without_samples, without_us,
};

in_both_orders!("timescaledb":
    jobs_keep_chunks_fresh,
    a_load_inside_a_transaction_is_sampled,
    compressed_chunks_are_not_taken_for_empty,
    late_rows_do_not_stand_for_compressed_ones,
    planning_again_finds_the_same_rows,
    no_result_changes,
    a_chunk_made_during_a_lock_is_analyzed_after_it,
);

/// A reading every two seconds. Device 77 has only the last ones, and `city` and `postcode` say the same.
fn readings(builder: Builder) -> (Cluster, Connection) {
    let cluster = builder.set("timescaledb.telemetry_level", "off").start();
    cluster.connect().run("CREATE EXTENSION timescaledb");
    let db = cluster.connect();
    db.run(
        "CREATE FUNCTION moment(i int) RETURNS timestamptz IMMUTABLE
             RETURN to_timestamp(1704067200 + 2 * i);
         CREATE TABLE readings (at timestamptz NOT NULL, device int, city int, postcode int);
         SELECT create_hypertable('readings', by_range('at', interval '1 day'));
         CREATE INDEX ON readings (device);
         ALTER TABLE readings SET (timescaledb.compress, timescaledb.compress_segmentby = 'device');
         CREATE TABLE devices AS SELECT i AS id, 'device ' || i AS name FROM generate_series(0, 99) i; ANALYZE devices",
    );
    db.change(
        "INSERT INTO readings SELECT moment(i), CASE WHEN i >= 118000 THEN 77 ELSE i % 50 END, i % 100, i % 100 + 1000
         FROM generate_series(0, 119999) i",
    );
    (cluster, db)
}

fn chunks(db: &Connection) -> Vec<String> {
    db.column("SELECT chunk::text FROM show_chunks('readings') chunk ORDER BY chunk::oid")
}

fn wait_for_analysis(db: &Connection) {
    db.wait_for("SELECT bool_and(reltuples > 0) FROM pg_class WHERE oid IN (SELECT show_chunks('readings'))");
    settle(db);
}

const COMPRESS: &str = "SELECT compress_chunk(chunk) FROM show_chunks('readings') chunk";
const LATE: &str = "INSERT INTO readings SELECT moment(i) + '1s', i, i, i FROM generate_series(1, 20) i";
/// Into the newest chunk, and then into one that does not exist yet.
const LOADS: [(&str, [&str; 2]); 2] = [
    (
        "INSERT INTO readings SELECT moment(120000 + i), 88, 1, 1001 FROM generate_series(0, 2999) i",
        ["device = 88", "at >= moment(120000)"],
    ),
    (
        "INSERT INTO readings SELECT moment(130000 + i), 99, 1, 1001 FROM generate_series(0, 2999) i",
        ["device = 99", "at >= moment(130000)"],
    ),
];

fn estimate(db: &Connection, condition: &str) -> f64 {
    db.estimate(&format!("SELECT * FROM readings WHERE {condition}"))
}

fn a_chunk_made_during_a_lock_is_analyzed_after_it(libraries: &str) {
    let (_cluster, db) = readings(preloading(libraries));
    db.run("SELECT statkeeper.lock_stats('readings')");
    db.change(LOADS[1].0);
    db.run("SELECT statkeeper.unlock_stats('readings')");
    assert_eq!(db.text("SELECT relname FROM pg_class WHERE reloptions::text LIKE '%2147483647%'"), "");
    wait_for_analysis(&db);
}

fn jobs_keep_chunks_fresh(libraries: &str) {
    let (cluster, db) = readings(without_samples(preloading(libraries)));
    wait_for_analysis(&db);
    for (load, conditions) in LOADS {
        db.change(load);
        for condition in conditions {
            db.wait_until(condition, || is_close(estimate(&db, condition), 3000.0));
        }
    }
    let correlated = "SELECT * FROM readings WHERE city = 7 AND postcode = 1007 AND at < clock_timestamp() ORDER BY at";
    assert!(db.plan(correlated).contains("ChunkAppend"), "{}", db.plan(correlated));
    db.run(correlated);
    db.wait_for("EXISTS (SELECT FROM statkeeper.misestimates WHERE rel IN (SELECT show_chunks('readings')))");
    assert_no_failure(&cluster);
}

fn a_load_inside_a_transaction_is_sampled(libraries: &str) {
    let (cluster, db) = readings(preloading(libraries));
    wait_for_analysis(&db);
    db.wait_until("correlated columns", || is_close(estimate(&db, "city = 7 AND postcode = 1007"), 1200.0));
    db.run("BEGIN");
    for (load, conditions) in LOADS {
        db.run(load);
        assert!(!is_close(without_us(&db, || estimate(&db, conditions[0])), 3000.0));
        for condition in conditions {
            let rows = estimate(&db, condition);
            assert!(is_close(rows, 3000.0), "{condition}: {rows}");
        }
    }
    assert!(compare_plans(&db, "SELECT * FROM readings WHERE device = 99").contains("so it was sampled"));
    db.run("COMMIT");
    assert_no_failure(&cluster);
}

fn compressed_chunks_are_not_taken_for_empty(libraries: &str) {
    let (cluster, db) = readings(preloading(libraries).set("statkeeper.refill_wait", "0"));
    wait_for_analysis(&db);
    let state = "SELECT (SELECT count(*) FROM statkeeper.jobs WHERE rel = 'readings'::regclass OR rel IN (SELECT show_chunks('readings'))),
                        (SELECT md5(string_agg(s::text, '' ORDER BY s::text)) FROM pg_stats s WHERE tablename ~ '^(readings|_hyper)')";
    let before = db.text(state);
    // The counters still have these rows when they have left the chunk.
    db.change(&format!(
        "INSERT INTO readings SELECT moment(i) + '1s', i % 50, 1, 1001 FROM generate_series(0, 49999) i; {COMPRESS}"
    ));
    settle(&db);
    assert_eq!(db.text(state), before, "{}", db.text("TABLE statkeeper.jobs"));
    let jobs = "SELECT count(*) FROM statkeeper.jobs WHERE rel::text ~ 'hyper|readings'";
    let read = || {
        for condition in ["true", "device = 7", "device = 77", "at < moment(30000)"] {
            let query = format!("SELECT * FROM readings WHERE {condition}");
            assert!(db.q_error(&query) < 2.0, "{query}\n{}", db.plan(&query));
        }
        db.run("SELECT count(*) FROM readings WHERE city = 7 AND postcode = 1007");
        settle(&db);
    };
    read();
    let after_reading = db.text(jobs);
    read();
    assert_eq!(db.text(jobs), after_reading);
    assert_eq!(db.text("SELECT rel, predicate FROM statkeeper.misestimates WHERE rel::text ~ 'hyper|readings'"), "");
    let doubted = "SELECT rel, trust_reason FROM statkeeper.health WHERE NOT trusted AND rel::text ~ 'hyper_|readings'";
    assert_eq!(db.text(doubted), "");

    db.change("SELECT decompress_chunk(chunk) FROM show_chunks('readings') chunk");
    wait_for_analysis(&db);
    assert!(db.q_error("SELECT * FROM readings WHERE city = 1") < 1.5);
    assert_no_failure(&cluster);
}

fn late_rows_do_not_stand_for_compressed_ones(libraries: &str) {
    let (cluster, db) = readings(preloading(libraries).set("statkeeper.enabled", "off"));
    db.change(COMPRESS);
    db.change(LATE);
    let assert_no_worse = |query: &str| {
        let (ours, stock) = (db.q_error(query), without_us(&db, || db.q_error(query)));
        assert!(ours <= 1.5 * stock, "{ours} against {stock}: {query}\n{}", db.plan(query));
    };
    assert_no_worse("SELECT city FROM readings GROUP BY city");
    assert_no_worse("SELECT * FROM readings r JOIN devices d ON d.id = r.city");
    for chunk in &chunks(&db)[..2] {
        assert_no_worse(&format!("SELECT * FROM {chunk} r JOIN devices d ON d.id = r.device"));
    }
    cluster.set("statkeeper.enabled", "on");
    settle(&db);
    assert_eq!(db.text("SELECT count(*) FROM pg_stats WHERE tablename = 'readings'"), "0");
    assert!(db.text("SELECT statkeeper.why('readings')").contains("were compressed or truncated"));
    assert_no_failure(&cluster);
}

fn planning_again_finds_the_same_rows(libraries: &str) {
    let (cluster, db) = readings(preloading(libraries));
    wait_for_analysis(&db);
    // TimescaleDB takes the second for the check of a foreign key, and marks its table before we see the query.
    db.run(
        "PREPARE first(int) AS SELECT at FROM readings WHERE device = $1 ORDER BY at LIMIT 3;
         PREPARE key(int) AS SELECT at FROM ONLY readings x WHERE device = $1 ORDER BY at LIMIT 3 FOR KEY SHARE OF x",
    );
    for statement in ["EXECUTE first(77)", "EXECUTE key(77)"] {
        with(&db, "timescaledb.enable_chunk_append", "off", || {
            assert_same_results(&db, &[statement]);
            // A pin has the statement planned from a copy of its query.
            let pins = "SELECT count(statkeeper.pin_plan(plan_id)) FROM statkeeper.plans
                        WHERE plan LIKE 'Limit%Merge Append%' AND in_use AND NOT pinned";
            assert_eq!(db.text(pins), "1", "{statement}");
            assert_same_results(&db, &[statement]);
        });
    }
    let races = "SELECT count(*) FROM statkeeper.races WHERE query LIKE '%readings%'";
    assert_eq!(db.text(races), "0", "outside TimescaleDB's hook, a hypertable would be planned without its chunks");
    assert_no_failure(&cluster);
}

fn no_result_changes(libraries: &str) {
    let (cluster, db) = readings(preloading(libraries));
    let first = &chunks(&db)[0];
    db.run(
        "CREATE MATERIALIZED VIEW hourly WITH (timescaledb.continuous, timescaledb.materialized_only = false) AS
         SELECT time_bucket('1 hour', at) AS hour, device, count(*) FROM readings GROUP BY 1, 2",
    );
    db.run("PREPARE since(timestamptz, int) AS SELECT min(at), count(*) FROM readings WHERE at > $1 AND device = $2");
    let statements = [
        "SELECT at FROM readings WHERE device = 77 ORDER BY at LIMIT 3",
        "SELECT max(at) FROM readings WHERE device = 7",
        "SELECT DISTINCT ON (device) device, at FROM readings ORDER BY device, at DESC LIMIT 3",
        "SELECT time_bucket('1 day', at), count(*) FROM readings WHERE city = 7 AND postcode = 1007 GROUP BY 1 ORDER BY 1",
        "SELECT count(*) FROM devices d JOIN readings r ON d.id = r.device WHERE d.name LIKE '%77' AND at < now()",
        &format!(
            "SELECT count(*) FROM devices d JOIN {first} r ON d.id = r.device WHERE d.name LIKE '%7' AND city = 7"
        ),
        "SELECT sum(count) FROM hourly WHERE device = 7",
        "EXECUTE since(moment(40000), 77)",
        "WITH changed AS (UPDATE readings SET city = city WHERE device = 7 AND at < moment(500) RETURNING 1)
         SELECT count(*) FROM changed",
    ];
    for step in ["", &format!("SELECT compress_chunk('{first}'); {LATE}; SET max_parallel_workers_per_gather = 2")] {
        db.change(step);
        assert_same_results(&db, &statements);
        settle(&db);
    }
    db.run("ANALYZE readings; SELECT statkeeper.analyze_table('readings')");
    db.run("SELECT drop_chunks('readings', moment(50000))");
    settle(&db);
    assert_no_failure(&cluster);
}
