//! The time to take in 10,000 new rows, on a table and on one ten times its size.

use pg_test::Connection;

use crate::events::Events;
use crate::measure::{median, milliseconds, percentile};
use crate::options::Scale;
use crate::report::{Findings, progress};
use crate::setup;
use crate::table::{Table, count, figure};

const NEW_ROWS: u64 = 10_000;
const ROUNDS: usize = 5;

/// A label, the table's `column_choice`, and the statement. The others are compared with the first.
const METHODS: [(&str, &str, &str); 4] = [
    ("`ANALYZE`", "default", "ANALYZE events"),
    ("`analyze_extremes`", "default", "SELECT FROM statkeeper.analyze_extremes('events')"),
    ("`analyze_appended`, 3 columns", "predicate", "SELECT FROM statkeeper.analyze_appended('events')"),
    ("`analyze_appended`, all 8 columns", "default", "SELECT FROM statkeeper.analyze_appended('events')"),
];

pub fn run(scale: Scale) -> Findings {
    let small = scale.of(1_000_000, 20_000);
    let mut table = Table::new(&["Method", "Rows", "Time (ms)", "Times faster", "q-error of the new rows"]);
    for rows in [small, 10 * small] {
        progress(&format!("loading {} events", count(rows as f64)));
        let cluster = setup::manual().start();
        let db = setup::loader(&cluster);
        let mut events = Events::create(&db, rows);
        db.run("VACUUM events");
        db.run("CHECKPOINT");
        let db = cluster.connect();
        let results = METHODS.map(|(_, choice, statement)| measure(&db, &mut events, choice, statement));
        for ((label, ..), (time, error)) in METHODS.iter().zip(results) {
            table.row(label, [count(rows as f64), figure(time), figure(results[0].0 / time), figure(error)]);
        }
    }
    table.to_string().into()
}

/// The median time, and the worst estimate that the statement left behind.
fn measure(db: &Connection, events: &mut Events, column_choice: &str, statement: &str) -> (f64, f64) {
    db.change(&format!("SELECT statkeeper.set_options('events', column_choice => '{column_choice}')"));
    db.run("SELECT statkeeper.analyze_table('events')");
    let round = |_| {
        events.append(db, NEW_ROWS);
        db.change("");
        (milliseconds(db, statement), db.q_error(&events.newest(NEW_ROWS)))
    };
    let (times, errors): (Vec<f64>, Vec<f64>) = (0..ROUNDS).map(round).unzip();
    (median(&times), percentile(&errors, 1.0))
}
