//! A table's own options.

use pg_test::SqlState;

use super::{Scheduled, eager};

const OPTIONS: &str = "SELECT json_strip_nulls(to_json(o)) FROM statkeeper.options o";

#[test]
fn options_add_up_follow_renames_and_survive_a_restart() {
    let cluster = eager().start();
    let db = cluster.connect();
    db.fill("t", 10);
    db.run("SELECT statkeeper.set_options('t', column_list => '{c,a,b}', sample_rows => 500, buckets => 5)");
    db.run("SELECT statkeeper.set_options('t', sample_rate => 0.5); ALTER TABLE t RENAME c TO z; ALTER TABLE t DROP b");
    cluster.restart();
    let db = cluster.connect();
    assert_eq!(
        db.text(OPTIONS),
        r#"{"rel":"t","column_choice":"list","column_list":["z","a"],"sample_rate":0.5,"buckets":5}"#
    );
    db.run("SELECT statkeeper.reset_options('t')");
    assert_eq!(db.text(OPTIONS), "");
}

#[test]
fn a_bad_option_is_named_and_changes_nothing() {
    let cluster = eager().start();
    let db = cluster.connect();
    db.fill("t", 10);
    let cases = [
        ("column_list => '{a,nope}'", "nope"),
        ("column_list => '{}'", "column_list"),
        ("column_list => '{a,NULL}'", "column_list"),
        ("column_choice => 'list'", "column_list"),
        ("column_choice => 'all', column_list => '{a}'", "column_list"),
        ("column_choice => 'some'", "some"),
        ("sample_rows => 10, sample_rate => 0.1", "sample_rate"),
        ("sample_rows => 0", "sample_rows"),
        ("sample_rate => 'NaN'", "sample_rate"),
        ("sample_rate => 1.5", "sample_rate"),
        ("buckets => 10001", "buckets"),
        ("top_values => -1", "top_values"),
        ("index_sample_pages => 0", "index_sample_pages"),
        ("full_ratio => -0.1", "full_ratio"),
        ("full_min_rows => -1", "full_min_rows"),
    ];
    for (arguments, named) in cases {
        let error = db.error(&format!("SELECT statkeeper.set_options('t', auto => false, {arguments})"));
        assert!(error.message().contains(named), "{arguments}: {error:?}");
    }
    assert_eq!(db.text(OPTIONS), "");
    assert_eq!(db.error("SELECT statkeeper.analyze_table('t', '{nope}')").code(), &SqlState::UNDEFINED_COLUMN);
    assert!(
        db.error("SELECT statkeeper.analyze_table('t', column_choice => 'list')").message().contains("column_list")
    );
}

#[test]
fn the_sample_and_the_size_of_statistics_follow_the_options() {
    let cluster = eager().without_workers().set("statkeeper.column_choice", "all").start();
    let db = cluster.connect();
    db.change(
        "CREATE TABLE t WITH (fillfactor = 10) AS
         SELECT i AS a, i % 200 AS b, i AS own FROM generate_series(1, 40000) i;
         ALTER TABLE t ALTER own SET STATISTICS 2",
    );
    let analyzed = |options: &str| {
        db.run(&format!("SELECT statkeeper.reset_options('t'); SELECT statkeeper.set_options('t', {options})"));
        let pages: i64 = db.one("SELECT pages_read FROM statkeeper.analyze_table('t')");
        let size = |column, array| {
            db.one::<i32>(&format!("SELECT coalesce(array_length({array}, 1), 0) FROM pg_stats WHERE tablename = 't' AND attname = '{column}'"))
        };
        assert_eq!(size("own", "histogram_bounds"), 3);
        (pages, size("a", "histogram_bounds") - 1, size("b", "most_common_freqs"))
    };
    let pages = db.one::<i64>("SELECT pg_relation_size('t') / 8192");
    assert_eq!(analyzed("buckets => 250, top_values => 220"), (pages, 250, 200));
    assert_eq!(analyzed("buckets => 7, top_values => 0"), (pages, 7, 0));
    assert!(
        db.stats_q_error("SELECT FROM t WHERE b < 50") < 1.3 && db.stats_q_error("SELECT FROM t WHERE b = 50") < 1.3
    );
    assert_eq!(analyzed("sample_rows => 900").0, 900);
    assert_eq!(analyzed("sample_rate => 0.026").0, 1200);
    let (_, buckets, common) = analyzed("sample_rate => 1");
    assert!(buckets == 100 && common <= 100);
}

#[test]
fn automatic_jobs_follow_the_options() {
    let cluster = eager().start();
    let db = cluster.connect();
    db.fill("t", 1000);
    db.analysis("t", 1);
    db.touch("t", 30);
    db.run("SELECT statkeeper.set_options('t', full_min_rows => 19, full_ratio => 0.01, buckets => 4, auto => false)");
    db.settle();
    assert_eq!(db.analyses("t", "done").len(), 1);
    db.run("SELECT statkeeper.set_options('t', auto => true)");
    db.analysis("t", 2);
    assert_eq!(
        db.one::<i32>("SELECT array_length(histogram_bounds, 1) FROM pg_stats WHERE tablename = 't' AND attname = 'a'"),
        5
    );
}
