//! What a refreshed histogram costs the planner, which unpacks all of it for every range.

use pg_test::Cluster;

use crate::events::{self, Events};
use crate::instructions::Script;
use crate::measure::side_by_side;
use crate::options::Scale;
use crate::report::{Findings, progress};
use crate::setup;
use crate::table::{Table, change, count, figure};

const ROWS_PER_QUERY: u64 = 10;

pub fn run(scale: Scale) -> Findings {
    let (rows, repeats) = (scale.of(500_000, 50_000), scale.of(1_000, 100));
    let original = setup::original(|db| {
        Events::create(db, rows);
    });
    let mut table = Table::new(&["New rows", "After", "Buckets", "q-error of the new rows", "Instructions", "Added"]);
    for (label, gap) in [("Follow on", 0), ("Lie beyond a gap", rows)] {
        progress(&format!("counting instructions: new rows that {}", label.to_lowercase()));
        let sides = [
            (setup::plain(), "ANALYZE events"),
            (setup::manual(), "SELECT statkeeper.analyze_extremes('events', 'at')"),
        ];
        let results = side_by_side(&sides, |(builder, refresh)| {
            let cluster = builder.clone().start_from(&original);
            let (buckets, error) = grow(&cluster, Events { last: rows + gap }, rows / 125, refresh);
            cluster.stop();
            let statement = &|repeat| events::span(1 + repeat * 47 % (rows - ROWS_PER_QUERY), ROWS_PER_QUERY);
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

/// Adds rows and refreshes. Returns the histogram's buckets, and the q-error for the newer half of the new rows.
fn grow(cluster: &Cluster, mut events: Events, rows: u64, refresh: &str) -> (f64, f64) {
    let db = setup::loader(cluster);
    events.append(&db, rows);
    db.change("");
    db.run(refresh);
    let buckets = db.one(
        "SELECT cardinality(histogram_bounds::text::text[]) - 1.0::float8
         FROM pg_stats WHERE tablename = 'events' AND attname = 'at'",
    );
    (buckets, db.q_error(&events.newest(rows / 2)))
}
