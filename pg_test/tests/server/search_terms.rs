//! What one role searched for is shown only to that role, its members and `pg_read_all_stats`.

use pg_test::{Cluster, Connection};

const TERM: &str = "private search";

fn start() -> (Cluster, Connection) {
    let cluster = Cluster::builder()
        .without_autovacuum("it would analyze the tables whose statistics must stay stale")
        .without_samples("a sample would mend the estimates that must be seen to be wrong")
        .set("statkeeper.cooldown_min", "1h")
        .set("statkeeper.auto_partial", "off")
        .set("statkeeper.full_min_rows", "1000000")
        .start();
    let db = cluster.connect();
    db.run(
        "CREATE ROLE one; CREATE ROLE member IN ROLE one; CREATE ROLE other; CREATE ROLE owner;
         CREATE ROLE auditor IN ROLE pg_read_all_stats; CREATE ROLE blind IN ROLE pg_monitor",
    );
    (cluster, db)
}

/// The roles to which the query's rows show the term.
fn readers(db: &Connection, query: &str) -> Vec<&'static str> {
    let reads = |role: &&str| {
        db.run(&format!("SET ROLE {role}"));
        let rows = db.text(query);
        db.run("RESET ROLE");
        assert!(!rows.is_empty(), "{role} sees no row of {query}");
        rows.contains(TERM)
    };
    ["one", "member", "other", "owner", "auditor", "blind"].into_iter().filter(reads).collect()
}

#[test]
fn a_search_is_shown_to_its_own_role_and_a_repaired_range_to_no_plain_one() {
    let (_cluster, db) = start();
    db.run(
        "CREATE TABLE t AS SELECT 'p' || i % 150 AS who FROM generate_series(1, 24000) i; CREATE INDEX ON t (who);
         ALTER TABLE t OWNER TO owner; GRANT SELECT ON t TO one, other, auditor; ANALYZE t",
    );
    let search = |role| db.run(&format!("SET ROLE {role}; SELECT count(*) FROM t WHERE who = '{TERM}'; RESET ROLE"));
    search("one");
    db.wait_for("EXISTS (SELECT FROM statkeeper.misestimates WHERE outcome <> 'pending')");
    assert_eq!(readers(&db, "TABLE statkeeper.misestimates"), ["one", "member", "auditor"]);
    assert_eq!(readers(&db, "TABLE statkeeper.partial_stats"), ["auditor"]);
    assert_eq!(readers(&db, "SELECT statkeeper.why('t')"), [""; 0]);
    assert!(!db.text("SELECT statkeeper.show_histogram('t', 'who'), statkeeper.export_stats('t')").contains(TERM));

    // A range that is measured by hand is published on purpose.
    db.run(&format!("SELECT statkeeper.analyze_range('t', 'who', '{TERM}', 'q')"));
    assert_eq!(readers(&db, "TABLE statkeeper.partial_stats"), ["one", "member", "other", "owner", "auditor"]);
}

#[test]
fn the_error_of_a_repair_is_shown_to_no_plain_role() {
    let (_cluster, db) = start();
    db.run(&format!(
        "CREATE FUNCTION fussy(v int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN
             IF v = -1 AND current_user = 'owner' THEN RAISE '{TERM}'; END IF; RETURN v; END $$;
         CREATE TABLE t AS SELECT i AS a FROM generate_series(1, 5000) i; CREATE INDEX ON t (fussy(a)); ANALYZE t;
         SELECT statkeeper.analyze_table('t'); UPDATE t SET a = -1 WHERE a <= 150;
         ALTER TABLE t OWNER TO owner; GRANT SELECT ON t TO one, other, auditor"
    ));
    db.run("SET ROLE one; SELECT count(*) FROM t WHERE fussy(a) = -1; RESET ROLE");
    db.wait_for("EXISTS (SELECT FROM statkeeper.jobs WHERE reason = 'misestimate' AND state = 'failed')");
    for query in ["TABLE statkeeper.jobs", "SELECT statkeeper.why('t')"] {
        assert_eq!(readers(&db, query), ["auditor"], "{query}");
    }
}
