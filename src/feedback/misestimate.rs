//! A misestimate as the worker keeps it.

use serde::{Deserialize, Serialize};

use super::policy::{self, Case, Shape};
use crate::pg::executor::Expression;
use crate::pg::{Oid, Timestamp};
use crate::stats::condition::{Condition, Test};
use crate::store::misestimates::{self, Row};

#[derive(Serialize, Deserialize)]
pub struct Misestimate {
    pub id: i64,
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

    /// `times` is how often it was seen since it was last saved.
    pub fn save(&self, table: Oid, times: u32) {
        let mut columns = self.condition.columns().split_off(&1);
        columns.extend(self.expressions.iter().map(|expression| expression.column));
        let columns = Vec::from_iter(columns);
        let predicates: Vec<String> = columns.iter().map(|&column| self.condition.template(column)).collect();
        let (seen, state) = (&self.case.seen, serde_json::to_string(self).expect("a misestimate is plain data"));
        let row = Row {
            id: self.id,
            columns,
            predicates,
            estimated: seen.estimated,
            actual: seen.actual,
            last_seen_at: Timestamp::from_seconds(seen.at),
            wants_job: self.case.wants_job,
            verdict: format!("{:?}", self.case.verdict).to_lowercase(),
            in_vain_at: self.case.in_vain_at().map(Timestamp::from_seconds),
            state,
            searcher: self.searcher.map(Oid::from),
        };
        misestimates::save(table, &row, times);
    }
}

pub fn shape(condition: &Condition<Test>, generic: bool) -> Shape {
    Shape { columns: condition.columns().len(), separable: condition.is_separable(), generic }
}

/// The misestimates with these ids, or without ids those that want a job, worst first.
pub fn load(table: Oid, ids: Option<&[i64]>) -> Vec<Misestimate> {
    let states = misestimates::states(table, ids);
    states.iter().filter_map(|state| serde_json::from_str(state).ok()).collect()
}

pub fn is_tired(table: Oid) -> bool {
    let jobs = misestimates::jobs_in_vain(table);
    policy::is_tired(jobs.into_iter().map(Timestamp::seconds), Timestamp::now().seconds())
}
