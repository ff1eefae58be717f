//! What `health` cannot work out in SQL. Anyone can call these, so each applies the view's rules itself.

use crate::assess::{self, Assessment, Replayed};
use crate::pg::clock::now;
use crate::pg::{Oid, Relation, Unavailable, catalog, visibility};

/// A view must not wait for a table's lock, nor keep it.
fn with_table<T>(oid: Oid, read: impl FnOnce(&Relation) -> T) -> Result<T, Unavailable> {
    if !catalog::entry(oid).is_some_and(|entry| assess::looks_after(&entry)) || !visibility::sees(oid) {
        return Err(Unavailable::Gone);
    }
    Relation::peek(oid, read)
}

crate::sql_function!(statkeeper_trust, |call| {
    let mut rows = call.rows();
    match with_table(call.arg(0), |table| Assessment::of(table).trust(now())) {
        Ok(trust) => rows.push(&[&trust.trusted, &trust.reason]),
        Err(Unavailable::Locked) => rows.push(&[&None::<bool>, &"table locked"]),
        Err(Unavailable::Gone) => {}
    }
});

crate::sql_function!(statkeeper_replayed, |call| {
    let mut rows = call.rows();
    if catalog::in_recovery()
        && let Ok(it) = with_table(call.arg(0), Replayed::of)
    {
        rows.push(&[&it.has_statistics, &it.last_full, &it.analyzed_rows, &(it.changes() as i64)]);
    }
});
