//! Tables, columns and parents that nobody has analyzed.

use super::*;

#[test]
fn a_new_table_and_a_new_column() {
    let (_cluster, db) = start(sampling());
    db.run("CREATE TABLE restored AS TABLE t");
    for query in [
        "SELECT FROM restored WHERE tenant = 3",
        "SELECT FROM restored WHERE state = 'done'",
        "SELECT FROM restored GROUP BY id",
    ] {
        assert_close(&db, query);
    }
    db.run("ALTER TABLE t ADD kind int DEFAULT 5");
    assert_close(&db, "SELECT FROM t WHERE kind = 5");
    db.run("ALTER TABLE restored ALTER tenant TYPE text USING 'x'");
    assert_close(&db, "SELECT FROM restored WHERE tenant = 'x'");
}

#[test]
fn only_the_partitions_that_survive_pruning_are_read() {
    let cluster = sampling().start();
    let db = cluster.connect();
    db.run("CREATE TABLE p (day int, job int) PARTITION BY LIST (day)");
    (0..3).for_each(|day| db.run(&format!("CREATE TABLE p{day} PARTITION OF p FOR VALUES IN ({day})")));
    db.run("INSERT INTO p SELECT i % 3, i % 2000 FROM generate_series(1, 60000) i");
    let notes = notes(&db, "SELECT FROM p WHERE day = 1 AND job < 100").join("\n");
    assert!(notes.contains("\"p1\"") && !notes.contains("\"p0\"") && !notes.contains("\"p2\""), "{notes}");
    assert_close(&db, "SELECT FROM p WHERE job < 100");
    assert_close(&db, "SELECT FROM p GROUP BY job");
}

#[test]
fn a_sample_reads_no_more_pages_than_the_setting_allows() {
    let (_cluster, db) = start(sampling());
    db.run(
        "CREATE TABLE large AS SELECT id, tenant, repeat('x', 200) FROM t; SET statkeeper.dynamic_sampling_pages = 100",
    );
    let query = "SELECT FROM large WHERE tenant < 10";
    assert!((50..=100).contains(&pages_sampled(&db, query)));
    assert_close(&db, query);
    db.run("BEGIN; INSERT INTO large SELECT id, 77, repeat('x', 200) FROM t LIMIT 40000");
    assert!((20..=100).contains(&pages_sampled(&db, "SELECT FROM large WHERE tenant = 77")));
    assert_close(&db, "SELECT FROM large WHERE tenant = 77");
}
