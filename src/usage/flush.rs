//! Moves used columns from shared memory to their table.

use pgrx::{PgXactCallbackEvent, register_xact_callback};

use super::memory::{self, GENERATION, Usage};
use crate::pg::extension::{self, State};
use crate::pg::{Oid, Timestamp, catalog, locks};
use crate::store;

/// The worker's flush. Returns the tables with a newly used column, whose children have it too.
///
/// The entries count as written once the transaction commits, so do not roll this back in a subtransaction.
pub fn flush() -> Vec<Oid> {
    let unwritten = memory::collect(catalog::database(), |entry| !entry.is_written());
    if !unwritten.iter().any(|(_, due)| due.now) || !locks::take_flush_turn(false) {
        return Vec::new();
    }
    write(unwritten.iter().map(|(usage, _)| usage));
    let mut gained: Vec<u32> = unwritten.iter().filter(|(_, due)| due.news).map(|(usage, _)| usage.key[1]).collect();
    gained.sort_unstable();
    gained.dedup();
    register_xact_callback(PgXactCallbackEvent::Commit, move || {
        memory::mark_written(unwritten.into_iter().map(|(usage, _)| usage));
    });
    gained.into_iter().map(Oid::from).collect()
}

/// A user's flush. It may be rolled back, and starts no job, so the worker still gets to see every entry.
pub fn flush_all() {
    locks::take_flush_turn(true);
    GENERATION.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
    write(memory::collect(catalog::database(), |_| true).iter().map(|(usage, _)| usage));
}

/// A table that cannot be seen is written all the same, because the transaction that makes it may still be open.
fn write<'a>(entries: impl Iterator<Item = &'a Usage> + Clone) {
    let State::Known { anchor, .. } = extension::state() else { return };
    let entries = entries.filter(|usage| usage.installation == anchor.to_u32());
    let (tables, columns): (Vec<Oid>, Vec<i16>) =
        entries.clone().map(|usage| (Oid::from(usage.key[1]), usage.key[2] as i16)).unzip();
    let (uses, times): (Vec<i32>, Vec<Timestamp>) =
        entries.map(|usage| (i32::from(usage.uses), Timestamp(usage.last_used))).unzip();
    store::usage::write(&tables, &columns, &uses, &times);
}
