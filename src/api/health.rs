//! What `health` cannot work out in SQL. Anyone can call these, so each applies the view's rules itself.

use std::cell::Cell;

use crate::assess::{self, Assessment, Replayed};
use crate::pg::clock::now;
use crate::pg::{Oid, Relation, Unavailable, catalog, visibility};
use crate::store::tables;

/// A connection that has judged this many tables keeps no more of them in its caches.
const CACHED_TABLES: u32 = 1000;

/// A view must not wait for a table's lock, nor keep it.
fn with_table<T>(oid: Oid, read: impl FnOnce(&Relation) -> T) -> Result<T, Unavailable> {
    if !catalog::entry(oid).is_some_and(|entry| assess::looks_after(&entry)) || !visibility::sees(oid) {
        return Err(Unavailable::Gone);
    }
    thread_local!(static OPENED: Cell<u32> = const { Cell::new(0) });
    let result = Relation::peek(oid, read);
    if OPENED.replace(OPENED.get().saturating_add(1)) >= CACHED_TABLES && result.is_ok() {
        Relation::forget(oid);
    }
    result
}

crate::sql_function!(statkeeper_trust, |call| {
    let (mut rows, table) = (call.rows(), call.arg(0));
    let judge = |table: &Relation| {
        let state = Assessment::of(table);
        let trust = state.trust(now());
        (Some(trust.trusted), trust.reason, state.into_stored_record())
    };
    let (trusted, reason, record) = match with_table(table, judge) {
        Ok(judged) => judged,
        Err(Unavailable::Locked) => (None, "table locked".into(), tables::load(table)),
        Err(Unavailable::Gone) => return,
    };
    let it = record.unwrap_or_default();
    let (starts, lengths): (Vec<f64>, Vec<f64>) = it.pauses.0.iter().map(|pause| (pause.at, pause.length)).unzip();
    let failures = it.failures.iter().map(|failures| failures.count).max();
    rows.push(&[
        &trusted,
        &reason,
        &it.rows,
        &it.children_written,
        &it.last_full,
        &it.last_partial,
        &starts,
        &lengths,
        &failures,
    ]);
});

crate::sql_function!(statkeeper_replayed, |call| {
    let mut rows = call.rows();
    if catalog::in_recovery()
        && let Ok(it) = with_table(call.arg(0), Replayed::of)
    {
        rows.push(&[&it.has_statistics, &it.last_full, &it.analyzed_rows, &(it.changes() as i64)]);
    }
});
