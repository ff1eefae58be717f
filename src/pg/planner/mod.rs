//! The planner: its hooks, what they see of a query and its plan, and the ways of changing estimates and paths.

mod avoid;
mod bitmaps;
pub mod clauses;
mod describe;
pub mod estimates;
mod explained;
mod follow;
mod harmless;
mod hints;
mod hooks;
mod interval;
mod kept;
mod mode;
mod observed;
mod paths;
mod plan;
mod prepared;
mod query_use;
mod recorded;
mod relation_info;
mod repeatable;
mod request;
mod rights;
pub mod sampled;
mod source;
mod statistics;
mod unnoticed;
mod vary;

use pgrx::pg_sys::{self, Oid};

pub use avoid::of_all_partitions;
pub use explained::Statement;
pub use hooks::install;
pub use kept::Notes;
pub use mode::{Mode, mode, planner_calls};
pub use plan::{Plan, Tag};
pub use prepared::Prepared;
pub use recorded::Estimates;
pub use relation_info::Planned;
pub use repeatable::Repeatable;
pub use request::Request;
pub use source::{Source, Token, TokenKind};
pub use statistics::Asked;
pub(super) use unnoticed::Quiet;
pub use vary::has_method_off;

use super::Relation;
use super::statistic::{Key, Tuple};

/// All are on the path of every query. Those about a table are called for user tables only.
pub trait Callbacks {
    type Planning: Copy;

    fn before(request: &Request) -> Self::Planning;

    /// Returns the plan to use, and the fingerprint and the origin for its [`Tag`].
    fn after<'a>(request: &'a Request, planning: Self::Planning, plan: Plan<'a>) -> (Plan<'a>, Option<(u64, u16)>);

    /// The planner has read the table's size, and has not asked for its statistics yet.
    fn relation_info(table: &Planned);
    /// False if [`Self::statistics`] has nothing for the table, or for it with its children. It must not fail.
    fn has_statistics(table: Oid, inherited: bool) -> bool;
    /// A row to use in place of the catalog's, for a column of the table or of one of its indexes.
    fn statistics(table: &Asked, key: Key) -> Option<Tuple>;
    /// One relation was invalidated, or with `None` all. It must not fail or call the server.
    fn invalidated(relation: Option<Oid>);
}

/// Whether this is logical decoding, whose snapshots can only read catalogs.
pub fn is_decoding() -> bool {
    // SAFETY: reads the process's own state.
    unsafe { pg_sys::HistoricSnapshotActive() }
}

fn invalidation(table: Oid) -> pg_sys::SharedInvalidationMessage {
    let (id, database) = (pg_sys::SHAREDINVALRELCACHE_ID as i8, super::catalog::database());
    pg_sys::SharedInvalidationMessage { rc: pg_sys::SharedInvalRelcacheMsg { id, dbId: database, relId: table } }
}

/// Has every backend plan the table's queries anew, now. A commit would do that too, but would log it for standbys.
pub fn replan_everywhere(table: &Relation) {
    replan_queries_on(table.oid());
}

/// The same for a table that need not be open, or exist.
pub fn replan_queries_on(table: Oid) {
    // SAFETY: the server copies the message. Backends must expect one for any relation at any time.
    unsafe { pg_sys::SendSharedInvalidMessages(&invalidation(table), 1) }
}

/// Has this backend alone plan the table's queries anew.
pub fn replan_here(table: Oid) {
    // SAFETY: as if the message had arrived with a lock, as one may in the middle of any statement.
    unsafe { pg_sys::LocalExecuteInvalidationMessage(&mut invalidation(table)) }
}

/// A transaction that has all its locks would else keep its cached plans until it ends.
pub fn notice_replanning() {
    // SAFETY: the server does this whenever it takes a lock.
    unsafe { pg_sys::AcceptInvalidationMessages() }
}
