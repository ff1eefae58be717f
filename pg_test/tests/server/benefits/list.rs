//! The order of `statements`, and its sums in `summary`.

use super::{REPORT, builder, new_shop, run_until, shops};

#[test]
fn advice_comes_first_and_then_the_time_and_the_text_is_whole() {
    let cluster = builder().without_workers().set("work_mem", "64kB").start();
    let db = cluster.connect();
    shops(&db);
    let long = format!("SELECT {} FROM lines LIMIT ?", ["id + shop"; 500].join(", "));
    db.run(&long.replace('?', "1"));
    db.run("SELECT count(*) FROM orders WHERE id % 1000 = 0 AND id NOT IN (SELECT id FROM lines)");
    // Until another statement has taken more time than the one with advice.
    let ranks =
        "SELECT bool_or(advice IS NULL AND total_ms > (SELECT max(total_ms) FROM s WHERE advice IS NOT NULL)) FROM s";
    run_until(&db, "SELECT sum(amount) FROM lines", &format!("WITH s AS (TABLE statkeeper.statements) {ranks}"));
    let rows = db.rows("SELECT advice IS NOT NULL, total_ms + spent_ms, query FROM statkeeper.statements");
    assert!(rows[0][0] == "t" && rows[0][2].contains("NOT IN"), "{rows:?}");
    let times: Vec<f64> = rows[1..].iter().map(|row| row[1].parse().unwrap()).collect();
    assert!(times.len() >= 2 && times.is_sorted_by(|a, b| a + 0.02 >= *b), "{times:?}");
    assert!(rows.iter().any(|row| row[2] == long));
}

#[test]
fn the_summary_adds_up_every_database_as_far_as_the_caller_may_see() {
    let cluster = builder().start();
    let (db, other) = (cluster.connect(), cluster.create_database("other"));
    db.run("CREATE ROLE app; CREATE ROLE stranger");
    for (db, runs) in [(&db, 3), (&other, 4)] {
        db.change("CREATE TABLE t AS SELECT generate_series(1, 20000) AS i; GRANT SELECT ON t TO app; SET ROLE app");
        (0..runs).for_each(|_| db.run("SELECT count(*) FROM t"));
    }
    let times = [&other, &db].map(|db| db.one::<f64>("SELECT total_ms FROM statkeeper.statements"));
    let of_app = "SELECT statements, calls, advised, advised_ms, misjudged, misjudged_ms FROM statkeeper.summary";
    let there = other.text(of_app);
    assert_eq!([there, db.text(of_app)], ["2|7|0|0|0|0"; 2]);
    assert!((db.one::<f64>("SELECT total_ms FROM statkeeper.summary") - times[0] - times[1]).abs() < 0.02);
    db.run("SET ROLE stranger");
    assert_eq!(db.text("SELECT statements, calls, total_ms, spent_ms FROM statkeeper.summary"), "0|0|0|0");
    db.wait_for("(SELECT worker_cpu_ms > 0 FROM statkeeper.summary)");
}

#[test]
fn while_it_only_observes_it_names_what_another_plan_could_mend_and_nothing_else() {
    let cluster = builder().set("statkeeper.observe_only", "on").start();
    let db = cluster.connect();
    shops(&db);
    db.run(&REPORT.replace("77", "7 AND true"));
    assert_eq!(
        db.text("SELECT count(advice), (SELECT misjudged FROM statkeeper.summary) FROM statkeeper.statements"),
        "0|0"
    );
    new_shop(&db);
    run_until(&db, REPORT, "SELECT misjudged = 1 AND misjudged_ms > 0 FROM statkeeper.summary");
    let first = db.text("SELECT query, advice FROM statkeeper.statements LIMIT 1");
    assert!(first.starts_with("SELECT sum(l.amount)") && first.contains("With observe_only off"), "{first}");
}
