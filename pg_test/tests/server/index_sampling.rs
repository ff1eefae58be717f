//! `analyze_index` counts what is in real B-trees of every shape.

use pg_test::{Cluster, Connection, SqlState, q_error};

fn manual() -> Cluster {
    Cluster::builder().without_workers().start()
}

fn counts(db: &Connection, index: &str) -> Vec<f64> {
    db.column(&format!(
        "SELECT stat_value::float8 FROM statkeeper.analyze_index('{index}') WHERE stat_name ~ '^n_diff' ORDER BY stat_name"
    ))
}

fn truth(db: &Connection, rows: &str, columns: &[&str]) -> Vec<f64> {
    let count = |prefix| db.count(&format!("SELECT DISTINCT {} FROM {rows}", columns[..prefix].join(", ")));
    (1..=columns.len()).map(count).collect()
}

#[track_caller]
fn assert_close(found: &[f64], truth: &[f64], factor: f64) {
    let close = found.iter().zip(truth).all(|(&found, &real)| q_error(found, real) <= factor);
    assert!(close && found.len() == truth.len(), "found {found:?}, truth {truth:?}");
}

#[test]
fn a_small_index_of_any_shape_is_counted_exactly() {
    let cluster = manual();
    let db = cluster.connect();
    db.run(
        "CREATE TABLE t AS SELECT i, (i % 7)::int2 AS small, nullif(i % 90, 3)::int8 AS big, i % 2 = 0 AS flag,
             round(i % 40, i % 3) AS number, ('n' || i % 33)::name AS label, md5((i % 500)::text)::uuid AS id,
             CASE WHEN i % 11 > 0 THEN repeat(chr(65 + i % 26), 1 + i % 4 * 900) END AS long, ARRAY[i % 3, i % 5] AS list
         FROM generate_series(1, 3000) i",
    );
    let shapes: [(&str, &[&str]); 8] = [
        ("(flag, big, small, i)", &["flag", "big", "small", "i"]),
        ("(big DESC, long NULLS FIRST)", &["big", "long"]),
        ("(long text_pattern_ops, id)", &["long", "id"]),
        ("(number, label)", &["number", "label"]),
        ("(small) INCLUDE (i, label)", &["small"]),
        ("(id) WITH (deduplicate_items = off)", &["id"]),
        ("(list, (i % 4))", &["list", "i % 4"]),
        ("(label, big)", &["label", "big"]),
    ];
    for (definition, columns) in shapes {
        db.run(&format!("DROP INDEX IF EXISTS i; CREATE INDEX i ON t {definition}"));
        assert_eq!(counts(&db, "i"), truth(&db, "t", columns), "{definition}");
    }
    db.run("CREATE INDEX some_rows ON t (big) WHERE big < 10; TRUNCATE t");
    assert_eq!(counts(&db, "some_rows"), [0.0]);
}

#[test]
fn the_rows_describe_the_index_and_the_sample() {
    let cluster = manual();
    let db = cluster.connect();
    db.run(
        "CREATE TABLE t AS SELECT i % 10 AS a, i AS b FROM generate_series(1, 100000) i; CREATE INDEX i ON t (a, b)",
    );
    db.run("SET statkeeper.index_sample_pages = 30");
    let rows = db.rows("SELECT stat_name, stat_value, sample_size, description FROM statkeeper.analyze_index('i')");
    let pages: i32 = db.one("SELECT relpages FROM pg_class WHERE oid = 'i'::regclass");
    assert_eq!(rows[0][..1], ["n_diff_pfx01"]);
    assert_eq!(rows[0][2..], ["30", "a"]);
    assert_eq!(rows[1][2..], ["30", "a,b"]);
    assert_eq!(rows[2][..2], ["n_leaf_pages".to_owned(), (pages - 2).to_string()]);
    assert_eq!(rows[3][..2], ["size".to_owned(), pages.to_string()]);
    assert!(db.one::<bool>(
        "SELECT state = 'done' AND pages_read BETWEEN 30 AND 35 FROM statkeeper.jobs WHERE kind = 'index'"
    ));
}

#[test]
fn a_large_index_is_estimated_whether_built_or_grown_and_with_dead_entries() {
    let cluster = manual();
    let db = cluster.connect();
    db.run(
        "CREATE TABLE t (i int, tail int, zipf text);
         CREATE INDEX grown ON t (tail, zipf, i);
         SELECT setseed(0.5);
         INSERT INTO t SELECT i, CASE WHEN i % 4 > 0 THEN i % 50 ELSE 1000 + i END, md5(floor(5000 ^ random())::text)
         FROM generate_series(1, 120000) i;
         CREATE INDEX tail ON t (tail DESC);
         CREATE INDEX zipf ON t (zipf);
         SET statkeeper.index_sample_pages = 60",
    );
    for change in ["", "DELETE FROM t WHERE i % 4 = 0 AND i < 100000", "VACUUM t"] {
        db.run(change);
        for (index, columns) in [("grown", &["tail", "zipf", "i"][..]), ("tail", &["tail"]), ("zipf", &["zipf"])] {
            assert_close(&counts(&db, index), &truth(&db, "t", columns), 1.5);
        }
    }
}

#[test]
fn splits_and_page_deletions_during_the_sample_do_no_harm() {
    let cluster = manual();
    let (db, writer) = (cluster.connect(), cluster.connect());
    db.run(
        "CREATE TABLE t AS SELECT i % 20 AS a, md5(i::text) AS b FROM generate_series(1, 40000) i;
         CREATE INDEX i ON t (a, b)",
    );
    std::thread::scope(|scope| {
        let writing = scope.spawn(move || {
            for round in 0..10 {
                writer.run(&format!(
                    "DELETE FROM t WHERE a = {round};
                     INSERT INTO t SELECT {round}, md5('{round} ' || i) FROM generate_series(1, 2000) i"
                ));
                writer.run("VACUUM (INDEX_CLEANUP on) t");
            }
        });
        loop {
            assert_close(&counts(&db, "i"), &[20.0, 40000.0], 1.5);
            if writing.is_finished() {
                break;
            }
        }
    });
}

#[test]
fn a_partitioned_index_adds_up_where_partitions_share_no_value() {
    let cluster = manual();
    let db = cluster.connect();
    db.run(
        "CREATE TABLE t (a int, b int) PARTITION BY RANGE (b);
         CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (100);
         CREATE TABLE high (gone int, b int, a int) PARTITION BY HASH (b);
         ALTER TABLE high DROP gone;
         CREATE TABLE even PARTITION OF high FOR VALUES WITH (MODULUS 2, REMAINDER 0);
         CREATE TABLE odd PARTITION OF high FOR VALUES WITH (MODULUS 2, REMAINDER 1);
         ALTER TABLE t ATTACH PARTITION high DEFAULT;
         INSERT INTO t SELECT i % 7, i % 300 FROM generate_series(1, 5000) i;
         CREATE INDEX i ON t (a, b)",
    );
    let own = "SELECT stat_value FROM statkeeper.analyze_index('i') WHERE stat_name ~ '^n_diff'";
    assert_eq!(db.column::<i64>(own), [7, 2100]);
    let low =
        "SELECT stat_value FROM statkeeper.index_stats WHERE rel = 'low'::regclass AND stat_name = 'n_diff_pfx02'";
    assert_eq!(db.one::<i64>(low), 700);
}

#[test]
fn anything_but_a_usable_btree_gets_a_clear_error() {
    let cluster = manual();
    let (db, other) = (cluster.connect(), cluster.connect());
    db.run(
        "CREATE TABLE t AS SELECT i % 2 AS i FROM generate_series(1, 10) i; CREATE ROLE stranger;
         CREATE INDEX hashed ON t USING hash (i); CREATE INDEX plain ON t (i)",
    );
    db.error("CREATE UNIQUE INDEX CONCURRENTLY broken ON t (i)");
    other.run("CREATE TEMP TABLE own (i int PRIMARY KEY)");
    let temporary = other.text("SELECT 'own_pkey'::regclass::oid");
    let cases = [
        ("'hashed'", SqlState::FEATURE_NOT_SUPPORTED, "not a B-tree"),
        ("'t'", SqlState::WRONG_OBJECT_TYPE, "not an index"),
        ("'broken'", SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE, "not valid"),
        ("NULL", SqlState::NULL_VALUE_NOT_ALLOWED, "index"),
        ("4000000000", SqlState::UNDEFINED_TABLE, "does not exist"),
        (&temporary, SqlState::WRONG_OBJECT_TYPE, "temporary"),
    ];
    for (argument, code, words) in cases {
        let error = db.error(&format!("SELECT statkeeper.analyze_index({argument})"));
        assert!(error.code() == &code && error.message().contains(words), "{argument}: {error:?}");
    }
    db.run("GRANT SELECT ON t TO stranger; SET ROLE stranger");
    assert_eq!(db.error("SELECT statkeeper.analyze_index('plain')").code(), &SqlState::INSUFFICIENT_PRIVILEGE);
}

#[test]
#[ignore = "builds indexes of ten million entries"]
fn ten_million_entries_are_counted_from_a_fiftieth_of_the_pages() {
    let cluster = manual();
    let db = cluster.connect();
    db.run(
        "SET statement_timeout = 0; SET maintenance_work_mem = '512MB'; SET work_mem = '256MB'; SELECT setseed(0.5)",
    );
    db.run(
        "CREATE UNLOGGED TABLE t AS SELECT i, floor(random() * 20000)::int AS uniform,
             hashint4(floor(1e6::float8 ^ random())::int) AS zipf,
             CASE WHEN i % 2500000 < 50000 THEN i ELSE i - i % 5000 END AS clustered,
             CASE WHEN i % 20 > 0 THEN i % 500 ELSE 1000 + i END AS tail
         FROM generate_series(1, 10000000) i",
    );
    for columns in [&["uniform"][..], &["zipf"], &["clustered"], &["tail"], &["i"], &["tail", "clustered", "i"]] {
        db.run(&format!("DROP INDEX IF EXISTS i; CREATE INDEX i ON t ({})", columns.join(", ")));
        let truth = truth(&db, "t", columns);
        let worst = (0..20).map(|_| counts(&db, "i")).inspect(|found| assert_close(found, &truth, 1.5));
        let errors = worst.flat_map(|found| found.into_iter().zip(&truth).map(|(found, &real)| q_error(found, real)));
        let worst = errors.fold(1.0, f64::max);
        let share: f64 = db.one(
            "SELECT pages_read::float8 / relpages FROM statkeeper.jobs, pg_class c
             WHERE c.oid = 'i'::regclass ORDER BY id DESC LIMIT 1",
        );
        println!("{columns:?}: {truth:?}, at worst {worst:.3} times off, from {:.2}% of the pages", share * 100.0);
        assert!(share <= 0.02);
    }
}
