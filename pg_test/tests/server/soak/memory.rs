//! Statistics in shared memory are never torn, another table's, or older than the catalog's. Meanwhile a standby is
//! queried, and a subscriber without the extension follows all tables.

use std::sync::Arc;
use std::time::{Duration, Instant};

use fastrand::Rng;
use pg_test::{Cluster, Connection};

use super::eager;

const TABLES: i64 = 6;
/// Table n holds only values from n times this on, and they only ever grow.
const SPAN: i64 = 1_000_000_000;
const BATCH: i64 = 300;

fn create(table: i64) -> String {
    format!("CREATE TABLE t{table} (id bigint PRIMARY KEY, batch bigint)")
}

fn write(db: &Connection, rng: &mut Rng, round: i64) {
    let table = rng.i64(0..TABLES);
    let batch = table * SPAN + round * BATCH;
    let insert = format!("INSERT INTO t{table} SELECT {batch} + i, {batch} FROM generate_series(0, {BATCH} - 1) i");
    db.change(&match rng.u32(..60) {
        0 => format!("{insert}; ANALYZE t{table}"),
        1 => format!("BEGIN; {insert}; ANALYZE t{table}; ROLLBACK"),
        2 => format!("TRUNCATE t{table}; {insert}; ANALYZE t{table}"),
        3 => format!("CLUSTER t{table} USING t{table}_pkey"),
        _ => insert,
    });
}

/// Returns whether the planner had something newer than the catalog.
fn check(db: &Connection, table: i64) -> bool {
    let values = "most_common_vals::text::bigint[] || histogram_bounds::text::bigint[]";
    // The catalog is read first, so that whatever is written meanwhile makes the planner's newer.
    let written: Option<i64> = db.one(&format!(
        "SELECT max(v) FROM pg_stats, unnest({values}) v WHERE tablename = 't{table}' AND attname = 'id'"
    ));
    // A commit shows in the catalog a moment before it reaches the planner's caches, and gives its locks up after that.
    db.wait_for(&format!(
        "NOT EXISTS (SELECT FROM pg_locks JOIN pg_statistic s ON s.xmin = transactionid WHERE starelid = 't{table}'::regclass)"
    ));
    let rows = db.rows(&format!(
        "SELECT column_name, (SELECT min(v) FROM unnest({values}) v), (SELECT max(v) FROM unnest({values}) v),
                null_frac + coalesce((SELECT sum(f) FROM unnest(most_common_freqs) f), 0) <= 1.001
                AND cardinality(most_common_freqs) IS NOT DISTINCT FROM cardinality(most_common_vals::text::bigint[])
                AND coalesce(histogram_bounds::text::bigint[], '{{}}')
                    = ARRAY(SELECT unnest(histogram_bounds::text::bigint[]) ORDER BY 1)
         FROM statkeeper.column_stats WHERE rel = 't{table}'::regclass"
    ));
    let mut is_newer = false;
    for row in &rows {
        let [least, greatest] = [&row[1], &row[2]].map(|value| value.parse::<i64>().unwrap());
        assert_eq!(row[3], "t", "t{table} is torn: {row:?}");
        assert!(least / SPAN == table && greatest / SPAN == table, "t{table} has another's values: {row:?}");
        if let Some(written) = written.filter(|_| row[0] == "id") {
            // Samples differ in the last row that they meet.
            assert!(greatest / BATCH >= written / BATCH - 1, "t{table} is older than {written}: {row:?}");
            is_newer = greatest > written;
        }
    }
    // The planner's own way to them, which on a stale table also samples.
    let below = format!("SELECT FROM t{table} WHERE batch < {}", table * SPAN);
    let (inside, outside) = (db.estimate(&format!("SELECT FROM t{table}")), db.estimate(&below));
    assert!(rows.is_empty() || outside <= (inside / 10.0).max(BATCH as f64), "t{table}: {outside} of {inside} rows");
    is_newer
}

fn run(duration: Duration) {
    let primary = eager()
        .set("wal_level", "logical")
        .set("statkeeper.write_interval", "5s")
        .set("statkeeper.cache_size", "256kB")
        .set("statkeeper.full_ratio", "10")
        .set("default_statistics_target", "1000")
        .without_extension()
        .start();
    let subscriber = Cluster::builder().without_preload().start();
    let (db, copy) = (primary.connect(), subscriber.connect());
    (0..TABLES).for_each(|table| [&db, &copy].into_iter().for_each(|db| db.run(&create(table))));
    db.run("CREATE PUBLICATION everything FOR ALL TABLES");
    copy.run(&format!("CREATE SUBSCRIPTION s CONNECTION '{}' PUBLICATION everything", primary.conninfo()));
    db.run("CREATE EXTENSION pg_statkeeper");
    let standby = primary.standby();
    let (start, mut rng) = (Instant::now(), Rng::with_seed(super::seed()));
    let (checks, newer) = std::thread::scope(|scope| {
        // The readers stop once this is dropped, also by a panic.
        let writing = Arc::new(());
        let readers = [primary.connect(), standby.connect()].map(|db| {
            let writing = Arc::downgrade(&writing);
            scope.spawn(move || {
                let tables = (0..TABLES).cycle().take_while(|_| writing.strong_count() > 0);
                let tables = tables.inspect(|_| std::thread::sleep(Duration::from_millis(5)));
                tables.fold((0, 0), |(checks, newer), table| (checks + 1, newer + u32::from(check(&db, table))))
            })
        });
        let goes_on = |_: &i64| start.elapsed() < duration && !readers.iter().any(|reader| reader.is_finished());
        for round in (1..).take_while(goes_on) {
            write(&db, &mut rng, round);
            std::thread::sleep(Duration::from_millis(20));
        }
        drop(writing);
        let [on_primary, on_standby] = readers.map(|reader| reader.join().unwrap());
        (on_primary.0 + on_standby.0, on_primary.1)
    });
    println!("{checks} checks, of which {newer} met statistics that only shared memory had");
    assert!(newer > 0);
    for table in 0..TABLES {
        let rows = db.count(&format!("SELECT FROM t{table}"));
        copy.wait_for(&format!("SELECT count(*) = {rows} FROM t{table}"));
    }
    assert_eq!(db.text("SELECT rel, fail_reason FROM statkeeper.jobs WHERE state = 'failed'"), "");
    for cluster in [&primary, &standby, &subscriber] {
        assert_eq!(
            cluster.log().lines().find(|line| line.contains("ERROR") && !line.contains("canceling autovacuum task")
                || line.contains("could not sample")),
            None
        );
    }
}

#[test]
fn briefly() {
    run(Duration::from_secs(12));
}

#[test]
#[ignore = "takes ten minutes"]
fn for_long() {
    run(super::length());
}
