//! Who is told what, and which statements are left out.

use super::{NOT_IN, advice_for, assert_has, assert_healthy, latest_advice, start};

#[test]
fn figures_are_only_for_those_who_may_read_every_table() {
    let (_cluster, db) = start();
    db.run(
        "CREATE ROLE app; CREATE ROLE watcher IN ROLE pg_read_all_stats; CREATE ROLE stranger;
         GRANT SELECT ON essays, marks TO app;
         CREATE VIEW unmarked AS SELECT id FROM essays WHERE class < 4 AND id NOT IN (SELECT essay FROM marks);
         CREATE VIEW sorted AS SELECT title FROM essays ORDER BY title;
         CREATE ROLE viewer; GRANT SELECT ON unmarked, sorted TO viewer; SET ROLE app",
    );
    let has_figures = |advice: &str| advice.contains(char::is_numeric);
    assert!(has_figures(&advice_for(&db, NOT_IN)));
    db.run("SET ROLE watcher");
    let advice = latest_advice(&db).unwrap();
    assert!(advice.starts_with("NOT IN") && !has_figures(&advice) && !advice.contains("marks"), "{advice}");
    db.run("SET ROLE stranger");
    assert_eq!(db.text("SELECT count(advice) FROM statkeeper._statements()"), "0");

    db.run("RESET ROLE; ALTER TABLE marks ENABLE ROW LEVEL SECURITY; CREATE POLICY most ON marks USING (grade > 0); SET ROLE app");
    let advice = advice_for(&db, NOT_IN);
    assert!(advice.contains("on marks") && !has_figures(&advice), "{advice}");

    db.run("SET ROLE viewer");
    let advice = advice_for(&db, "TABLE unmarked");
    assert!(!has_figures(&advice) && !advice.contains("marks"), "{advice}");
    let advice = advice_for(&db, "TABLE sorted");
    assert!(advice.contains("raise work_mem") && !has_figures(&advice), "{advice}");
    db.run("RESET ROLE");
    assert_has(&latest_advice(&db).unwrap(), &["work_mem = '"]);
}

#[test]
fn a_statement_below_min_duration_gets_none() {
    let (_cluster, db) = start();
    db.run("SET statkeeper.min_duration = '1h'");
    (0..5).for_each(|_| assert_healthy(&db, NOT_IN));
    db.run("RESET statkeeper.min_duration");
    db.wait_until("one of its runs is studied", || {
        db.run(NOT_IN);
        latest_advice(&db).is_some()
    });
}
