//! The one way to the planner, apart from the server's own ANALYZE.
//!
//! The catalogs are the durable copy, and whoever writes them holds the table's statistics lock. An `overlay` in shared
//! memory has what is newer, and needs no such lock. `planner` hands that to the planner, or a `locked_size`.

pub mod locked_size;
pub mod overlay;
pub mod planner;
pub mod slots;

pub use overlay::Overlay;

use crate::document::Size;
pub use crate::pg::statistic::invalidate;
use crate::pg::statistic::{Key, Statistic, Tuple};
use crate::pg::{Relation, sql};

/// Makes the catalogs say what the planner believes, for whoever is about to change them.
pub fn write_overlays(table: &Relation) {
    [false, true].into_iter().for_each(|inherited| _ = Overlay::of(table, inherited).write(table));
}

/// Replaces rows of `pg_statistic`, each at most once, and deletes those that come with None.
pub fn write(table: &Relation, rows: impl IntoIterator<Item = (Key, Option<Statistic>)>) {
    for (key, row) in rows {
        match row {
            Some(row) => key.write(&Tuple::form(key, &row)),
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
