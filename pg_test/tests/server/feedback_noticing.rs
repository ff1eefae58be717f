//! Which scans are reported as misestimated, and with what numbers. No job runs here.

use pg_test::{Cluster, Connection, SqlState};

use crate::gate;

/// `a` is 7 in 100 rows of 20,000 as far as the statistics know, and in 5,000 in truth. `b` is as they say.
fn stale_table() -> (Cluster, Connection) {
    let cluster = Cluster::builder()
        .without_autovacuum("it would analyze the tables whose statistics must stay stale")
        .without_samples("a sample would mend the estimates that must be seen to be wrong")
        .set("statkeeper.enabled", "off")
        .start();
    let db = cluster.connect();
    db.run(
        "CREATE TABLE t AS SELECT i AS id, i % 200 AS a, i % 10 AS b FROM generate_series(1, 20000) i;
         CREATE UNIQUE INDEX ON t (id); CREATE INDEX ON t (a); CREATE INDEX ON t (b);
         CREATE TABLE few AS SELECT i FROM generate_series(1, 5) i;
         ANALYZE t, few;
         UPDATE t SET a = 7 WHERE id % 200 < 50",
    );
    // Back to the recorded size, so that the planner scales nothing.
    db.vacuum("VACUUM FULL t");
    db.vacuum("VACUUM t");
    (cluster, db)
}

/// What the statements add to `misestimates`, as `predicate|estimated|actual`.
fn noticed(db: &Connection, statements: &str) -> String {
    db.run("SELECT statkeeper.flush(); TRUNCATE statkeeper._misestimates");
    db.run(&format!("BEGIN; {statements}; ROLLBACK"));
    db.run("SELECT statkeeper.flush()");
    db.text("SELECT predicate, round(estimated::numeric, -1), actual FROM statkeeper.misestimates ORDER BY 1")
}

fn only(scan: &str) -> String {
    let off = ["seqscan", "indexscan", "indexonlyscan", "bitmapscan"].into_iter().filter(|kind| !scan.contains(kind));
    off.map(|kind| format!("SET LOCAL enable_{kind} = off;")).collect()
}

const NESTED: &str = "SET LOCAL enable_hashjoin = off; SET LOCAL enable_mergejoin = off;
    SET LOCAL enable_material = off; SET LOCAL enable_memoize = off;";
const MERGED: &str = "SET LOCAL enable_hashjoin = off; SET LOCAL enable_nestloop = off;";
const PARALLEL: &str = "SET LOCAL parallel_setup_cost = 0; SET LOCAL parallel_tuple_cost = 0;
    SET LOCAL min_parallel_table_scan_size = 0; SET LOCAL min_parallel_index_scan_size = 0;";

#[test]
fn every_kind_of_scan_is_counted_wherever_it_is() {
    let (_cluster, db) = stale_table();
    let (seq, index) = (only("seqscan"), only("indexscan"));
    for (settings, statement, node) in [
        (seq.clone(), "SELECT FROM t WHERE 7 = a", "Seq Scan"),
        (index.clone(), "SELECT b FROM t WHERE a = 7", "Index Scan"),
        (only("indexscan indexonlyscan"), "SELECT a FROM t WHERE a = 7", "Index Only Scan"),
        (only("bitmapscan"), "SELECT b FROM t WHERE a = 7", "Bitmap Heap Scan"),
        (String::new(), "SELECT FROM t TABLESAMPLE BERNOULLI (100) WHERE a = 7", "Sample Scan"),
        (
            format!("CREATE INDEX part ON t (id) WHERE a = 7; DROP INDEX t_a_idx; {index}"),
            "SELECT b FROM t WHERE a = 7",
            "part",
        ),
        (String::new(), "SELECT FROM t JOIN few ON b = i WHERE a = 7", "Scan"),
        (NESTED.into(), "SELECT FROM few LEFT JOIN t ON a = 7 AND b + i > 0", "Nested Loop Left"),
        (String::new(), "WITH q AS MATERIALIZED (SELECT FROM t WHERE a = 7) TABLE q", "CTE Scan"),
        (String::new(), "SELECT (SELECT count(*) FROM t WHERE a = 7)", "InitPlan"),
        (String::new(), "SELECT i FROM few UNION ALL SELECT b FROM t WHERE a = 7", "Append"),
        (format!("{PARALLEL}{seq}"), "SELECT count(*) FROM t WHERE a = 7", "Parallel Seq Scan"),
        (
            format!("{PARALLEL}{seq}SET LOCAL parallel_leader_participation = off;"),
            "SELECT b FROM t WHERE a = 7 ORDER BY 1",
            "Parallel Seq Scan",
        ),
        (String::new(), "DELETE FROM t WHERE a = 7", "Delete"),
        (String::new(), "WITH gone AS (DELETE FROM t WHERE a = 7) SELECT", "Delete"),
        (String::new(), "UPDATE t SET b = b WHERE a = 7", "Update"),
    ] {
        db.run(&format!("BEGIN; {settings}"));
        let plan = db.plan(statement);
        db.run("ROLLBACK");
        assert!(plan.contains(node), "{plan}");
        assert_eq!(noticed(&db, &format!("{settings} {statement}")), "a = '7'|100|5000", "{plan}");
    }
}

#[test]
fn so_is_every_way_to_run_a_query() {
    let (_cluster, db) = stale_table();
    for statements in [
        "EXPLAIN ANALYZE SELECT FROM t WHERE a = 7",
        "PREPARE custom (int) AS SELECT FROM t WHERE a = $1; EXECUTE custom (7)",
        "SET LOCAL plan_cache_mode = force_generic_plan; PREPARE generic (bigint) AS SELECT FROM t WHERE a = $1 + 1;
         EXECUTE generic (6)",
        "SET LOCAL plan_cache_mode = force_generic_plan;
         DO $$ DECLARE one int = 7; r record; BEGIN FOR r IN SELECT FROM t WHERE a = one LOOP END LOOP; END $$",
        "DECLARE c CURSOR FOR SELECT FROM t WHERE a = 7; FETCH 10 c; FETCH 3000 c; FETCH 3000 c",
    ] {
        assert_eq!(noticed(&db, statements), "a = '7'|100|5000", "{statements}");
    }
    assert_eq!(noticed(&db, "SELECT FROM t WHERE a IN (8, 9)"), "(a = '8' OR a = '9')|200|0");
    assert_eq!(noticed(&db, "SELECT FROM t WHERE a = 7 LIMIT 1000"), "a = '7'|100|1000");
}

#[test]
fn a_query_that_fails_reports_what_it_has_seen() {
    let (_cluster, db) = stale_table();
    let error = db.error("SELECT 1 / (4000 - row_number() OVER ()) FROM t WHERE a = 7");
    assert_eq!(error.code(), &SqlState::DIVISION_BY_ZERO);
    db.wait_until("the report", || {
        db.run("SELECT statkeeper.flush()");
        db.text("SELECT predicate, actual > 2 * estimated FROM statkeeper.misestimates") == "a = '7'|t"
    });
}

#[test]
fn a_flush_lets_the_worker_finish_with_the_reports_that_it_has_taken() {
    let (cluster, db) = stale_table();
    db.run(gate::CREATE);
    db.run("SELECT statkeeper.flush(); TRUNCATE statkeeper._misestimates");
    // The worker queries the written rows at the end of its turn, before it commits.
    db.run(
        "CREATE FUNCTION filing() RETURNS bool STABLE LANGUAGE plpgsql AS $$ BEGIN
             RETURN public.gated(1) > 0; END $$;
         ALTER TABLE statkeeper._misestimates RENAME TO written;
         CREATE VIEW statkeeper._misestimates AS SELECT * FROM statkeeper.written WHERE filing()",
    );
    db.run(gate::CLOSE);
    db.run("SELECT FROM t WHERE a = 7");
    gate::held(&db);
    let caller = cluster.connect();
    let pid = caller.backend().0;
    let waits =
        format!("SELECT EXISTS (SELECT FROM pg_stat_activity WHERE pid = {pid} AND wait_event_type = 'Extension')");
    let flush = std::thread::spawn(move || caller.run("SELECT statkeeper.flush()"));
    db.wait_until("the flush to wait", || flush.is_finished() || db.one(&waits));
    assert!(!flush.is_finished(), "the flush did not wait for the worker");
    db.run(gate::OPEN);
    flush.join().unwrap();
    db.run("DROP VIEW statkeeper._misestimates; ALTER TABLE statkeeper.written RENAME TO _misestimates");
    assert_eq!(db.text("SELECT predicate FROM statkeeper.misestimates"), "a = '7'");
}

#[test]
fn false_alarms_are_not_reported() {
    let (_cluster, db) = stale_table();
    db.run(
        "CREATE TABLE skewed AS SELECT CASE WHEN i > 5000 THEN i ELSE 1 END AS k FROM generate_series(1, 10000) i;
            CREATE INDEX ON skewed (k); ANALYZE skewed",
    );
    let index = only("indexscan");
    for statements in [
        "SELECT FROM t WHERE b = 1".into(),
        "SELECT FROM t WHERE b = 1 LIMIT 3".into(),
        format!("{} SELECT min(id) FROM t WHERE b = 1", index),
        "SELECT EXISTS (SELECT FROM t WHERE b = 1)".into(),
        format!("{PARALLEL} {} SELECT b FROM t WHERE b = 1 LIMIT 300", only("seqscan")),
        format!(
            "{PARALLEL} {} SELECT count(*) FROM t JOIN t t2 USING (id) WHERE t.b = 1 AND t2.b < 5",
            only("seqscan")
        ),
        "DECLARE c CURSOR FOR SELECT FROM t WHERE b = 1; FETCH 3 c; CLOSE c".into(),
        format!("{index} DECLARE c SCROLL CURSOR FOR SELECT FROM t WHERE b = 1; MOVE 3 c; MOVE BACKWARD 9 c"),
        format!(
            "DECLARE c SCROLL CURSOR FOR SELECT FROM t WHERE b = 1; {}",
            "MOVE 1900 c; MOVE ABSOLUTE 0 c;".repeat(4)
        ),
        format!("{MERGED} {index} SELECT FROM few JOIN t ON id = i WHERE id > 0"),
        format!(
            "{MERGED} {index} SELECT count(*) FROM (SELECT 1 + i % 1 AS k FROM few OFFSET 0) f LEFT JOIN skewed s ON s.k = f.k AND s.k < 10"
        ),
        // Never run.
        "SELECT FROM t WHERE b = 1 AND (SELECT count(*) FROM few) = 0".into(),
        "SELECT FROM t WHERE b = 1 LIMIT 0".into(),
        "EXPLAIN SELECT FROM t WHERE a = 7".into(),
        // Run many times: with the same keys, cut short, and with other keys.
        format!("{NESTED} SELECT FROM few LEFT JOIN t ON b = 1 AND id + i > 0"),
        format!("{NESTED} SELECT FROM few WHERE NOT EXISTS (SELECT FROM t WHERE b = 1 AND id + i > 19000 + 200 * i)"),
        format!("{NESTED} SELECT FROM few LEFT JOIN skewed ON k = i"),
        "SELECT (SELECT count(*) FROM skewed WHERE k + 0 = i) FROM few".into(),
        // Too few rows to care, and not our business.
        "SELECT FROM t WHERE id < 60 AND id % 1 = 0".into(),
        "CREATE TEMP TABLE mine AS TABLE t; SELECT FROM mine WHERE a = 7; SELECT FROM pg_proc WHERE oid::int % 1 = 0"
            .into(),
        "SET LOCAL statkeeper.feedback = off; SELECT FROM t WHERE a = 7".into(),
        "SET LOCAL statkeeper.feedback_q_error = 60; SELECT FROM t WHERE a = 7".into(),
    ] {
        assert_eq!(noticed(&db, &statements), "", "{statements}");
    }
}

#[test]
fn a_rare_misestimate_gets_through_a_flood() {
    let (_cluster, db) = stale_table();
    db.run("DO $$ BEGIN FOR i IN 1 .. 2000 LOOP PERFORM FROM t WHERE a IN (8, 9); END LOOP; PERFORM FROM t WHERE a = 7; END $$");
    db.run("SELECT statkeeper.flush()");
    assert_eq!(
        db.text("SELECT actual, times_seen > 1, times_seen < 1000 FROM statkeeper.misestimates ORDER BY 1"),
        "0|t|t\n5000|f|t"
    );
}

#[test]
fn values_are_shown_only_to_those_who_may_read_the_column() {
    let (cluster, db) = stale_table();
    db.run(
        "SELECT FROM t WHERE a = 7 AND b >= 0; SELECT statkeeper.flush();
         CREATE ROLE stranger LOGIN; CREATE ROLE monitor LOGIN IN ROLE pg_monitor;
         CREATE ROLE reader LOGIN IN ROLE pg_read_all_stats; GRANT SELECT (b) ON t TO reader",
    );
    let shown = |role| {
        cluster
            .connect_as(role, "postgres")
            .text("SELECT column_name, actual, predicate FROM statkeeper.misestimates ORDER BY 1")
    };
    assert_eq!(shown("postgres"), "a|5000|a = '7'\nb|5000|b >= '0'");
    assert_eq!(shown("reader"), "a|5000|NULL\nb|5000|b >= '0'");
    assert_eq!(shown("monitor"), "a|5000|NULL\nb|5000|NULL");
    assert_eq!(shown("stranger"), "");
    db.run("ALTER TABLE t ENABLE ROW LEVEL SECURITY");
    assert_eq!(shown("reader"), "a|5000|NULL\nb|5000|NULL");
    let error = cluster.connect_as("reader", "postgres").error("TABLE statkeeper._misestimates");
    assert_eq!(error.code(), &SqlState::INSUFFICIENT_PRIVILEGE);
}

#[test]
fn bounds_are_worked_out_as_the_query_meant_them_and_a_bad_one_harms_nothing() {
    let (_cluster, db) = stale_table();
    db.run(
        "CREATE TABLE days AS SELECT date '2000-01-01' + i % 100 AS day FROM generate_series(1, 1000) i; ANALYZE days;
         UPDATE days SET day = '2000-01-02'; SET plan_cache_mode = force_generic_plan;
         PREPARE of_day (timestamptz) AS SELECT FROM days WHERE day = $1::date;
         PREPARE overflows (int) AS SELECT FROM t WHERE a = 7 AND (id > 0 OR b = $1 + 1)",
    );
    let eastern = noticed(&db, "SET LOCAL TimeZone = 'Asia/Tokyo'; EXECUTE of_day ('2000-01-01 20:00+00')");
    assert!(eastern.starts_with("day = '2000-01-02'|"), "{eastern}");
    let overflowed = noticed(&db, "EXECUTE overflows (2147483647)");
    assert_eq!(overflowed, "a = '7'|100|5000\nid > '0'|100|5000\nNULL|100|5000");
    let list = format!("SELECT FROM t WHERE a = ANY ('{{{}7}}')", "7,".repeat(1000));
    assert!(noticed(&db, &list).starts_with("a IS NOT NULL|"));
}
