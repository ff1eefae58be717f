//! Whole jobs that query what they have just written, and the time of one sample by the planner.

use pg_test::Connection;

use crate::measure::{median, milliseconds, settle};
use crate::options::Scale;
use crate::report::{Findings, progress};
use crate::setup::{self, Setup};
use crate::table::{Table, count, figure};

const ROUNDS: u64 = 5;

/// A label, and the statements. `:analyze` is where an expert would put that, and `:batch` is new in each round.
const JOBS: [(&str, &str, &str); 3] = [
    (
        "Load, then join",
        "BEGIN;
         INSERT INTO lines SELECT :batch * 10000 + i, :batch, i, md5(i::text) FROM generate_series(1, 3000) i;
         INSERT INTO receipts SELECT :batch * 10000 + i, :batch FROM generate_series(1, 3000) i;
         :analyze;
         SELECT sum(amount) FROM lines l JOIN receipts r USING (id) WHERE l.batch = :batch AND r.batch = :batch;
         COMMIT",
        "ANALYZE lines, receipts",
    ),
    (
        "Temporary tables",
        "BEGIN;
         CREATE TEMP TABLE codes ON COMMIT DROP AS
         SELECT i AS code, 'main' AS scheme, 'live' AS state, md5(i::text) AS note FROM generate_series(1, 2000) i;
         CREATE TEMP TABLE rates ON COMMIT DROP AS
         SELECT i % 2000 AS code, 'main' AS scheme, 'live' AS state, md5(i::text) AS note FROM generate_series(1, 12000) i;
         :analyze;
         SELECT max(r.note) FROM rates r JOIN codes c USING (code)
         WHERE r.scheme = 'main' AND r.state = 'live' AND c.scheme = 'main' AND c.state = 'live';
         COMMIT",
        "ANALYZE codes, rates",
    ),
    (
        "10,000 small writes and queries",
        "BEGIN;
         DO $$ BEGIN FOR i IN 1 .. 10000 LOOP
             EXECUTE 'INSERT INTO receipts VALUES (-$1, -$1 - :batch * 10000)' USING i;
             EXECUTE 'SELECT count(*) FROM receipts WHERE batch = $1' USING -i - :batch * 10000;
         END LOOP; END $$;
         COMMIT",
        "",
    ),
];

pub fn run(scale: Scale) -> Findings {
    format!("{}\n{}", jobs(scale), samples(scale)).into()
}

fn jobs(scale: Scale) -> Table {
    let rows = scale.of(200_000, 20_000);
    let original = setup::original(|db| {
        db.run(&format!(
            "CREATE TABLE lines AS SELECT i AS id, i % 20 AS batch, i::numeric AS amount, md5(i::text) AS note
             FROM generate_series(1, {rows}) i;
             CREATE TABLE receipts AS SELECT id, batch FROM lines;
             CREATE INDEX ON lines (batch); CREATE INDEX ON receipts (batch)"
        ));
    });
    let clusters = [setup::plain(), setup::plain(), Setup::Extension.builder().set("autovacuum", "off")]
        .map(|it| it.start_from(&original));
    settle(&clusters[2]);
    let sides = clusters.each_ref().map(|cluster| cluster.connect());
    let mut table = Table::new(&["Job", "Stock (ms)", "With `ANALYZE` (ms)", "pg_statkeeper (ms)"]);
    for (label, script, analyze) in JOBS {
        progress(&format!("timing: {label}"));
        // The sides take turns, so that a slow moment of the machine falls on all.
        let round = |round: u64| {
            let script = script.replace(":batch", &(100 + round).to_string());
            [0, 1, 2].map(|side| {
                milliseconds(&sides[side], &script.replace(":analyze", if side == 1 { analyze } else { "" }))
            })
        };
        let rounds: Vec<[f64; 3]> = (0..ROUNDS).map(round).collect();
        table.row(label, [0, 1, 2].map(|side| figure(median(&rounds.iter().map(|it| it[side]).collect::<Vec<_>>()))));
    }
    table
}

fn samples(scale: Scale) -> Table {
    let mut table = Table::new(&["Rows", "Planning without statistics (ms)", "Planning after 3,000 new rows (ms)"]);
    for rows in [100_000, scale.of(10_000_000, 200_000)] {
        progress(&format!("sampling {} rows", count(rows as f64)));
        let cluster = setup::manual().without_workers().start();
        let db = setup::loader(&cluster);
        db.run(&format!(
            "CREATE UNLOGGED TABLE t AS SELECT i AS id, i % 40 AS tenant FROM generate_series(1, {rows}) i"
        ));
        db.run("VACUUM t");
        // A write that is rolled back takes the sample with it.
        let missing = planning(&db, "INSERT INTO t VALUES (0, 0)");
        db.change("");
        db.run("VACUUM ANALYZE t");
        let stale = planning(&db, "INSERT INTO t SELECT -i, 77 FROM generate_series(1, 3000) i");
        table.row(&count(rows as f64), [missing, stale].map(figure));
    }
    table
}

fn planning(db: &Connection, write: &str) -> f64 {
    let round = |_| {
        db.run(&format!("BEGIN; {write}"));
        let time = milliseconds(db, "EXPLAIN SELECT FROM t WHERE tenant = 77");
        db.run("ROLLBACK");
        time
    };
    median(&(0..ROUNDS).map(round).collect::<Vec<_>>())
}
