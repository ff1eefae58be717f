//! Samples of tables' rows for the planner. See docs/design/planning.md.
//!
//! A planner reads shared samples from `cache`, and lists those that it lacks in `wanted`. A worker then has `draw` read
//! the table. A backend reads a table itself only if its statistics are missing or stale (`dynamic`), or if its own
//! transaction has `loaded` it.

pub mod cache;
pub mod draw;
pub mod dynamic;
mod eligible;
pub mod growth;
pub mod loaded;
pub mod wanted;

pub use eligible::{is_left_alone, may_sample, without_locker};

use crate::pg::Oid;

/// One relation was invalidated, or with `None` all.
pub fn forget(table: Option<Oid>) {
    eligible::forget(table);
    growth::forget(table);
    dynamic::forget(table);
}

/// For a database that is gone, or that no longer has the extension.
pub fn forget_database(database: Oid) {
    cache::forget_database(database);
    wanted::forget_database(database);
}
