//! Seeded changes to columns of many types under indexes of many shapes, with estimates held against true counts.

use super::{assert_close, manual};

/// Each type, and a value of it that ascends with the integer `n`.
const TYPES: [(&str, &str); 15] = [
    ("int2", "n / 4 - 20000"),
    ("int8", "n * 1000000007::int8"),
    ("float4", "n / 8.0"),
    ("float8", "n * 1e30"),
    ("numeric(12, 2)", "n / 100.0"),
    ("money", "n"),
    ("date", "date '1990-01-01' + n / 20"),
    ("timestamp", "timestamp '1999-12-31' + n * interval '1 min'"),
    ("interval", "n * interval '1 h'"),
    ("text", "'key-' || lpad(n::text, 7, '0')"),
    ("varchar(9) COLLATE \"C.utf8\"", "'é' || lpad(n::text, 7, '0')"),
    ("name", "lpad(n::text, 7, '0')"),
    ("uuid", "lpad(to_hex(n), 8, '0') || repeat('7', 24)"),
    ("inet", "inet '10.0.0.0' + n"),
    ("even", "2 * n"),
];

/// Each index's keys, and what queries say for the first.
const SHAPES: [(&str, &str); 6] = [
    ("(v)", "v"),
    ("(v DESC)", "v"),
    ("(v NULLS FIRST, n)", "v"),
    ("(v DESC NULLS LAST) INCLUDE (n)", "v"),
    ("(nullif(v, w))", "nullif(v, w)"),
    ("(nullif(v, w) DESC, n)", "nullif(v, w)"),
];

fn changes_are_followed(seed: u64) {
    let (_cluster, db) = manual();
    let mut random = fastrand::Rng::with_seed(seed);
    db.run(r#"CREATE DOMAIN even AS int CHECK (VALUE % 2 = 0); CREATE COLLATION IF NOT EXISTS "C.utf8" FROM "C""#);
    for (sql_type, formula) in TYPES {
        let (keys, key) = SHAPES[random.usize(..SHAPES.len())];
        let cast = format!("({formula})::{sql_type}");
        let value = |n: u32| pg_test::quote_literal(&db.text(&format!("SELECT {cast} FROM (SELECT {n} AS n) one")));
        let insert = |first: u32, last: u32| {
            db.change(&format!("INSERT INTO t SELECT n, {cast} FROM generate_series({first}, {last}) n"))
        };
        let check = |condition: String| {
            assert_close(&db, &format!("t WHERE {key} {condition} /* {sql_type} {keys} {seed} */"), 1.5)
        };

        let refresh = |call: &str| db.run(&format!("SELECT statkeeper.analyze_{call}"));
        db.run(&format!("CREATE TABLE t (n int, v {sql_type}, w {sql_type}); CREATE INDEX i ON t {keys}"));
        insert(50_000, 62_000);
        db.run("ANALYZE t");

        let (above, below) = (random.u32(62_001..150_000), random.u32(1..40_000));
        insert(above, above + random.u32(400..2000));
        insert(below, below + random.u32(400..2000));
        db.change("INSERT INTO t SELECT generate_series(1, 200)");
        refresh(["extremes('t')", "appended('t')"][random.usize(..2)]);
        check(format!(">= {}", value(above)));
        check(format!("< {}", value(45_000)));
        check("IS NULL".into());

        let hole = random.u32(51_000..57_000);
        db.change(&format!(
            "DELETE FROM t WHERE v IS NOT NULL AND (n < 50500 OR n BETWEEN {hole} AND {hole} + 3000 AND n % 5 > 0)"
        ));
        refresh("extremes('t')");
        refresh(&format!("index_range('i', {}, {})", value(hole), value(hole + 3000)));
        refresh("appended('t')");
        check(format!("BETWEEN {} AND {}", value(hole), value(hole + 3000)));
        check(format!("< {}", value(51_000)));
        check(format!(">= {}", value(above)));
        check("IS NOT NULL".into());
        db.run("DROP TABLE t");
    }
}

#[test]
fn estimates_follow_random_changes() {
    changes_are_followed(1);
}

#[test]
#[ignore = "long"]
fn estimates_follow_many_random_changes() {
    (2..20).for_each(changes_are_followed);
}

#[test]
fn enums_booleans_and_linguistic_collations_have_ends_too() {
    let (_cluster, db) = manual();
    db.change(
        "CREATE TYPE mood AS ENUM ('sad', 'fine'); CREATE TABLE t (m mood, b bool);
         INSERT INTO t SELECT 'fine', false FROM generate_series(1, 5000); CREATE INDEX ON t (m); CREATE INDEX ON t (b); ANALYZE t",
    );
    db.run("ALTER TYPE mood ADD VALUE 'worse' BEFORE 'sad'");
    db.change("INSERT INTO t SELECT 'worse', true FROM generate_series(1, 90)");
    db.run("SELECT statkeeper.analyze_extremes('t')");
    for rows in ["t WHERE m = 'worse'", "t WHERE m < 'sad'", "t WHERE b"] {
        assert_close(&db, rows, 1.02);
    }
    // Not every server is built with ICU.
    if db.one("SELECT EXISTS (SELECT FROM pg_collation WHERE collname = 'en-x-icu')") {
        db.change(
            r#"CREATE TABLE w AS SELECT ('m' || i) COLLATE "en-x-icu" AS word FROM generate_series(1, 5000) i;
               CREATE INDEX ON w (word); ANALYZE w; INSERT INTO w SELECT 'Z' || i FROM generate_series(1, 400) i"#,
        );
        db.run("SELECT statkeeper.analyze_extremes('w')");
        assert_close(&db, "w WHERE word > 'y'", 1.2);
    }
}
