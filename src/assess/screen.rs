//! A first look at a table, from its record and its counters alone. It spares most tables an assessment, which has to
//! open them. It cannot see a change of definition, or a newly used column.

use crate::pg::counters;
use crate::schedule::due::{Facts, Rules};
use crate::settings;
use crate::store::tables::Summary;
use crate::store::{cache, history, options};

/// None if only an assessment can tell what the table needs.
pub fn facts(summary: &Summary) -> Option<(Facts, Rules)> {
    let (record, counters) = (summary.record.as_ref()?, counters::reported(summary.table));
    let counters_tell_all = !summary.has_children && !summary.foreign && !record.counters_lost;
    let record_holds = counters.last_analysis == record.seen_analysis
        && (summary.has_statistics || record.rows == 0.0)
        && cache::unwritten_since(summary.table).is_none();
    if !counters_tell_all || !record_holds || history::alteration(summary.table, record.last_full).is_some() {
        return None;
    }
    let changes = counters.modified as f64;
    if changes == 0.0 {
        return Some((Facts::changed(record.rows, 0.0), super::rules(&options::Options::default())));
    }
    let facts = Facts {
        rows: counters.live as f64,
        analyzed_at: record.last_full.filter(|_| record.file == summary.file)?.seconds(),
        refreshed_changes: record.refreshed_changes.min(changes),
        uncovered: record.uncovered,
        refreshable: settings::AUTO_PARTIAL.get() && record.has_watched_columns && record.rows > 0.0,
        ..Facts::changed(record.rows, changes)
    };
    Some((facts, super::rules(&options::of(summary.table))))
}
