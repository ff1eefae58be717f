//! A table of 100 mixed columns, of which queries use five.

use pg_test::Connection;

use crate::measure::{median, milliseconds};
use crate::options::Scale;
use crate::report::{Findings, progress};
use crate::setup;
use crate::table::{Table, count, figure};

const ROUNDS: usize = 3;

/// The start of the columns' names, how many there are, and their values.
const COLUMNS: [(&str, usize, &str); 6] = [
    ("number", 35, "(random() * random() * 1000)::int"),
    ("amount", 10, "(random() * 100000)::int * 0.01"),
    ("time", 10, "to_timestamp(1767225600 + random() * 31536000)"),
    ("code", 20, "'code ' || (random() * 200)::int"),
    ("note", 20, "md5(random()::text)"),
    (
        "document",
        5,
        "jsonb_build_object('n', n, 'tags', ARRAY[n % 7, n % 11], 'body', repeat(md5(random()::text), 80))",
    ),
];

const FILTERS: [&str; 5] = ["number1 < 50", "amount1 > 900", "time1 < '2026-02-01'", "code1 = 'code 7'", "note1 < '4'"];

const METHODS: [(&str, &str); 2] = [
    ("`ANALYZE`", "ANALYZE wide"),
    ("Narrowed", "SELECT statkeeper.analyze_table('wide', column_choice => 'predicate')"),
];

pub fn run(scale: Scale) -> Findings {
    let rows = scale.of(50_000, 2_000);
    progress(&format!("loading {} rows of 100 columns", count(rows as f64)));
    let cluster = setup::manual().start();
    let db = cluster.connect();
    create(&setup::loader(&cluster), rows);
    let queries = FILTERS.map(|filter| format!("SELECT FROM wide WHERE {filter}"));
    let actual = queries.each_ref().map(|query| db.count(query));
    db.run("SELECT statkeeper.flush(); SELECT statkeeper.analyze_table('wide', column_choice => 'all')");

    let times = METHODS.map(|(label, statement)| {
        progress(&format!("timing {label}"));
        let time = median(&[(); ROUNDS].map(|()| milliseconds(&db, statement)));
        (time, queries.each_ref().map(|query| db.estimate(query)))
    });
    let [(full, after_full), (narrowed, after_narrowed)] = times;
    let columns = db.text("SELECT cardinality(columns) FROM statkeeper.jobs ORDER BY id DESC LIMIT 1");
    let mut table = Table::new(&["Rows for", "Real", "After `ANALYZE`", "After the narrowed analysis"]);
    for (i, filter) in FILTERS.iter().enumerate() {
        table.row(&format!("`{filter}`"), [actual[i], after_full[i], after_narrowed[i]].map(count));
    }
    let [rows, ratio, full, narrowed] = [rows as f64, full / narrowed, full, narrowed].map(figure);
    format!(
        "On {rows} rows `ANALYZE` takes {full} ms, and the analysis of the {columns} used columns {narrowed} ms: \
         {ratio} times faster.\n\n{table}"
    )
    .into()
}

fn create(db: &Connection, rows: u64) {
    let columns =
        COLUMNS.iter().flat_map(|&(name, many, value)| (1..=many).map(move |i| format!("{value} AS {name}{i}")));
    let columns = columns.collect::<Vec<_>>().join(", ");
    db.change(&format!("CREATE TABLE wide AS SELECT {columns} FROM generate_series(1, {rows}) n"));
    db.run("VACUUM wide");
}
