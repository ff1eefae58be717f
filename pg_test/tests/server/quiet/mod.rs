//! Automatic refreshes, which the planner gets from shared memory.

mod planner;
mod traces;
mod voiding;
mod writing;

use pg_test::{Builder, Cluster, Connection, q_error};

/// Only refreshes are ever due.
pub fn refreshing() -> Builder {
    Cluster::builder()
        .set("statkeeper.full_ratio", "10")
        .set("statkeeper.budget", "1")
        .set("statkeeper.feedback", "off")
}

/// A table of 40 tenants, once the worker has nothing left to write for it.
pub fn create(db: &Connection, table: &str) {
    db.change(&format!(
        "CREATE TABLE {table} AS SELECT i AS id, i % 40 AS tenant FROM generate_series(1, 20000) i;
         SELECT statkeeper.set_options('{table}', column_choice => 'all')"
    ));
    db.wait_for(&format!(
        "EXISTS (SELECT FROM statkeeper.jobs WHERE rel = '{table}'::regclass AND kind = 'full' AND state = 'done')"
    ));
    db.run(&format!("SELECT FROM {table} WHERE tenant = 1 AND id = 1; SELECT statkeeper.flush()"));
    db.wait_for("NOT EXISTS (SELECT FROM statkeeper.queue)");
}

const ROWS: f64 = 500.0;

fn of(tenant: i32) -> String {
    format!("SELECT FROM t WHERE tenant = {tenant}")
}

fn add(db: &Connection, tenant: i32) {
    db.change(&format!("INSERT INTO t SELECT {tenant} * 1000 + i, {tenant} FROM generate_series(1, {ROWS}) i"));
}

fn knows(db: &Connection, tenant: i32) -> bool {
    q_error(db.stats_estimate(&of(tenant)), ROWS) < 1.3
}

#[track_caller]
fn add_and_wait(db: &Connection, tenant: i32) {
    add(db, tenant);
    db.wait_until("the new tenant", || knows(db, tenant));
}

fn is_written(db: &Connection, tenant: i32) -> bool {
    db.one(&format!(
        "SELECT EXISTS (SELECT FROM pg_stats WHERE tablename = 't' AND attname = 'tenant'
                        AND {tenant} = ANY (most_common_vals::text::int[]))"
    ))
}

/// A server on which only shared memory knows of tenant 77 in `t`.
fn served(builder: Builder) -> (Cluster, Connection) {
    let cluster = builder.start();
    let db = cluster.connect();
    create(&db, "t");
    add_and_wait(&db, 77);
    assert!(!is_written(&db, 77));
    (cluster, db)
}

/// So that whatever the planner believes next was not refreshed again.
fn pause(cluster: &Cluster, db: &Connection) {
    cluster.set("statkeeper.enabled", "off");
    db.wait_for(crate::faults::NO_JOB_RUNS);
}
