//! Bringing a table's statistics up to date from its rows: a `full` analysis, a `partial` refresh, the `repair` of
//! misestimates, or a sample of an `index`. Manual calls and automatic jobs (`task`) share all of it.
//!
//! Whoever writes the catalogs holds the table's statistics lock, and a worker also its cache turn.
//! Results reach the planner through `publish`.

mod expressions;
mod family;
pub mod full;
pub mod index;
mod load;
pub mod partial;
mod repair;
mod target;
pub mod task;

use crate::assess::Assessment;
use crate::collect::reader::Destination;
use crate::manage::{history, locks};
use crate::pg::{self, Relation};
use crate::settings;
use crate::store::cache::{self, Kind};
use crate::store::history::VersionSource;
use crate::store::jobs::{self, Ending, Job, Outcome};
use crate::store::misestimates;

/// Does a job's work as the table's owner, and records it. Returns the number of its rows of `jobs`.
pub fn run(table: &Relation, job: &Job, destination: Destination, work: impl FnOnce() -> Vec<Outcome>) -> usize {
    let outcomes = table.as_owner(work);
    if destination == Destination::Catalog && !outcomes.is_empty() {
        history::save(table, VersionSource::Partial);
    }
    let rows = job.rows(outcomes, Ending::Done);
    let count = rows.len();
    match destination {
        Destination::Catalog => jobs::insert(table.oid(), &rows),
        Destination::Cache => jobs::add_to_cache(table.oid(), rows),
    }
    count
}

/// Writes all that shared memory has for the table, and frees it at commit. For a worker that has both locks.
pub fn write_back(state: &mut Assessment) {
    let (table, oid) = (state.table, state.table.oid());
    if cache::unwritten_since(oid).is_some() {
        if !state.locked && [false, true].into_iter().any(|inherited| cache::has(oid, Kind::statistics(inherited))) {
            table.as_owner(|| partial::rebase(table, &[]));
            history::save(table, VersionSource::Partial);
        }
        jobs::write_back(oid);
        misestimates::write_back(oid);
        [Kind::Statistics, Kind::InheritedStatistics, Kind::Sampled, Kind::Sampling, Kind::Progress]
            .into_iter()
            .for_each(|kind| cache::remove_at_commit(oid, kind));
    }
    state.save_all();
}

/// Takes someone else's analysis as the new base, and notes new indexes.
pub fn catch_up(state: &mut Assessment) {
    let (table, analyzed) = (state.table, std::mem::take(&mut state.analyzed_elsewhere));
    if !analyzed && !state.has_new_indexes() {
        return;
    }
    let follow = || {
        if state.locked {
            locks::repair_idle(&[table.oid()]);
        } else if analyzed {
            if !settings::OBSERVE_ONLY.get() {
                index::reapply(table);
                partial::rebase(table, &[]);
            }
            history::save(table, VersionSource::Core);
        }
        !state.locked && !index::worthwhile(table).is_empty()
    };
    // The table must still be scheduled, and its next job will report what is wrong with it.
    let followed = pg::attempt(|| table.as_owner(follow));
    let what = || format!("follow an analysis of \"{}\"", table.name());
    state.record.wants_index = followed.inspect_err(|error| error.report(&what())).unwrap_or(false);
}
