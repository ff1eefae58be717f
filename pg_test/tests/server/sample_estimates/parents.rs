//! Partitioned tables and inheritance, whose samples are those of their children.

use super::{FORUM, VISITS, assert_corrected, assert_untouched, start, without};

/// `parts` has the posts. Its partitions differ in size, in depth and in the order of their columns, and one is empty.
const PARTS: &str = "
    CREATE TABLE parts (gone int, LIKE posts) PARTITION BY RANGE (id);
    ALTER TABLE parts DROP gone;
    CREATE TABLE early (pinned bool, author bigint, id int);
    ALTER TABLE parts ATTACH PARTITION early FOR VALUES FROM (0) TO (10000);
    CREATE TABLE late PARTITION OF parts FOR VALUES FROM (10000) TO (200000) PARTITION BY LIST (pinned);
    CREATE TABLE late_pinned PARTITION OF late FOR VALUES IN (true);
    CREATE TABLE late_others PARTITION OF late DEFAULT;
    CREATE TABLE future PARTITION OF parts DEFAULT;
    INSERT INTO parts TABLE posts; ANALYZE";
const BY_STAFF: &str = "SELECT FROM users u JOIN parts p ON p.author = u.id WHERE u.staff";

#[test]
fn a_parent_has_the_corrected_rows_of_its_partitions() {
    let (_cluster, db) = start(&format!(
        "{VISITS}; CREATE TABLE parts (LIKE visits) PARTITION BY HASH (id);
         CREATE TABLE part0 PARTITION OF parts FOR VALUES WITH (MODULUS 2, REMAINDER 0);
         CREATE TABLE part1 PARTITION OF parts FOR VALUES WITH (MODULUS 2, REMAINDER 1);
         INSERT INTO parts TABLE visits; ANALYZE parts"
    ));
    for query in [
        "SELECT FROM parts WHERE city = 7 AND postcode = 1007",
        "SELECT FROM parts, generate_series(1, 3) WHERE city = 7 AND postcode = 1007",
        "SELECT FROM parts GROUP BY city, postcode, name",
        "SELECT DISTINCT city, postcode FROM parts WHERE postcode < 1020",
        "SELECT count(*) FROM parts GROUP BY id / 1000",
    ] {
        assert_corrected(&db, query);
    }
    assert_untouched(&db, "SELECT FROM parts GROUP BY id, city");
}

#[test]
fn joins_follow_the_partitions_that_survive_pruning() {
    let (_cluster, db) = start(&format!("{FORUM}; {PARTS}"));
    for condition in ["true", "p.id < 10000", "p.id >= 5000 AND p.pinned", "p.id % 4 = 0"] {
        assert_corrected(&db, &format!("{BY_STAFF} AND {condition}"));
    }
    assert_corrected(&db, "SELECT FROM users u JOIN parts p ON p.author = u.id JOIN badges USING (login)");
    assert_untouched(&db, "SELECT FROM users u JOIN parts p ON p.author = u.id");
    assert_untouched(&db, "SELECT FROM parts a JOIN late b USING (id)");
}

#[test]
fn children_by_inheritance_count_with_the_parents_own_rows() {
    let (_cluster, db) = start(&format!(
        "{FORUM}; ALTER TABLE posts RENAME TO parts; CREATE TABLE drafts (note text) INHERITS (parts);
         INSERT INTO drafts SELECT -i, 3, false, 'x' FROM generate_series(1, 50000) i; ANALYZE"
    ));
    assert_corrected(&db, BY_STAFF);
    assert_corrected(&db, &BY_STAFF.replace("parts", "ONLY parts"));
}

#[test]
fn a_partition_without_a_sample_is_not_taken_for_empty() {
    let (_cluster, db) = start(&format!("{FORUM}; {PARTS}"));
    db.run("SELECT statkeeper.set_options('late_pinned', auto => false)");
    // The others have only a tenth of these rows, and the planner expects a quarter of the table.
    let query = "SELECT FROM users u JOIN parts p ON p.author = u.id WHERE u.id <= 2500 AND p.pinned";
    db.wait_until("the other partitions' samples", || db.estimate(BY_STAFF) > 2000.0);
    assert_untouched(&db, query);
    assert_untouched(&db, "SELECT DISTINCT p.id / 10, pinned FROM parts p WHERE pinned");
}

#[test]
fn a_parent_that_is_left_alone_or_hides_rows_keeps_its_estimates() {
    let (_cluster, db) = start(&format!("{FORUM}; {PARTS}; CREATE ROLE reader; GRANT SELECT ON users TO reader"));
    assert_corrected(&db, BY_STAFF);
    for reason in [
        "UPDATE statkeeper.table_stats SET n_rows = n_rows WHERE rel = 'parts'::regclass",
        "SELECT statkeeper.set_options('parts', auto => false)",
        "ALTER TABLE parts ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON parts USING (id > 9);
         GRANT SELECT ON ALL TABLES IN SCHEMA public TO reader; SET LOCAL ROLE reader",
    ] {
        db.run(&format!("BEGIN; {reason}"));
        assert!(db.estimate(BY_STAFF) < 1000.0, "{reason}");
        db.run("ROLLBACK");
    }
}

#[test]
fn conditions_that_cannot_be_tried_are_judged_by_each_partitions_own_statistics() {
    let (_cluster, db) = start(&format!(
        "{FORUM}; {PARTS};
         CREATE FUNCTION newcomer() RETURNS bigint STABLE LANGUAGE plpgsql AS 'BEGIN RETURN 7000; END';
         INSERT INTO users VALUES (7000, 'new', false); ANALYZE users;
         INSERT INTO parts SELECT 200000 + i, 7000, false FROM generate_series(1, 30000) i"
    ));
    db.run("ANALYZE future; CREATE TABLE ids AS SELECT generate_series(200001, 230000) AS id; ANALYZE ids");
    assert_corrected(&db, BY_STAFF);
    for query in [
        // The parent's statistics lack the author.
        "SELECT FROM parts p JOIN ids USING (id) WHERE p.author = newcomer()",
        // Pruning has applied this already.
        "SELECT FROM parts p JOIN posts USING (id) WHERE p.id < 9000 OR p.id < 9500 AND p.author = newcomer()",
    ] {
        assert_eq!(db.estimate(query), without(&db, || db.estimate(query)), "{query}");
    }
}

#[test]
fn each_row_of_a_partition_without_a_sample_may_be_a_group() {
    let (_cluster, db) = start(&format!("{FORUM}; {PARTS}"));
    let query = "SELECT DISTINCT CASE WHEN id < 10000 THEN id ELSE 0 END FROM parts";
    db.run("SELECT statkeeper.set_options('early', auto => false)");
    assert_corrected(&db, query);
}
