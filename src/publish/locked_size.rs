//! Tells the planner a locked table's size. `pg_class` is left to VACUUM, which needs the truth and overwrites it.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

use crate::document::{Size, Sizes};
use crate::pg::sizing::{self, Planned};
use crate::pg::{Oid, Relation, RelationKind, extension};
use crate::store::locks::{self, NEVER_ANALYZE};

/// The server's least size for a table whose rows were never counted.
const UNCOUNTED_PAGES: u32 = 10;

thread_local! {
    /// The locked tables that this connection has planned, until each is invalidated.
    static KNOWN: RefCell<HashMap<Oid, Rc<Sizes>>> = RefCell::default();
}

/// Forgets one table's sizes, or all.
pub fn forget(table: Option<Oid>) {
    KNOWN.with_borrow_mut(|known| match table {
        Some(table) => drop(known.remove(&table)),
        None => known.clear(),
    });
}

/// The size as the planner would work it out now. Without storage there are no pages for it to follow.
pub fn restated(table: &Relation, size: &Size) -> Size {
    if table.kind() == RelationKind::Table {
        size.restated(table.pages(), || table.rows_per_page())
    } else {
        size.clone()
    }
}

/// Returns false if the table is not locked.
pub fn adjust(planned: &Planned) -> bool {
    let (table, oid) = (&planned.table, planned.table.oid());
    // Every locked table that can have the option has it, so other tables' queries never read ours.
    let marked = table.kind() == RelationKind::Foreign || table.analyze_threshold() == Some(NEVER_ANALYZE);
    if !marked || extension::state().schema_of_locks().is_none() {
        return false;
    }
    let sizes = match KNOWN.with_borrow(|known| known.get(&oid).cloned()) {
        Some(sizes) => sizes,
        None => {
            let before = sizing::invalidations();
            let Ok(found) = locks::peek(oid) else { return true };
            let Some(sizes) = found.map(Rc::new) else { return false };
            if sizing::invalidations() == before {
                KNOWN.with_borrow_mut(|known| known.insert(oid, sizes.clone()));
            }
            sizes
        }
    };
    resize(planned, &sizes);
    true
}

fn resize(planned: &Planned, sizes: &Sizes) {
    let (table, size) = (&planned.table, &sizes.table);
    if table.kind() != RelationKind::Table {
        return planned.set_size(size.pages, size.n_rows.unwrap_or(-1.0), size.all_visible_share(size.pages));
    }
    let uncounted = size.n_rows.is_none() && size.real_pages.is_none();
    let real = table.pages().max(if uncounted { UNCOUNTED_PAGES } else { 0 });
    let rows = size.rows_at(real, || table.rows_per_page());
    planned.set_size(size.pages_at(real), rows, size.all_visible_share(real));
    planned.adjust_indexes(|index| {
        let (size, real) = (sizes.indexes.get(&index.oid.to_u32()), index.pages);
        // As in the server, the metapage holds no rows.
        let scaled = |size: &Size| {
            let (then, now) = (size.pages.checked_sub(1).filter(|then| *then > 0)?, size.pages_at(real).max(1) - 1);
            Some((size.n_rows? * f64::from(now) / f64::from(then)).round_ties_even())
        };
        index.rows = if index.partial { size.and_then(scaled).unwrap_or(index.rows).min(rows) } else { rows };
        if let Some(size) = size {
            index.pages = size.pages_at(real).max(1);
            if let Some(height) = size.tree_height.filter(|_| index.tree_height >= 0) {
                index.tree_height = height.into();
            }
        }
    });
}
