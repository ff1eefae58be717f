//! Versions: saving, restoring, comparing and expiring them.

use super::*;

#[test]
fn a_plan_that_flipped_after_an_analysis_returns_after_restore() {
    let (_cluster, db) = with_table(quiet());
    db.run("CREATE INDEX ON t (q); UPDATE t SET q = 9 WHERE i > 100");
    db.vacuum("VACUUM t");
    let (query, good) = ("SELECT * FROM t WHERE q = 9", last_version(&db, "t"));
    let time = db.text("SELECT clock_timestamp()");
    let uses_index = || db.without_samples(|| db.plan(query)).contains("Index Scan");
    assert!(uses_index());
    db.run("ANALYZE t");
    assert!(!uses_index());

    let restore = format!("SELECT restore_stats('t', {good})");
    db.run(&format!("BEGIN; {restore}; ROLLBACK"));
    assert!(!uses_index());
    assert_eq!(db.one::<i64>(&restore), good);
    assert!(uses_index() && is_locked(&db, "t"));

    db.run("SELECT unlock_stats('t'); ANALYZE t");
    let unlocked = format!("SELECT restore_stats('t', '{time}', lock => false)");
    let fresh = db.stats_estimate(ALL);
    db.run(&format!("BEGIN; {unlocked}; ROLLBACK"));
    assert_eq!(db.stats_estimate(ALL), fresh);
    assert_eq!(db.one::<i64>(&unlocked), good);
    assert!(uses_index() && !is_locked(&db, "t") && db.stats_estimate(ALL) == 10000.0);
    assert_eq!(sources(&db, "t"), "core core restore core restore");

    db.run("CREATE TABLE other AS SELECT 1 AS i; ANALYZE other");
    for missing in ["0".into(), last_version(&db, "other").to_string(), "now() - interval '1 day'".into()] {
        assert_refused(&db, &format!("SELECT restore_stats('t', {missing})"), SqlState::UNDEFINED_OBJECT, "no version");
    }
}

#[test]
fn a_restore_follows_the_rows_and_not_the_bloat() {
    let (_cluster, db) = with_table(quiet().without_samples("the estimates must come from the statistics"));
    db.run("CREATE INDEX ON t (i); ANALYZE t");
    let plans = || [QUARTER, "SELECT * FROM t WHERE i < 100"].map(|query| db.plan(query));
    let (restore, before) = (format!("SELECT restore_stats('t', {})", last_version(&db, "t")), plans());
    db.change("UPDATE t SET q = 0");
    db.run(&restore);
    assert_eq!(plans(), before);
    db.run("DELETE FROM table_stats");
    db.change("INSERT INTO t SELECT * FROM t");
    db.run(&restore);
    assert_eq!(db.estimate(QUARTER), 5000.0);
}

#[test]
fn an_old_version_is_found_by_its_time_and_can_be_exported() {
    let cluster = quiet().start();
    let db = cluster.connect();
    db.run(PARTITIONED);
    let (good, time, export) =
        (last_version(&db, "p"), db.text("SELECT clock_timestamp()"), db.text("SELECT export_stats('p')"));
    db.run("UPDATE p SET v = 0; ANALYZE p");
    let diff = |arguments: &str| db.text(&format!("SELECT * FROM diff_stats('p', {arguments})"));
    assert!(diff(&good.to_string()).contains("v|t|n_distinct|10|1|0.9"));
    let versions = [good.to_string(), format!("'{good}'")].map(|version| ("", version));
    let times = [format!("'{time}'"), format!("timestamptz '{time}'")].map(|time| ("from_time => ", time));
    for (name, then) in versions.into_iter().chain(times) {
        assert_eq!(diff(&format!("{name}{then}")), diff(&good.to_string()), "{then}");
        assert_eq!(db.text(&format!("SELECT export_stats('p', {then})")), export, "{then}");
    }
    assert_eq!(diff(&format!("from_time => '{time}', to_time => now()")), diff(&good.to_string()));
    assert_eq!(diff(&format!("from_time => '{time}', to_time => '{time}'")), "");
    assert_eq!(diff("from_time => now(), to_time => now()"), "");
    for call in ["diff_stats('p', from_time => '2001-01-01')", "export_stats('p', '2001-01-01')"] {
        assert_refused(&db, &format!("SELECT {call}"), SqlState::UNDEFINED_OBJECT, "no version");
    }
    assert!(db.error("SELECT diff_stats('p', to_time => now())").message().contains("from_time"));
}

#[test]
fn history_thins_with_age_so_that_a_burst_pushes_out_no_earlier_day() {
    let cluster = quiet().fake_clock().start();
    let db = cluster.connect();
    db.run("CREATE TABLE t AS SELECT 1 AS i; ANALYZE t");
    let burst = |day: i64, count: i64| {
        cluster.shift_clock(day * 86_400);
        db.run(&format!(
            "DO $$ BEGIN FOR n IN 1..{count} LOOP UPDATE table_stats SET n_rows = {day} * 1000 + n; END LOOP; END $$"
        ));
    };
    [(1, 10), (2, 10), (4, 105)].into_iter().for_each(|(day, count)| burst(day, count));
    let early = "SELECT n_rows FROM stats_history WHERE n_rows < 4002 ORDER BY version";
    let kept: Vec<i64> = db.column(early);
    // A burst that crosses midnight keeps two more.
    assert!([1, 1001, 1010, 2001, 2010, 4001].iter().all(|rows| kept.contains(rows)) && kept.len() <= 8, "{kept:?}");
    db.run("REFRESH MATERIALIZED VIEW _history");
    assert_eq!(db.column::<i64>(early), kept);
    db.run("SELECT restore_stats('t', now() - interval '1 day')");
    assert_eq!(db.text("SELECT n_rows FROM table_stats"), "2010");
}

#[test]
fn restoring_a_parent_restores_its_partitions() {
    let cluster = quiet().start();
    let db = cluster.connect();
    db.run(PARTITIONED);
    let good = last_version(&db, "p");
    db.run("UPDATE p SET v = 0");
    db.vacuum("VACUUM FULL ANALYZE p");
    assert!(db.estimate("SELECT FROM p WHERE v = 3") < 5.0);
    db.run(&format!("SELECT restore_stats('p', {good})"));
    assert_eq!((db.estimate("SELECT FROM p WHERE v = 3"), is_locked(&db, "p2")), (400.0, true));
}

#[test]
fn diff_shows_the_largest_change_first() {
    let (_cluster, db) = with_table(quiet());
    let first = last_version(&db, "t");
    assert_eq!(db.count(&format!("SELECT FROM diff_stats('t', {first})")), 0.0);
    db.run("UPDATE t SET i = i + 3000, s = nullif(s, 'S1'), q = CASE WHEN i > 100 THEN i END");
    db.vacuum("VACUUM FULL ANALYZE t");
    let diff = |to: &str| {
        db.text(&format!("SELECT column_name, statistic, round(change::numeric, 1) FROM diff_stats('t', {first}{to})"))
    };
    let present = diff("");
    assert_eq!(present, diff(&format!(", {}", last_version(&db, "t"))));
    let place = |line: &str| present.find(line).unwrap_or_else(|| panic!("no {line} in\n{present}"));
    assert!(place("q|n_distinct|1.0") < place("i|histogram_bounds|0.3"));
    assert!(place("i|histogram_bounds|0.3") < place("s|null_frac|0.0"));
    assert!(!present.contains("n_rows"));
    let values = format!(
        "SELECT old_value, new_value FROM diff_stats('t', {first}) WHERE statistic = 'histogram_bounds' AND column_name = 'i'"
    );
    assert_eq!(db.text(&values), "1 .. 5000 .. 10000 (100 buckets)|3001 .. 8000 .. 13000 (100 buckets)");
}

#[test]
fn history_is_bounded_by_count_and_age_but_keeps_the_way_back() {
    let cluster = quiet().fake_clock().start();
    let db = cluster.connect();
    db.run("CREATE TABLE t AS SELECT 1 AS i; ANALYZE t");
    db.run("DO $$ BEGIN FOR n IN 1..120 LOOP UPDATE table_stats SET n_rows = n; END LOOP; END $$");
    let counts = db.text("SELECT source, count(*) FROM stats_history GROUP BY 1 ORDER BY 1");
    // One of the periods may have ended among the first twenty.
    assert!((100..=102).any(|edits| counts == format!("core|1\nedit|{edits}")), "{counts}");

    cluster.shift_clock(40 * 86_400);
    db.run("UPDATE table_stats SET n_rows = 500");
    let kept = "SELECT string_agg(n_rows::text, ' ' ORDER BY version) FROM stats_history";
    assert_eq!(db.text(kept), "1 120 500", "the last analysis stays, and the version that was just replaced");
}

#[test]
fn our_analyses_and_autovacuums_are_saved() {
    let cluster = watched().set("autovacuum_naptime", "1s").set("statkeeper.enabled", "on").start();
    let db = cluster.connect();
    db.change("CREATE TABLE t AS SELECT generate_series(1, 1000) i");
    db.wait_until("our analysis", || sources(&db, "t") == "full");
    db.run("SELECT analyze_table('t'); SELECT set_options('t', auto => false)");
    assert_eq!(sources(&db, "t"), "full full");
    db.change("INSERT INTO t SELECT generate_series(1, 1000)");
    cluster.set("autovacuum", "on");
    db.wait_until("autovacuum's analysis", || sources(&db, "t") == "full full core");
}
