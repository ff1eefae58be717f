//! Extended statistics in versions, locks, exports and dumps.

use serde_json::{Value, json};

use super::transfer::{damage, import};
use super::*;

const PLACES: &str = "
    CREATE TABLE places (city int, zip text, day date, note text);
    INSERT INTO places SELECT i % 90, 'z' || i % 90, nullif(date '2020-01-01' + i % 3, '2020-01-01'), 'N' || i % 45
    FROM generate_series(1, 9000) i";
const OBJECTS: &str = "
    CREATE STATISTICS together ON city, zip, day FROM places;
    CREATE STATISTICS computed ON (lower(note)), (city / 2), day FROM places;
    CREATE STATISTICS alone ON (length(zip)) FROM places";
const QUERIES: [&str; 6] = [
    "WHERE city = 3 AND zip = 'z3'",
    "WHERE city = 3 AND day IS NULL",
    "WHERE lower(note) = 'n4' AND city / 2 = 2",
    "WHERE length(zip) = 2",
    "GROUP BY city, zip",
    "GROUP BY city / 2, day",
];
const TRUE_ROWS: [f64; 6] = [100.0, 100.0, 100.0, 1000.0, 90.0, 90.0];

fn places(builder: Builder) -> (Cluster, Connection) {
    let cluster = builder.without_samples("the estimates must come from the statistics").start();
    let db = cluster.connect();
    db.run(&format!("{PLACES}; {OBJECTS}; ANALYZE places"));
    assert_eq!(estimates(&db, "places"), TRUE_ROWS);
    (cluster, db)
}

fn estimates(db: &Connection, table: &str) -> [f64; 6] {
    QUERIES.map(|query| db.estimate(&format!("SELECT FROM {table} {query}")))
}

#[test]
fn a_copy_gets_the_original_estimates_whatever_its_names_and_order() {
    let (_cluster, db) = places(quiet());
    db.run(
        "CREATE TABLE twin (LIKE places INCLUDING ALL);
         CREATE TABLE shuffled (note text, gone int, day date, zip text, city int); ALTER TABLE shuffled DROP gone;
         CREATE STATISTICS a ON day, zip, city FROM shuffled;
         CREATE STATISTICS b ON (city / 2), day, (lower(note)) FROM shuffled;
         CREATE STATISTICS c ON (length(zip)) FROM shuffled;
         CREATE TABLE lacking (LIKE places); CREATE STATISTICS only_counts (ndistinct) ON city, zip, day FROM lacking",
    );
    for copy in ["twin", "shuffled"] {
        db.run(&format!("SELECT import_stats('{copy}', export_stats('places'))"));
        assert_eq!((estimates(&db, copy), warnings(&db)), (TRUE_ROWS, vec![]), "{copy}");
    }
    let data = |table: &str| {
        db.text(&format!(
            "SELECT n_distinct, dependencies, most_common_vals, most_common_freqs, most_common_base_freqs
             FROM pg_stats_ext WHERE tablename = '{table}' ORDER BY attnames::text"
        ))
    };
    assert_eq!(data("twin"), data("places"));

    db.run("SELECT import_stats('lacking', export_stats('places'))");
    assert_eq!(warnings(&db), ["table \"lacking\" lacks extended statistics that the document describes"]);
    assert!(estimates(&db, "lacking")[4] == 90.0 && data("lacking").ends_with("|NULL|NULL|NULL|NULL"));

    db.run("SELECT import_stats('twin', export_stats('places') - 'extended')");
    assert_eq!(estimates(&db, "twin"), TRUE_ROWS, "a document without any leaves them as they are");
}

#[test]
fn a_version_has_them_through_renames_and_a_lock_puts_them_back() {
    let (_cluster, db) = places(quiet());
    let good = last_version(&db, "places");
    db.run("UPDATE places SET zip = 'z' || (random() * 89)::int, note = 'x'; ANALYZE places");
    assert!(estimates(&db, "places")[0] < 20.0);
    let moved = format!(
        "SELECT statistic FROM diff_stats('places', {good}) WHERE column_name = 'together' AND change > 0.5 ORDER BY 1"
    );
    assert_eq!(db.text(&moved), "dependencies\nmost_common_vals\nn_distinct");

    db.run(&format!(
        "ALTER TABLE places RENAME city TO town; ALTER STATISTICS computed RENAME TO derived;
         SELECT restore_stats('places', {good}); ALTER TABLE places RENAME town TO city"
    ));
    assert_eq!(estimates(&db, "places"), TRUE_ROWS);
    db.run("DROP STATISTICS together; CREATE STATISTICS together ON city, zip, day FROM places");
    assert_eq!(estimates(&db, "places"), TRUE_ROWS);
    db.run("ALTER TABLE places ALTER zip TYPE text COLLATE \"C\"");
    assert_eq!((estimates(&db, "places"), warnings(&db)), (TRUE_ROWS, vec![]));
}

#[test]
fn a_dump_keeps_locked_ones() {
    let (cluster, db) = places(quiet());
    db.run("SELECT lock_stats('places')");
    db.run("CREATE DATABASE copy");
    cluster.run("pg_dump", &["-f", "dump", "postgres"]);
    cluster.run("psql", &["-q", "-v", "ON_ERROR_STOP=1", "-f", "dump", "-d", "copy"]);
    let data = "SELECT statistics_name, n_distinct, dependencies, most_common_vals FROM pg_stats_ext ORDER BY 1;
                SELECT expr, most_common_vals FROM pg_stats_ext_exprs ORDER BY 1";
    assert_eq!(cluster.connect_to("copy").text(data), db.text(data));
}

#[test]
fn only_the_owner_is_shown_them() {
    let (_cluster, db) = places(quiet());
    let good = last_version(&db, "places");
    db.run("UPDATE places SET note = 'x'; ANALYZE places; SELECT lock_stats('places'); CREATE ROLE reader; GRANT SELECT ON places TO reader");
    let shown = format!(
        "SELECT export_stats('places') ? 'extended', export_all_stats()::jsonb -> 0 ? 'extended',
                (SELECT content::text LIKE '%n4%' OR content::text LIKE '%together%' FROM _dump()),
                EXISTS (SELECT FROM diff_stats('places', {good}) WHERE column_name = 'computed')"
    );
    assert_eq!((db.text(&shown), warnings(&db)), ("t|t|t|t".into(), vec![]));
    db.run("SET ROLE reader");
    assert_eq!((db.text(&shown), warnings(&db).len()), ("f|f|f|f".into(), 2));
    assert_refused(&db, &format!("SELECT export_stats('places', {good})"), SqlState::INSUFFICIENT_PRIVILEGE, "places");
}

#[test]
fn malformed_ones_are_refused_with_the_cause() {
    let (_cluster, db) = places(quiet());
    let good: Value = db.one("SELECT export_stats('places')");
    let first = good["extended"][2]["stats"]["most_common_vals"][0].clone();
    for (place, value, cause) in [
        ("2/keys", json!([]), "1 to 8 keys"),
        ("2/keys/1", json!("city"), "appears twice"),
        ("2/kinds/0", json!("histogram"), "its kinds"),
        ("2/stats/n_distinct", json!([{"keys": [1, 2], "count": 5}]), "one entry for each set"),
        ("2/stats/n_distinct/0/keys", json!([1, 4]), "one entry for each set"),
        ("2/stats/n_distinct/0/count", json!(-1), "each count"),
        ("2/stats/dependencies/0/dependent", json!(0), "each of dependencies"),
        ("2/stats/dependencies/0/keys", json!([]), "each of dependencies"),
        ("2/stats/dependencies/0/degree", json!(1.5), "each degree"),
        ("2/stats/most_common_vals/0", json!(["1"]), "for each of the 3 keys"),
        ("2/stats/most_common_vals/1", first, "a combination twice"),
        ("2/stats/most_common_vals/1/0", json!("x"), "in entry 2 of most_common_vals, key 1"),
        ("2/stats/most_common_vals/1/2", json!("01/02/03"), "ambiguous date"),
        ("2/stats/most_common_freqs/0", json!(0.9), "must add up to at most 1"),
        ("2/stats/most_common_base_freqs", json!([]), "most_common_base_freqs has 0"),
        ("1/expressions/0/stats", json!(null), "all of its expressions"),
        ("1/expressions/1/stats/most_common_vals/0", json!("x"), "statistics object \"computed\""),
    ] {
        let mut damaged = good.clone();
        *damaged.pointer_mut(&format!("/extended/{place}")).unwrap() = value;
        assert_refused(&db, &import("places", &damaged), SqlState::INVALID_PARAMETER_VALUE, cause);
    }
    assert_eq!(db.one::<Value>("SELECT export_stats('places')"), good);
}

#[test]
fn damaged_ones_are_refused_or_harmless() {
    const ROUNDS: u64 = 200;
    let (_cluster, db) = places(quiet());
    db.run("SET default_statistics_target = 3; ANALYZE places");
    let (good, mut accepted): (Value, _) = (db.one("SELECT export_stats('places')"), 0);
    for seed in 0..ROUNDS {
        let (mut damaged, mut random) = (good.clone(), fastrand::Rng::with_seed(seed));
        let part = format!("/extended/{}{}", random.usize(..3), random.choice(["", "/stats", "/expressions"]).unwrap());
        damage(damaged.pointer_mut(&part).unwrap(), &mut random);
        match db.try_run(&format!("BEGIN; {}", import("places", &damaged))) {
            Ok(()) => {
                accepted += 1;
                assert!(estimates(&db, "places").iter().all(|rows| (1.0..=9000.0).contains(rows)), "seed {seed}");
            }
            Err(error) => assert_eq!(error.code(), Some(&SqlState::INVALID_PARAMETER_VALUE), "seed {seed}: {error:?}"),
        }
        db.run("ROLLBACK");
    }
    assert!((ROUNDS / 20..ROUNDS * 9 / 10).contains(&accepted), "{accepted} were accepted");
}

#[test]
fn those_of_an_expression_that_yields_rows_are_left_out() {
    let (cluster, db) = places(quiet());
    db.run(
        "CREATE TYPE pair AS (a int, b int);
         CREATE FUNCTION pair_of(i int) RETURNS pair IMMUTABLE LANGUAGE sql AS 'SELECT i, i';
         CREATE STATISTICS named ON (pair_of(city)), day FROM places;
         CREATE STATISTICS listed ON (ARRAY[pair_of(city)]) FROM places",
    );
    // After either statement, stored integers would be read as text. Only the latest minor releases refuse them.
    _ = db.try_run("CREATE STATISTICS anonymous ON (ROW(city, city)) FROM places");
    db.run("ANALYZE places");
    _ = db.try_run("ALTER TYPE pair ALTER ATTRIBUTE a TYPE text");
    let other = cluster.connect();
    other.run("SELECT ROW('a'::text, 'b'::text)");
    let names = "SELECT jsonb_path_query(statkeeper.export_stats('places'), '$.extended[*].name') #>> '{}'";
    assert_eq!(other.column::<String>(names), ["alone", "computed", "together"]);
}
