//! Arrays, ranges and `tsvector`, whose statistics only a full analysis makes.

use super::{Scheduled, eager};

#[test]
fn a_misestimate_that_the_changes_explain_gets_a_full_analysis() {
    let cluster = eager().set("statkeeper.feedback", "on").set("statkeeper.auto_partial", "on").start();
    let db = cluster.connect();
    let cases = [
        ("tags", "ARRAY[i]", "v @> '{99}'"),
        ("spans", "int4range(i, i + 1)", "v && int4range(90, 100)"),
        ("words", "('w' || i)::tsvector", "v @@ 'w99'"),
        ("texts", "'w' || i", "to_tsvector('simple', v) @@ 'w99'"),
    ];
    for (table, value, test) in cases {
        let rows =
            |count, key| format!("SELECT {value} v FROM (SELECT {key} FROM generate_series(1, {count}) n) s (i)");
        db.change(&format!("CREATE TABLE {table} WITH (autovacuum_enabled = off) AS {}", rows(25_000, "n % 20")));
        if table == "texts" {
            db.run("CREATE INDEX ON texts USING gin (to_tsvector('simple', v))");
        }
        db.run(&format!("ANALYZE {table}; ALTER TABLE {table} RESET (autovacuum_enabled)"));
        db.change(&format!("INSERT INTO {table} {}", rows(2400, "99")));
        let query = format!("SELECT FROM {table} WHERE {test}");
        db.without_samples(|| db.count(&query));
        assert_eq!(db.analysis(table, 1), "misestimate", "{table}");
        assert!(db.stats_q_error(&query) < 1.5, "{table}");
    }
}

#[test]
fn refreshes_cover_no_change_of_such_a_column() {
    let cluster = eager().set("statkeeper.auto_partial", "on").set("statkeeper.full_ratio", "0.9").start();
    let db = cluster.connect();
    db.change(
        "CREATE TABLE t WITH (autovacuum_enabled = off) AS SELECT i, ARRAY[i] v FROM generate_series(1, 10000) i",
    );
    db.run(
        "CREATE INDEX ON t (i); CREATE INDEX ON t USING gin (v); ANALYZE t; ALTER TABLE t RESET (autovacuum_enabled)",
    );
    db.change("INSERT INTO t SELECT i, '{0}' FROM generate_series(10001, 14000) i");
    assert_eq!(db.analysis("t", 1), "changes beyond partial refreshes");
}
