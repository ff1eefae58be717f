//! Refreshes read the present rows whatever transactions surround them, and leave those transactions alone.

use pg_test::{Cluster, Connection, SqlState};

const APPENDED: &str = "SELECT n_rows FROM statkeeper.analyze_appended('t')";
const GREATEST: &str = "SELECT max(n_rows) FROM statkeeper.analyze_extremes('t')";
const RANGE: &str = "SELECT n_rows FROM statkeeper.analyze_range('t', 'id', '5001', NULL)";
const DISTINCT: &str = "SELECT stat_value FROM statkeeper.analyze_index('t_id') WHERE stat_name = 'n_diff_pfx01'";

fn manual() -> Cluster {
    Cluster::builder()
        .without_autovacuum("its analysis would cover the rows that a refresh must count")
        .set("statkeeper.enabled", "off")
        .start()
}

/// The numbers up to 5,000, with room on each page for updates in place.
fn numbers(db: &Connection, persistence: &str) {
    db.change(&format!(
        "CREATE {persistence} TABLE t (id int, body json) WITH (fillfactor = 50); CREATE INDEX t_id ON t (id);
         INSERT INTO t SELECT generate_series(1, 5000)"
    ));
    db.run("ANALYZE t");
}

#[test]
fn a_transaction_with_more_subtransactions_than_a_snapshot_lists_does_no_harm() {
    let cluster = manual();
    let (db, other) = (cluster.connect(), cluster.connect());
    numbers(&db, "");
    other.run(&format!("BEGIN; CREATE TABLE u (i int); {}", "SAVEPOINT s; INSERT INTO u VALUES (1);".repeat(70)));
    let third = cluster.connect();
    third.run("BEGIN; SAVEPOINT s; INSERT INTO t SELECT generate_series(6001, 6040)");
    db.change("INSERT INTO t SELECT generate_series(5001, 5300)");
    assert_eq!(db.text(APPENDED), "300");
    third.change("COMMIT");
    assert_eq!(db.text(APPENDED), "40");
}

#[test]
fn rows_written_under_an_enclosing_savepoint_count_once() {
    let cluster = manual();
    let db = cluster.connect();
    numbers(&db, "");
    db.run(
        "BEGIN; SAVEPOINT a; INSERT INTO t SELECT generate_series(5001, 5100); RELEASE a;
         SAVEPOINT b; INSERT INTO t SELECT generate_series(5101, 5300); SAVEPOINT c",
    );
    assert_eq!(db.text(APPENDED), "300");
    db.run("RELEASE c; INSERT INTO t SELECT generate_series(5301, 5310)");
    db.change("COMMIT");
    assert_eq!(db.text(APPENDED), "10");
}

#[test]
fn a_refresh_does_not_make_serializable_transactions_conflict() {
    let cluster = manual();
    let (db, other) = (cluster.connect(), cluster.connect());
    numbers(&db, "");
    db.change("CREATE TABLE u (i int); INSERT INTO t SELECT generate_series(5001, 5300)");
    for call in [GREATEST, RANGE, APPENDED, DISTINCT] {
        // `other` must come first, having read what `db` writes. It could not if `db` had read what it writes.
        other.run("BEGIN ISOLATION LEVEL SERIALIZABLE; TABLE u; UPDATE t SET body = '1' WHERE id = 5300");
        db.run(&format!("BEGIN ISOLATION LEVEL SERIALIZABLE; {call}; INSERT INTO u VALUES (1)"));
        let locks = "SELECT count(*) FROM pg_locks WHERE mode = 'SIReadLock' AND pid = pg_backend_pid()
                     AND relation IN ('t'::regclass, 't_id'::regclass)";
        assert_eq!(db.text(locks), "0", "{call}");
        other.run("COMMIT");
        db.run("COMMIT");
    }
}

#[test]
fn every_call_sees_the_present_from_an_old_snapshot() {
    let cluster = manual();
    let (db, other) = (cluster.connect(), cluster.connect());
    for (persistence, level) in [("", "REPEATABLE READ"), ("UNLOGGED", "SERIALIZABLE")] {
        numbers(&db, persistence);
        db.run(&format!("BEGIN ISOLATION LEVEL {level}; SELECT 1"));
        other.change("INSERT INTO t SELECT generate_series(5001, 5400)");
        // The old snapshot keeps deleted rows, and earlier versions of the last live ones, from being removed.
        other.change("DELETE FROM t WHERE id > 5300; UPDATE t SET body = '1' WHERE id > 5295");
        assert_eq!(db.text(DISTINCT), "5300", "{level}");
        db.run(GREATEST);
        let last_bound = "SELECT max(bound) FROM pg_stats, unnest(histogram_bounds::text::int[]) bound
                          WHERE tablename = 't' AND attname = 'id'";
        assert_eq!(db.text(RANGE), "300", "{level}");
        db.run("COMMIT");
        assert_eq!(db.text(last_bound), "5300", "{level}");
        db.run("DROP TABLE t");
    }
}

#[test]
fn a_partitions_index_expression_is_folded_as_the_partitions_owner() {
    let cluster = manual();
    let db = cluster.connect();
    db.change(
        "CREATE ROLE tenant;
         CREATE TABLE t (id int) PARTITION BY RANGE (id); CREATE TABLE part PARTITION OF t DEFAULT;
         ALTER TABLE part OWNER TO tenant;
         CREATE FUNCTION who() RETURNS int IMMUTABLE LANGUAGE plpgsql
             AS 'BEGIN RAISE WARNING ''%'', current_user; RETURN 1; END';
         CREATE INDEX ON part (id, (id + who())); INSERT INTO t SELECT generate_series(1, 5000); ANALYZE t",
    );
    // A connection folds an index's expressions once.
    let fresh = cluster.connect();
    fresh.run(GREATEST);
    let roles: Vec<String> = fresh.notices().iter().map(|notice| notice.message().to_owned()).collect();
    assert_eq!(roles, ["tenant"]);
}

#[test]
fn a_role_that_may_write_all_data_cannot_write_our_tables() {
    let cluster = manual();
    let db = cluster.connect();
    numbers(&db, "");
    db.run(&format!(
        "{APPENDED}; SELECT statkeeper.set_options('t', buckets => 7); CREATE ROLE loader IN ROLE pg_write_all_data"
    ));
    let targets: Vec<String> = db.column(
        "SELECT oid::regclass::text FROM pg_class
         WHERE relnamespace = 'statkeeper'::regnamespace AND relname ~ '^_' AND relname <> '_dumped'
           AND pg_relation_is_updatable(oid, false) & 16 <> 0",
    );
    assert!(["_locks", "_partial_state", "_hidden"].iter().all(|name| targets.contains(&format!("statkeeper.{name}"))));
    for mode in ["origin", "replica"] {
        db.run(&format!("SET session_replication_role = {mode}; SET ROLE loader"));
        let others = [
            "INSERT INTO statkeeper._partial_state VALUES (1, false, 1, '')",
            "UPDATE statkeeper._partial_state SET state = ''",
            "INSERT INTO statkeeper._options (relid) VALUES (1)",
            "UPDATE statkeeper._options SET buckets = -1",
        ];
        for write in targets.iter().map(|it| format!("DELETE FROM {it}")).chain(others.map(String::from)) {
            assert_eq!(db.error(&write).code(), &SqlState::INSUFFICIENT_PRIVILEGE, "{write}");
        }
        db.run("RESET ROLE");
    }
    assert_eq!(db.text("SELECT state <> '', buckets FROM statkeeper._partial_state, statkeeper.options"), "t|7");
}
