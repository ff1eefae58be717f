//! Distinct counts from sampling a B-tree, beside the truth and what the planner makes of `ANALYZE`.

use pg_test::{Connection, q_error};

use crate::options::Scale;
use crate::report::{Findings, progress};
use crate::setup;
use crate::table::{Table, count, figure, percent};

/// A name, and each key column's value in row `n` of `:rows`.
const SHAPES: [(&str, &[&str]); 6] = [
    ("Uniform", &["random() * :rows / 20"]),
    ("Zipf", &["power(:rows, random())"]),
    ("Clustered", &["n / 50"]),
    ("Long-tailed", &["CASE WHEN random() < 0.8 THEN random() * 400 ELSE 1000 + n END"]),
    ("Unique", &["n"]),
    ("Three columns", &["n % 100", "n % 5000", "random() * 200"]),
];

pub fn run(scale: Scale) -> Findings {
    let rows = scale.of(10_000_000, 50_000);
    let cluster = setup::manual().set("max_parallel_workers_per_gather", "1").start();
    let db = setup::loader(&cluster);
    let mut table = Table::new(&["Index", "Real", "Sampled", "q-error", "`ANALYZE`", "q-error", "Pages read"]);
    for (name, values) in SHAPES {
        progress(&format!("building an index of {} entries: {name}", count(rows as f64)));
        let prefixes = create(&db, rows, values);
        let groups: Vec<String> = prefixes.iter().map(|prefix| format!("SELECT FROM keys GROUP BY {prefix}")).collect();
        let analyzed: Vec<f64> = groups.iter().map(|query| db.estimate(query)).collect();
        let sampled: Vec<f64> = db.column(
            "SELECT stat_value::float8 FROM statkeeper.analyze_index('sampled')
             WHERE stat_name LIKE 'n_diff_pfx%' ORDER BY stat_name",
        );
        let read = db.one(
            "SELECT pages_read::float8 * current_setting('block_size')::int / pg_relation_size('sampled')
             FROM statkeeper.jobs ORDER BY id DESC LIMIT 1",
        );
        for (i, query) in groups.iter().enumerate() {
            let actual = db.count(query);
            let label = if groups.len() > 1 { format!("{name}, first {}", i + 1) } else { name.into() };
            let estimates = [sampled[i], analyzed[i]].map(|rows| [count(rows), figure(q_error(rows, actual))]);
            table.row(&label, [count(actual)].into_iter().chain(estimates.concat()).chain([percent(read)]));
        }
        db.run("DROP TABLE keys");
    }
    format!("Distinct keys among {} entries:\n\n{table}", count(rows as f64)).into()
}

/// Returns the column list of each prefix of the index.
fn create(db: &Connection, rows: u64, values: &[&str]) -> Vec<String> {
    let names: Vec<String> = (1..=values.len()).map(|i| format!("key{i}")).collect();
    let columns: Vec<String> = values.iter().map(|value| format!("({value})::int")).collect();
    db.change(&format!(
        "CREATE TABLE keys ({names}) AS SELECT {} FROM (SELECT generate_series(1, {rows}) AS n) numbers;
         CREATE INDEX sampled ON keys ({names})",
        columns.join(", ").replace(":rows", &rows.to_string()),
        names = names.join(", ")
    ));
    db.run("VACUUM ANALYZE keys");
    (1..=names.len()).map(|length| names[..length].join(", ")).collect()
}
