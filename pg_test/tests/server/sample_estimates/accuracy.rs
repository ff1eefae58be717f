//! The estimates follow the sample, and the plans follow the estimates.

use super::{CORRELATED, FORUM, VISITS, assert_corrected, assert_untouched, start, without};

#[test]
fn conditions_of_every_kind_are_estimated_together() {
    let (_cluster, db) = start(VISITS);
    for condition in [
        "city = 7 AND postcode = 1007",
        "city IN (1, 2, 3) AND (postcode < 1003 OR postcode IS NULL)",
        "city < 50 AND NOT postcode < 1045",
        "city + 1000 = postcode",
        "lower(name) = 'town 7' OR upper(name) = 'TOWN 8' OR length(name) = 6",
        "name LIKE '%n 1%' AND name ~ '1[0-9]$' AND city >= 10 AND city < 20",
        "extra ->> 'zone' = '7' AND extra @> '{\"zone\": 7}'",
        "(extra ->> 'zone')::int < 5",
        "tags @> ARRAY[7] AND tags[1] = 7",
        "city <> 0 AND 100 / city > 20",
    ] {
        assert_corrected(&db, &format!("SELECT FROM visits WHERE {condition}"));
    }
    assert_untouched(&db, "SELECT FROM visits WHERE city < 50 AND guest < 4000");
    db.run("CREATE VIEW seventh AS SELECT * FROM visits WHERE city = 7");
    assert_corrected(&db, "SELECT FROM (SELECT * FROM seventh) s WHERE postcode = 1007");
    db.run("PREPARE q(int, int) AS SELECT FROM visits WHERE city = $1 AND postcode = $2");
    assert!(db.estimate("EXECUTE q(7, 1007)") > 400.0);
}

/// Each value has 3,333 rows. `same` holds for all of them, which the planner cannot know.
#[test]
fn integers_and_times_compare_as_the_server_compares_them() {
    let (_cluster, db) = start(
        "CREATE TABLE t AS SELECT n::int2 AS small, n AS usual, n * 5000000000 AS big, date '2000-01-01' + n AS day,
                                  timestamp '2000-01-01' + n * interval '1 day' AS at, true AS same
         FROM generate_series(1, 30000) i, nullif(i % 9 - 4, 4) n;
         ALTER TABLE t ADD zoned timestamptz; UPDATE t SET zoned = at;
         UPDATE t SET day = '-infinity', at = 'infinity' WHERE usual = 3",
    );
    db.change("CREATE TABLE u AS TABLE t; ANALYZE u");
    let (numbers, days) =
        (["-2", "1::int2", "-5000000000", "65535"], ["'1999-12-30'", "date '2000-01-02'", "'infinity'"]);
    let columns = ["small", "usual", "big"].map(|column| (column, &numbers[..]));
    db.wait_until("a sample", || db.estimate("SELECT FROM u WHERE same::int = 1") == 30000.0);
    for (column, values) in columns.into_iter().chain(["day", "at", "zoned"].map(|column| (column, &days[..]))) {
        for (value, operator) in values.iter().flat_map(|value| ["<", "<=", "=", ">=", ">"].map(|it| (value, it))) {
            let query = format!("SELECT FROM u WHERE {column} {operator} {value} AND same::int = 1");
            assert!((db.estimate(&query) - db.count(&query)).abs() < 1200.0, "{query}");
        }
    }
}

#[test]
fn no_match_in_a_large_table_is_only_an_upper_bound() {
    let (_cluster, db) =
        start("CREATE TABLE t AS SELECT i % 2 AS a, i % 2 AS b FROM generate_series(1, 300000) i; ANALYZE t");
    db.wait_until("a lower estimate", || db.estimate("SELECT FROM t WHERE a = 0 AND b = 1") < 1000.0);
    assert!(db.estimate("SELECT FROM t WHERE a = 0 AND b = 1") > 10.0);
}

#[test]
fn index_costs_and_join_methods_follow() {
    let (_cluster, db) =
        start(&format!("{VISITS}; CREATE INDEX ON visits (city); CREATE TABLE payments AS TABLE visits; ANALYZE"));
    let join = "SELECT FROM visits v JOIN payments p USING (guest)
                WHERE v.city = 7 AND v.postcode = 1007 AND v.extra ->> 'zone' = '7'
                  AND p.city = 9 AND p.postcode = 1009 AND p.extra ->> 'zone' = '9'";
    assert!(without(&db, || db.plan(join)).contains("Nested Loop"));
    db.wait_until("a hash join", || db.plan(join).contains("Hash Join"));

    db.run("CREATE INDEX both_columns ON payments (city, postcode)");
    let list = |first: i32| format!("{:?}", (first..first + 12).collect::<Vec<_>>());
    let query = &format!(
        "SELECT guest FROM payments WHERE city = ANY (ARRAY{}) AND postcode = ANY (ARRAY{})",
        list(1),
        list(1001)
    );
    assert_corrected(&db, query);
    db.run("SET enable_seqscan = off; SET enable_indexscan = off");
    let plan: serde_json::Value = db.one(&format!("EXPLAIN (FORMAT JSON) {query}"));
    let found = plan[0]["Plan"]["Plans"][0]["Plan Rows"].as_f64().unwrap();
    assert!(pg_test::q_error(found, 7200.0) < 1.5, "{plan}");
    assert_eq!(db.count(query), 7200.0);
}

#[test]
fn a_small_lookup_learns_from_an_earlier_sample_that_its_columns_depend_on_each_other() {
    let (_cluster, db) = start(
        "CREATE TABLE t AS SELECT i % 1000 / 20 AS city, i % 1000 AS zip, i / 7 % 30 AS day FROM generate_series(1, 100000) i;
         CREATE INDEX ON t (city, zip); CREATE INDEX ON t (day, city);
         SET default_statistics_target = 400; ANALYZE t",
    );
    assert_corrected(&db, "SELECT DISTINCT city, zip FROM t");
    assert_corrected(&db, "SELECT FROM t WHERE city = 5 AND zip = 107");
    assert_untouched(&db, "SELECT FROM t WHERE day = 3 AND city = 5");
}

#[test]
fn groups_are_counted_under_their_conditions() {
    let (_cluster, db) = start(VISITS);
    for query in [
        "SELECT FROM visits GROUP BY city, postcode, name",
        "SELECT DISTINCT city, postcode FROM visits WHERE postcode < 1020",
        "SELECT count(*) FROM visits GROUP BY id / 1000",
        "SELECT FROM visits WHERE postcode < 1010 GROUP BY city",
    ] {
        assert_corrected(&db, query);
    }
    assert_untouched(&db, "SELECT FROM visits GROUP BY id, city");
    // The scan below keeps its own rows and cost.
    let scan = || db.plan("SELECT FROM visits GROUP BY city, postcode").lines().last().unwrap().to_owned();
    assert_eq!(scan(), without(&db, scan));
}

#[test]
fn joins_know_of_skew_and_of_conditions_on_both_sides() {
    let (_cluster, db) = start(FORUM);
    let join = "SELECT FROM users u JOIN posts p ON p.author = u.id";
    assert_corrected(&db, &format!("{join} WHERE u.staff"));
    assert_corrected(&db, &format!("{join} WHERE u.staff AND p.pinned"));
    assert_corrected(&db, &format!("{join} JOIN badges b USING (login)"));
    assert_untouched(&db, join);
    assert_untouched(&db, "SELECT FROM posts a JOIN posts b USING (id)");
}

#[test]
fn a_sample_that_lacks_a_parent_with_many_children_does_not_lower_their_join() {
    let (_cluster, db) = start(
        "CREATE TABLE owners AS SELECT i AS id, i % 10 AS a, i % 10 AS b FROM generate_series(1, 400000) i;
         CREATE TABLE things AS SELECT CASE WHEN i % 10 = 0 THEN i * 4 ELSE 777 END AS owner FROM generate_series(1, 100000) i;
         ALTER TABLE owners ADD PRIMARY KEY (id); ANALYZE",
    );
    assert_corrected(&db, "SELECT FROM owners WHERE a = 1 AND b = 1");
    assert_untouched(&db, "SELECT FROM things JOIN owners ON id = owner");
}

#[test]
fn a_corrected_join_counts_in_larger_ones_whatever_their_kind_and_order() {
    let (_cluster, db) =
        start(&format!("{FORUM}; CREATE TABLE bans AS SELECT generate_series(4000, 4100) AS id; ANALYZE"));
    let posts = "JOIN posts p ON p.author = u.id";
    for query in [
        format!("SELECT b.id FROM users u {posts} LEFT JOIN bans b ON b.id = u.id WHERE u.staff"),
        format!("SELECT b.id FROM users u LEFT JOIN bans b ON b.id = u.id {posts} WHERE u.staff"),
        format!("SELECT FROM generate_series(1, 3) n JOIN users u ON u.id <> -n {posts} WHERE u.staff"),
    ] {
        assert_corrected(&db, &query);
    }
}

#[test]
fn the_sample_follows_changes_truncation_and_new_types() {
    let (cluster, db) = start(VISITS);
    assert_corrected(&db, CORRELATED);
    assert_eq!(cluster.connect().estimate(CORRELATED), db.estimate(CORRELATED));
    db.change("UPDATE visits SET city = 7, postcode = 1007 WHERE city < 10");
    assert_corrected(&db, CORRELATED);
    db.change("ALTER TABLE visits DROP id, ALTER city TYPE text, ADD land text DEFAULT 'here'; ANALYZE visits");
    assert_corrected(&db, "SELECT FROM visits WHERE city = '17' AND postcode = 1017 AND land = 'here'");
    db.change("TRUNCATE visits; INSERT INTO visits SELECT i % 50, i % 50 + 1000 FROM generate_series(1, 50000) i; ANALYZE visits");
    assert_corrected(&db, "SELECT FROM visits WHERE city = '17' AND postcode = 1017");
}

#[test]
fn rows_newer_than_the_sample_are_not_taken_for_absent() {
    let (_cluster, db) = start(VISITS);
    assert_corrected(&db, CORRELATED);
    db.change("INSERT INTO visits (id, city, guest) SELECT 0, 200, 1 FROM generate_series(1, 1000); ANALYZE visits");
    assert!(db.estimate("SELECT FROM visits WHERE city = 200 AND guest < 7000") > 700.0);
}

#[test]
fn an_index_that_excludes_nothing_more_is_not_added_to_a_bitmap() {
    let indexes = "CREATE INDEX ON visits (city); CREATE INDEX ON visits (postcode); CREATE INDEX ON visits (lane)";
    let (_cluster, db) =
        start(&format!("{VISITS}; ALTER TABLE visits ADD lane int; UPDATE visits SET lane = id % 101"));
    db.change(&format!("{indexes}; ANALYZE visits"));
    assert!(without(&db, || db.plan(CORRELATED)).contains("BitmapAnd"));
    // That plan seems too cheap to ask for a sample.
    db.await_samples("SELECT FROM visits WHERE city + postcode + lane = 0");
    assert_corrected(&db, CORRELATED);
    assert!(!db.plan(CORRELATED).contains("BitmapAnd") && db.plan(CORRELATED).contains("Index"));
    assert!(db.plan("SELECT FROM visits WHERE city = 7 AND lane = 7").contains("BitmapAnd"));
}
