//! What each task of the queue does to its table.

use super::{full, index, partial, repair};
use crate::assess::{Assessment, cooldown_rules};
use crate::collect::reader::Destination;
use crate::pg::clock::{self, now};
use crate::pg::{RelationKind, Timestamp, counters};
use crate::schedule::due::Reason;
use crate::schedule::entry::{Entry, LONG, Task};
use crate::schedule::score::Failures;
use crate::store::jobs::Outcome;
use crate::{feedback, settings};

pub fn destination(task: Task) -> Destination {
    let is_frequent = matches!(task, Task::Partial | Task::Repair);
    if is_frequent && settings::WRITE_INTERVAL.get() > 0.0 { Destination::Cache } else { Destination::Catalog }
}

/// Runs as the table's owner.
pub fn run(state: &mut Assessment, entry: &Entry, destination: Destination) -> Vec<Outcome> {
    let (table, task) = (state.table, entry.need.task);
    let (started, cpu) = (now(), clock::cpu_seconds());
    let outcomes = match task {
        Task::Full if entry.need.reason == Reason::NewlyUsed => vec![full::analyze(state, &state.stale_in_use(), true)],
        Task::Full => {
            let outcome = full::analyze(state, &full::usual_columns(state, &state.columns), true);
            state.record.pauses.record(&cooldown_rules(), entry.since, now());
            vec![outcome]
        }
        Task::Partial => {
            state.record.refreshed_changes = state.facts().changes;
            let (outcomes, uncovered) = partial::cover_changes(table, &state.columns.chosen, destination);
            let modified = counters::reported(table.oid()).modified as f64;
            let limit = if table.kind() == RelationKind::Partitioned { f64::MAX } else { modified };
            state.record.uncovered = uncovered.unwrap_or(modified).min(limit);
            state.record.last_partial = Some(Timestamp::now());
            outcomes
        }
        Task::Repair => repair::repair(table, destination),
        Task::Index => {
            state.record.wants_index = false;
            let pages = state.options.index_sample_pages();
            index::worthwhile(table).into_iter().map(|index| index::analyze(table, index, pages)).collect()
        }
    };
    if matches!(task, Task::Full | Task::Repair) {
        feedback::resume(table.oid());
    }
    // A crowded machine should not make a short job look costly, but a long one may be waiting for the disk.
    let ran_for = now() - started;
    state.record.costs[task as usize] = if ran_for > LONG { ran_for } else { clock::cpu_seconds() - cpu };
    state.record.failures[task as usize] = Failures::default();
    outcomes
}
