//! `export_stats` and `import_stats`.

use pg_test::quote_literal;
use serde_json::{Value, json};

use super::*;

const SHAPE: &str = r#"
    CREATE TYPE mood AS ENUM ('z', 'a'); CREATE DOMAIN small AS int CHECK (VALUE < 50);
    CREATE TABLE w (i int, "Été ""x""" text, at timestamptz, span interval, f float8, b bytea, m mood, d small,
                    tags int[], r int4range, mr int4multirange, v tsvector, j json, cash money);
    CREATE INDEX ON w (i); CREATE INDEX ON w (upper("Été ""x"""), (i % 7)); CREATE INDEX ON w (f) WHERE m = 'a';
    CREATE INDEX ON w USING gin ((tags || 1))"#;
const FILL: &str = r#"
    INSERT INTO w SELECT i, (ARRAY['é', 'NULL', 'a,"b', '', '{'])[i % 5 + 1], timestamptz '2020-01-02' + i * interval '1h',
        i * interval '-1 day 1 sec', i / 7.0, int4send(i), (enum_range(NULL::mood))[i % 2 + 1], i % 50,
        ARRAY[i % 3, i % 11], int4range(i, i + i % 9), int4multirange(int4range(i, i + 3)),
        to_tsvector('simple', 'w' || i % 13), '{}', i FROM generate_series(1, 3000) i"#;
const CONDITIONS: [&str; 14] = [
    "i BETWEEN 5 AND 9",
    r#""Été ""x""" = 'é'"#,
    r#"upper("Été ""x""") = 'NULL'"#,
    "i % 7 = 2",
    "at < '2020-02-01'",
    "span < '-100 days'",
    "f < 3 AND m = 'a'",
    r"b < '\x00000100'",
    "d = 3",
    "tags @> '{2}'",
    "tags || 1 @> '{7}'",
    "r && '[10,300)'",
    "mr @> 7",
    "v @@ 'w3'",
];

fn plans(db: &Connection) -> Vec<String> {
    let plan = |condition: &&str| {
        let query = format!("SELECT * FROM w WHERE {condition}");
        // A GIN index's cost comes from its own metapage.
        if condition.contains("||") { db.estimate(&query).to_string() } else { db.plan(&query) }
    };
    CONDITIONS.iter().map(plan).collect()
}

pub fn import(table: &str, document: &Value) -> String {
    format!("SELECT import_stats('{table}', {})", quote_literal(&document.to_string()))
}

fn exported(db: &Connection) -> Value {
    db.run(&format!("{SHAPE}; {FILL}"));
    db.vacuum("VACUUM ANALYZE w");
    db.run("SELECT analyze_index('w_i_idx')");
    db.one("SELECT export_stats('w')")
}

#[test]
fn a_small_copy_gets_the_same_plans_whatever_the_settings_and_encoding() {
    let cluster = quiet().start();
    let db = cluster.connect();
    let (document, expected) = (exported(&db), plans(&db));
    db.run(
        "SET DateStyle = 'SQL, DMY'; SET IntervalStyle = sql_standard; SET TimeZone = 'Asia/Tokyo';
            SET extra_float_digits = -5; SET bytea_output = escape; SET quote_all_identifiers = on",
    );
    assert_eq!(db.one::<Value>("SELECT export_stats('w')"), document);

    for encoding in ["UTF8", "LATIN1", "SQL_ASCII"] {
        db.run(&format!("CREATE DATABASE \"{encoding}\" ENCODING '{encoding}' TEMPLATE template0"));
        let copy = cluster.connect_to(encoding);
        let reordered = SHAPE.replace("(i int,", "(gone int, extra int,").replace("cash money)", "cash money, i int)");
        copy.run(&format!("CREATE EXTENSION pg_statkeeper; {reordered}; ALTER TABLE w DROP gone, DROP extra"));
        copy.run(&format!(
            "SET DateStyle = German; SET array_nulls = off; {}; RESET DateStyle",
            import("w", &document)
        ));
        assert_eq!(plans(&copy), expected, "{encoding}");
        assert_eq!((is_locked(&copy, "w"), sources(&copy, "w"), warnings(&copy)), (true, "import".into(), vec![]));
        assert_eq!(copy.text("SELECT stat_value FROM index_stats WHERE stat_name = 'n_diff_pfx01'"), "3000");
    }
}

#[test]
fn partitions_travel_with_their_parent() {
    let cluster = quiet().start();
    let db = cluster.connect();
    db.run(PARTITIONED);
    db.run("CREATE TABLE c (LIKE p) PARTITION BY RANGE (k); CREATE TABLE c2 PARTITION OF c FOR VALUES FROM (1000) TO (4000);
            CREATE TABLE flat (LIKE p); SELECT import_stats('c', export_stats('p')), import_stats('flat', export_stats('p'))");
    assert_eq!([db.estimate("SELECT FROM c WHERE v = 3"), db.estimate("SELECT FROM flat WHERE v = 3")], [300.0, 400.0]);
    assert_eq!(db.notices()[0].detail(), Some("The statistics of \"p1\" were left out."));
}

#[test]
fn the_first_format_stays_readable() {
    let cluster = quiet().start();
    let db = cluster.connect();
    db.run("CREATE TABLE orders (id bigint, status text, placed date); CREATE INDEX ON orders (lower(status))");
    db.run(&import("orders", &include_str!("format-1.json").parse().unwrap()));
    let conditions = ["true", "status = 'Open'", "lower(status) = 'open'", "placed IS NULL", "id <= 500000"];
    let estimates = conditions.map(|condition| db.estimate(&format!("SELECT FROM orders WHERE {condition}")));
    assert_eq!(estimates, [1e6, 1e5, 1e5, 25e4, 5e5]);
}

#[test]
fn a_bad_document_is_refused_whole_with_the_cause() {
    let (_cluster, db) = with_table(quiet());
    db.run("CREATE INDEX e ON t (lower(s)); ANALYZE t");
    let original: Value = db.one("SELECT export_stats('t')");
    let mut good = original.clone();
    good["columns"][0]["stats"]["n_distinct"] = json!(3);
    let invalid = SqlState::INVALID_PARAMETER_VALUE;
    for (place, value, code, cause) in [
        ("", json!([1]), &invalid, "not a JSON object"),
        ("", json!({}), &invalid, "no format_version"),
        ("/format_version", json!(2), &invalid, "format_version is 2"),
        ("/size/n_rows", json!(-1), &invalid, "n_rows must be"),
        ("/columns", json!([]), &invalid, "no columns"),
        ("/columns/2/stats/null_frac", json!("half"), &invalid, "columns[2].stats.null_frac: invalid type"),
        ("/columns/2/stats/most_common_freqs", json!([0.5]), &invalid, "column \"s\": most_common_vals has 100"),
        ("/columns/1/stats/most_common_vals/0", json!("x"), &invalid, "column \"q\" of table \"t\": invalid input"),
        ("/columns/0/stats/histogram_bounds/5", json!("0"), &invalid, "must be sorted"),
        ("/columns/2/name", json!("i"), &invalid, "appears twice"),
        ("/columns/2/name", json!("z"), &SqlState::UNDEFINED_COLUMN, "column \"z\" does not exist"),
        ("/columns/2/type", json!("date"), &SqlState::DATATYPE_MISMATCH, "has type text, not date"),
        ("/indexes/0/definition", json!("btree (upper(s))"), &SqlState::DATATYPE_MISMATCH, "index \"e\" is"),
    ] {
        let mut damaged = good.clone();
        *damaged.pointer_mut(place).unwrap() = value;
        assert_refused(&db, &import("t", &damaged), code.clone(), cause);
    }
    let huge = "SELECT import_stats('t', export_stats('t') || jsonb_build_object('table', repeat('x', 65 << 20)))";
    assert_refused(&db, huge, SqlState::PROGRAM_LIMIT_EXCEEDED, "64 MB");
    assert_refused(
        &db,
        "SELECT import_stats('t', (repeat('[', 500) || repeat(']', 500))::jsonb)",
        invalid,
        "recursion",
    );
    assert_eq!((db.one::<Value>("SELECT export_stats('t')"), is_locked(&db, "t")), (original, false));

    // Bounds from another collation are in another order, and that is no damage.
    good["columns"][2]["collation"] = json!("en_US.UTF-8");
    good["columns"][2]["stats"]["histogram_bounds"] = json!(["a", "B", "c"]);
    db.run(&import("t", &good));
    assert_eq!(db.text("SELECT histogram_bounds FROM column_stats WHERE column_name = 's'"), "{B,a,c}");
}

#[test]
fn common_elements_are_put_in_the_order_of_the_target() {
    let cluster = quiet().without_samples("the estimates must come from the statistics").start();
    let db = cluster.connect();
    db.run(
        "CREATE TABLE e AS SELECT ARRAY[word] AS tags, word::tsvector AS v
         FROM unnest('{zz, a, B, ccc}'::text[], '{100, 200, 300, 400}'::int[]) w (word, n), generate_series(1, n); ANALYZE e",
    );
    let original: Value = db.one("SELECT export_stats('e')");
    let mut reordered = original.clone();
    for column in reordered["columns"].as_array_mut().unwrap() {
        for list in ["most_common_elems", "most_common_elem_freqs"] {
            column["stats"][list].as_array_mut().unwrap()[..4].reverse();
        }
    }
    db.run(&import("e", &reordered));
    for (word, rows) in [("zz", 100.0), ("a", 200.0), ("B", 300.0), ("ccc", 400.0)] {
        let estimate = |condition: String| db.estimate(&format!("SELECT FROM e WHERE {condition}"));
        assert_eq!(
            [format!("tags && '{{{word}}}'"), format!("v @@ '{word}'::tsquery")].map(estimate),
            [rows; 2],
            "{word}"
        );
    }
    assert_eq!(db.one::<Value>("SELECT export_stats('e')"), original);
    reordered["columns"][0]["stats"]["most_common_elems"] = json!(["a", "B", "a", "c"]);
    assert_refused(&db, &import("e", &reordered), SqlState::INVALID_PARAMETER_VALUE, "an element twice");
}

/// Replaces, removes or swaps something at a random depth.
pub fn damage(value: &mut Value, random: &mut fastrand::Rng) {
    let odd = [
        json!(null),
        json!(0),
        json!(-1),
        json!(1),
        json!(0.5),
        json!(1e300),
        json!(2147483647),
        json!(""),
        json!("empty"),
        json!("NaN"),
        json!("-infinity"),
        json!("{}"),
        json!([]),
        json!([0, 0, 0]),
        json!({}),
    ];
    match value {
        Value::Object(fields) if !fields.is_empty() && random.u8(..20) > 0 => {
            let key = random.choice(fields.keys().cloned().collect::<Vec<_>>()).unwrap();
            if random.u8(..8) == 0 { drop(fields.remove(&key)) } else { damage(&mut fields[&key], random) }
        }
        Value::Array(items) if !items.is_empty() => match (random.u8(..8), random.usize(..items.len())) {
            (0, at) => items.truncate(at),
            (1, at) => items.swap(0, at),
            (_, at) => damage(&mut items[at], random),
        },
        _ => *value = random.choice(odd).unwrap(),
    }
}

fn fuzz(rounds: u64) {
    let cluster = quiet().set("default_statistics_target", "5").start();
    let db = cluster.connect();
    let document = exported(&db);
    let everything = format!(
        "SELECT count(*) FROM w a JOIN w b USING (i) WHERE a.i IN (SELECT i FROM w WHERE {})",
        CONDITIONS.join(" OR ")
    );
    let mut accepted = 0;
    for seed in 0..rounds {
        let (mut damaged, mut random) = (document.clone(), fastrand::Rng::with_seed(seed));
        let parts = ["", "/size", "/indexes", "/columns"].map(String::from).into_iter();
        let parts = parts.chain((0..14).map(|column| format!("/columns/{column}/stats"))).collect::<Vec<_>>();
        damage(damaged.pointer_mut(random.choice(&parts).unwrap()).unwrap(), &mut random);
        match db.try_run(&format!("BEGIN; {}", import("w", &damaged))) {
            Ok(()) => {
                accepted += 1;
                assert!(!db.plan(&everything).contains("NaN"), "seed {seed}");
            }
            Err(error) => {
                let code = error.code().map_or("", |code| code.code());
                assert!(code.starts_with("22") || code.starts_with("42"), "seed {seed}: {error:?}");
            }
        }
        db.run("ROLLBACK");
    }
    assert!(accepted > rounds / 10 && accepted < rounds * 9 / 10, "{accepted} of {rounds} were accepted");
}

#[test]
fn a_damaged_document_is_refused_or_harmless() {
    fuzz(150);
}

#[test]
#[ignore = "long"]
fn many_damaged_documents_are_refused_or_harmless() {
    fuzz(5000);
}
