//! Partial refreshes: reading only what has changed, and merging it into what the planner uses.
//!
//! [`refresh`] is the whole of one, whoever asks. The caller holds ShareUpdateExclusiveLock on the table and runs as its
//! owner. docs/partial.md has the rules.

mod access_path;
mod appended;
mod changes;
mod column;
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

pub use outcomes::Outcomes;
pub use refusal::Refusal;
pub use request::Request;

use crate::collect::reader::{Effort, Reader};
use crate::pg::scan::Field;
use crate::pg::statistic::{Key, Stamp};
use crate::pg::value::Value;
use crate::pg::{Oid, Relation};
use crate::stats::{Distribution, Region};
use crate::store::jobs::{Kind, Outcome};
use rel_stats::RelStats;

/// Refreshes the table's own statistics and its inherited ones, and refuses only if it can do neither.
pub fn refresh(table: &Relation, request: &Request, outcomes: &mut Outcomes) -> Result<(), Refusal> {
    let mut result = Err(Refusal::NoStatistics);
    for inherited in [false, true] {
        let Some(mut stats) = RelStats::load(table, inherited, outcomes.reader, request.just_analyzed()) else {
            continue;
        };
        let done = request.decide(&mut stats).and_then(|columns| {
            request.read_and_merge(&mut stats, &columns, outcomes)?;
            stats.publish();
            stats.record();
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
pub fn cover_changes(table: &Relation, columns: &[i16]) -> (Vec<Outcome>, Option<f64>) {
    Reader::run(Effort::AUTOMATIC, |reader| {
        let mut outcomes = Outcomes::new(reader);
        _ = refresh(table, &Request::Changes(columns), &mut outcomes);
        let uncovered = outcomes.uncovered;
        (outcomes.finish(Kind::Appended), uncovered)
    })
}

/// Measures regions of a column or index expression that a query misestimated.
pub fn remeasure(table: &Relation, field: Field, regions: &[Region<Value>]) -> Outcome {
    Reader::run(Effort::REPAIR, |reader| {
        if let Some(column) = unordered::column(table, field) {
            return unordered::remeasure(table, column, reader);
        }
        let mut outcomes = Outcomes::new(reader);
        let request = Request::Misestimated(field, regions);
        refresh(table, &request, &mut outcomes).unwrap_or_else(|refusal| refusal.raise(table, None));
        outcomes.finish(Kind::Range).remove(0)
    })
}

/// Starts from whatever statistics the table has. This transaction has just analyzed the columns named.
pub fn rebase(table: &Relation, analyzed: &[i16]) {
    Reader::run(Effort::REPAIR, |reader| _ = refresh(table, &Request::NewBase(analyzed), &mut Outcomes::new(reader)));
}

/// What is believed about a column, with more detail than the planner gets. Writes nothing.
pub fn distribution(table: &Relation, field: Field) -> Option<Distribution<Value>> {
    if let Some(column) = unordered::column(table, field) {
        return unordered::distribution(table, &column);
    }
    Reader::run(Effort::AUTOMATIC, |reader| {
        let mut stats =
            [false, true].into_iter().find_map(|inherited| RelStats::load(table, inherited, reader, &[]))?;
        let (position, rows) = (stats.position(field)?, stats.base_rows());
        let believed = stats.columns[position].believed(rows);
        // Other columns' refreshes may have changed the row count since this one's.
        if rows >= 1.0 && (believed.rows() - rows).abs() >= 1.0 {
            believed.settle(rows, &[]);
        }
        Some(believed.clone())
    })
}

/// Keeps a column's results and marks after a write of only its distinct count, which replaced the row stamped `old`.
pub fn carry_over(table: Oid, key: Key, old: Stamp) {
    results::carry_over(table, key, old);
    let Some((mut state, new)) = state::load(table, key.inherited).zip(key.stamp()) else { return };
    let is_column = |kept: &&mut state::ColumnState| kept.key == (key.relation, key.attnum) && kept.stamp == old;
    if let Some(kept) = state.columns.iter_mut().find(is_column) {
        (kept.stamp, kept.distribution) = (new, None);
        state::save(table, key.inherited, &state);
    }
}
