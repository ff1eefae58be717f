//! After `ALTER EXTENSION … UPDATE`. Only public names are used, so the internal tables are free to change.

use super::*;

for_each_release!(
    the_views_show_what_they_showed,
    locks_hold_and_let_go,
    old_versions_can_be_compared_and_restored,
    a_refresh_goes_on_from_the_old_ones_and_counts_no_row_twice,
    the_workers_take_up_their_work_under_the_old_options_and_locks,
    a_misestimate_keeps_its_notes,
    an_old_repairs_error_stays_private,
);

fn updated(release: &Release, builder: Builder) -> (Cluster, Connection) {
    let (cluster, db) = outdated(release, builder);
    db.run(UPDATE);
    (cluster, db)
}

fn the_views_show_what_they_showed(release: &Release) {
    let (_cluster, db) = updated(release, quiet());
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
        assert_shows_the_same(release, &db, view, &[]);
    }
    // The sizes of indexes depend on the server's version and on the order of loading.
    assert_shows_the_same(release, &db, "table_stats", &["index_pages"]);
    assert_eq!(db.stats_estimate("SELECT FROM events WHERE shop = 99"), 500.0);
}

fn locks_hold_and_let_go(release: &Release) {
    let (_cluster, db) = updated(release, quiet());
    disturb(&db);
    assert_plans_as_locked(&db);
    db.run("SELECT unlock_stats('held'), unlock_stats('edited'), unlock_stats('parted')");
    assert_eq!(db.text("SELECT rel FROM table_stats WHERE locked"), "parted_high");
    db.run("SELECT unlock_stats('parted_high')");
    assert_eq!(thresholds(&db), OWN_THRESHOLDS);
    db.run("ANALYZE edited");
    assert_eq!(db.estimate("SELECT FROM edited"), 750.0);
}

fn old_versions_can_be_compared_and_restored(release: &Release) {
    let (_cluster, db) = updated(release, quiet());
    let measured = db.text("SELECT version FROM stats_history WHERE rel = 'edited'::regclass AND source = 'core'");
    assert_eq!(db.text(&format!("SELECT statistic FROM diff_stats('edited', {measured}) LIMIT 1")), "n_rows");
    db.run(&format!("SELECT restore_stats('edited', {measured})"));
    assert_eq!(db.estimate("SELECT FROM edited WHERE kind = 0"), 250.0);
    assert_eq!(db.text("SELECT source FROM stats_history ORDER BY version DESC LIMIT 1"), "restore");
    db.run("SELECT restore_stats(rel, max(version)) FROM stats_history WHERE source = 'edit' GROUP BY rel");
    assert_plans_as_locked(&db);
}

fn a_refresh_goes_on_from_the_old_ones_and_counts_no_row_twice(release: &Release) {
    let (_cluster, db) = updated(release, quiet());
    db.run("INSERT INTO events SELECT i, date '2026-07-01', 99 FROM generate_series(3001, 3500) i");
    db.run("SELECT FROM analyze_extremes('events')");
    db.run("SELECT FROM analyze_appended('events')");
    for condition in ["true", "shop = 99", "shop = 3", "id > 2500", "day = '2026-07-01'"] {
        let error = db.stats_q_error(&format!("SELECT FROM events WHERE {condition}"));
        assert!(error < 1.2, "{condition}: {error}");
    }
}

fn the_workers_take_up_their_work_under_the_old_options_and_locks(release: &Release) {
    let (cluster, db) = updated(release, Cluster::builder());
    db.change("INSERT INTO emptied TABLE emptied; UPDATE parted SET v = 0; UPDATE paired SET a = 50");
    db.wait_for("SELECT most_common_vals::text = '{50}' FROM pg_stats WHERE tablename = 'paired' AND attname = 'a'");
    db.wait_for("NOT EXISTS (SELECT FROM jobs WHERE state = 'running')");
    let unwanted = "state = 'failed' OR automatic AND rel::text NOT IN ('paired', 'events')";
    assert_eq!(db.text(&format!("SELECT rel, kind, fail_reason FROM jobs WHERE {unwanted}")), "");
    assert!(!cluster.log().contains("ERROR"), "{}", cluster.log());
}

/// The worker's notes are JSON, and a misestimate whose notes cannot be read starts anew.
fn a_misestimate_keeps_its_notes(release: &Release) {
    let (_cluster, db) = updated(release, quiet().without_samples("the query must be misestimated again"));
    assert!(db.text("SELECT why('paired')").contains("CREATE STATISTICS"));
    let id = db.text("SELECT DISTINCT id FROM misestimates");
    db.run("SELECT count(*) FROM paired WHERE a = 3 AND b = 3; SELECT flush()");
    assert_eq!(db.text("SELECT DISTINCT id, times_seen FROM misestimates"), format!("{id}|2"));
}

fn an_old_repairs_error_stays_private(release: &Release) {
    let (_cluster, db) = outdated(release, quiet());
    db.run("UPDATE _jobs SET state = 'failed', fail_reason = 'an error'; CREATE ROLE owner");
    db.run(&format!("{UPDATE}; ALTER TABLE paired OWNER TO owner; ALTER TABLE held OWNER TO owner; SET ROLE owner"));
    let errors = db
        .text("SELECT DISTINCT rel::text, fail_reason FROM jobs WHERE rel::text = 'held' OR kind = 'range' ORDER BY 1");
    assert_eq!(errors, "held|an error\npaired|NULL");
}

/// The state of partial refreshes is binary, and one that cannot be read is passed over in silence.
#[test]
fn the_state_of_partial_refreshes_is_still_read() {
    let (_cluster, db) = updated(&SECOND, quiet());
    db.run("CREATE TEMP VIEW histogram AS SELECT line FROM show_histogram('events', 'shop') line");
    assert!(db.text("TABLE histogram").contains('*'), "only the state knows what refreshes supplied");
    assert_shows_the_same(&SECOND, &db, "histogram", &[]);
}
