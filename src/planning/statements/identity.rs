//! From a plan to its statement in shared memory.

use super::memory::{self, Key, Statement};
use super::text::Shown;
use crate::pg::executor::{Miss, Scan};
use crate::pg::planner::{Plan, Request, Source};
use crate::pg::{self, Oid, clock, extension};
use crate::planning::benefits::{Comparison, MeansSet};
use crate::settings::TRACK_BENEFITS;
use crate::stats::q_error;

#[derive(Clone, Copy)]
pub struct Identity {
    key: Key,
    text: Shown,
    tables: [Oid; 8],
    query_id: i64,
    /// A hash of those in its text.
    pub constants: u32,
}

impl Identity {
    /// None for a statement that is none of ours to keep.
    pub fn of<'a>(plan: Plan, source: impl FnOnce() -> Option<Source<'a>>) -> Option<Self> {
        let (mut tables, mut count) = ([Oid::INVALID; 8], 0);
        for table in plan.tables().take(4 * tables.len()) {
            if count < tables.len() && !tables.contains(&table) {
                (tables[count], count) = (table, count + 1);
            }
        }
        if count == 0 || pg::internal() {
            return None;
        }
        extension::schema()?;
        let (key, text) = memory::identify(&source()?);
        Some(Self { key, text: text.shown, tables, query_id: plan.query_id(), constants: text.constants })
    }

    /// As [`memory::update`], and with the time.
    pub fn update<T>(&self, important: bool, change: impl FnOnce(&mut Statement, f64) -> T) -> Option<T> {
        let now = clock::now();
        memory::update(&self.key, Some(Statement::new(self.text, self.tables, now)), important, |it| {
            (it.tables, it.seen_at) = (self.tables, now);
            if self.query_id != 0 {
                it.query_id = self.query_id;
            }
            change(it, now)
        })
    }
}

pub fn note_misestimate(scan: &Scan, miss: Miss) {
    if let Some(identity) = TRACK_BENEFITS.get().then(|| Identity::of(scan.plan(), || scan.source())).flatten() {
        identity.update(false, |statement, _| statement.gain.misestimated(q_error(miss.estimated, miss.actual)));
    }
}

pub fn note_planning(request: &Request, plan: Plan, means: MeansSet, comparison: Option<Comparison>) {
    if let Some(identity) = Identity::of(plan, || request.source()) {
        let shape = plan.shape();
        identity.update(false, |statement, _| statement.gain.planned(means, comparison, shape, &statement.plans));
    }
}
