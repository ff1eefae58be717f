//! After `ALTER EXTENSION … UPDATE`. Only public names are used, so the internal tables are free to change.

use super::*;

fn updated(builder: Builder) -> (Cluster, Connection) {
    let (cluster, db) = outdated(builder);
    db.run(UPDATE);
    (cluster, db)
}

#[test]
fn the_views_show_what_they_showed() {
    let (_cluster, db) = updated(quiet());
    for view in [
        "options",
        "column_usage",
        "partial_stats",
        "misestimates",
        "jobs",
        "column_stats",
        "index_stats",
        "stats_history",
    ] {
        assert_shows_the_same(&db, view, &[]);
    }
    // The sizes of indexes depend on the server's version and on the order of loading.
    assert_shows_the_same(&db, "table_stats", &["index_pages"]);
    assert_eq!(db.stats_estimate("SELECT FROM events WHERE shop = 99"), 500.0);
}

#[test]
fn locks_hold_and_let_go() {
    let (_cluster, db) = updated(quiet());
    disturb(&db);
    assert_plans_as_locked(&db);
    db.run("SELECT unlock_stats('held'), unlock_stats('edited'), unlock_stats('parted')");
    assert_eq!(db.text("SELECT rel FROM table_stats WHERE locked"), "parted_high");
    db.run("SELECT unlock_stats('parted_high')");
    assert_eq!(thresholds(&db), OWN_THRESHOLDS);
    db.run("ANALYZE edited");
    assert_eq!(db.estimate("SELECT FROM edited"), 750.0);
}

#[test]
fn old_versions_can_be_compared_and_restored() {
    let (_cluster, db) = updated(quiet());
    let measured = db.text("SELECT version FROM stats_history WHERE rel = 'edited'::regclass AND source = 'core'");
    assert_eq!(db.text(&format!("SELECT statistic FROM diff_stats('edited', {measured}) LIMIT 1")), "n_rows");
    db.run(&format!("SELECT restore_stats('edited', {measured})"));
    assert_eq!(db.estimate("SELECT FROM edited WHERE kind = 0"), 250.0);
    assert_eq!(db.text("SELECT source FROM stats_history ORDER BY version DESC LIMIT 1"), "restore");
    db.run("SELECT restore_stats(rel, max(version)) FROM stats_history WHERE source = 'edit' GROUP BY rel");
    assert_plans_as_locked(&db);
}

#[test]
fn a_refresh_goes_on_from_the_old_ones_and_counts_no_row_twice() {
    let (_cluster, db) = updated(quiet());
    db.run("INSERT INTO events SELECT i, date '2026-07-01', 99 FROM generate_series(3001, 3500) i");
    db.run("SELECT FROM analyze_extremes('events')");
    db.run("SELECT FROM analyze_appended('events')");
    for condition in ["true", "shop = 99", "shop = 3", "id > 2500", "day = '2026-07-01'"] {
        let error = db.stats_q_error(&format!("SELECT FROM events WHERE {condition}"));
        assert!(error < 1.2, "{condition}: {error}");
    }
}

#[test]
fn the_workers_take_up_their_work_under_the_old_options_and_locks() {
    let (cluster, db) = updated(Cluster::builder());
    db.change("INSERT INTO emptied TABLE emptied; UPDATE parted SET v = 0; UPDATE paired SET a = 50");
    db.wait_for("SELECT most_common_vals::text = '{50}' FROM pg_stats WHERE tablename = 'paired' AND attname = 'a'");
    db.wait_for("NOT EXISTS (SELECT FROM jobs WHERE state = 'running')");
    let unwanted = "state = 'failed' OR automatic AND rel::text NOT IN ('paired', 'events')";
    assert_eq!(db.text(&format!("SELECT rel, kind, fail_reason FROM jobs WHERE {unwanted}")), "");
    assert!(!cluster.log().contains("ERROR"), "{}", cluster.log());
}
