//! Partial refreshes: reading only what has changed, and merging it into what the planner uses.
//!
//! [`run`] is the whole of one that is published. The caller runs as the table's owner, and holds its statistics lock
//! to write the catalogs, or else its cache turn. A [`Draft`] needs neither. docs/design/refreshes.md has more.

mod access_path;
mod appended;
mod cached_plans;
mod changes;
mod column;
mod column_state;
mod draft;
mod heap;
mod new_rows;
mod outcomes;
mod ranges;
mod refusal;
mod rel_stats;
mod repaired;
mod request;
mod results;
mod state;
mod unordered;
mod upgrade;

pub use draft::{Draft, Resampled};
pub use outcomes::Outcomes;
pub use refusal::Refusal;
pub use request::Request;

use crate::collect::reader::{Destination, Effort, Reader};
use crate::pg::scan::Field;
use crate::pg::statistic::{Key, Stamp};
use crate::pg::value::Value;
use crate::pg::{Oid, Relation, planner};
use crate::publish::Overlay;
use crate::stats::{Distribution, Region};
use crate::store::jobs::{Kind, Outcome};
use crate::store::partial::{self, ResultRow};
use rel_stats::RelStats;
pub use state::Saved;

/// One refresh: decide, read, merge, and lay what has moved over the planner's statistics.
/// Returns that overlay, the record of the refresh, and whether cached plans should be made again.
fn run(mut stats: RelStats, request: &Request, outcomes: &mut Outcomes) -> Result<(Overlay, Saved, bool), Refusal> {
    let columns = request.decide(&mut stats)?;
    request.read_and_merge(&mut stats, &columns, outcomes)?;
    let replans = stats.overlay(matches!(request, Request::Misestimated(..)));
    let (overlay, saved) = stats.finish();
    Ok((overlay, saved, replans))
}

/// Refreshes, publishes and records the table's own statistics and its inherited ones. Refuses only if it can do neither.
pub fn refresh(table: &Relation, request: &Request, outcomes: &mut Outcomes) -> Result<(), Refusal> {
    let (reader, mut result) = (outcomes.reader, Err(Refusal::NoStatistics));
    for inherited in [false, true] {
        let Some(stats) = RelStats::load(table, inherited, reader, request.just_analyzed()) else { continue };
        let done = run(stats, request, outcomes).and_then(|(overlay, saved, replans)| {
            reader.effort.destination.map(|to| saved.publish(table, inherited, overlay, to)).transpose()?;
            if replans {
                planner::replan_everywhere(table);
            }
            Ok(())
        });
        result = if result == Err(Refusal::NoStatistics) { done } else { result.or(done) };
        // A scan is planned with only one of the two.
        if matches!(request, Request::Misestimated(..)) {
            break;
        }
    }
    result
}

/// Covers a table's changes, for these columns and all index expressions. Also returns those that it could not.
pub fn cover_changes(table: &Relation, columns: &[i16], destination: Destination) -> (Vec<Outcome>, Option<f64>) {
    Reader::run(Effort::automatic(destination), |reader| {
        let mut outcomes = Outcomes::new(reader);
        if refresh(table, &Request::Changes(columns), &mut outcomes) == Err(Refusal::InUse) {
            Refusal::InUse.raise(table, None);
        }
        let uncovered = outcomes.uncovered;
        (outcomes.finish(Kind::Appended), uncovered)
    })
}

/// Measures regions of a column or index expression that a query misestimated.
pub fn remeasure(table: &Relation, field: Field, regions: &[Region<Value>], destination: Destination) -> Outcome {
    Reader::run(Effort::repair(destination), |reader| {
        let mut outcomes = Outcomes::new(reader);
        let request = Request::Misestimated(field, regions);
        refresh(table, &request, &mut outcomes).unwrap_or_else(|refusal| refusal.raise(table, None));
        outcomes.finish(Kind::Range).remove(0)
    })
}

/// Starts from whatever statistics the table has, and writes those that are only in shared memory. This transaction
/// has just analyzed the columns named.
pub fn rebase(table: &Relation, analyzed: &[i16]) {
    let request = Request::NewBase(analyzed);
    Reader::run(Effort::repair(Destination::Catalog), |reader| {
        _ = refresh(table, &request, &mut Outcomes::new(reader))
    });
}

/// What is believed about a column, with more detail than the planner gets. Writes nothing.
pub fn distribution(table: &Relation, field: Field) -> Option<Distribution<Value>> {
    Reader::run(Effort::UNPUBLISHED, |reader| {
        let mut stats =
            [false, true].into_iter().find_map(|inherited| RelStats::load(table, inherited, reader, &[]))?;
        let (position, rows) = (stats.position_of_any(field)?, stats.base_rows());
        if !stats.columns[position].kind.is_ordered() {
            return Some(unordered::distribution(&stats.columns[position], rows));
        }
        let believed = stats.columns[position].believed(rows);
        // Other columns' refreshes may have changed the row count since this one's.
        if rows >= 1.0 && (believed.rows() - rows).abs() >= 1.0 {
            believed.settle(rows, &[]);
        }
        Some(believed.clone())
    })
}

/// Keeps a column's results and marks after a write of only its distinct count, which replaced the row stamped `old`.
pub fn carry_over(table: &Relation, key: Key, old: Stamp) {
    let (_, mut saved) = Saved::load(table, key.inherited);
    if !saved.is_cached
        && let Some(new) = key.stamp()
    {
        saved.carry_over(key, old, new).into_iter().for_each(|column| column.distribution = None);
        saved.write(table.oid(), key.inherited);
    }
}

/// The rows of `partial_stats` that are in shared memory, if they have replaced the written ones.
pub fn cached_results(table: Oid, inherited: bool) -> Vec<ResultRow> {
    Saved::cached(table, inherited, partial::version(table, inherited))
        .map_or_else(Vec::new, |(_, saved)| saved.results)
}
