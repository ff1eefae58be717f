//! The view `memory`.

use pg_test::Cluster;

const FULL: &str = "SELECT name, used, capacity, setting FROM statkeeper.memory WHERE dropped > 0 ORDER BY name";

#[test]
fn every_piece_is_listed_with_the_setting_that_sizes_it() {
    let cluster = Cluster::builder().without_workers().start();
    let db = cluster.connect();
    let names = db.column::<String>("SELECT name FROM statkeeper.memory");
    for name in ["queue", "watched tables", "used columns", "misestimates inbox", "cache", "samples", "statements"] {
        assert_eq!(names.iter().filter(|it| *it == name).count(), 1, "{name} in {names:?}");
    }
    assert_eq!(
        db.text(
            "SELECT m.name FROM statkeeper.memory m JOIN pg_settings s ON s.name = m.setting
             WHERE capacity = s.setting::bigint * CASE WHEN m.unit = 'bytes' THEN 1024 ELSE 1 END
               AND m.name IN ('queue', 'watched tables', 'used columns', 'cache', 'samples') ORDER BY 1"
        ),
        "cache\nqueue\nsamples\nused columns\nwatched tables"
    );
}

#[test]
fn a_full_piece_is_named_and_the_drops_add_up() {
    let builder = Cluster::builder().without_workers().set("statkeeper.max_tables", "2");
    let cluster = builder.set("statkeeper.max_columns", "3").start();
    let db = cluster.connect();
    assert_eq!(db.text(FULL), "");
    (0..3).for_each(|n| db.run(&format!("CREATE TABLE t{n} AS SELECT 1 AS a, 1 AS b, 1 AS c, 1 AS d")));
    assert_eq!(db.text(FULL), "watched tables|2|2|statkeeper.max_tables");
    db.run("SELECT FROM t0 WHERE a = 1 AND b = 1 AND c = 1 AND d = 1");
    assert_eq!(db.text(FULL), "used columns|3|3|statkeeper.max_columns\nwatched tables|2|2|statkeeper.max_tables");
    assert!(
        db.one::<bool>("SELECT entries_dropped = (SELECT sum(dropped) FROM statkeeper.memory) FROM statkeeper.status")
    );
}
