//! A misestimate as the worker keeps it.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::policy::{self, Case, Shape};
use crate::pg::Timestamp;
use crate::pg::executor::Expression;
use crate::stats::condition::{Condition, Test};
use crate::store::misestimates::MisestimateRow;

#[derive(Serialize, Deserialize)]
pub struct Misestimate {
    /// See [`MisestimateRow`], which also keeps the next two.
    #[serde(skip)]
    pub key: i64,
    #[serde(skip)]
    pub id: i64,
    #[serde(skip)]
    pub times_seen: i64,
    /// With the values that it was last seen with.
    pub condition: Condition<Test>,
    pub expressions: Vec<Expression>,
    pub generic: bool,
    /// The role whose query had those values. 0.1.0 did not keep it.
    pub searcher: Option<u32>,
    pub case: Case,
}

impl Misestimate {
    pub fn shape(&self) -> Shape {
        shape(&self.condition, self.generic)
    }

    pub fn from_row(row: &MisestimateRow) -> Option<Self> {
        Some(Self { key: row.key, id: row.id, times_seen: row.times_seen, ..serde_json::from_str(&row.state).ok()? })
    }

    pub fn to_row(&self) -> MisestimateRow {
        let mut columns = self.condition.columns().split_off(&1);
        columns.extend(self.expressions.iter().map(|expression| expression.column));
        let columns = Vec::from_iter(columns);
        let predicates: Vec<String> = columns.iter().map(|&column| self.condition.template(column)).collect();
        let (seen, state) = (&self.case.seen, serde_json::to_string(self).expect("a misestimate is plain data"));
        MisestimateRow {
            key: self.key,
            times_seen: self.times_seen,
            id: self.id,
            columns,
            predicates,
            estimated: seen.estimated,
            actual: seen.actual,
            last_seen_at: Timestamp::from_seconds(seen.at),
            wants_job: self.case.wants_job,
            verdict: self.case.verdict,
            ineffective_at: self.case.ineffective_at().map(Timestamp::from_seconds),
            state,
            searcher: self.searcher,
        }
    }
}

pub fn shape(condition: &Condition<Test>, generic: bool) -> Shape {
    Shape { columns: condition.columns().len(), separable: condition.is_separable(), generic }
}

/// Those of a table's rows that want a job, worst first.
pub fn pending(rows: &[MisestimateRow]) -> Vec<Misestimate> {
    let mut rows: Vec<&MisestimateRow> = rows.iter().filter(|row| row.wants_job).collect();
    let gap = |row: &MisestimateRow| (row.estimated - row.actual).abs();
    rows.sort_by(|a, b| gap(b).total_cmp(&gap(a)));
    rows.into_iter().filter_map(Misestimate::from_row).collect()
}

pub fn is_throttled(rows: &[MisestimateRow]) -> bool {
    let jobs: BTreeSet<Timestamp> = rows.iter().filter_map(|row| row.ineffective_at).collect();
    policy::is_throttled(jobs.into_iter().map(Timestamp::seconds), Timestamp::now().seconds())
}
