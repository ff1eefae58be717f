//! Where no candidate can run beside a plan, the statement's own runs name the remedy: for a cursor, and for JIT.

use pg_test::{Cluster, Connection};

use super::pages_in_earnest;

const DECLARE: &str = "DECLARE pile CURSOR FOR SELECT id, taken FROM photos WHERE cloud < 2 ORDER BY taken";

fn photos() -> (Cluster, Connection) {
    let cluster = super::cluster();
    let db = cluster.connect();
    db.change(
        "CREATE TABLE photos AS SELECT i AS id, i::bigint * 7919 % 300007 AS taken, i % 100 AS cloud
         FROM generate_series(1, 300000) i; CREATE INDEX ON photos (taken); ANALYZE photos",
    );
    (cluster, db)
}

fn walks_index(db: &Connection, fetches: &str) -> bool {
    pages_in_earnest(db, &format!("{DECLARE}; {fetches}")) > 100_000
}

#[test]
fn a_cursor_that_is_read_to_its_end_is_planned_for_all_rows_until_it_is_not() {
    let (_cluster, db) = photos();
    let to_the_end = "FETCH 2500 FROM pile; FETCH 2500 FROM pile; FETCH 2500 FROM pile";
    assert_eq!([(); 3].map(|()| walks_index(&db, to_the_end)), [true, false, false]);
    let first_rows = format!("{DECLARE}; FETCH 5 FROM pile");
    assert_eq!([(); 5].map(|()| pages_in_earnest(&db, &first_rows) > 1000), [true, false, false, false, false]);
}

#[test]
fn a_cursor_that_updates_its_current_row_keeps_its_plan() {
    let (_cluster, db) = photos();
    let in_parts = "FETCH 9 pile; UPDATE photos SET id = id WHERE CURRENT OF pile; FETCH ALL pile";
    assert!((0..3).all(|_| walks_index(&db, in_parts)));
    let update = "DO $$ DECLARE pile CURSOR FOR SELECT id FROM photos WHERE cloud < 2 ORDER BY taken;
                  BEGIN FOR photo IN pile LOOP UPDATE photos SET id = id WHERE CURRENT OF pile; END LOOP; END $$";
    assert!((0..3).all(|_| pages_in_earnest(&db, update) > 100_000));
    assert!((0..3).all(|_| walks_index(&db, "FETCH ALL pile")));
}

#[test]
fn a_plan_that_is_compiled_for_nothing_is_not_compiled_again() {
    let (_cluster, db) = photos();
    if db.text("SELECT pg_jit_available()") == "f" {
        return eprintln!("this server has no JIT");
    }
    db.run("SET jit_above_cost = 0; SET jit_optimize_above_cost = 0");
    let touch = |taken: u32| format!("UPDATE photos SET id = id + 1 WHERE taken = {taken}");
    let is_compiled = |statement: &str| db.text(&format!("EXPLAIN {statement}")).contains("JIT");
    assert!(is_compiled(&touch(1)));
    db.run(&touch(1));
    assert!(!is_compiled(&touch(2)) && is_compiled("SELECT id + 1 FROM photos WHERE taken = 2"));
    db.run("SET statkeeper.trials = off");
    assert!(is_compiled(&touch(2)));
}
