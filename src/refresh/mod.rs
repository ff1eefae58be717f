//! Bringing a table's statistics up to date from its rows: a `full` analysis, a `partial` refresh, the `repair` of
//! misestimates, or a sample of an `index`. Manual calls and automatic jobs (`task`) share all of it.
//!
//! The caller holds the table's statistics lock. Results reach the planner through `publish`.

mod expressions;
pub mod full;
pub mod index;
pub mod partial;
mod repair;
mod target;
pub mod task;

use crate::assess::Assessment;
use crate::manage::{history, locks};
use crate::pg::{self, Relation};
use crate::store::jobs::{Ending, Job, Outcome};

/// Does a job's work as the table's owner, and records it. Returns the number of its rows of `jobs`.
pub fn run(table: &Relation, job: &Job, work: impl FnOnce() -> Vec<Outcome>) -> usize {
    let outcomes = table.as_owner(work);
    if !outcomes.is_empty() {
        history::save(table, "partial");
    }
    job.record(&outcomes, Ending::Done);
    outcomes.len()
}

/// Takes someone else's analysis as the new base, and notes new indexes.
pub fn catch_up(state: &mut Assessment) {
    let (table, analyzed) = (state.table, std::mem::take(&mut state.analyzed_elsewhere));
    if !analyzed && !state.has_new_indexes() {
        return;
    }
    let follow = || {
        if state.locked {
            locks::repair(table);
        } else if analyzed {
            index::reapply(table);
            partial::rebase(table, &[]);
            history::save(table, "core");
        }
        !state.locked && !index::worthwhile(table).is_empty()
    };
    // The table must still be scheduled, and its next job will report what is wrong with it.
    state.record.wants_index = pg::attempt(|| table.as_owner(follow)).unwrap_or(false);
}
