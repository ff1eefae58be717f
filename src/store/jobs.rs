//! The record of finished jobs. Running ones live in shared memory, so none stays `running` after a crash.

use crate::pg::{Oid, Timestamp, clock, sql};
use crate::schedule::entry::Task;
use crate::settings;

/// For each table and kind, so that frequent refreshes do not push out the full analyses.
const MAX_ROWS: i64 = 200;
const MAX_REASON_CHARS: usize = 1000;

/// A job's kind, as `jobs` shows it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Full,
    Extremes,
    Range,
    Appended,
    Index,
}

impl Kind {
    /// The kind that shows while a task runs, or if it fails. A refresh picks its kinds as it goes.
    pub fn of(task: Task) -> Self {
        match task {
            Task::Full => Self::Full,
            Task::Partial => Self::Appended,
            Task::Repair => Self::Range,
            Task::Index => Self::Index,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Full => "full",
            Self::Extremes => "extremes",
            Self::Range => "range",
            Self::Appended => "appended",
            Self::Index => "index",
        }
    }
}

/// What a job did, for its row of `jobs`.
#[derive(Clone, Debug)]
pub struct Outcome {
    pub kind: Kind,
    pub columns: Vec<String>,
    pub pages_read: u64,
}

#[derive(Clone, Copy)]
pub enum Ending<'a> {
    Done,
    Failed(&'a str),
    Cancelled(&'a str),
}

pub struct Job {
    pub id: i64,
    pub table: Oid,
    pub reason: &'static str,
    pub automatic: bool,
    pub started: Timestamp,
    /// This process's CPU seconds at the start. None if another process ran the job.
    pub cpu_at_start: Option<f64>,
}

pub fn next_id() -> i64 {
    sql::one("SELECT nextval('statkeeper._job_ids')", &[]).expect("a sequence has a next value")
}

impl Job {
    pub fn start(table: Oid, reason: &'static str, automatic: bool) -> Self {
        let (started, cpu_at_start) = (Timestamp::now(), Some(clock::cpu_seconds()));
        Self { id: next_id(), table, reason, automatic, started, cpu_at_start }
    }

    /// Writes a row for each outcome. They share the CPU time equally, and the first has the job's id.
    pub fn record(&self, outcomes: &[Outcome], ending: Ending) {
        let (state, problem) = match ending {
            Ending::Done => ("done", None),
            Ending::Failed(problem) => ("failed", Some(problem)),
            Ending::Cancelled(problem) => ("cancelled", Some(problem)),
        };
        let problem = problem.map(|problem| problem.chars().take(MAX_REASON_CHARS).collect::<String>());
        let cpu_ms = self.cpu_at_start.map(|start| (clock::cpu_seconds() - start) * 1e3 / outcomes.len() as f64);
        let finished = Timestamp::now().max(self.started);
        for (at, outcome) in outcomes.iter().enumerate() {
            let id = if at == 0 { self.id } else { next_id() };
            let (kind, pages) = (outcome.kind.name(), outcome.pages_read as i64);
            sql::execute(
                "INSERT INTO statkeeper._jobs (id, relid, kind, reason, automatic, columns, state, started_at,
                                               finished_at, pages_read, cpu_ms, fail_reason)
                 VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12)",
                &[
                    &id,
                    &self.table,
                    &kind,
                    &self.reason,
                    &self.automatic,
                    &outcome.columns,
                    &state,
                    &self.started,
                    &finished,
                    &pages,
                    &cpu_ms,
                    &problem,
                ],
            );
        }
    }
}

/// What `why` says of a finished job.
pub struct Summary {
    pub kind: String,
    pub reason: String,
    pub state: String,
    pub finished_at: Timestamp,
    pub problem: Option<String>,
}

/// Newest first.
pub fn latest(table: Oid, count: i32) -> Vec<Summary> {
    let statement = "SELECT kind, reason, state, finished_at, fail_reason FROM statkeeper._jobs
                     WHERE relid = $1 ORDER BY id DESC LIMIT $2";
    sql::query(statement, &[&table, &count], |row| Summary {
        kind: row.get(0),
        reason: row.get(1),
        state: row.get(2),
        finished_at: row.get(3),
        problem: row.get(4),
    })
}

pub fn prune() {
    sql::execute(
        "DELETE FROM statkeeper._jobs WHERE id IN (
             SELECT id FROM (SELECT id, relid, finished_at,
                                    row_number() OVER (PARTITION BY relid, kind ORDER BY id DESC) AS newness
                             FROM statkeeper._jobs) j
             WHERE newness > $1 OR finished_at < clock_timestamp() - $2 * interval '1 s'
                OR NOT EXISTS (SELECT FROM pg_class c WHERE c.oid = j.relid))",
        &[&MAX_ROWS, &settings::JOBS_RETENTION.get()],
    );
}
