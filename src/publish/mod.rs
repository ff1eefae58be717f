//! The one way to the planner, apart from the server's own ANALYZE: the catalogs, and the sizes of locked tables.
//!
//! Whoever writes the catalogs holds the table's statistics lock.

pub mod locked_size;
pub mod slots;

use crate::document::Size;
use crate::pg::statistic::{Key, Statistic};
pub use crate::pg::statistic::{invalidate, set_size};
use crate::pg::{Relation, sql};

/// Replaces rows of `pg_statistic`, each at most once, and deletes those that come with None.
pub fn write(table: &Relation, rows: impl IntoIterator<Item = (Key, Option<Statistic>)>) {
    for (key, row) in rows {
        match row {
            Some(row) => key.write(&row),
            None => key.delete(),
        }
    }
    invalidate(table);
}

/// Puts the table's size in `pg_class`. Unlike ANALYZE's own change of it, a rollback undoes this one.
pub fn restore_size(table: &Relation, size: &Size) {
    let pages = size.real_pages.unwrap_or(size.pages);
    sql::execute(
        "UPDATE pg_class SET reltuples = coalesce($2, -1), relallvisible = $4,
                             relpages = CASE relkind WHEN 'p' THEN relpages ELSE $3 END
         WHERE oid = $1",
        &[&table.oid(), &size.n_rows, &i64::from(pages), &i64::from(size.all_visible_pages.min(pages))],
    );
    invalidate(table);
}
