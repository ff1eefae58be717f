//! `merge_stats`: the merge on documents, for the server's own types.

use pg_test::{Cluster, Connection, SqlState, quote_literal};
use serde_json::{Value, json};

/// Each bucket is its upper, then equal, below and distinct_below.
fn document(kind: &str, buckets: &[(&str, [u32; 3])]) -> Value {
    let write =
        |(upper, n): &(&str, [u32; 3])| json!({"upper": upper, "equal": n[0], "below": n[1], "distinct_below": n[2]});
    json!({
        "type": kind,
        "rows": buckets.iter().map(|(_, n)| n[0] + n[1]).sum::<u32>(),
        "distinct": buckets.iter().map(|(_, n)| n[0].min(1) + n[2]).sum::<u32>(),
        "buckets": buckets.iter().map(write).collect::<Value>(),
    })
}

fn span(kind: &str, lower: &str, upper: &str, counts: [u32; 3]) -> Value {
    document(kind, &[(lower, [0; 3]), (upper, counts)])
}

fn call(base: &Value, partial: &Value) -> String {
    format!(
        "SELECT statkeeper.merge_stats({}, {})",
        quote_literal(&base.to_string()),
        quote_literal(&partial.to_string())
    )
}

fn merge(db: &Connection, base: &Value, partial: &Value) -> Value {
    db.one(&call(base, partial))
}

#[test]
fn september_is_replaced_whatever_the_date_style() {
    let cluster = Cluster::with_extension();
    let db = cluster.connect();
    db.run("SET DateStyle = 'German'");
    let months = |september| {
        document("date", &[("2018-06-02", [0; 3]), ("2018-08-31", [10, 690, 89]), ("2018-09-30", september)])
    };
    let partial = span("date", "2018-08-31", "2018-09-30", [40, 300, 27]);
    let merged = merge(&db, &months([10, 290, 29]), &partial);
    assert_eq!((&merged["rows"], &merged["distinct"]), (&json!(1040), &json!(118)));
    assert_eq!(merged, months([40, 300, 27]));
    assert_eq!(merge(&db, &merged, &partial), merged);
    assert_eq!(db.text("SHOW DateStyle"), "German, DMY");
}

#[test]
fn any_ordered_type_is_cut_in_its_own_order() {
    let cluster = Cluster::with_extension();
    let db = cluster.connect();
    db.run("CREATE TYPE size AS ENUM ('small', 'medium', 'large'); CREATE TYPE pair AS (a int, b text)");
    let uuid = |first: &str| format!("{first}000000-0000-0000-0000-000000000000");
    // The second value lies a quarter of the way. Without a scale, half is assumed.
    for (kind, [lower, middle, upper], kept) in [
        ("smallint", ["-100", "0", "300"], 250),
        ("bigint", ["9000000000000000000", "9000000000000001000", "9000000000000004000"], 250),
        ("numeric(8, 2)", ["9.00", "9.50", "11.00"], 250),
        ("double precision", ["0", "2.5", "10"], 250),
        ("timestamptz", ["2026-01-01 00:00:00+00", "2026-01-01 06:00:00+00", "2026-01-02 00:00:00+00"], 250),
        ("interval", ["00:00:00", "1 day", "4 days"], 250),
        ("uuid", [&uuid("00"), &uuid("20"), &uuid("80")], 250),
        ("text", ["a", "b", "e"], 250),
        ("size", ["small", "medium", "large"], 500),
        ("int[]", ["{2}", "{2,1}", "{10}"], 500),
        ("pair", ["(2,a)", "(2,b)", "(10,a)"], 500),
    ] {
        let merged = merge(&db, &span(kind, lower, upper, [1, 999, 999]), &span(kind, middle, upper, [1, 6, 6]));
        let expected = document(kind, &[(lower, [0; 3]), (middle, [1, kept - 1, kept - 1]), (upper, [1, 6, 6])]);
        assert_eq!(merged, expected);
    }
}

#[test]
fn bad_input_gets_an_error_that_names_the_cause() {
    let cluster = Cluster::with_extension();
    let db = cluster.connect();
    let good = span("int", "0", "10", [1, 9, 9]);
    let of = |kind: &str| span(kind, "0", "10", [1, 9, 9]);
    for (partial, state, cause) in [
        (json!([1]), SqlState::INVALID_PARAMETER_VALUE, "must be a JSON object"),
        (json!({"rows": -1, "distinct": 0}), SqlState::INVALID_PARAMETER_VALUE, "\"rows\" must be a number"),
        (span("int", "10", "9", [1, 0, 0]), SqlState::INVALID_PARAMETER_VALUE, "bucket 2"),
        (span("int", "0", "ten", [1, 0, 0]), SqlState::INVALID_TEXT_REPRESENTATION, "\"ten\""),
        (of("date"), SqlState::DATATYPE_MISMATCH, "integer and date"),
        (of("no_such"), SqlState::UNDEFINED_OBJECT, "no_such"),
        (of("int; SELECT 1"), SqlState::SYNTAX_ERROR, "syntax"),
        (of("json"), SqlState::UNDEFINED_FUNCTION, "no B-tree order"),
        (of("record"), SqlState::FEATURE_NOT_SUPPORTED, "record"),
        (of("internal"), SqlState::FEATURE_NOT_SUPPORTED, "internal"),
        (json!({"rows": 0, "distinct": 0, "note": "x".repeat(9 << 20)}), SqlState::PROGRAM_LIMIT_EXCEEDED, "8 MB"),
    ] {
        let error = db.error(&call(&good, &partial));
        assert!(*error.code() == state && error.message().contains(cause), "{error}");
    }
    assert_eq!(db.text("SELECT statkeeper.merge_stats(NULL, '{}')"), "NULL");
    let totals = merge(&db, &json!({"rows": 5, "distinct": 2}), &json!({"rows": 3, "distinct": 3, "extremes": true}));
    assert_eq!(totals, json!({"rows": 8, "distinct": 5}));
}

#[test]
fn naming_a_domain_runs_none_of_its_checks() {
    let cluster = Cluster::with_extension();
    let db = cluster.connect();
    db.run(
        "CREATE FUNCTION trip(int) RETURNS boolean LANGUAGE plpgsql AS $$ BEGIN RAISE 'the check ran'; END $$;
         CREATE DOMAIN checked AS int CHECK (trip(VALUE));
         CREATE DOMAIN outer_checked AS checked;
         CREATE TYPE holder AS (a outer_checked);
         CREATE TYPE stretch AS RANGE (subtype = checked);
         CREATE ROLE guest LOGIN; CREATE SCHEMA closed; CREATE TYPE closed.secret AS ENUM ('a', 'b')",
    );
    let plain = span("outer_checked", "0", "10", [1, 9, 9]);
    assert_eq!(merge(&db, &plain, &plain), plain);
    for (kind, lower, upper) in [("checked[]", "{1}", "{2}"), ("holder", "(1)", "(2)"), ("stretch", "[1,2]", "[3,4]")] {
        let nested = span(kind, lower, upper, [1, 0, 0]);
        assert_eq!(db.error(&call(&nested, &nested)).detail(), Some("It contains a domain with a check constraint."));
    }
    let guest = cluster.connect_as("guest", "postgres");
    assert_eq!(merge(&guest, &plain, &plain), plain);
    let hidden = span("closed.secret", "a", "b", [1, 0, 0]);
    assert_eq!(*guest.error(&call(&hidden, &hidden)).code(), SqlState::INSUFFICIENT_PRIVILEGE);
}
