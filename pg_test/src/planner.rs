//! What the planner believes about a query, and how true that is.

use serde_json::Value;

use crate::builder::SAMPLES;
use crate::connection::Connection;

/// The factor between estimated and real rows. The planner never estimates below one row, so neither side does.
pub fn q_error(estimated: f64, actual: f64) -> f64 {
    let ratio = estimated.max(1.0) / actual.max(1.0);
    ratio.max(ratio.recip())
}

impl Connection {
    /// The plan as `EXPLAIN` prints it.
    #[track_caller]
    pub fn plan(&self, query: &str) -> String {
        self.text(&format!("EXPLAIN {query}"))
    }

    /// The rows that the planner expects. The query is planned, so its columns are recorded, but it is not run.
    #[track_caller]
    pub fn estimate(&self, query: &str) -> f64 {
        let plan: Value = self.one(&format!("EXPLAIN (FORMAT JSON) {query}"));
        plan[0]["Plan"]["Plan Rows"].as_f64().expect("a plan has rows")
    }

    /// Plans the query, and waits until a worker has drawn the samples that it asks for.
    #[track_caller]
    pub fn await_samples(&self, query: &str) {
        const NONE_WANTED: &str = "(SELECT used = 0 FROM statkeeper.memory WHERE name = 'wanted samples')";
        self.wait_until(&format!("the samples for {query}"), || {
            self.plan(query);
            let had_all = self.one(&format!("SELECT {NONE_WANTED}"));
            self.wait_for(NONE_WANTED);
            had_all
        });
    }

    /// The rows that the query returns. It is run, so the extension may notice a misestimate and repair it.
    #[track_caller]
    pub fn count(&self, query: &str) -> f64 {
        self.one(&format!("SELECT count(*)::float8 FROM ({query}) counted"))
    }

    /// [`Self::estimate`] against [`Self::count`], taken in that order.
    #[track_caller]
    pub fn q_error(&self, query: &str) -> f64 {
        q_error(self.estimate(query), self.count(query))
    }

    /// Does the work with no sample at planning time, and then resets the settings. Either change discards the
    /// connection's cached plans, so a test of those needs [`crate::Builder::without_samples`].
    #[track_caller]
    pub fn without_samples<T>(&self, work: impl FnOnce() -> T) -> T {
        self.run(&SAMPLES.map(|name| format!("SET {name} = off;")).concat());
        let result = work();
        self.run(&SAMPLES.map(|name| format!("RESET {name};")).concat());
        result
    }

    /// The rows that the statistics alone give. A test of a job or a call needs this, since a sample would make
    /// [`Self::estimate`] right even if they had done nothing.
    #[track_caller]
    pub fn stats_estimate(&self, query: &str) -> f64 {
        assert!(!query.starts_with("EXECUTE"), "this would plan the statement anew");
        self.without_samples(|| self.estimate(query))
    }

    /// [`Self::stats_estimate`] against [`Self::count`], taken in that order.
    #[track_caller]
    pub fn stats_q_error(&self, query: &str) -> f64 {
        q_error(self.stats_estimate(query), self.count(query))
    }
}
