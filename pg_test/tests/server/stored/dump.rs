//! What survives `pg_dump` and a restore.

use super::*;

const QUERIES: [&str; 4] = [
    "SELECT FROM t WHERE quarter = 1",
    "SELECT FROM t WHERE lower(s) = 's1'",
    "SELECT FROM p WHERE v = 3",
    "SELECT FROM zoo.z",
];

/// A database that a role which is no superuser owns, with all that is in it.
fn source(cluster: &Cluster) -> Connection {
    cluster.connect().run("CREATE ROLE owner LOGIN");
    let db = cluster.create_database("source");
    db.run(&format!(
        "ALTER DATABASE source OWNER TO owner; SET ROLE owner; {TABLE}; {PARTITIONED};
         CREATE SCHEMA zoo; CREATE TABLE zoo.z AS SELECT generate_series(1, 2000) i; ANALYZE zoo.z;
         CREATE INDEX ON t (lower(s)); ANALYZE t; ALTER TABLE t SET (autovacuum_analyze_threshold = 7);
         SELECT set_options('t', column_choice => 'list', column_list => '{{s,q}}', buckets => 50);
         SELECT lock_stats('p'); RESET ROLE;
         UPDATE table_stats SET n_rows = 1000000 WHERE rel IN ('t'::regclass, 'zoo.z'::regclass);
         ALTER TABLE t DROP i; ALTER TABLE t RENAME q TO quarter"
    ));
    QUERIES.iter().for_each(|query| _ = db.estimate(query));
    db.run("SELECT flush()");
    db
}

fn state(db: &Connection) -> [String; 4] {
    [
        db.text("SELECT rel::text, column_choice, column_list, buckets FROM options WHERE buckets = 50"),
        db.text("SELECT rel::text, column_name, uses FROM column_usage ORDER BY 1, 2"),
        db.text("SELECT rel::text, n_rows FROM table_stats WHERE locked ORDER BY 1"),
        db.text("SELECT rel::text, column_name, n_distinct, most_common_vals, histogram_bounds FROM column_stats ORDER BY 1, 2"),
    ]
}

fn sizes(db: &Connection) -> Vec<f64> {
    db.column("SELECT pg_relation_size(rel)::float8 FROM unnest('{t, p1, p2, zoo.z}'::regclass[]) rel")
}

#[test]
fn dumps_keep_options_usage_locks_and_locked_statistics() {
    let cluster = quiet().start();
    let db = source(&cluster);
    let (expected, estimates) = (state(&db), QUERIES.map(|query| db.estimate(query)));
    assert!(expected.iter().all(|part| part.contains("quarter") || part.contains("1000000")), "{expected:?}");

    let psql = |name| ["-q", "-v", "ON_ERROR_STOP=1", "-f", name, "-d", name];
    let ways: [(&str, &[&str], &str, &[&str]); 3] = [
        ("plain", &[], "psql", &psql("plain")),
        ("owned", &["-U", "owner", "--rows-per-insert=1000"], "psql", &psql("owned")),
        ("parallel", &["-Fd", "-j3"], "pg_restore", &["-e", "-j3", "-d", "parallel", "parallel"]),
    ];
    for (name, dump, program, restore) in ways {
        cluster.run("pg_dump", &[dump, &["-f", name, "source"]].concat());
        db.run(&format!("CREATE DATABASE {name}"));
        cluster.run(program, restore);
        let copy = cluster.connect_to(name);
        assert_eq!(state(&copy), expected, "{name}");
        // A lock that arrives before its table's rows scales with the pages, and from 16 on COPY leaves empty ones.
        let growth = sizes(&copy).iter().zip(sizes(&db)).map(|(now, then)| now / then).fold(1.0, f64::max);
        for (query, estimate) in QUERIES.iter().zip(estimates) {
            let restored = copy.estimate(query);
            let expected = 0.99 * estimate..1.01 * growth * estimate;
            assert!(expected.contains(&restored), "{name}: {query}: {restored} is not in {expected:?}");
        }
        copy.run("SELECT unlock_stats('t'), unlock_stats('p')");
        assert_eq!([options(&copy, "t"), options(&copy, "p1")], ["{autovacuum_analyze_threshold=7}", "NULL"], "{name}");
    }
}

#[test]
fn a_restore_leaves_out_what_it_cannot_or_may_not_bring_back() {
    let cluster = quiet().start();
    let rows = source(&cluster)
        .text("SELECT string_agg(format('(%L, %L, %L)', schema_name, table_name, content), ', ') FROM _dump()");
    let db = cluster.create_database("copy");
    db.run(
        "ALTER DATABASE copy OWNER TO owner; SET ROLE owner;
            CREATE TABLE t (quarter int, s text) WITH (autovacuum_analyze_threshold = 2147483647)",
    );
    db.run(&format!("INSERT INTO _dumped VALUES {rows}"));
    let warnings = warnings(&db);
    assert!(warnings.contains(&"pg_statkeeper's locked statistics of table \"public.t\" were not restored".into()));
    assert!(warnings.contains(&"pg_statkeeper's options and locks of table \"zoo.z\" were not restored".into()));
    assert_eq!((is_locked(&db, "t"), options(&db, "t")), (false, "{autovacuum_analyze_threshold=7}".into()));
    assert_eq!(db.text("SELECT buckets FROM options WHERE rel = 't'::regclass"), "50");
    db.run(
        "RESET ROLE; CREATE TABLE u (i int) WITH (autovacuum_analyze_threshold = 2147483647); CREATE TABLE v (i int)",
    );
    db.run(
        r#"INSERT INTO _dumped VALUES ('public', 't', '[]'),
           ('public', 'u', '{"format_version": 1, "usage": 3, "options": {"buckets": -1, "auto": false},
                             "lock": {"own": true, "threshold": "many", "real_pages": 1, "document": {}}}'),
           ('public', 'v', '{"format_version": 1, "usage": [], "options": {"buckets": 4}}')"#,
    );
    assert_eq!(db.text("SELECT rel, buckets, auto FROM options ORDER BY rel::text"), "t|50|NULL\nu|NULL|f\nv|4|NULL");
    assert_eq!((super::warnings(&db).len(), options(&db, "u")), (4, "NULL".into()));
    assert_eq!(db.count("TABLE _dumped"), 0.0);

    cluster.set("shared_preload_libraries", "");
    cluster.restart();
    assert!(cluster.run("pg_dump", &["source"]).contains("most_common_vals"), "a dump needs no library");
}
