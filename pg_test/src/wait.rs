//! Waiting for a condition, and explaining why it never came.

use std::time::{Duration, Instant};

use crate::cluster::Cluster;
use crate::connection::Connection;

/// Long enough for a crowded machine. Only a failing test ever waits it out.
const PATIENCE: Duration = Duration::from_secs(60);

/// Whether `done` came true in time.
pub(crate) fn poll(mut done: impl FnMut() -> bool) -> bool {
    let start = Instant::now();
    while !done() {
        if start.elapsed() > PATIENCE {
            return false;
        }
        std::thread::sleep((start.elapsed() / 10).clamp(Duration::from_millis(5), Duration::from_millis(100)));
    }
    true
}

impl Connection {
    /// Waits until a boolean expression, or a query for one, is true. NULL and no row count as false.
    #[track_caller]
    pub fn wait_for(&self, predicate: &str) {
        let query = format!("SELECT ({predicate}) IS TRUE");
        self.wait_until(predicate, || self.one(&query));
    }

    /// Waits until `done` returns true. Giving up shows the extension's jobs and queue in this database.
    #[track_caller]
    pub fn wait_until(&self, what: &str, done: impl FnMut() -> bool) {
        assert!(poll(done), "gave up after {PATIENCE:?} waiting for: {what}\n{}", self.describe_work());
    }

    /// Runs a VACUUM once no worker's transaction is old enough to keep dead rows from being removed.
    #[track_caller]
    pub fn vacuum(&self, statement: &str) {
        let now = self.text("SELECT clock_timestamp()");
        self.wait_for(&format!(
            "NOT EXISTS (SELECT FROM pg_stat_activity WHERE backend_type = 'pg_statkeeper worker' AND xact_start < '{now}')"
        ));
        self.run(statement);
    }

    fn describe_work(&self) -> String {
        let Ok(observer) = self.as_superuser() else { return "the server refuses connections".into() };
        let queries =
            ["SELECT * FROM statkeeper.jobs ORDER BY id DESC LIMIT 15", "SELECT * FROM statkeeper.queue LIMIT 15"];
        let describe = |query| match observer.try_rows(&format!("SELECT json_strip_nulls(to_json(r)) FROM ({query}) r"))
        {
            Ok(rows) => format!("--- {query}\n{}\n", rows.concat().join("\n")),
            Err(error) => format!("--- {query}\n{error:?}\n"),
        };
        queries.map(describe).concat()
    }
}

impl Cluster {
    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        assert!(poll(|| self.log().contains(text)), "gave up after {PATIENCE:?} waiting for the log to say: {text}");
    }
}
