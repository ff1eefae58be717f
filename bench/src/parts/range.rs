//! What a refreshed histogram costs the planner, which unpacks all of it for every range.

use pg_test::Cluster;

use crate::instructions::Script;
use crate::measure::side_by_side;
use crate::options::Scale;
use crate::report::{Findings, progress};
use crate::setup;
use crate::table::{Table, change, count, figure};

const ROWS_PER_QUERY: u64 = 10;

/// An ascending key of some type. Its SQL is immutable, so that the planner sees a constant.
type Key = fn(&str) -> String;

const TIME: Key = |number| format!("to_timestamp(1767225600 + {number})");
const UUID: Key = |number| format!("(lpad(to_hex({number}), 12, '0') || '70008000000000000000')::uuid");
const TEXT: Key = |number| format!("'INV-' || lpad(({number})::text, 9, '0')");

/// The label, the key, whether the new rows lie beyond a gap, and the old rows for each new one.
const CASES: [(&str, Key, bool, u64); 5] = [
    ("0.8% of times that follow on", TIME, false, 125),
    ("0.8% of times beyond a gap", TIME, true, 125),
    ("0.8% of uuids", UUID, true, 125),
    ("0.8% of texts", TEXT, true, 125),
    ("0.2% of texts", TEXT, true, 500),
];

pub fn run(scale: Scale) -> Findings {
    let (rows, repeats) = (scale.of(500_000, 50_000), scale.of(1_000, 100));
    let mut table = Table::new(&["New rows", "After", "Buckets", "q-error of the new rows", "Instructions", "Added"]);
    for (label, key, gap, share) in CASES {
        progress(&format!("counting instructions: {label}"));
        let original = setup::original(|db| {
            db.run(&format!("CREATE TABLE log AS {}; CREATE INDEX ON log (key)", select(key, 1, rows)));
        });
        let sides = [(setup::plain(), "ANALYZE log"), (setup::manual(), "SELECT statkeeper.analyze_extremes('log')")];
        let results = side_by_side(&sides, |(builder, refresh)| {
            let cluster = builder.clone().start_from(&original);
            let (buckets, error) = grow(&cluster, key, if gap { 2 * rows } else { rows }, rows / share, refresh);
            cluster.stop();
            let statement = &|repeat| span(key, 1 + repeat * 47 % (rows - ROWS_PER_QUERY), ROWS_PER_QUERY);
            (buckets, error, Script { before: "", statement, after: "" }.per_statement(&cluster, repeats))
        });
        for (after, &(buckets, error, cost)) in ["`ANALYZE`", "`analyze_extremes`"].iter().zip(&results) {
            table.row(
                label,
                [after.to_string(), count(buckets), figure(error), count(cost), change(results[0].2, cost)],
            );
        }
    }
    table.to_string().into()
}

fn select(key: Key, first: u64, rows: u64) -> String {
    format!("SELECT n, {} AS key FROM generate_series({first}, {}) n", key("n"), first + rows - 1)
}

fn span(key: Key, first: u64, rows: u64) -> String {
    let [from, to] = [first, first + rows].map(|number| key(&number.to_string()));
    format!("SELECT FROM log WHERE key >= {from} AND key < {to}")
}

/// Adds rows after number `last`, and refreshes. Returns the histogram's buckets, and the new rows' q-error.
fn grow(cluster: &Cluster, key: Key, last: u64, rows: u64, refresh: &str) -> (f64, f64) {
    let db = setup::loader(cluster);
    db.change(&format!("INSERT INTO log {}", select(key, last + 1, rows)));
    db.run(refresh);
    let buckets = db.one(
        "SELECT cardinality(histogram_bounds::text::text[]) - 1.0::float8
         FROM pg_stats WHERE tablename = 'log' AND attname = 'key'",
    );
    (buckets, db.q_error(&span(key, last + 1, rows)))
}
