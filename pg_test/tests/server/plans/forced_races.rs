//! Races that are forced at random steps, with either outcome, change no result and no error, and leak nothing.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use pg_test::{Cluster, Connection, Scene, SqlState};

/// Every kind of node is abandoned in these, some with files open. `{s}` is a scene's schema.
const SHAPES: &[&str] = &[
    "SELECT e.id, e.note FROM {s}.events e WHERE id % 4 = 0 ORDER BY note, id",
    "SELECT count(*), min(a.note) FROM {s}.events a JOIN {s}.events b USING (note) WHERE a.id < 9000 AND b.id < 20000",
    "SELECT count(*) FROM (SELECT note, count(*) FROM {s}.events WHERE id < 9000 GROUP BY 1) g",
    "SELECT tenant, state, count(DISTINCT day), sum(id) FROM {s}.events WHERE id < 5000 GROUP BY ROLLUP (1, 2)",
    "SELECT id, rank() OVER (PARTITION BY state ORDER BY day) FROM {s}.events WHERE id < 6000 ORDER BY 2 DESC, 1 LIMIT 9",
    "SELECT a.id, (SELECT count(*) FROM {s}.events e WHERE e.id BETWEEN a.id AND a.id + 9) FROM {s}.accounts a WHERE id < 99",
    "SELECT id FROM {s}.accounts WHERE id NOT IN (SELECT account FROM {s}.events WHERE id < 4000) AND id < 150",
    "SELECT day FROM {s}.events WHERE id < 5000 EXCEPT SELECT id FROM {s}.accounts WHERE plan > 9",
    "WITH RECURSIVE r (n) AS (SELECT 1 UNION SELECT id + 1 FROM r JOIN {s}.accounts ON id = n AND id < 150) SELECT sum(n) FROM r",
    "WITH c AS MATERIALIZED (SELECT * FROM {s}.events WHERE id < 4000) SELECT count(*) FROM c a FULL JOIN c b ON a.id = b.day",
    "SELECT a.id, l.id FROM {s}.accounts a, LATERAL (SELECT id FROM {s}.events WHERE id > a.id ORDER BY id LIMIT 2) l WHERE a.id < 50",
    "SELECT DISTINCT ON (state) state, id, generate_series(1, 2) FROM {s}.events WHERE id < 5000 ORDER BY state, id",
    "SELECT sum(i) FROM generate_series(1, 9000) i JOIN (VALUES (1), (7)) v (n) ON i % 9 = n",
    "SELECT FROM {s}.accounts WHERE id < 7",
    "SELECT sum(1 / (id - 190)) FROM {s}.accounts",
    "SELECT note::int FROM {s}.events WHERE id = 25000",
    "SELECT (SELECT id FROM {s}.accounts WHERE region = 19) FROM {s}.accounts",
];

/// A LIMIT may take any of the rows that tie, so only their number and their keys are compared.
fn comparable(query: &str) -> String {
    match query.split_once("ORDER BY e.day") {
        Some(_) => query.replace("e.*", "e.day"),
        None if query.contains("LIMIT") && !query.contains("ORDER BY") => query.replace("e.*", "1"),
        None => query.into(),
    }
}

fn outcome(db: &Connection, query: &str) -> Result<Vec<Vec<String>>, (String, String)> {
    let mut rows = db.try_rows(query).map_err(|error| {
        let error = error.as_db_error().unwrap_or_else(|| panic!("{error:?} in {query}"));
        (error.code().code().into(), error.message().into())
    })?;
    if !query.contains(" ORDER BY e.") && !query.ends_with("ORDER BY note, id") {
        rows.sort();
    }
    Ok(rows)
}

fn scenes(db: &Connection, count: u64, queries: usize) -> Vec<String> {
    let of_scene = |seed| {
        let scene = Scene::new(seed, queries);
        db.run(&format!("{}; ANALYZE s{seed}.events, s{seed}.accounts; {}", scene.tables, scene.changes));
        let shapes = SHAPES.iter().map(move |shape| shape.replace("{s}", &format!("s{seed}")));
        scene.queries.into_iter().map(|query| comparable(&query)).chain(shapes)
    };
    (0..count).flat_map(of_scene).collect()
}

fn forcing(cluster: &Cluster, seed: u32) -> Connection {
    let db = cluster.connect();
    db.run(&format!("SET statkeeper.debug_force_races = {seed}; SET work_mem = '64kB'"));
    match seed % 4 {
        1 => db.run("SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0"),
        2 => db.run("LOAD 'auto_explain'; SET auto_explain.log_min_duration = '1h'; SET auto_explain.log_analyze = on"),
        _ => {}
    }
    db
}

#[track_caller]
fn assert_quiet(cluster: &Cluster) {
    let log = cluster.log();
    let mut loud =
        log.lines().filter(|line| ["WARNING", "PANIC", "TRAP", "terminated by"].iter().any(|it| line.contains(it)));
    assert_eq!(loud.next(), None);
}

fn compare(count: u64, queries: usize) {
    let cluster = Cluster::with_extension();
    let plain = cluster.connect();
    let all = scenes(&plain, count, queries);
    plain.run("SET statkeeper.replan = off");
    let forced = [1, 2, 3].map(|seed| forcing(&cluster, seed));
    for query in &all {
        let expected = outcome(&plain, query);
        for (db, seed) in forced.iter().zip(1..) {
            assert!(outcome(db, query) == expected, "seed {seed}: {query}");
        }
    }
    // EXPLAIN reads the state of the nodes that were abandoned.
    for (query, db) in
        all.iter().flat_map(|query| [(query, &forced[0]), (query, &forced[2])]).take(2 * (queries + SHAPES.len()))
    {
        let explained = outcome(db, &format!("EXPLAIN (ANALYZE, BUFFERS, VERBOSE) {query}"));
        assert_eq!(explained.err(), outcome(&plain, query).err(), "{query}");
    }
    let outcomes =
        "SELECT outcome FROM statkeeper.races GROUP BY 1 HAVING count(*) > 20 OR outcome = 'failed' ORDER BY 1";
    assert!(plain.text(outcomes).ends_with("lost\nwon"), "{}", plain.text(outcomes));
    assert_eq!(plain.text("SELECT count(*) FROM pg_ls_tmpdir()"), "0");
    assert_quiet(&cluster);
}

#[test]
fn generated_queries_give_the_same_rows_and_errors() {
    compare(2, 40);
}

#[test]
#[ignore = "it is long"]
fn five_thousand_generated_queries_give_the_same_rows_and_errors() {
    compare(25, 200);
}

#[test]
fn a_timeout_reaches_the_client_whichever_plan_is_running() {
    let cluster = Cluster::with_extension();
    let db = forcing(&cluster, 3);
    db.run("CREATE TABLE t AS SELECT generate_series(1, 3000) AS n; ANALYZE t; SET jit = off");
    for _ in 0..20 {
        let error = db.error("SET LOCAL statement_timeout = '20ms'; SELECT count(*) FROM t a, t b, t c");
        assert_eq!(
            (error.code(), error.message()),
            (&SqlState::QUERY_CANCELED, "canceling statement due to statement timeout")
        );
    }
    assert_quiet(&cluster);
}

#[test]
#[ignore = "it is long"]
fn memory_stays_flat_under_races_cancels_and_ddl() {
    let length = Duration::from_mins(std::env::var("MINUTES").map_or(10, |minutes| minutes.parse().unwrap()));
    let cluster = Cluster::with_extension();
    let (plain, db, other) = (cluster.connect(), forcing(&cluster, 3), cluster.connect());
    let all = scenes(&plain, 2, 60);
    plain.run("SET statkeeper.replan = off");
    let expected: Vec<_> = all.iter().map(|query| outcome(&plain, query)).collect();
    let (backend, is_over) = (db.backend(), &AtomicBool::new(false));
    let sizes = std::thread::scope(|scope| {
        scope.spawn(move || {
            let mut random = fastrand::Rng::with_seed(1);
            while !is_over.load(Relaxed) {
                let ddl =
                    ["CREATE INDEX extra ON s0.events (state, day)", "DROP INDEX extra", "REINDEX TABLE s1.accounts"];
                _ = other.try_run(&format!("SET search_path = s0; {}", ddl[random.usize(..3)]));
                other.run(&format!(
                    "SELECT pg_cancel_backend({}), pg_sleep(random() / 10) FROM generate_series(1, 9)",
                    backend.0
                ));
            }
        });
        let (start, mut sizes, mut wrong) = (Instant::now(), Vec::new(), None);
        while start.elapsed() < length && wrong.is_none() {
            let differs = |(query, expected): &(&String, &Result<_, _>)| {
                let found = outcome(&db, query);
                found != **expected && !found.is_err_and(|(code, _)| code == "57014")
            };
            wrong = all.iter().zip(&expected).find(differs);
            sizes.extend(backend.private_bytes());
        }
        is_over.store(true, Relaxed);
        assert!(wrong.is_none(), "{:?}", wrong.map(|(query, _)| query));
        sizes
    });
    let [early, late] = [1, 2].map(|third| *sizes[third * sizes.len() / 3..][..sizes.len() / 3].iter().min().unwrap());
    println!(
        "{} rounds of {} queries; {early} bytes in the second third, and {late} in the last",
        sizes.len(),
        all.len()
    );
    assert!(late < early + (1 << 20));
    assert_quiet(&cluster);
}
