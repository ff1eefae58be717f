//! `_jobs`: finished jobs. Running ones live in shared memory, so none stays `running` after a crash.
//!
//! A table's rows in the cache are written by whoever has its cache turn.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use super::cache;
use crate::pg::{Caught, Oid, SharedCounter, Timestamp, clock, sql};
use crate::schedule::entry::Task;
use crate::settings;

/// For each table and kind, so that frequent refreshes do not push out the full analyses.
const MAX_ROWS: i32 = 200;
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

/// How a job ended.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum JobState {
    Done,
    Failed,
    Cancelled,
}

impl JobState {
    pub fn name(self) -> &'static str {
        match self {
            Self::Done => "done",
            Self::Failed => "failed",
            Self::Cancelled => "cancelled",
        }
    }

    fn parse(name: &str) -> Self {
        [Self::Done, Self::Cancelled].into_iter().find(|state| state.name() == name).unwrap_or(Self::Failed)
    }
}

pub struct Job {
    pub id: i64,
    pub reason: &'static str,
    pub automatic: bool,
    pub started: Timestamp,
    /// This process's CPU seconds at the start. None if another process ran the job.
    pub cpu_at_start: Option<f64>,
}

/// A row of `_jobs`, without its table.
#[derive(Serialize, Deserialize)]
pub struct JobRow {
    pub id: i64,
    pub kind: String,
    pub reason: String,
    pub automatic: bool,
    pub columns: Vec<String>,
    pub state: JobState,
    pub started_at: Timestamp,
    pub finished_at: Timestamp,
    pub pages_read: i64,
    pub cpu_ms: Option<f64>,
    pub problem: Option<String>,
    /// Whether the problem may quote what a query searched for, as a repair's does.
    pub private: bool,
    /// The SQLSTATE, detail, hint and context of the error that was its problem.
    pub diagnosis: [Option<String>; 4],
}

fn shortened(text: &str) -> String {
    text.chars().take(MAX_REASON_CHARS).collect()
}

/// A sequence would write WAL, and take a transaction id for that.
pub static LAST_ID: SharedCounter = SharedCounter::new(c"statkeeper_job_ids");

fn next_id() -> i64 {
    thread_local!(static HAS_READ_TABLE: Cell<bool> = const { Cell::new(false) });
    if !HAS_READ_TABLE.get() {
        LAST_ID.fetch_max(sql::one::<i64>("SELECT max(id) FROM statkeeper._jobs", &[]).unwrap_or(0) as u64, Relaxed);
        HAS_READ_TABLE.set(true);
    }
    LAST_ID.fetch_add(1, Relaxed) as i64 + 1
}

impl Job {
    pub fn start(reason: &'static str, automatic: bool) -> Self {
        let (started, cpu_at_start) = (Timestamp::now(), Some(clock::cpu_seconds()));
        Self { id: next_id(), reason, automatic, started, cpu_at_start }
    }

    /// A row for each outcome. They share the CPU time equally, and the first has the job's id.
    pub fn rows(&self, outcomes: Vec<Outcome>, ending: Ending) -> Vec<JobRow> {
        let (state, problem) = match ending {
            Ending::Done => (JobState::Done, None),
            Ending::Failed(problem) => (JobState::Failed, Some(problem)),
            Ending::Cancelled(problem) => (JobState::Cancelled, Some(problem)),
        };
        let cpu_ms = self.cpu_at_start.map(|start| (clock::cpu_seconds() - start) * 1e3 / outcomes.len() as f64);
        let finished_at = Timestamp::now().max(self.started);
        let row = |(at, outcome): (usize, Outcome)| JobRow {
            id: if at == 0 { self.id } else { next_id() },
            kind: outcome.kind.name().into(),
            reason: self.reason.into(),
            automatic: self.automatic,
            private: problem.is_some() && outcome.kind == Kind::of(Task::Repair),
            columns: outcome.columns,
            state,
            started_at: self.started,
            finished_at,
            pages_read: outcome.pages_read as i64,
            cpu_ms,
            problem: problem.map(shortened),
            diagnosis: Default::default(),
        };
        outcomes.into_iter().enumerate().map(row).collect()
    }

    /// The row of a job that did not finish, with the error that ended it, if any.
    pub fn unfinished(&self, kind: Kind, ending: Ending, error: Option<&Caught>) -> JobRow {
        let row = self.rows(vec![Outcome { kind, columns: Vec::new(), pages_read: 0 }], ending).remove(0);
        let parts = |it: &Caught| {
            [&Some(it.sqlstate()), &it.detail, &it.hint, &it.context].map(|part| part.as_deref().map(shortened))
        };
        JobRow { diagnosis: error.map(parts).unwrap_or_default(), ..row }
    }
}

pub fn insert(table: Oid, rows: &[JobRow]) {
    for JobRow {
        id,
        kind,
        reason,
        automatic,
        columns,
        state,
        started_at,
        finished_at,
        pages_read,
        cpu_ms,
        problem,
        private,
        diagnosis: [sqlstate, detail, hint, context],
    } in rows
    {
        sql::execute(
            "INSERT INTO statkeeper._jobs (id, relid, kind, reason, automatic, columns, state, started_at, finished_at,
                                           pages_read, cpu_ms, fail_reason, private, fail_sqlstate, fail_detail,
                                           fail_hint, fail_context)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16, $17)
             ON CONFLICT DO NOTHING",
            &[
                id,
                &table,
                kind,
                reason,
                automatic,
                columns,
                &state.name(),
                started_at,
                finished_at,
                pages_read,
                cpu_ms,
                problem,
                private,
                sqlstate,
                detail,
                hint,
                context,
            ],
        );
    }
}

/// The table's rows that are not written yet, oldest first.
pub fn cached(table: Oid) -> Vec<JobRow> {
    let (mut rows, now) = (cache::get::<Vec<JobRow>>(table, cache::Kind::Jobs).unwrap_or_default(), clock::now());
    rows.retain(|row| now - row.finished_at.seconds() <= settings::JOBS_RETENTION.get().into());
    rows
}

/// If the cache is full, all rows are written.
pub fn add_to_cache(table: Oid, new: Vec<JobRow>) {
    if let Err(rows) = try_to_cache(table, new) {
        insert(table, &rows);
        cache::remove_at_commit(table, cache::Kind::Jobs);
    }
}

/// Statistics need the cache more than old rows do, so those give way first. If it is full, returns all the rows.
pub fn try_to_cache(table: Oid, new: Vec<JobRow>) -> Result<(), Vec<JobRow>> {
    const MOST_BYTES: usize = 16 << 10;
    let (mut rows, mut bytes) = (cached(table), 0);
    rows.extend(new);
    let fits = |row: &&JobRow| {
        let (before, texts) = (bytes, row.columns.iter().chain(&row.problem).chain(row.diagnosis.iter().flatten()));
        bytes += 64 + texts.map(|text| text.len() + 1).sum::<usize>();
        before < MOST_BYTES
    };
    let kept = rows.iter().rev().take(MAX_ROWS as usize).take_while(fits).count();
    if cache::put(table, cache::Kind::Jobs, &&rows[rows.len() - kept..]) { Ok(()) } else { Err(rows) }
}

pub fn write_back(table: Oid) {
    insert(table, &cached(table));
    cache::remove_at_commit(table, cache::Kind::Jobs);
}

/// Newest first.
pub fn latest(table: Oid, count: usize) -> Vec<JobRow> {
    let statement = "SELECT * FROM statkeeper._jobs WHERE relid = $1 ORDER BY id DESC LIMIT $2";
    let mut rows = cached(table);
    rows.extend(super::query_unlogged(statement, &[&table, &(count as i64)], |row| JobRow {
        id: row.named(c"id"),
        kind: row.named(c"kind"),
        reason: row.named(c"reason"),
        automatic: row.named(c"automatic"),
        columns: row.named(c"columns"),
        state: JobState::parse(&row.named::<String>(c"state")),
        started_at: row.named(c"started_at"),
        finished_at: row.named(c"finished_at"),
        pages_read: row.named(c"pages_read"),
        cpu_ms: row.named(c"cpu_ms"),
        problem: row.named(c"fail_reason"),
        private: row.named(c"private"),
        diagnosis: [c"fail_sqlstate", c"fail_detail", c"fail_hint", c"fail_context"].map(|name| row.named(name)),
    }));
    rows.sort_by_key(|row| -row.id);
    rows.dedup_by_key(|row| row.id);
    rows.truncate(count);
    rows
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
