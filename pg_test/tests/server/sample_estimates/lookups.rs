//! What a planning finds through an index is only what its role could read now, and leaves no trace.

use super::{TAGGED, TAGS, assert_corrected, assert_untouched, start};

#[test]
fn only_live_rows_that_the_role_may_read_are_found() {
    let (cluster, db) = start(&format!(
        "{TAGS}; CREATE ROLE app LOGIN; GRANT SELECT ON tags, taggings TO app;
         CREATE VIEW barrier WITH (security_barrier) AS TABLE taggings; GRANT SELECT ON barrier TO app"
    ));
    let (app, writer) = (cluster.connect_as("app", "postgres"), cluster.connect());
    let named = |tag: u32| format!("{TAGGED} WHERE t.name = 'tag {tag}'");
    assert_corrected(&app, &named(100));

    // Deleted rows and uncommitted ones have their entries in the index.
    db.change("DELETE FROM taggings WHERE tag IN (100, 79000, 79001)");
    writer.run("BEGIN; INSERT INTO taggings SELECT 0, 79000 FROM generate_series(1, 90)");
    assert!([100, 79000].iter().all(|tag| app.estimate(&named(*tag)) <= app.estimate(&named(79001))));
    writer.run("COMMIT");
    assert_corrected(&app, &named(79000));

    let scalar = "SELECT FROM taggings WHERE tag = (SELECT id FROM tags WHERE name = 'tag 3')";
    assert_untouched(&app, &named(3).replace("taggings", "barrier"));
    for table in ["tags", "taggings"] {
        assert_corrected(&app, scalar);
        db.run(&format!(
            "ALTER TABLE {table} ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON {table} USING (ctid > '(0,2)')"
        ));
        for query in [&named(3), scalar, &named(3).replace("taggings", "(SELECT DISTINCT * FROM taggings)")] {
            assert_untouched(&app, query);
        }
        db.run(&format!("ALTER TABLE {table} DISABLE ROW LEVEL SECURITY"));
    }
}

#[test]
fn a_lookup_runs_no_users_code_takes_no_predicate_lock_and_counts_as_no_scan() {
    let (_cluster, db) = start(&format!(
        "{TAGS}; DROP INDEX taggings_tag_idx;
         CREATE FUNCTION loud(a int8, b int8) RETURNS int IMMUTABLE LANGUAGE plpgsql AS
             'BEGIN IF current_setting(''test.loud'', true) = ''on'' THEN RAISE WARNING ''called''; END IF; RETURN btint8cmp(a, b); END';
         CREATE OPERATOR CLASS loud FOR TYPE int8 USING btree AS OPERATOR 1 <, OPERATOR 3 =, FUNCTION 1 loud(int8, int8);
         CREATE TABLE few AS SELECT * FROM taggings WHERE post % 30 = 0; CREATE INDEX ON few (tag loud); ANALYZE few"
    ));
    let query = &format!("{TAGGED} WHERE t.name = 'tag 3'");
    db.run("SET test.loud = on");
    assert_corrected(&db, query);
    db.notices();
    db.await_samples(&query.replace("taggings", "few"));
    assert!(db.notices().is_empty());

    db.run("BEGIN ISOLATION LEVEL SERIALIZABLE");
    let scans = || db.one::<i64>("SELECT pg_stat_get_xact_numscans('tags_name_key'::regclass)");
    let before = scans();
    assert!(db.estimate(query) > 2000.0);
    assert_eq!(scans(), before);
    assert_eq!(
        db.text("SELECT pg_current_xact_id_if_assigned(), count(*) FROM pg_locks WHERE mode = 'SIReadLock'"),
        "NULL|0"
    );
}

#[test]
fn keys_of_any_type_are_followed_through_indexes_of_any_shape() {
    let (_cluster, db) = start("CREATE TABLE numbers AS SELECT generate_series(1, 400) AS n");
    for (at, (parent, child, index)) in [
        ("(-n)::int8", "(-n)::int2", "(key DESC)"),
        ("(-n)::int2", "(-n)::int8", "(tenant, key)"),
        ("('k' || n)::varchar(9)", "'k' || n", "(key text_pattern_ops)"),
        ("repeat(n::text, 30)", "repeat(n::text, 30)", "(key COLLATE \"POSIX\", tenant)"),
        ("md5(n::text)::uuid", "md5(n::text)::uuid", "(key) INCLUDE (tenant)"),
        ("(n / 4.0)::numeric(6, 2)", "(n / 4.0)::numeric(6, 2)", "(key)"),
    ]
    .into_iter()
    .enumerate()
    {
        db.change(&format!(
            "CREATE TABLE p{at} AS SELECT {parent} AS key, 'Name ' || n AS name FROM numbers;
             CREATE TABLE c{at} AS SELECT 1 AS tenant, {child} AS key
             FROM (TABLE numbers UNION ALL SELECT 7 FROM generate_series(1, 79)) all_numbers;
             CREATE UNIQUE INDEX ON p{at} (lower(name)); CREATE INDEX ON c{at} {index}; ANALYZE p{at}, c{at}"
        ));
        // The statement is too cheap to have samples drawn.
        let query = format!("SELECT FROM p{at} JOIN c{at} USING (key) WHERE lower(name) = 'name 7' AND tenant = 1");
        assert_eq!(db.estimate(&query), 80.0, "{child} {index}");
    }
}

#[test]
fn a_live_row_is_found_among_dead_ones() {
    let (cluster, db) = start(TAGS);
    let holder = cluster.connect();
    holder.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT FROM posts LIMIT 1");
    (0..400).for_each(|_| db.run("UPDATE tags SET family = family + 1 WHERE id = 3"));
    assert_corrected(&db, &format!("{TAGGED} WHERE t.name = 'tag 3'"));
    db.change("UPDATE taggings SET post = post + 1 WHERE tag < 50");
    // Each key's first entries are now dead, which must not pass for a lack of partners.
    let query = "SELECT FROM tags t WHERE id < 50 AND EXISTS (SELECT FROM taggings WHERE tag = t.id)";
    let ours = db.estimate(query);
    db.run("SET statkeeper.sample_estimates = off");
    assert!((db.estimate(query)..60.0).contains(&ours), "{ours}");
}

#[test]
fn rows_that_a_view_hides_behind_distinct_on_or_a_with_query_are_not_joined() {
    let (cluster, db) = start(&format!(
        "{TAGS}; CREATE ROLE app LOGIN;
         CREATE VIEW latest AS SELECT DISTINCT ON (family) family, id FROM tags ORDER BY family, id DESC;
         CREATE FUNCTION allowed(id int) RETURNS bool STABLE LANGUAGE plpgsql AS 'BEGIN RETURN id > 100; END';
         CREATE VIEW mine AS WITH c AS MATERIALIZED (SELECT * FROM tags WHERE id < 200 AND allowed(id)) TABLE c;
         GRANT SELECT ON latest, mine, taggings TO app"
    ));
    let app = cluster.connect_as("app", "postgres");
    assert_corrected(&db, &format!("{TAGGED} WHERE t.name = 'tag 3'"));
    assert_untouched(&app, "SELECT FROM latest JOIN taggings ON tag = id WHERE family = 0");
    assert_untouched(&app, "SELECT FROM mine JOIN taggings ON tag = id WHERE name = 'tag 3'");
}
