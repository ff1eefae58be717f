//! A job that a caller runs by hand, in their own transaction.

use std::time::Duration;

use super::access;
use crate::collect::reader::Destination;
use crate::manage::locks;
use crate::pg::{self, Caught, Oid, Relation, clock};
use crate::refresh;
use crate::schedule::entry::Task;
use crate::store::jobs::{self, Ending, Job, Kind, Outcome};
use crate::store::tables;

/// Recording a failure takes a subtransaction for each call, and past 64 of them all backends pay.
const MAX_SUBTRANSACTIONS: usize = 32;

/// Checks the caller, runs `work` as the table's owner, and returns the id of its row of `jobs`.
pub fn run(oid: Oid, kind: Kind, work: impl FnOnce(&Relation) -> Outcome) -> i64 {
    pg::security::refuse_if_restricted();
    let table = access::changeable(oid);
    locks::refuse_if_locked(&table);
    let job = Job::start("manual", false);
    let run = || refresh::run(&table, &job, Destination::Catalog, || vec![work(&table)]);
    if pg::process::subtransaction_ids() < MAX_SUBTRANSACTIONS {
        pg::noting_errors(run, |error| record_failure(oid, &job, kind, error));
    } else {
        run();
    }
    forget_failures(oid, kind);
    job.id
}

/// The caller's transaction will be rolled back, so the row waits in shared memory for a worker to write it.
fn record_failure(table: Oid, job: &Job, kind: Kind, error: &Caught) {
    let ending = if error.gave_way() { Ending::Cancelled(&error.message) } else { Ending::Failed(&error.message) };
    let row = job.unfinished(kind, ending, Some(error));
    _ = pg::attempt_and_undo(|| {
        // A refresh may have the turn for a moment.
        for _ in 0..10 {
            if pg::locks::try_cache_turn(table) {
                _ = jobs::try_to_cache(table, vec![row]);
                break;
            }
            clock::sleep(Duration::from_millis(10));
        }
    });
}

/// The automatic job of the same kind has been shown to work. A full analysis sees to its own record.
fn forget_failures(table: Oid, kind: Kind) {
    let tasks = match kind {
        Kind::Full => return,
        Kind::Index => &[Task::Index][..],
        Kind::Extremes | Kind::Range | Kind::Appended => &[Task::Partial, Task::Repair],
    };
    if let Some(mut record) =
        tables::load(table).filter(|it| tasks.iter().any(|task| it.failures[*task as usize].count > 0))
    {
        tasks.iter().for_each(|task| record.failures[*task as usize] = Default::default());
        tables::save(table, &record);
    }
}
