//! The statistics name only values that rows held: nothing that the column forbids, and nobody's search terms.

use pg_test::{Connection, quote_literal};

use super::{assert_close, manual};

/// Each type, and a value of it that ascends with the integer `n`.
const RESTRICTED: [(&str, &str); 10] = [
    ("text", "'key-' || lpad(n::text, 7, '0') || '@example'"),
    ("varchar(5)", "lpad(to_hex(n), 5, '0')"),
    ("char(7)", "lpad(n::text, 6, '0')"),
    ("bytea", "int8send(n)"),
    ("uuid", "lpad(to_hex(n), 8, '0') || repeat('7', 24)"),
    ("cidr", "set_masklen(inet '10.0.0.0' + n * 256, 24)"),
    ("numeric(9, 2)", "n / 10.0"),
    ("timestamp(0)", "timestamp '2026-01-01' + n * interval '7 s'"),
    ("even", "2 * n"),
    ("code", "'c' || lpad(n::text, 6, '0')"),
];

/// The common values and the bounds of `t.v`, as rows of text.
const PUBLISHED: &str = "
    SELECT unnest(most_common_vals::text::text[] || histogram_bounds::text::text[]) AS shown
    FROM pg_stats WHERE tablename = 't' AND attname = 'v'";

/// The values in the labels of its drawing. Long ones are cut short.
const DRAWN: &str = r"
    SELECT shown FROM statkeeper.show_histogram('t', 'v') line,
        substring(line, '^[ *] +(?:from|to|at) (\S+(?: \d\d:\S+)?)') shown
    WHERE line !~ 'partial refresh' AND shown IS NOT NULL";

#[test]
fn bounds_are_values_of_rows() {
    let (_cluster, db) = manual();
    db.run(r"CREATE DOMAIN even AS int CHECK (VALUE % 2 = 0); CREATE DOMAIN code AS text CHECK (VALUE ~ '^c\d{6}$')");
    for (sql_type, formula) in RESTRICTED {
        let cast = format!("({formula})::{sql_type}");
        let value = |n: u32| quote_literal(&db.text(&format!("SELECT {cast} FROM (SELECT {n} AS n) one")));
        let insert = |series: &str| db.change(&format!("INSERT INTO t SELECT {cast} FROM generate_series({series}) n"));
        db.run(&format!("CREATE TABLE t (v {sql_type}); CREATE INDEX ON t (v)"));
        insert("10000, 110000, 10");
        db.run("ANALYZE t");
        // A sample misses the last few old rows, so they are found together with the new ones beyond the gap.
        insert("110001, 110005");
        insert("200000, 200079");
        db.run("SELECT statkeeper.analyze_appended('t')");
        assert_close(&db, &format!("t WHERE v >= {}", value(200_000)), 1.3);

        // No row holds any of these constants.
        insert("50001, 50601, 2");
        for (lower, upper) in [(49_995, 50_705), (70_005, 70_005), (3, 10_255), (80_003, 80_007), (200_500, 200_900)] {
            db.run(&format!("SELECT statkeeper.analyze_range('t', 'v', {}, {}, '[]')", value(lower), value(upper)));
        }
        assert_close(&db, &format!("t WHERE v BETWEEN {} AND {}", value(50_001), value(50_601)), 1.5);
        for (values, least, length) in [(PUBLISHED, 100, 99), (DRAWN, 10, 26)] {
            let strangers = format!(
                "SELECT shown FROM ({values}) s
                 WHERE rtrim(shown)::varchar({length}) NOT IN (SELECT rtrim(format('%s', v))::varchar({length}) FROM t)"
            );
            assert_eq!(db.text(&strangers), "", "{sql_type}");
            assert!(db.count(values) >= f64::from(least), "{sql_type}");
        }
        db.run("DROP TABLE t");
    }
}

#[test]
fn patterns_are_estimated_from_a_fair_sample() {
    let (_cluster, db) = manual();
    let insert = |first: u32, rows: u32, host: &str| {
        db.change(&format!(
            "INSERT INTO t SELECT md5(i::text) || '@{host}' FROM generate_series({first}, {first} + {rows} - 1) i"
        ));
    };
    db.run("CREATE TABLE t (v text)");
    insert(0, 10_000, "old.example");
    db.run("ANALYZE t");
    for round in 0..50 {
        insert(10_000 + round * 100, 100, "new.example");
        db.run("SELECT statkeeper.analyze_appended('t')");
    }
    // A value of its own moves an estimate, so that the histogram is written too.
    db.change("INSERT INTO t SELECT 'x' FROM generate_series(1, 100)");
    db.run("SELECT statkeeper.analyze_appended('t')");
    for pattern in ["LIKE '%@old.example'", "~ 'new'", "ILIKE '%NEW%'", "LIKE '%example'"] {
        assert_close(&db, &format!("t WHERE v {pattern}"), 1.2);
    }
}

/// All that the statistics say of `t`, as one text.
fn all_shown(db: &Connection) -> String {
    db.text(
        "SELECT s::text FROM pg_stats s WHERE tablename = 't' UNION ALL SELECT s::text FROM statkeeper.column_stats s
         UNION ALL SELECT statkeeper.show_histogram('t', 'v')",
    )
}

#[test]
fn a_search_term_that_no_row_holds_stays_out_of_the_statistics() {
    let cluster = super::builder().set("statkeeper.budget", "2").start();
    let db = cluster.connect();
    db.change(
        "CREATE TABLE t AS SELECT 'p' || i % 150 AS v FROM generate_series(1, 45000) i; CREATE INDEX ON t (v); ANALYZE t",
    );
    db.without_samples(|| db.run("SELECT FROM t WHERE v = 'p5 secret'; SELECT statkeeper.flush()"));
    db.wait_for("EXISTS (SELECT FROM statkeeper.jobs WHERE kind = 'range' AND state = 'done')");
    assert!(all_shown(&db).contains("p5") && !all_shown(&db).contains("secret"), "{}", all_shown(&db));
}

#[test]
fn a_plain_number_shows_no_constant_either() {
    let (_cluster, db) = manual();
    db.change("CREATE TABLE t AS SELECT i % 500 * 1000000 AS v FROM generate_series(1, 20000) i; ANALYZE t");
    db.run("CREATE INDEX ON t (v)");
    db.change("DELETE FROM t WHERE v NOT BETWEEN 50000000 AND 450000000 OR v BETWEEN 200000000 AND 250000000");
    for bounds in ["'77654321', '77654321'", "NULL, '49654321'", "'450654321', NULL", "'199654321', '250654321'"] {
        db.run(&format!("SELECT statkeeper.analyze_range('t', 'v', {bounds}, '[]')"));
        assert!(!all_shown(&db).contains("654321"), "{}", all_shown(&db));
    }
    assert!(db.stats_estimate("SELECT FROM t WHERE v < 49654321 OR v > 450654321") < 20.0);
}

#[test]
fn a_constant_that_a_row_equals_is_shown_as_the_row_spells_it() {
    let (_cluster, db) = manual();
    db.change("CREATE TABLE t AS SELECT (i / 10.0)::numeric(6, 2) AS v FROM generate_series(1, 5000) i; ANALYZE t");
    db.change("CREATE INDEX ON t (v); INSERT INTO t SELECT 12.25 FROM generate_series(1, 300)");
    db.run("SELECT statkeeper.analyze_range('t', 'v', '12.250000', '12.250000')");
    assert_eq!(db.text("SELECT most_common_vals FROM pg_stats WHERE tablename = 't'"), "{12.25}");
}

/// Compressed bounds would add half to the planning of a small range query.
#[test]
fn a_histogram_grows_only_while_it_is_stored_uncompressed() {
    let (_cluster, db) = manual();
    for (width, key) in [(16, "lpad(to_hex(n), 32, '0')::uuid"), (56, "'key-' || lpad(n::text, 48, '0')")] {
        db.change(&format!("CREATE TABLE t AS SELECT {key} AS v FROM generate_series(1, 20000) n; ANALYZE t"));
        db.change(&format!("INSERT INTO t SELECT {key} FROM generate_series(900001, 900070) n"));
        db.run("SELECT statkeeper.analyze_appended('t')");
        let size = |size| db.one(&format!("SELECT {size} FROM pg_statistic WHERE starelid = 't'::regclass"));
        let (bounds, bytes): (i32, i32) = (size("array_length(stavalues1, 1)"), size("pg_column_size(stavalues1)"));
        assert!(bounds * width > 4000 && bytes > bounds * width, "{bounds} bounds in {bytes} bytes");
        db.run("DROP TABLE t");
    }
}
