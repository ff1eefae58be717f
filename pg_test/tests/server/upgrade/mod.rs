//! Data that each release stored, dumped and exported. `record.sql` made its folder's files with the released library.

/// Makes each function a test for each release.
macro_rules! for_each_release {
    ($($test:ident),* $(,)?) => {
        for_each_release!(from_0_1_0 = FIRST: $($test)*);
        for_each_release!(from_0_2_0 = SECOND: $($test)*);
    };
    ($module:ident = $release:ident: $($test:ident)*) => {
        mod $module {
            $(#[test]
            fn $test() {
                super::$test(&super::$release)
            })*
        }
    };
}

mod after;
mod before;
mod moved;

use std::time::{SystemTime, UNIX_EPOCH};

use pg_test::{Builder, Cluster, Connection, quote_literal};
use serde_json::Value;

const TABLES: &str = concat!(include_str!("tables.sql"), include_str!("growth.sql"));
const UPDATE: &str = "ALTER EXTENSION pg_statkeeper UPDATE";

pub struct Release {
    version: &'static str,
    /// A moment after the recording, in seconds since 1970.
    recorded_at: i64,
    tables: [&'static str; 2],
    shown: &'static str,
    exports: &'static str,
    dump: &'static str,
}

macro_rules! release {
    ($version:literal, $recorded_at:literal) => {
        Release {
            version: $version,
            recorded_at: $recorded_at,
            tables: [include_str!(concat!($version, "/catalogs.tsv")), include_str!(concat!($version, "/stored.tsv"))],
            shown: include_str!(concat!($version, "/shown.tsv")),
            exports: include_str!(concat!($version, "/exports.tsv")),
            dump: include_str!(concat!($version, "/dump.sql")),
        }
    };
}

const FIRST: Release = release!("0.1.0", 1_798_106_220);
const SECOND: Release = release!("0.2.0", 1_798_192_149);

/// The JSON of a recording's lines, each with the name before it.
fn lines(recording: &str) -> impl Iterator<Item = (&str, &str)> {
    recording.lines().map(|line| line.split_once('\t').unwrap())
}

/// A server on the day of the recording, so that nothing in it has expired.
fn back_then(release: &Release, builder: Builder) -> Cluster {
    let builder = builder.without_autovacuum("its analyses would replace the recorded statistics");
    let cluster = builder.set("search_path", "public, statkeeper").fake_clock().create();
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs();
    cluster.shift_clock(release.recorded_at - now.cast_signed());
    cluster.start();
    cluster
}

fn quiet() -> Builder {
    Cluster::builder().without_workers()
}

/// A server that has been restarted with today's library, on a database as the release left it.
fn outdated(release: &Release, builder: Builder) -> (Cluster, Connection) {
    crate::versions::stage_released();
    let cluster = back_then(release, builder.set("shared_preload_libraries", ""));
    let db = cluster.connect();
    db.run(TABLES);
    db.run(&format!("CREATE EXTENSION pg_statkeeper VERSION '{}'", release.version));
    db.run(include_str!("marks.sql"));
    db.run(include_str!("load.sql"));
    for recording in release.tables {
        db.run(&format!("CALL pg_temp.load({})", quote_literal(recording)));
    }
    db.run("CALL pg_temp.catch_up()");
    cluster.stop();
    cluster.set("shared_preload_libraries", "pg_statkeeper");
    cluster.start();
    let db = cluster.connect();
    (cluster, db)
}

/// Whether a view has the rows that it had under the release. It may have gained columns.
#[track_caller]
fn assert_shows_the_same(release: &Release, db: &Connection, view: &str, except: &[&str]) {
    let recorded = lines(release.shown).filter(|(name, _)| *name == view);
    let recorded: Vec<Value> = recorded.map(|(_, row)| row.parse().unwrap()).collect();
    let columns = recorded[0].as_object().unwrap().keys().filter(|column| !except.contains(&column.as_str()));
    let columns: Vec<&String> = columns.collect();
    let sorted = |rows: &[Value]| {
        let cut = |row: &Value| columns.iter().map(|name| format!("{name}={} ", row[name])).collect();
        let mut rows: Vec<String> = rows.iter().map(cut).collect();
        rows.sort();
        rows
    };
    assert_eq!(sorted(&db.column(&format!("SELECT to_jsonb(v) FROM {view} v"))), sorted(&recorded), "{view}");
}

#[track_caller]
fn assert_plans_as_locked(db: &Connection) {
    let queries = ["edited", "edited WHERE kind = 0", "held", "held WHERE lower(label) = 'l1'", "parted WHERE v = 3"];
    assert_eq!(queries.map(|query| db.estimate(&format!("SELECT FROM {query}"))), [5e6, 45e5, 2000.0, 400.0, 300.0]);
}

fn thresholds(db: &Connection) -> String {
    db.text(
        "SELECT relname, reloptions FROM pg_class WHERE relnamespace = 'public'::regnamespace AND reloptions <> '{}'",
    )
}

const OWN_THRESHOLDS: &str = "held|{autovacuum_analyze_threshold=77}";

/// Changes that an analysis or a vacuum would pass on to the planner. The tables keep their pages.
fn disturb(db: &Connection) {
    db.run("DELETE FROM held WHERE kind > 0 AND id < 1990; DELETE FROM edited WHERE kind = 0; DELETE FROM parted WHERE v = 3");
    for statement in ["ANALYZE held, parted", "VACUUM ANALYZE edited", "VACUUM ANALYZE"] {
        db.run(statement);
    }
}
