//! A full analysis that a vacuum keeps out.

use pg_test::Cluster;

use super::Scheduled;

#[test]
fn a_refresh_stands_in_for_the_analysis_and_why_says_so() {
    let cluster = Cluster::builder()
        .without_autovacuum("the test runs its own vacuum")
        .set("statkeeper.cooldown_min", "0")
        .start();
    let (db, vacuum) = (cluster.connect(), cluster.connect());
    db.change(
        "CREATE TABLE t AS SELECT i AS id, 'open' AS state FROM generate_series(1, 40000) i; CREATE INDEX ON t (state)",
    );
    db.analysis("t", 1);
    db.settle();
    let pid = vacuum.backend().0;
    vacuum.run("SET vacuum_cost_delay = 100; SET vacuum_cost_limit = 1");
    std::thread::scope(|scope| {
        scope.spawn(move || vacuum.error("VACUUM (DISABLE_PAGE_SKIPPING, FREEZE) t"));
        db.wait_for("EXISTS (SELECT FROM pg_stat_progress_vacuum WHERE relid = 't'::regclass)");
        let analyses = db.analyses("t", "done").len();
        db.change("UPDATE t SET state = 'closed' WHERE id % 4 = 0");
        let is_known = || (8000.0..12000.0).contains(&db.stats_estimate("SELECT FROM t WHERE state = 'closed'"));
        db.wait_until("the estimate", is_known);
        let why = db.text("SELECT statkeeper.why('t')");
        assert!(
            why.contains("No analysis can start while the vacuum runs") && !why.contains("analyze it now"),
            "{why}"
        );
        assert_eq!(db.analyses("t", "done").len(), analyses);
        db.run(&format!("SELECT pg_cancel_backend({pid})"));
        db.analysis("t", analyses + 1);
    });
}
