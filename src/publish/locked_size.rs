//! Tells the planner a locked table's size. `pg_class` is left to VACUUM, which needs the truth and overwrites it.

use crate::document::{Size, Sizes};
use crate::pg::planner::Planned;
use crate::pg::{Relation, RelationKind, Unavailable};
use crate::store::locks::{self, NEVER_ANALYZE};

/// The server's least size for a table whose rows were never counted.
const UNCOUNTED_PAGES: u32 = 10;

/// The size as the planner would work it out now. Without storage there are no pages for it to follow.
pub fn restated(table: &Relation, size: &Size) -> Size {
    if table.kind() == RelationKind::Table {
        size.restated(table.pages(), || table.rows_per_page())
    } else {
        size.clone()
    }
}

/// The sizes in the table's lock, if it has one. Never waits.
pub(super) fn of(table: &Relation) -> Result<Option<Sizes>, Unavailable> {
    // Every locked table that can have the option has it, so other tables' queries never read ours.
    let marked = table.kind() == RelationKind::Foreign || table.analyze_threshold() == Some(NEVER_ANALYZE);
    if marked { locks::peek(table.oid()) } else { Ok(None) }
}

pub(super) fn apply(planned: &Planned, sizes: &Sizes) {
    let (table, size) = (&planned.table(), &sizes.table);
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
