//! What each task of the queue does to its table.

use super::now;
use crate::assess::{Assessment, cooldown_rules};
use crate::collect::{self, Kind, Outcome, full};
use crate::feedback;
use crate::pg::{Timestamp, clock};
use crate::schedule::due::Reason;
use crate::schedule::entry::{Entry, LONG, Task};
use crate::schedule::score::Failures;
use crate::store::history;

/// The kind that `jobs` shows while a task runs, or if it fails. A refresh picks its kinds as it goes.
pub fn kind(task: Task) -> Kind {
    match task {
        Task::Full => Kind::Full,
        Task::Partial => Kind::Appended,
        Task::Repair => Kind::Range,
        Task::Index => Kind::Index,
    }
}

/// Runs as the table's owner, under its statistics lock.
pub fn run(state: &mut Assessment, entry: &Entry) -> Vec<Outcome> {
    let (table, task) = (state.table, entry.need.task);
    let (started, cpu) = (now(), clock::cpu_seconds());
    let outcomes = match task {
        Task::Full if entry.need.reason == Reason::NewlyUsed => vec![full::analyze(state, &state.stale_in_use())],
        Task::Full => {
            let outcome = full::analyze(state, &full::usual_columns(state, &state.columns));
            state.memory.pauses.record(&cooldown_rules(), entry.since, now());
            vec![outcome]
        }
        Task::Partial => {
            state.memory.refreshed_changes = state.facts().changes;
            let refresh = collect::partial::refresh(table, &state.columns.chosen);
            state.memory.uncovered = refresh.uncovered;
            refresh.outcomes
        }
        Task::Repair => feedback::repair(table),
        Task::Index => {
            state.memory.wants_index = false;
            let pages = state.options.index_sample_pages();
            collect::index::worthwhile(table)
                .into_iter()
                .map(|index| collect::index::analyze(table, index, pages))
                .collect()
        }
    };
    if task != Task::Full && !outcomes.is_empty() {
        history::save(table, "partial");
    }
    if matches!(task, Task::Full | Task::Repair) {
        feedback::resume(table.oid());
    }
    if task == Task::Partial {
        state.memory.last_partial = Some(Timestamp::now());
    }
    // A crowded machine should not make a short job look costly, but a long one may be waiting for the disk.
    let ran_for = now() - started;
    state.memory.costs[task as usize] = if ran_for > LONG { ran_for } else { clock::cpu_seconds() - cpu };
    state.memory.failures[task as usize] = Failures::default();
    outcomes
}
