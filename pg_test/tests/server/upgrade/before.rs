//! Between the restart with the new library and `ALTER EXTENSION … UPDATE`.

use super::*;

for_each_release!(
    locked_statistics_stay_locked,
    the_log_says_once_what_to_run_and_so_do_the_functions,
    a_connection_that_was_open_all_along_works_after_the_update,
    a_dump_keeps_everything,
    dropping_the_extension_gives_the_thresholds_back,
    pg_upgrade_moves_the_database_as_it_is,
);

fn locked_statistics_stay_locked(release: &Release) {
    let (_cluster, db) = outdated(release, quiet());
    assert_plans_as_locked(&db);
    disturb(&db);
    assert!(db.notices().iter().any(|notice| notice.message().contains("\"held\" --- its statistics are locked")));
    assert_plans_as_locked(&db);
    assert_eq!(db.text("SELECT reltuples FROM pg_class WHERE relname = 'edited'"), "750");
    db.run(UPDATE);
    assert_plans_as_locked(&db);
}

fn the_log_says_once_what_to_run_and_so_do_the_functions(release: &Release) {
    let (cluster, db) = outdated(release, Cluster::builder());
    cluster.wait_for_log(UPDATE);
    // The other database's jobs show that the launcher has made its rounds since each change in this one.
    let other = cluster.create_database("other");
    for table in ["a", "b", "c"] {
        for db in [&cluster.connect(), &other] {
            db.change(&format!("CREATE TABLE {table} AS SELECT generate_series(1, 5000) i"));
        }
        other.wait_for(&format!("EXISTS (SELECT FROM pg_stats WHERE tablename = '{table}')"));
    }
    let log = cluster.log();
    assert!(log.matches(UPDATE).count() == 1 && log.contains("database \"postgres\""), "{log}");
    assert!(db.error("SELECT unlock_stats('held')").hint().unwrap().contains(UPDATE));
}

fn a_connection_that_was_open_all_along_works_after_the_update(release: &Release) {
    let (cluster, db) = outdated(release, Cluster::builder());
    db.run("PREPARE p AS SELECT FROM edited WHERE kind = 0; EXECUTE p");
    db.change("CREATE TABLE fresh AS SELECT generate_series(1, 5000) i");
    db.error("SELECT lock_stats('events')");
    cluster.wait_for_log(UPDATE);

    cluster.connect().run(UPDATE);
    db.wait_for("EXISTS (SELECT FROM pg_stats WHERE tablename = 'fresh')");
    db.run("SELECT FROM fresh WHERE i = 1");
    db.wait_for("EXISTS (SELECT FROM column_usage WHERE rel = 'fresh'::regclass)");
    assert_eq!(db.estimate("EXECUTE p"), 45e5);
    db.run("SELECT unlock_stats('edited'); ANALYZE edited");
    assert_eq!(db.estimate("EXECUTE p"), 250.0);
}

fn a_dump_keeps_everything(release: &Release) {
    let (cluster, db) = outdated(release, quiet());
    db.run("CREATE DATABASE copy");
    cluster.run("pg_dump", &["--format=custom", "--file=dump"]);
    cluster.run("pg_restore", &["--exit-on-error", "--dbname=copy", "dump"]);
    moved::assert_restored(release, &cluster.connect_to("copy"));
}

fn dropping_the_extension_gives_the_thresholds_back(release: &Release) {
    let (_cluster, db) = outdated(release, quiet());
    assert_eq!(thresholds(&db).matches("2147483647").count(), 4);
    db.run("DROP EXTENSION pg_statkeeper");
    assert_eq!(thresholds(&db), OWN_THRESHOLDS);
    assert_eq!(db.estimate("SELECT FROM edited"), 1000.0);
}

/// The new server looks up every C function that the release's script names.
fn pg_upgrade_moves_the_database_as_it_is(release: &Release) {
    let (old, db) = outdated(release, quiet());
    drop(db);
    let new = old.upgrade();
    new.set("shared_preload_libraries", "pg_statkeeper");
    new.restart();
    let db = new.connect();
    assert_eq!(db.text("SELECT extversion FROM pg_extension WHERE extname = 'pg_statkeeper'"), release.version);
    db.run(UPDATE);
    assert_shows_the_same(release, &db, "options", &[]);
    assert_eq!(db.estimate("SELECT FROM edited"), 5e6);
}
