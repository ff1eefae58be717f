//! The instructions that the hooks add to small statements, where they weigh most.

use crate::instructions::Script;
use crate::measure::side_by_side;
use crate::options::Scale;
use crate::report::{Findings, progress};
use crate::setup::{self, Setup};
use crate::table::{Table, change, count};

const PREPARE: &str = "PREPARE balance(int) AS SELECT balance FROM accounts WHERE id = $1";

const STATEMENTS: [(&str, &str); 4] = [
    ("Point select", "SELECT balance FROM accounts WHERE id = :id"),
    ("Prepared select", "EXECUTE balance(:id)"),
    ("Update", "UPDATE accounts SET balance = balance + 1 WHERE id = :id"),
    (
        "Join with GROUP BY",
        "SELECT region, sum(balance) FROM accounts a JOIN branches b ON b.id = a.branch \
         WHERE a.id BETWEEN :id AND :id + 20 GROUP BY region ORDER BY region",
    ),
];

/// Fails unless the hooks recorded something: had they sat out the run, they would look free.
const PROOF: &str = "SELECT statkeeper.flush()\nSELECT 1 / count(*) FROM statkeeper.column_usage";

pub fn run(scale: Scale) -> Findings {
    let repeats = scale.of(4_000, 100);
    let original = setup::original(|db| {
        db.run(
            "CREATE TABLE branches (id int PRIMARY KEY, region int);
             CREATE TABLE accounts (id int PRIMARY KEY, branch int, balance int) WITH (fillfactor = 80);
             INSERT INTO branches SELECT n, n % 5 FROM generate_series(0, 99) n;
             INSERT INTO accounts SELECT n, n % 100, 0 FROM generate_series(0, 99999) n",
        );
    });
    // Valgrind slows a statement about tenfold, and the clock would then decide how long it is watched.
    let extended = Setup::Extension.builder().set("statkeeper.min_duration", "5ms");
    let sides = [(setup::plain(), ""), (extended, PROOF)].map(|(builder, after)| {
        let cluster = builder.start_from(&original);
        cluster.stop();
        (cluster, after)
    });
    let mut table = Table::new(&["Statement", "Without", "With pg_statkeeper", "Added"]);
    for (label, text) in STATEMENTS {
        progress(&format!("counting instructions: {label}"));
        let statement = &|repeat: u64| text.replace(":id", &(repeat * 47 % 99_000).to_string());
        let counts = side_by_side(&sides, |(cluster, after)| {
            Script { before: PREPARE, statement, after }.per_statement(cluster, repeats)
        });
        table.row(label, [count(counts[0]), count(counts[1]), change(counts[0], counts[1])]);
    }
    table.to_string().into()
}
