//! Rows that only this backend sees.

use std::io::Write;

use super::*;

#[test]
fn each_kind_of_write_is_seen_by_its_own_transaction() {
    let (_cluster, db) = start(sampling());
    db.run(&format!("CREATE FUNCTION load() RETURNS void LANGUAGE plpgsql AS $$ BEGIN {LOAD}; EXCEPTION WHEN raise_exception THEN END $$"));
    let cases = [
        (LOAD, TENANT),
        (LOAD, "SELECT FROM t WHERE id > 100000"),
        ("SELECT load()", TENANT),
        ("UPDATE t SET state = 'open' WHERE id % 5 = 0", "SELECT FROM t WHERE state = 'open'"),
        ("UPDATE t SET state = 'open' WHERE id % 100 = 0", "SELECT FROM t WHERE state = 'open'"),
        ("DELETE FROM t WHERE tenant > 3", "SELECT FROM t WHERE tenant >= 0"),
        ("TRUNCATE t; INSERT INTO t SELECT i, 77 FROM generate_series(1, 90000) i", TENANT),
    ];
    for (change, query) in cases {
        db.run(&format!("BEGIN; {change}"));
        assert_close(&db, query);
        db.run("ROLLBACK");
        db.change("");
        db.run("VACUUM FULL ANALYZE t");
    }
    db.run("BEGIN");
    {
        let mut client = db.client();
        let mut copy = client.copy_in("COPY t (id, tenant) FROM STDIN").unwrap();
        (200_000..203_000).for_each(|id| writeln!(copy, "{id}\t77").unwrap());
        copy.finish().unwrap();
    }
    assert_close(&db, TENANT);
}

#[test]
fn they_stay_in_their_backend_and_go_at_rollback() {
    let (cluster, db) = start(sampling());
    db.run(&format!("BEGIN; SAVEPOINT before; {LOAD}"));
    assert_close(&db, TENANT);
    assert_eq!(cluster.connect().estimate(TENANT), 1.0);
    db.run("ROLLBACK TO before");
    assert_eq!(db.estimate(TENANT), 1.0);
    db.run(&format!("SAVEPOINT again; {LOAD}; RELEASE again"));
    assert_close(&db, TENANT);
    db.run("ROLLBACK");
    assert_eq!(db.estimate(TENANT), 1.0);
}

#[test]
fn a_temporary_table_is_sampled_once_for_each_filling() {
    let (_cluster, db) = start(sampling());
    let query = "SELECT FROM scratch WHERE tenant = 3";
    db.run("CREATE TEMP TABLE scratch AS SELECT id, tenant % 4 AS tenant FROM t");
    assert_close(&db, query);
    assert_eq!(pages_sampled(&db, query), 0);
    db.run("TRUNCATE scratch; INSERT INTO scratch SELECT id, 3 FROM t LIMIT 5000");
    assert_close(&db, query);
    db.run("DELETE FROM scratch; INSERT INTO scratch SELECT id, id % 50 FROM t LIMIT 20000");
    assert_close(&db, query);
}

#[test]
fn a_foreign_keys_check_is_planned_again_as_its_table_grows() {
    let rows_scanned = |setting: &str| {
        let cluster = sampling().start();
        let db = cluster.connect();
        db.run(&format!("SET statkeeper.dynamic_sampling = {setting}"));
        db.run(
            "CREATE TABLE parent (id int PRIMARY KEY); CREATE TABLE child (id int REFERENCES parent);
             INSERT INTO parent VALUES (0); ANALYZE parent; BEGIN;
             DO $$ BEGIN FOR i IN 1 .. 3000 LOOP INSERT INTO parent VALUES (i); INSERT INTO child VALUES (i); END LOOP; END $$",
        );
        db.one::<i64>("SELECT seq_tup_read FROM pg_stat_xact_user_tables WHERE relname = 'parent'")
    };
    let (without, with) = (rows_scanned("off"), rows_scanned("on"));
    assert!(without > 4_000_000 && with < without / 20, "{with} and {without}");
}

#[test]
fn small_writes_between_queries_take_few_samples() {
    let (_cluster, db) = start(sampling());
    db.run("BEGIN");
    let samples = (1..=400).filter(|round| {
        db.run(&format!("INSERT INTO t SELECT 100000 + {round} * 5 + i, 77 FROM generate_series(1, 5) i"));
        pages_sampled(&db, TENANT) > 0
    });
    assert!((3..=20).contains(&samples.count()));
    assert_close(&db, TENANT);
}

#[test]
fn each_batch_of_a_table_that_commits_empty_gets_its_own_sample() {
    let cluster = sampling().start();
    let db = cluster.connect();
    db.run("CREATE TEMP TABLE work (batch int, id int) ON COMMIT DELETE ROWS");
    for batch in 0..12 {
        db.run(&format!("BEGIN; INSERT INTO work SELECT {batch}, generate_series(1, 600)"));
        assert_close(&db, &format!("SELECT FROM work WHERE batch = {batch}"));
        db.run("COMMIT");
    }
}

#[test]
fn two_batches_that_match_each_other_are_joined_as_such() {
    let (cluster, db) = start(sampling());
    db.change("CREATE TABLE u AS SELECT id, tenant FROM t; CREATE INDEX ON u (tenant); CREATE INDEX ON t (tenant)");
    db.run("ANALYZE u");
    let join = "SELECT FROM t JOIN u USING (id) WHERE t.tenant = 77 AND u.tenant = 77";
    db.run(&format!("BEGIN; SAVEPOINT before; {LOAD}; INSERT INTO u SELECT id, tenant FROM t WHERE id > 100000"));
    assert_close(&db, join);
    assert_eq!(cluster.connect().estimate(join), 1.0);
    // They are only a part of the tables, so they never lower an estimate.
    assert_close(&db, "SELECT FROM t JOIN u USING (id)");
    db.run("ROLLBACK TO before");
    assert_eq!(db.estimate(join), 1.0);
}

#[test]
fn what_is_rolled_back_shapes_no_estimate_even_if_no_counter_saw_it() {
    let (cluster, db) = start(sampling());
    db.change(
        "CREATE TABLE bare AS SELECT id, 1 AS k FROM t;
         CREATE TABLE p (id int, k int) PARTITION BY RANGE (id); CREATE TABLE p0 PARTITION OF p DEFAULT;
         INSERT INTO p TABLE bare",
    );
    let uncounted = |update| format!("SET track_counts = off; {update}; RESET track_counts");
    let cases = [
        (uncounted("UPDATE bare SET k = id"), "", "SELECT FROM bare GROUP BY k"),
        (uncounted("UPDATE p SET k = id"), "", "SELECT FROM p GROUP BY k"),
        ("ALTER TABLE t ADD k int DEFAULT 0".into(), "ALTER TABLE t ADD k int DEFAULT 1", "SELECT FROM t WHERE k = 1"),
        ("ALTER TABLE p ADD n int".into(), "ALTER TABLE p ADD n int DEFAULT 1", "SELECT FROM p WHERE n = 1"),
    ];
    for (undone, kept, query) in cases {
        db.run(&format!("BEGIN; {undone}"));
        assert!(pages_sampled(&db, query) > 0, "{undone}");
        db.run(&format!("ROLLBACK; {kept}"));
        assert_close(&cluster.connect(), query);
        assert_close(&db, query);
    }
}
