//! Partial refreshes: reading only what has changed, and merging it into what the planner uses.
//!
//! The caller holds ShareUpdateExclusiveLock on the table and runs as its owner. A [`scope::Scope`] loads the state,
//! [`appended`] and [`survey`] read and merge under one snapshot, and closing the scope publishes. docs/partial.md
//! has the rules.

mod appended;
mod automatic;
mod batch;
mod column;
mod findings;
mod leaf;
mod look;
mod manual;
mod reader;
mod regions;
mod scope;
mod state;
mod survey;
mod unordered;

pub use automatic::{adopt, rebase, refresh, remeasure};
pub use manual::Request;
pub use reader::{Effort, Reader};

use super::{Kind, Outcome, pages, reservoir};
use crate::pg::scan::Field;
use crate::pg::statistic::{Key, Stamp};
use crate::pg::value::Value;
use crate::pg::{Code, Error, Oid, Relation};
use crate::stats::Distribution;
use scope::Scope;

/// What is believed about a column, with more detail than the planner gets. Writes nothing.
pub fn distribution(table: &Relation, field: Field) -> Option<Distribution<Value>> {
    if let Some(column) = unordered::column(table, field) {
        return unordered::distribution(table, &column);
    }
    Reader::run(Effort::AUTOMATIC, |reader| {
        let mut scope = Scope::all(table, reader).next()?;
        let (position, rows) = (scope.position(field)?, scope.base_rows());
        let believed = scope.columns[position].believed(rows);
        // Other columns' refreshes may have changed the row count since this one's.
        if rows >= 1.0 && (believed.rows() - rows).abs() >= 1.0 {
            believed.settle(rows, &[]);
        }
        Some(believed.clone())
    })
}

/// Keeps a column's results and marks after a write of only its distinct count, which replaced the row stamped `old`.
pub fn carry_over(table: Oid, key: Key, old: Stamp) {
    findings::carry_over(table, key, old);
    let Some((mut state, new)) = state::load(table, key.inherited).zip(key.stamp()) else { return };
    let is_column = |kept: &&mut state::Kept| kept.key == (key.relation, key.attnum) && kept.stamp == old;
    if let Some(kept) = state.columns.iter_mut().find(is_column) {
        (kept.stamp, kept.distribution) = (new, None);
        state::save(table, key.inherited, &state);
    }
}

pub fn prune() {
    state::prune();
    findings::prune();
}

/// Why a refresh cannot be done. Nothing has changed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Refusal {
    NoStatistics,
    NoHeap,
    NoIndex,
    InUse,
}

impl Refusal {
    pub fn raise(self, table: &Relation, column: Option<&str>) -> ! {
        let subject = format!("table \"{}\"", table.name());
        let subject = column.map_or(subject.clone(), |column| format!("column \"{column}\" of {subject}"));
        let unready = |message| Error::new(Code::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, message);
        match self {
            Self::NoStatistics => unready(format!("{subject} has no full statistics to refresh"))
                .detail("A partial refresh starts from a full analysis of rows, and needs a type with a B-tree order.")
                .hint("Run statkeeper.analyze_table() or ANALYZE first."),
            Self::NoHeap => Error::new(Code::ERRCODE_FEATURE_NOT_SUPPORTED, format!("cannot read part of {subject}"))
                .detail("It is, or includes, a foreign table or one with another access method than heap.")
                .hint("Use statkeeper.analyze_table()."),
            Self::InUse => Error::new(Code::ERRCODE_LOCK_NOT_AVAILABLE, format!("could not obtain lock on {subject}")),
            Self::NoIndex => unready(format!("{subject} has no usable index"))
                .detail("It takes a valid B-tree index without a WHERE clause that leads with the column, in the column's collation and default order.")
                .hint("Create one, or use statkeeper.analyze_appended()."),
        }
        .raise()
    }
}

/// What a job has done so far, by kind.
pub struct Tally<'a> {
    reader: &'a Reader<'a>,
    outcomes: Vec<Outcome>,
}

impl<'a> Tally<'a> {
    pub fn new(reader: &'a Reader<'a>) -> Self {
        Self { reader, outcomes: Vec::new() }
    }

    /// Credits this kind with the columns, and with the pages read since the last call.
    fn note<'n>(&mut self, kind: Kind, columns: impl IntoIterator<Item = &'n String>) {
        let pages = self.reader.snapshot.pages_read() - self.outcomes.iter().map(|it| it.pages_read).sum::<u64>();
        let at = self.outcomes.iter().position(|outcome| outcome.kind == kind).unwrap_or_else(|| {
            self.outcomes.push(Outcome { kind, columns: Vec::new(), pages_read: 0 });
            self.outcomes.len() - 1
        });
        let outcome = &mut self.outcomes[at];
        outcome.pages_read += pages;
        for column in columns {
            if !outcome.columns.contains(column) {
                outcome.columns.push(column.clone());
            }
        }
    }

    /// There is always one of this kind.
    pub fn outcomes(mut self, kind: Kind) -> Vec<Outcome> {
        self.note(kind, []);
        self.outcomes
    }
}
