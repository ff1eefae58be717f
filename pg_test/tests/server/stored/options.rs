//! Options that partitions inherit, and the view through which options can be changed.

use super::*;

const OWN: &str = "SELECT json_strip_nulls(to_json(o)) FROM options o ORDER BY rel::text";

#[test]
fn partitions_follow_their_nearest_parent_that_has_the_option() {
    let cluster = quiet().start();
    let db = cluster.connect();
    db.run(
        "CREATE TABLE top (k int, a int, b int) PARTITION BY RANGE (k);
         CREATE TABLE middle PARTITION OF top DEFAULT PARTITION BY RANGE (k);
         SELECT set_options('top', column_list => '{b}', buckets => 7), set_options('middle', buckets => 5);
         CREATE TABLE leaf (b int, a int, k int); INSERT INTO leaf SELECT i, i, i FROM generate_series(1, 1000) i;
         ANALYZE leaf; ALTER TABLE middle ATTACH PARTITION leaf DEFAULT",
    );
    let analyzed = |change: &str| {
        db.run(&format!("SELECT {change}"));
        let columns = db.text("SELECT columns FROM analyze_table('leaf')");
        let buckets = "SELECT cardinality(histogram_bounds) - 1 FROM column_stats WHERE rel = 'leaf'::regclass AND column_name = 'b'";
        format!("{columns} {}", db.text(buckets))
    };
    assert_eq!(analyzed("1"), "{b} 5");
    assert_eq!(analyzed("set_options('leaf', buckets => 3, column_choice => 'all')"), "{b,a,k} 3");
    assert_eq!(analyzed("reset_options('leaf', 'buckets')"), "{b,a,k} 5");
    assert_eq!(analyzed("reset_options('leaf'), inherit_options('middle', false)"), "{b} 7");
    assert_eq!(db.text("SELECT rel FROM options ORDER BY rel::text"), "middle\ntop");

    let is_off = || db.text("SELECT why('leaf')").contains("Automatic jobs are off");
    assert!(!is_off());
    db.run("SELECT set_options('top', auto => false)");
    assert!(is_off());
    db.run("ALTER TABLE middle DETACH PARTITION leaf");
    assert!(!is_off());
}

#[test]
fn one_option_can_be_reset_and_the_view_takes_only_what_makes_sense() {
    let (_cluster, db) = with_table(quiet());
    db.run("SELECT set_options('t', column_list => '{q}', sample_rows => 500, buckets => 5)");
    let before = db.text(OWN);
    for (assignment, cause) in [
        ("buckets = -5", "buckets"),
        ("sample_rate = 0.5", "cannot be used together"),
        ("full_ratio = 'NaN'", "full_ratio"),
        ("column_choice = 'some'", "some"),
        ("column_list = NULL", "column_list"),
    ] {
        assert_refused(&db, &format!("UPDATE options SET {assignment}"), SqlState::INVALID_PARAMETER_VALUE, cause);
    }
    assert_refused(
        &db,
        "SELECT reset_options('t', 'bucket')",
        SqlState::INVALID_PARAMETER_VALUE,
        "unrecognized option",
    );
    db.run("CREATE ROLE reader; GRANT SELECT ON t TO reader; GRANT UPDATE ON options TO reader; SET ROLE reader");
    assert_refused(&db, "UPDATE options SET buckets = 9", SqlState::INSUFFICIENT_PRIVILEGE, "\"t\"");
    db.run("RESET ROLE");
    assert_eq!(db.text(OWN), before);

    db.run("UPDATE options SET buckets = NULL, top_values = 3, column_list = '{s,i}'");
    assert_eq!(db.text("SELECT column_list, sample_rows, buckets, top_values FROM options"), "{s,i}|500|NULL|3");
    db.run("SELECT reset_options('t', 'column_list'), reset_options('t', 'sample_rows')");
    assert_eq!(db.text(OWN), r#"{"rel":"t","top_values":3}"#);
    db.run("DELETE FROM options");
    assert_eq!(db.text(OWN), "");
}

#[test]
fn options_from_an_earlier_version_keep_their_meaning_and_lose_only_bad_values() {
    crate::versions::stage_released();
    let cluster = quiet().without_extension().start();
    let db = cluster.connect();
    db.run(&format!(
        "{TABLE}; {PARTITIONED}; CREATE EXTENSION pg_statkeeper VERSION '0.2.0';
         INSERT INTO _options (relid, auto, buckets) VALUES ('p'::regclass, false, 4), ('t'::regclass, false, -5)"
    ));
    let rows =
        db.text("SELECT string_agg(format('(%L, %L, %L)', schema_name, table_name, content), ', ') FROM _dump()");
    let expected = "{\"rel\":\"p\",\"buckets\":4,\"auto\":false,\"inherit\":false}\n{\"rel\":\"t\",\"auto\":false}";
    for step in [
        "ALTER EXTENSION pg_statkeeper UPDATE".into(),
        format!("DELETE FROM options; INSERT INTO _dumped VALUES {rows}"),
    ] {
        db.run(&step);
        let warnings = warnings(&db);
        assert!(warnings.len() == 1 && warnings[0].contains("option \"buckets\" of table"), "{warnings:?}");
        assert_eq!(db.text(OWN), expected);
    }
}
