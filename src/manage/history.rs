//! When a version of a table's statistics is saved.

use super::capture::capture;
use crate::pg::{Relation, clock, sql};
use crate::publish;
use crate::store::history::{VersionSource, analyzed_since, insert, is_current, last_saved_at};
use crate::store::{deleted, locks};

/// Partial refreshes save a version only when the last one is this old.
const PARTIAL_SECONDS: f64 = 3600.0;

/// Saves a version after an edit, a restore or an import, and if the statistics have changed after a full analysis
/// or a partial refresh. `Core` may be passed on suspicion: it is checked against the server's counters.
pub fn save(table: &Relation, source: VersionSource) {
    match source {
        VersionSource::Full => save_analysis(table, source),
        VersionSource::Core if analyzed_since(table.oid()) => save_analysis(table, source),
        VersionSource::Core | VersionSource::Partial => {
            if last_saved_at(table.oid()).is_none_or(|at| (clock::now() - at.seconds()).abs() >= PARTIAL_SECONDS) {
                save_if_changed(table, VersionSource::Partial);
            }
        }
        VersionSource::Edit | VersionSource::Restore | VersionSource::Import => {
            insert(table.oid(), source, &capture(table))
        }
    }
}

/// For a caller who knows that the table has just been analyzed.
pub fn save_analysis(table: &Relation, source: VersionSource) {
    deleted::reveal(table.oid());
    save_if_changed(table, source);
}

/// Writes and saves what is about to be replaced or locked, unless a version has it already.
pub fn keep_present(table: &Relation) {
    publish::write_overlays(table);
    let measured =
        "SELECT statkeeper._analyzed_at($1) IS NOT NULL OR EXISTS (SELECT FROM pg_statistic WHERE starelid = $1)";
    if sql::one(measured, &[&table.oid()]) == Some(true) {
        save_if_changed(table, if analyzed_since(table.oid()) { VersionSource::Core } else { VersionSource::Partial });
    }
}

fn save_if_changed(table: &Relation, source: VersionSource) {
    // The analysis of an empty table writes nothing but its size.
    if (!is_current(table.oid()) || analyzed_since(table.oid())) && !locks::is_locked(table.oid()) {
        insert(table.oid(), source, &capture(table));
    }
}
