//! What a refresh did, for `jobs`.

use crate::collect::reader::Reader;
use crate::store::jobs::{Kind, Outcome};

/// What a job has done so far, by kind.
pub struct Outcomes<'a> {
    pub reader: &'a Reader<'a>,
    outcomes: Vec<Outcome>,
    /// The changes since the last analysis that no refresh could cover, if this job has judged that.
    pub uncovered: Option<f64>,
}

impl<'a> Outcomes<'a> {
    pub fn new(reader: &'a Reader<'a>) -> Self {
        Self { reader, outcomes: Vec::new(), uncovered: None }
    }

    /// Credits this kind with the columns, and with the pages read since the last call.
    pub(super) fn note<'n>(&mut self, kind: Kind, columns: impl IntoIterator<Item = &'n String>) {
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
    pub fn finish(mut self, kind: Kind) -> Vec<Outcome> {
        self.note(kind, []);
        self.outcomes
    }
}
