//! A dump and exported documents of a release, in a new installation.

use super::*;

for_each_release!(an_old_dump_is_restored, old_exports_are_imported,);

#[track_caller]
pub fn assert_restored(release: &Release, db: &Connection) {
    assert_shows_the_same(release, db, "options", &[]);
    assert_shows_the_same(release, db, "column_usage", &["last_analyzed_at"]);
    db.run("ANALYZE");
    assert_plans_as_locked(db);
    db.run("SELECT unlock_stats('held'), unlock_stats('edited'), unlock_stats('parted')");
    assert_eq!(db.text("SELECT rel FROM table_stats WHERE locked"), "parted_high");
    db.run("SELECT unlock_stats('parted_high')");
    assert_eq!(thresholds(db), OWN_THRESHOLDS);
}

fn an_old_dump_is_restored(release: &Release) {
    let cluster = back_then(release, quiet());
    std::fs::write(cluster.folder().join("dump.sql"), release.dump).unwrap();
    cluster.run("psql", &["-X", "-v", "ON_ERROR_STOP=1", "-f", "dump.sql"]);
    assert_restored(release, &cluster.connect());
}

fn old_exports_are_imported(release: &Release) {
    let cluster = quiet().set("search_path", "public, statkeeper").start();
    let db = cluster.connect();
    db.run(&format!("{TABLES} TRUNCATE held, edited, events, parted"));
    for (table, document) in lines(release.exports) {
        db.run(&format!("SELECT import_stats('{table}', {})", quote_literal(document)));
        let [old, new]: [Value; 2] = [document.parse().unwrap(), db.one(&format!("SELECT export_stats('{table}')"))];
        assert_eq!(new["columns"], old["columns"], "{table}");
    }
    assert!(db.notices().iter().all(|notice| notice.severity() != "WARNING"));
    assert_plans_as_locked(&db);
    assert_eq!(db.estimate("SELECT FROM events WHERE shop = 99"), 500.0);
    assert_shows_the_same(release, &db, "index_stats", &["updated_at"]);
}
