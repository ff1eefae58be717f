//! The columns that queries depend on. The planner hook notes them in shared memory, and a flush moves them to a table.
//!
//! `memory` is guarded by its lightweight lock, and a flush by the database's flush turn.

mod file;
mod flush;
mod memory;
mod record;

pub use file::DUMP_FILE;
pub use flush::{flush, flush_all};
pub use memory::{COLUMNS, GENERATION, forget_database, pending_databases};
pub use record::{Recorder, cached_plans_are_old};

use crate::settings;

/// A quarter of `usage_retention`, in microseconds: a column in use must be noted at least this often.
#[inline]
fn renewal() -> u64 {
    crate::pg::guc::value(&settings::USAGE_RETENTION) as u64 * 250_000
}
