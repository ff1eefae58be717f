//! Statistics that can be read, edited, locked, rolled back and moved.

mod bulk;
mod ddl;
mod dump;
mod edit;
mod extended;
mod history;
mod locks;
mod options;
mod privileges;
mod replication;
mod transfer;

use pg_test::{Builder, Cluster, Connection, SqlState};

/// 10,000 rows, of which 2,500 have `q = 1`. A bulk load would leave empty pages for VACUUM to cut off.
const TABLE: &str = "CREATE TABLE t (i int, q int, s text);
                     INSERT INTO t SELECT i, i % 4, 'S' || i % 100 FROM generate_series(1, 10000) i; ANALYZE t";
const ALL: &str = "SELECT FROM t";
const QUARTER: &str = "SELECT FROM t WHERE q = 1";

/// Workers look at the tables, but run no job until they are enabled.
fn watched() -> Builder {
    Cluster::builder()
        .without_autovacuum("its analyses would add versions, and replace what a test has set up")
        .set("statkeeper.enabled", "off")
        .set("search_path", "public, statkeeper")
}

/// Nothing changes statistics but the test itself.
fn quiet() -> Builder {
    watched().without_workers()
}

/// A cluster with [`TABLE`].
fn with_table(builder: Builder) -> (Cluster, Connection) {
    let cluster = builder.start();
    let db = cluster.connect();
    db.run(TABLE);
    (cluster, db)
}

fn is_locked(db: &Connection, table: &str) -> bool {
    db.one(&format!("SELECT EXISTS (SELECT FROM statkeeper.table_stats WHERE rel = '{table}'::regclass AND locked)"))
}

fn options(db: &Connection, table: &str) -> String {
    db.text(&format!("SELECT reloptions FROM pg_class WHERE oid = '{table}'::regclass"))
}

fn sources(db: &Connection, table: &str) -> String {
    db.text(&format!(
        "SELECT string_agg(source, ' ' ORDER BY version) FROM statkeeper.stats_history WHERE rel = '{table}'::regclass"
    ))
}

fn last_version(db: &Connection, table: &str) -> i64 {
    db.one(&format!("SELECT max(version) FROM statkeeper.stats_history WHERE rel = '{table}'::regclass"))
}

fn warnings(db: &Connection) -> Vec<String> {
    db.notices().iter().filter(|notice| notice.severity() == "WARNING").map(|notice| notice.message().into()).collect()
}

#[track_caller]
fn assert_refused(db: &Connection, sql: &str, code: SqlState, cause: &str) {
    let error = db.error(sql);
    assert!(*error.code() == code && error.message().contains(cause), "{sql}\ngave {:?}: {error}", error.code());
}

/// A table in two partitions, with 1,000 and 3,000 rows.
const PARTITIONED: &str = "
    CREATE TABLE p (k int, v int) PARTITION BY RANGE (k);
    CREATE TABLE p1 PARTITION OF p FOR VALUES FROM (0) TO (1000);
    CREATE TABLE p2 PARTITION OF p FOR VALUES FROM (1000) TO (4000);
    INSERT INTO p SELECT i, i % 10 FROM generate_series(0, 3999) i;
    ANALYZE p";
