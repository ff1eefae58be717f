//! `statkeeper._misestimates`. Whoever writes it has the flush turn.

use serde::{Deserialize, Serialize};

use super::policy::{self, Case, Shape};
use super::{Condition, Test};
use crate::pg::executor::Expression;
use crate::pg::{Oid, Relation, Timestamp, locks, security, sql};
use crate::settings;

/// Rows for each table.
const MOST_ROWS: i64 = 100;

#[derive(Serialize, Deserialize)]
pub struct Finding {
    pub id: i64,
    /// With the values that it was last seen with.
    pub condition: Condition<Test>,
    pub expressions: Vec<Expression>,
    pub generic: bool,
    pub case: Case,
}

impl Finding {
    pub fn shape(&self) -> Shape {
        shape(&self.condition, self.generic)
    }

    /// `times` is how often it was seen since it was last saved.
    pub fn save(&self, table: Oid, times: u32) {
        let mut columns = self.condition.columns().split_off(&1);
        columns.extend(self.expressions.iter().map(|expression| expression.column));
        let columns = Vec::from_iter(columns);
        let predicates: Vec<String> = columns.iter().map(|&column| self.condition.template(column)).collect();
        let (seen, state) = (&self.case.seen, serde_json::to_string(self).expect("a finding is plain data"));
        sql::execute(
            "INSERT INTO statkeeper._misestimates AS old (relid, id, attnums, predicates, estimated, actual, times_seen,
                                                          last_seen_at, wants_job, verdict, in_vain_at, state)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12)
             ON CONFLICT (relid, id) DO UPDATE
             SET (predicates, estimated, actual, times_seen, last_seen_at, wants_job, verdict, in_vain_at, state) =
                 ($4, $5, $6, old.times_seen + $7, $8, $9, $10, $11, $12)",
            &[
                &table,
                &self.id,
                &columns,
                &predicates,
                &seen.estimated,
                &seen.actual,
                &i64::from(times),
                &Timestamp::from_seconds(seen.at),
                &self.case.wants_job,
                &format!("{:?}", self.case.verdict).to_lowercase(),
                &self.case.in_vain_at().map(Timestamp::from_seconds),
                &state,
            ],
        );
    }
}

pub fn shape(condition: &Condition<Test>, generic: bool) -> Shape {
    Shape { columns: condition.columns().len(), separable: condition.is_separable(), generic }
}

/// The findings with these ids, or without ids those that want a job, worst first.
pub fn load(table: Oid, ids: Option<&[i64]>) -> Vec<Finding> {
    let states = sql::column::<String>(
        "SELECT state FROM statkeeper._misestimates WHERE relid = $1 AND coalesce(id = ANY ($2), wants_job)
         ORDER BY abs(estimated - actual) DESC",
        &[&table, &ids],
    );
    states.iter().filter_map(|state| serde_json::from_str(state).ok()).collect()
}

pub fn is_tired(table: Oid) -> bool {
    let jobs = sql::column::<Timestamp>(
        "SELECT DISTINCT in_vain_at FROM statkeeper._misestimates WHERE relid = $1 AND in_vain_at IS NOT NULL",
        &[&table],
    );
    policy::is_tired(jobs.into_iter().map(Timestamp::seconds), Timestamp::now().seconds())
}

/// Whether extended statistics cover all of the columns.
pub fn have_joint_statistics(table: Oid, columns: &[i16]) -> bool {
    sql::one("SELECT statkeeper._have_joint_statistics($1, $2)", &[&table, &columns]).unwrap_or(false)
}

pub fn tables_that_want_a_job() -> Vec<Oid> {
    sql::column("SELECT DISTINCT relid FROM statkeeper._misestimates WHERE wants_job", &[])
}

/// Keeps a table's latest rows, and before them those that remember a job in vain.
pub fn trim(table: Oid) {
    sql::execute(
        "DELETE FROM statkeeper._misestimates WHERE relid = $1 AND id IN (
             SELECT id FROM statkeeper._misestimates WHERE relid = $1
             ORDER BY wants_job DESC, in_vain_at IS NULL, last_seen_at DESC OFFSET $2)",
        &[&table, &MOST_ROWS],
    );
}

/// Removes old rows, and those of dropped tables and columns.
pub fn prune() {
    if locks::take_flush_turn(false) {
        sql::execute(
            "DELETE FROM statkeeper._misestimates m
             WHERE last_seen_at < clock_timestamp() - $1 * interval '1 s'
                OR NOT attnums <@ ARRAY(SELECT attnum FROM pg_attribute WHERE attrelid = m.relid AND NOT attisdropped)",
            &[&settings::JOBS_RETENTION.get()],
        );
    }
}

/// Lines for `why` on the worst misestimates that fresh statistics do not cure. They show no values.
pub fn advice(table: &Relation) -> Vec<String> {
    if !security::may_see(table.oid()) {
        return Vec::new();
    }
    sql::column(
        "SELECT format('Scans on %s were off by a factor of %s, and feedback %s', column_list, round(max(q_error)), outcome)
         FROM statkeeper._misestimate_outcomes WHERE relid = $1 AND outcome LIKE 'gave up%'
         GROUP BY column_list, outcome ORDER BY max(q_error) DESC LIMIT 3",
        &[&table.oid()],
    )
}
