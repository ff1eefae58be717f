//! `health` and `why` on a standby, which has no change counters.

use pg_test::Cluster;

use super::trust;

#[test]
fn health_and_why_agree() {
    let primary = Cluster::builder()
        .without_autovacuum("it would analyze the tables whose statistics must stay stale")
        .without_workers()
        .start();
    let db = primary.connect();
    db.change(
        "CREATE TABLE fresh AS SELECT generate_series(1, 20000) AS a; CREATE TABLE never AS TABLE fresh;
         CREATE TABLE p (a int) PARTITION BY LIST (a); CREATE TABLE grown PARTITION OF p DEFAULT;
         INSERT INTO p TABLE fresh; CREATE TABLE bare (a int)",
    );
    db.run("ANALYZE fresh, p");
    let standby = primary.standby();
    let there = standby.connect();
    db.change("INSERT INTO p SELECT generate_series(1, 10000)");
    standby.catch_up_with(&primary);

    let times = "SELECT rel, last_full FROM statkeeper.health ORDER BY rel";
    assert_eq!(there.text(times), db.text(times));
    for (table, health, trusted) in [
        ("fresh", 100..=100, "t|size as recorded"),
        ("grown", 48..=52, "f|uncovered changes"),
        ("p", 48..=52, "f|uncovered changes"),
        ("never", 0..=0, "f|missing statistics"),
        ("bare", 100..=100, "t|empty"),
    ] {
        let row = format!("SELECT health, modified, last_full FROM statkeeper.health WHERE rel = '{table}'::regclass");
        let (row, why) = (there.rows(&row).remove(0), there.text(&format!("SELECT statkeeper.why('{table}')")));
        assert!(health.contains(&row[0].parse::<i32>().unwrap()), "{table}: {row:?}");
        assert_eq!(trust(&there, table), trusted);
        let analyzed = format!("at 20000 rows. Judging by its size, about {} rows have changed", row[1]);
        assert!(why.contains(if row[2] == "NULL" { "has never been analyzed" } else { &analyzed }), "{why}");
        assert!(!why.contains("lost its change counters"), "{why}");
    }
    assert_eq!(there.text("TABLE statkeeper.cooldown_history"), "");

    db.run("ANALYZE p");
    standby.catch_up_with(&primary);
    assert_eq!(trust(&there, "grown"), "t|size as recorded");
    assert_eq!(there.text("SELECT DISTINCT health FROM statkeeper.health WHERE trusted"), "100");
}

#[test]
fn what_no_analysis_can_make_is_not_missing() {
    let primary = Cluster::builder().without_workers().start();
    let db = primary.connect();
    let has_virtual = db.one::<bool>("SELECT current_setting('server_version_num')::int >= 180000");
    db.change(&format!(
        "CREATE TABLE generated (a int, b int GENERATED ALWAYS AS (a + 1) {});
         INSERT INTO generated SELECT generate_series(1, 100);
         CREATE TABLE indexed AS SELECT a FROM generated; CREATE INDEX ON indexed ((a + 1)) WHERE a < 0;
         CREATE TABLE paired AS TABLE generated; ALTER TABLE paired ALTER b SET STATISTICS 0;
         CREATE STATISTICS pair ON a, b FROM paired;
         CREATE TABLE parent AS TABLE indexed; CREATE TABLE child () INHERITS (parent);
         INSERT INTO child TABLE indexed; DELETE FROM ONLY parent",
        if has_virtual { "VIRTUAL" } else { "STORED" }
    ));
    db.run("ANALYZE generated, indexed, paired, parent, child");
    let standby = primary.standby();
    let (there, untrusted) = (standby.connect(), "SELECT rel, trust_reason FROM statkeeper.health WHERE NOT trusted");
    assert_eq!(there.text(untrusted), "");

    // The index gains a row, which its size shows and its statistics do not.
    db.run("INSERT INTO indexed VALUES (-1)");
    db.run("REINDEX TABLE indexed");
    standby.catch_up_with(&primary);
    assert_eq!(there.text(untrusted), "");
    db.run("CREATE INDEX ON indexed ((a + 2)) WHERE a > 50");
    standby.catch_up_with(&primary);
    assert_eq!(there.text(untrusted), "indexed|missing statistics");
}
