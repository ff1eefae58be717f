//! Whole jobs that query what they have just written, and the time of one sample by the planner.

use pg_test::{Builder, Cluster, Connection};

use crate::measure::{median, milliseconds, settle};
use crate::options::Scale;
use crate::report::{Findings, progress};
use crate::setup;
use crate::table::{Table, change, count, figure};

const ROUNDS: usize = 21;
/// For a side that takes seconds, and whose figure need not be exact.
const FEW_ROUNDS: usize = 3;

/// A label, and the statements. `:analyze` is where an expert would put that, and `:batch` is new in each round.
const JOBS: [(&str, &str, &str); 2] = [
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
];

pub fn run(scale: Scale) -> Findings {
    let original = original(scale);
    format!("{}\n{}\n{}", jobs(&original), small_writes(&original, scale), samples(scale)).into()
}

fn original(scale: Scale) -> Cluster {
    let rows = scale.of(200_000, 20_000);
    setup::original(|db| {
        db.run(&format!(
            "CREATE TABLE lines AS SELECT i AS id, i % 20 AS batch, i::numeric AS amount, md5(i::text) AS note
             FROM generate_series(1, {rows}) i;
             CREATE TABLE receipts AS SELECT id, batch FROM lines;
             CREATE INDEX ON lines (batch); CREATE INDEX ON receipts (batch)"
        ));
    })
}

fn extension() -> Builder {
    setup::extension_alone()
}

fn jobs(original: &Cluster) -> Table {
    let clusters = [setup::plain(), setup::plain(), extension()].map(|it| it.start_from(original));
    settle(&clusters[2]);
    let sides = clusters.each_ref().map(|cluster| cluster.connect());
    let mut table = Table::new(&["Job", "Stock (ms)", "With `ANALYZE` (ms)", "pg_statkeeper (ms)", "Ratio of the two"]);
    for (label, script, analyze) in JOBS {
        progress(&format!("timing: {label}"));
        let time = |side: usize, round: usize| {
            let script = script.replace(":batch", &(100 + round).to_string());
            milliseconds(&sides[side], &script.replace(":analyze", if side == 1 { analyze } else { "" }))
        };
        let stock = median(&Vec::from_iter((0..FEW_ROUNDS).map(|round| time(0, round))));
        // The sides take turns, so that a slow moment of the machine falls on both.
        let rounds = Vec::from_iter((0..ROUNDS).map(|round| [1, 2].map(|side| time(side, round))));
        let of = |figure: fn(&[f64; 2]) -> f64| median(&Vec::from_iter(rounds.iter().map(figure)));
        table.row(label, [stock, of(|it| it[0]), of(|it| it[1]), of(|it| it[1] / it[0])].map(figure));
    }
    table
}

/// The machine's speed changes within a second, so the sides take turns inside the one transaction that each has.
fn small_writes(original: &Cluster, scale: Scale) -> Table {
    progress("timing: small writes and queries");
    let sides = [
        ("Stock", setup::plain()),
        ("A second stock server", setup::plain()),
        ("`dynamic_sampling = off`", extension().turn_off("statkeeper.dynamic_sampling", "to see what it costs")),
        ("pg_statkeeper", extension()),
    ];
    let sides = sides.map(|(label, builder)| (label, builder.start_from(original)));
    sides[2..].iter().for_each(|(_, cluster)| settle(cluster));
    let round = |batch: u64| {
        // A backend may be lucky in its memory, so each round has new ones.
        let (dbs, mut times) = (sides.each_ref().map(|(_, cluster)| cluster.connect()), [0.0; 4]);
        dbs.iter().for_each(|db| db.run("BEGIN"));
        for turn in 0..100 {
            let (first, last, base) = (100 * turn + 1, 100 * turn + 100, (100 + batch) * 10_000);
            let script = format!(
                "DO $$ BEGIN FOR i IN {first} .. {last} LOOP
                     EXECUTE 'INSERT INTO receipts VALUES (-$1, -$1 - {base})' USING i;
                     EXECUTE 'SELECT count(*) FROM receipts WHERE batch = $1' USING -i - {base};
                 END LOOP; END $$"
            );
            (0..4).map(|at| (at + turn) % 4).for_each(|side| times[side] += milliseconds(&dbs[side], &script));
        }
        dbs.iter().for_each(|db| db.run("COMMIT"));
        times
    };
    let rounds = Vec::from_iter((0..scale.of(ROUNDS as u64, FEW_ROUNDS as u64)).map(round));
    let mut table =
        Table::new(&["10,000 small writes and queries", "Time (ms)", "Against stock", "Against the row above"]);
    for (side, (label, _)) in sides.iter().enumerate() {
        let against = |other: usize| change(1.0, median(&Vec::from_iter(rounds.iter().map(|it| it[side] / it[other]))));
        let time = median(&Vec::from_iter(rounds.iter().map(|it| it[side])));
        table.row(label, [figure(time), against(0), against(side.saturating_sub(1))]);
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
