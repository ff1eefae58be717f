//! Joins as applications write them: from a row that is chosen by name, outer and semi, and through subqueries.

use super::{TAGGED, TAGS, assert_corrected, assert_untouched, start};

#[test]
fn a_popular_row_that_is_chosen_by_name_is_followed_through_its_joins() {
    let (_cluster, db) = start(TAGS);
    let posts = "JOIN posts p ON p.id = g.post";
    for query in [
        format!("{TAGGED} WHERE t.name = 'tag 3'"),
        format!("{TAGGED} WHERE 'tag 200' = t.name"),
        format!("{TAGGED} WHERE t.name IN ('tag 5', 'tag 40', NULL)"),
        format!("{TAGGED} {posts} WHERE t.family = 1 AND p.state = 1"),
        format!("{TAGGED} {posts} JOIN taggings h ON h.post = p.id WHERE t.name = 'tag 9' AND p.author < 450"),
        format!("{TAGGED} JOIN taggings h ON h.tag = g.tag WHERE t.name = 'tag 100'"),
        format!("{TAGGED} AND g.post <> t.family WHERE t.name = 'tag 3'"),
        "SELECT FROM taggings WHERE tag = (SELECT id FROM tags WHERE name = 'tag 7')".into(),
        "SELECT FROM taggings WHERE tag = (SELECT id FROM tags WHERE name = 'tag 8' LIMIT 1)".into(),
        "SELECT FROM taggings WHERE tag IN (SELECT id FROM tags WHERE family = 1 AND id < 14)".into(),
        "SELECT FROM posts WHERE id IN (SELECT post FROM taggings JOIN tags ON id = tag WHERE name = 'tag 90')".into(),
    ] {
        assert_corrected(&db, &query);
    }
    assert_untouched(&db, TAGGED);
    assert_untouched(&db, "SELECT FROM taggings WHERE tag = (SELECT id FROM tags WHERE family = 1)");
}

/// The 300 gold members have made most visits, and all those to the lounge. Few of the others have come at all.
const CLUB: &str = "
    CREATE TABLE members AS SELECT i AS id, i <= 300 AS gold, i % 40 AS town FROM generate_series(1, 20000) i;
    CREATE TABLE visits AS SELECT i AS id, 1 + i / 10 % CASE WHEN i % 10 < 8 THEN 300 ELSE 6000 END AS member,
                                  i % 10 < 8 AS lounge FROM generate_series(1, 100000) i;
    CREATE TABLE closed AS SELECT generate_series(35, 500) AS town; ANALYZE";

#[test]
fn outer_semi_and_anti_joins_are_estimated_with_and_without_indexes() {
    let (_cluster, db) = start(CLUB);
    let visited = "EXISTS (SELECT FROM visits v WHERE v.member = m.id AND v.lounge)";
    for indexes in ["ANALYZE", "ALTER TABLE members ADD PRIMARY KEY (id); CREATE INDEX ON visits (member)"] {
        db.run(indexes);
        for query in [
            "SELECT FROM members m LEFT JOIN visits v ON v.member = m.id WHERE gold".into(),
            "SELECT FROM visits v RIGHT JOIN members m ON v.member = m.id AND v.lounge WHERE gold".into(),
            format!("SELECT FROM members m WHERE gold AND {visited}"),
            "SELECT FROM visits WHERE member IN (SELECT id FROM members WHERE gold)".into(),
            "SELECT FROM members m WHERE NOT EXISTS (SELECT FROM closed c WHERE c.town = m.town)".into(),
            "SELECT FROM members LEFT JOIN closed c USING (town) WHERE c.town IS NULL".into(),
            "SELECT FROM members m LEFT JOIN visits v ON v.member = m.id WHERE v.id IS NULL".into(),
            "SELECT FROM members m LEFT JOIN visits v ON v.member = m.id
             WHERE gold AND NOT EXISTS (SELECT FROM closed c WHERE c.town = m.town)"
                .into(),
        ] {
            assert_corrected(&db, &query);
        }
    }
    assert_untouched(&db, "SELECT FROM members m FULL JOIN visits v ON v.member = m.id");
    assert_untouched(&db, "SELECT FROM members m LEFT JOIN visits v ON v.member = m.id AND v.id < m.town WHERE gold");
}

#[test]
fn joins_see_through_unions_groups_and_ctes() {
    let (_cluster, db) = start(
        "CREATE TABLE days AS SELECT i AS id, 1900 + i / 365 AS year FROM generate_series(0, 50000) i;
         CREATE TABLE shop AS SELECT 45260 + i % 730 AS day, i % 50 AS item FROM generate_series(1, 60000) i;
         CREATE TABLE web AS SELECT item, day FROM shop WHERE item < 25;
         ALTER TABLE days ADD PRIMARY KEY (id); ANALYZE",
    );
    for sales in [
        "TABLE shop UNION ALL SELECT day, item FROM web",
        "SELECT day, item FROM shop WHERE item < 40 UNION ALL SELECT 45300, item FROM web",
        "SELECT day, item, count(*) FROM shop GROUP BY 1, 2",
        "SELECT DISTINCT day FROM web",
        "WITH kept AS MATERIALIZED (TABLE shop UNION ALL SELECT day, item FROM web) TABLE kept",
    ] {
        assert_corrected(&db, &format!("SELECT FROM ({sales}) s JOIN days d ON d.id = s.day WHERE d.year = 2024"));
    }
    assert_corrected(
        &db,
        "WITH s AS (SELECT item, year, count(*) FROM shop JOIN days ON id = day GROUP BY 1, 2)
         SELECT FROM s a JOIN s b USING (item) WHERE a.year = 2024 AND b.year = 2025",
    );
    for sales in ["SELECT day FROM shop LIMIT 9000", "SELECT day + 0 FROM shop OFFSET 0", "SELECT max(day) FROM shop"] {
        assert_untouched(
            &db,
            &format!("SELECT FROM ({sales}) s (day) JOIN days d ON d.id = s.day WHERE d.year = 2024"),
        );
    }
}

/// Nothing but an index tells that the statement is costly, and none finds a kind by its name.
#[test]
fn a_chain_that_only_seems_cheap_has_the_sample_of_its_small_table_drawn() {
    let (_cluster, db) = start(
        "CREATE TABLE kinds AS SELECT i AS id, 'kind ' || i AS name FROM generate_series(1, 2000) i;
         CREATE TABLE items AS SELECT i AS id, floor(power(2000, i / 60000.0))::int AS kind FROM generate_series(0, 59999) i;
         CREATE TABLE uses AS SELECT i % 60000 AS item FROM generate_series(1, 120000) i;
         ALTER TABLE kinds ADD PRIMARY KEY (id); ALTER TABLE items ADD PRIMARY KEY (id);
         CREATE INDEX ON items (kind); CREATE INDEX ON uses (item); ANALYZE",
    );
    db.await_samples("SELECT FROM items JOIN uses ON item = id");
    for kind in [20, 35, 50, 65] {
        let chain = "kinds k JOIN items i ON i.kind = k.id JOIN uses u ON u.item = i.id";
        assert_corrected(&db, &format!("SELECT FROM {chain} WHERE k.name = 'kind {kind}'"));
    }
}

/// One library of each section has nearly all of its dependents, and a part of the table's rows would mostly lack it.
#[test]
fn a_few_heavy_rows_among_those_of_a_condition_are_not_missed() {
    let (_cluster, db) = start(
        "CREATE TABLE libraries AS SELECT i AS id, 'section ' || i % 50 AS section FROM generate_series(0, 59999) i;
         CREATE TABLE needs AS SELECT CASE WHEN i % 2 = 0 THEN i / 2 % 10 ELSE i % 60000 END AS library
         FROM generate_series(0, 199999) i;
         ALTER TABLE libraries ADD PRIMARY KEY (id); CREATE INDEX ON needs (library); ANALYZE",
    );
    for (section, join) in (0..10).zip(["JOIN", "LEFT JOIN"].into_iter().cycle()) {
        let query = format!("SELECT FROM libraries {join} needs ON library = id WHERE section = 'section {section}'");
        assert_corrected(&db, &query);
    }
}

#[test]
fn no_correction_is_made_that_the_rest_of_the_plan_could_not_follow() {
    let (_cluster, db) = start(
        "CREATE TABLE days AS SELECT i AS id, i / 7 AS week, 1900 + i / 365 AS year FROM generate_series(0, 50000) i;
         CREATE TABLE shop AS SELECT 45260 + i % 730 AS day, i % 3000 AS buyer FROM generate_series(1, 60000) i;
         ALTER TABLE days ADD PRIMARY KEY (id); ANALYZE",
    );
    let sales = "shop JOIN days d ON d.id = day";
    assert_corrected(&db, &format!("SELECT FROM {sales} WHERE d.year = 2024"));

    // The planner's two errors cancel out, and only that of the groups could be mended.
    let weeks = format!(
        "SELECT FROM (SELECT week, count(*) FROM {sales} GROUP BY 1) w JOIN days e ON e.week = w.week + 0 WHERE year = 2024"
    );
    db.await_samples(&weeks);
    assert!(db.estimate(&weeks) >= super::without(&db, || db.estimate(&weeks)) / 2.0);

    let exists = format!("EXISTS (SELECT FROM {sales} WHERE d.year = 2024 AND buyer = e.id)");
    let query = format!("SELECT FROM days e WHERE e.id IN (1, 2) AND (e.week = 9 OR {exists})");
    db.await_samples(&query);
    assert!(db.plan(&query).contains("hashed SubPlan"), "{}", db.plan(&query));

    let around = format!("SELECT FROM {sales} JOIN days e ON e.id = buyer WHERE d.year = 2024 AND e.year = 2024");
    let with_subplan = format!("{around} AND (e.week = 9 OR EXISTS (SELECT FROM days x WHERE x.week = e.id))");
    let has_join_corrected = |query: &str| {
        db.await_samples(query);
        db.notices();
        db.run(&format!("EXPLAIN (VERBOSE) {query}"));
        db.notices().iter().any(|notice| notice.message().contains("the join of"))
    };
    assert_eq!([&around, &with_subplan].map(|query| has_join_corrected(query)), [true, false]);
}

#[test]
fn a_statement_that_cannot_be_raced_gets_no_bolder_plan() {
    let (_cluster, db) = start(&format!("{TAGS}; CREATE TABLE out (post int)"));
    // All taggings of a popular tag are old, so reading them from the newest would pass over the whole table.
    let latest =
        "SELECT post FROM tags t JOIN taggings g ON g.tag = t.id WHERE name = 'tag 1' ORDER BY post DESC LIMIT 5";
    db.await_samples(latest);
    assert!(db.plan(latest).contains("Backward"), "{}", db.plan(latest));
    for form in ["DECLARE c CURSOR FOR _", "INSERT INTO out _", "_ FOR UPDATE", "WITH w AS (INSERT INTO out _) SELECT"]
    {
        assert_untouched(&db, &form.replace('_', latest));
    }

    let rare = "SELECT post FROM tags t JOIN taggings g ON g.tag = t.id WHERE family BETWEEN 7990 AND 7992";
    let locked = format!("{rare} FOR UPDATE");
    let stock = super::without(&db, || db.estimate(&locked));
    assert!(db.estimate(rare) < 10.0 && stock > 30.0, "{} and {stock}", db.estimate(rare));
    assert_eq!(db.estimate(&locked), 20.0);
}
