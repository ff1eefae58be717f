//! Random DDL and manual calls against running jobs, under write load.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use fastrand::Rng;
use pg_test::{Cluster, Connection};

use super::eager;
use crate::faults::NO_JOB_RUNS;

/// In one of our workers, and only there, an analysis of `slow` takes minutes.
const SETUP: &str = "
    CREATE FUNCTION dawdle(i bigint) RETURNS bigint IMMUTABLE LANGUAGE plpgsql AS $$
    BEGIN
        IF (pg_stat_get_activity(pg_backend_pid())).backend_type ~ 'statkeeper' THEN
            PERFORM pg_sleep(0.05);
        END IF;
        RETURN i;
    END $$;
    CREATE SEQUENCE ids;
    CREATE TABLE parent (id bigint, k int, v text) PARTITION BY RANGE (k);
    CREATE TABLE low PARTITION OF parent FOR VALUES FROM (MINVALUE) TO (50);
    CREATE TABLE high PARTITION OF parent FOR VALUES FROM (50) TO (MAXVALUE);
    CREATE INDEX parent_id ON parent (id);
    CREATE INDEX parent_k ON parent (k, v)";

const CREATE: &str = "
    CREATE TABLE {t} AS SELECT nextval('ids') AS id, n % 100 AS k, 'v' || n % 300 AS v FROM generate_series(1, 6000) n;
    CREATE INDEX {t}_id ON {t} (id);
    CREATE INDEX {t}_k ON {t} (k, v)";
const SLOW_DOWN: &str = "CREATE INDEX IF NOT EXISTS slow_expression ON slow (dawdle(id))";
const TABLES: [&str; 4] = ["parent", "a", "b", "slow"];

const DDL: &[&str] = &[
    "TRUNCATE {t}; INSERT INTO {t} SELECT nextval('ids'), n % 100, 'w' || n % 70 FROM generate_series(1, 6000) n",
    "ALTER TABLE {t} ALTER v TYPE varchar(40)",
    "ALTER TABLE {t} ALTER v TYPE text COLLATE \"POSIX\"",
    "ALTER TABLE {t} ALTER id TYPE int",
    "ALTER TABLE {t} ALTER id TYPE bigint",
    "ALTER TABLE {t} ADD IF NOT EXISTS extra int DEFAULT 7",
    "ALTER TABLE {t} DROP IF EXISTS extra",
    "DROP INDEX {t}_k; CREATE INDEX {t}_k ON {t} (k DESC, v)",
    "REINDEX TABLE CONCURRENTLY {t}",
    "REINDEX INDEX CONCURRENTLY {t}_k",
    "REINDEX TABLE {t}",
    "CREATE INDEX CONCURRENTLY IF NOT EXISTS a_expression ON a ((k + 1), id)",
    "DROP INDEX CONCURRENTLY IF EXISTS a_expression",
    "CREATE STATISTICS IF NOT EXISTS {t}_joint ON k, v FROM {t}",
    "DROP STATISTICS IF EXISTS {t}_joint",
    "ALTER TABLE {t} RENAME TO renamed; ALTER TABLE renamed RENAME TO {t}",
    "VACUUM FULL {t}",
    "VACUUM {t}",
    "VACUUM ANALYZE {t}",
    "ANALYZE {t}",
    "ALTER TABLE parent DETACH PARTITION high; ALTER TABLE parent ATTACH PARTITION high FOR VALUES FROM (50) TO (MAXVALUE)",
    "LOCK parent; DROP TABLE low; CREATE TABLE low PARTITION OF parent FOR VALUES FROM (MINVALUE) TO (50)",
    "BEGIN; DROP TABLE {t}; ROLLBACK",
];

const CALLS: &[&str] = &[
    "SELECT statkeeper.analyze_table('{t}')",
    "SELECT statkeeper.analyze_extremes('{t}')",
    "SELECT statkeeper.analyze_appended('{t}')",
    "SELECT statkeeper.analyze_range('{t}', 'k', '10', '60')",
    "SELECT statkeeper.analyze_index_range('{t}_id', '1000', NULL)",
    "SELECT statkeeper.analyze_index('{t}_k')",
    "SELECT statkeeper.lock_stats('{t}')",
    "SELECT statkeeper.unlock_stats('{t}')",
    "SELECT statkeeper.set_options('{t}', buckets => 30, column_choice => 'predicate')",
    "SELECT statkeeper.reset_options('{t}')",
    "SELECT statkeeper.import_stats('{t}', statkeeper.export_stats('{t}'), lock => false)",
    "SELECT statkeeper.restore_stats(rel, version, lock => false)
     FROM (SELECT * FROM statkeeper.stats_history WHERE rel = '{t}'::regclass ORDER BY version DESC OFFSET 5 LIMIT 1) earlier",
    "SELECT statkeeper.diff_stats(rel, max(version)) FROM statkeeper.stats_history WHERE rel = '{t}'::regclass GROUP BY rel",
    "UPDATE statkeeper.table_stats SET n_rows = 5 WHERE rel = '{t}'::regclass; SELECT statkeeper.unlock_stats('{t}')",
    "DELETE FROM statkeeper.table_stats WHERE rel = '{t}'::regclass",
    "SELECT statkeeper.why('{t}'), statkeeper.show_histogram('{t}', 'k'), statkeeper.flush()",
];

fn pick<'a>(rng: &mut Rng, choices: &[&'a str]) -> &'a str {
    choices[rng.usize(..choices.len())]
}

fn client(cluster: &Cluster) -> Connection {
    let db = cluster.connect();
    db.run("SET client_min_messages = error");
    db
}

fn write(db: &Connection, rng: &mut Rng) {
    let (table, k) = (pick(rng, &TABLES), rng.u32(..100));
    db.change(&match rng.u8(..4) {
        0 => format!("INSERT INTO {table} SELECT nextval('ids'), {k}, 'n' || n FROM generate_series(1, 200) n"),
        1 => format!("UPDATE {table} SET v = 'u{k}' WHERE k = {k}"),
        2 => format!("DELETE FROM {table} WHERE k BETWEEN {k} AND {k} + 2"),
        _ => format!("SELECT count(*) FROM {table} WHERE k = {k}; SELECT count(*) FROM {table} WHERE v LIKE 'u%'"),
    });
}

fn administer(db: &Connection, rng: &mut Rng) {
    let table = pick(rng, &TABLES);
    match rng.u8(..20) {
        0 if table != "parent" => {
            db.change(&format!("DROP TABLE {table}; {}; {SLOW_DOWN}", CREATE.replace("{t}", table)))
        }
        0..12 => db.run(&pick(rng, DDL).replace("{t}", table)),
        _ => {
            let call = pick(rng, CALLS).replace("{t}", table);
            // A call may be refused, for locked or missing statistics.
            if let Err(error) = db.try_run(&call) {
                assert_eq!(error.code().map(|code| code.code()), Some("55000"), "{call}: {error:?}");
            }
        }
    }
}

/// What a monitoring agent does. No DDL may make it fail.
fn watch(db: &Connection, rng: &mut Rng) {
    let views =
        db.column::<String>("SELECT viewname::text FROM pg_views WHERE schemaname = 'statkeeper' AND viewname !~ '^_'");
    db.run(&format!("TABLE statkeeper.{}", views[rng.usize(..views.len())]));
}

/// Returns the longest time for which one job kept a statement waiting.
fn run(length: Duration) -> Duration {
    let cluster = eager()
        .set("statkeeper.cooldown_max", "1s")
        .set("statkeeper.max_workers", "3")
        .set("deadlock_timeout", "200ms")
        .start();
    let (db, admin, writer) = (client(&cluster), client(&cluster), client(&cluster));
    db.run(SETUP);
    TABLES[1..].iter().for_each(|table| db.change(&CREATE.replace("{t}", table)));
    db.run(SLOW_DOWN);
    let (end, mut rng) = (Instant::now() + length, Rng::with_seed(super::seed()));
    let running = &AtomicBool::new(true);
    let mut longest = Duration::ZERO;
    std::thread::scope(|scope| {
        let mut repeat = |db: Connection, step: fn(&Connection, &mut Rng), pause: u64| {
            let mut rng = rng.fork();
            scope.spawn(move || {
                while Instant::now() < end && running.load(Relaxed) {
                    step(&db, &mut rng);
                    std::thread::sleep(Duration::from_millis(rng.u64(..pause)));
                }
            })
        };
        let threads = [repeat(writer, write, 40), repeat(admin, administer, 200), repeat(client(&cluster), watch, 60)];
        let mut waiting = (String::new(), Instant::now());
        while !threads.iter().any(|thread| thread.is_finished()) {
            let blocked = db.text(
                "SELECT waiter.pid, waiter.query_start, job.pid FROM pg_stat_activity waiter, pg_stat_activity job
                 WHERE waiter.wait_event_type = 'Lock' AND waiter.backend_type = 'client backend'
                   AND job.backend_type ~ 'statkeeper' AND job.pid = ANY (pg_blocking_pids(waiter.pid))
                 ORDER BY 2, 3 LIMIT 1",
            );
            if blocked.is_empty() || blocked != waiting.0 {
                waiting = (blocked, Instant::now());
            }
            longest = longest.max(waiting.1.elapsed());
            std::thread::sleep(Duration::from_millis(25));
        }
        running.store(false, Relaxed);
    });

    println!(
        "{}",
        db.text("SELECT kind, state, fail_reason, count(*) FROM statkeeper.jobs WHERE automatic GROUP BY 1, 2, 3")
    );
    // The calls that `administer` may have refused are listed too.
    let failed = "state = 'failed' AND (automatic OR fail_sqlstate IS DISTINCT FROM '55000')";
    assert_eq!(db.text(&format!("SELECT rel, kind, fail_reason FROM statkeeper.jobs WHERE {failed}")), "");
    let log = cluster.log();
    let alarming = [
        "deadlock",
        "leak",
        "concurrently updated",
        "concurrently deleted",
        "was not closed",
        "still active",
        "pg_statkeeper could not",
    ];
    assert_eq!(log.lines().find(|line| alarming.iter().any(|sign| line.contains(sign))), None);
    cluster.turn_off("autovacuum", "our own jobs must be seen to go on");
    db.run("DROP TABLE slow");
    for table in &TABLES[..3] {
        db.run(&format!("SELECT statkeeper.unlock_stats('{table}')"));
        db.change(&format!("INSERT INTO {table} SELECT nextval('ids'), 777, '' FROM generate_series(1, 9000)"));
        let query = format!("SELECT FROM {table} WHERE k = 777");
        db.wait_until(&query, || pg_test::q_error(db.stats_estimate(&query), 9000.0) < 1.5);
    }
    db.wait_for(NO_JOB_RUNS);
    longest
}

#[test]
fn for_ten_seconds() {
    // A job that did not give way would keep its lock for minutes, and the statement would time out.
    run(Duration::from_secs(10));
}

#[test]
#[ignore = "takes ten minutes"]
fn for_long() {
    let longest = run(super::length());
    println!("the longest wait for a job was {longest:?}");
    assert!(longest < Duration::from_secs(1));
}
