//! `show_histogram`: what it draws, and for whom.

use pg_test::{Cluster, Connection, SqlState};

fn drawing(db: &Connection, column: &str) -> Vec<String> {
    db.column(&format!("SELECT statkeeper.show_histogram('t', '{column}')"))
}

#[test]
fn it_draws_common_values_then_ranges_and_marks_a_refresh() {
    let cluster =
        Cluster::builder().without_workers().without_autovacuum("the table must have no statistics at first").start();
    let db = cluster.connect();
    db.change(
        "CREATE TABLE t AS SELECT CASE WHEN i % 4 = 0 THEN 7 WHEN i % 10 > 1 THEN i END AS n, point(i, i) AS p,
                                  repeat(md5(i::text) || E'\\n語', 5) AS long FROM generate_series(11, 10010) i;
         CREATE INDEX ON t (n)",
    );
    assert!(drawing(&db, "n")[0].starts_with("Nothing to draw"));
    db.run("ANALYZE t");
    let before = drawing(&db, "n");
    assert_eq!(before[..3], ["10000 rows, 1500 NULL, 6001 distinct values", "", "Common values"]);
    assert!(before[3].starts_with("  7  2500 ###") && !before.concat().contains('*'), "{before:#?}");

    db.change("INSERT INTO t SELECT generate_series(50001, 50300)");
    db.run("SELECT statkeeper.analyze_extremes('t', 'n')");
    let after = drawing(&db, "n");
    let marked: Vec<Vec<&str>> =
        after.iter().filter(|line| line.starts_with('*')).map(|line| line.split_whitespace().collect()).collect();
    assert!(marked[0] == ["*", "from", "50001"] && marked[1][..4] == ["*", "to", "50300", "300"], "{after:#?}");

    for line in after.iter().chain(&drawing(&db, "long")) {
        assert!(line.chars().count() <= 78 && !line.contains('\n'), "{line}");
    }
    assert!(drawing(&db, "p")[0].starts_with("Nothing to draw"));
    for (arguments, state) in [
        ("'t', 'missing'", SqlState::UNDEFINED_COLUMN),
        ("'t', NULL", SqlState::NULL_VALUE_NOT_ALLOWED),
        ("'t_n_idx', 'n'", SqlState::WRONG_OBJECT_TYPE),
        ("4000000000, 'n'", SqlState::UNDEFINED_TABLE),
    ] {
        assert_eq!(*db.error(&format!("SELECT statkeeper.show_histogram({arguments})")).code(), state);
    }
}

#[test]
fn it_shows_what_pg_stats_shows() {
    let cluster = Cluster::builder().without_workers().start();
    let db = cluster.connect();
    db.run(
        "CREATE TABLE t AS SELECT i AS open, i AS secret FROM generate_series(1, 1000) i; ANALYZE t;
         CREATE ROLE stranger LOGIN; CREATE ROLE monitor LOGIN IN ROLE pg_monitor;
         CREATE ROLE clerk LOGIN; GRANT SELECT (open) ON t TO clerk",
    );
    let shown = |role: &str, column: &str| {
        let db = cluster.connect_as(role, "postgres");
        let drawn = db.try_run(&format!("SELECT statkeeper.show_histogram('t', '{column}')"));
        assert!(drawn.as_ref().err().is_none_or(|error| error.code() == Some(&SqlState::INSUFFICIENT_PRIVILEGE)));
        let listed = db.count(&format!("SELECT FROM pg_stats WHERE tablename = 't' AND attname = '{column}'"));
        assert_eq!(drawn.is_ok(), listed == 1.0);
        drawn.is_ok()
    };
    assert!(shown("clerk", "open"));
    assert!(!shown("clerk", "secret") && !shown("stranger", "open") && !shown("monitor", "open"));
    db.run("ALTER TABLE t ENABLE ROW LEVEL SECURITY");
    assert!(!shown("clerk", "open") && shown("postgres", "secret"));
}
