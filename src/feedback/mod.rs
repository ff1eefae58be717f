//! Misestimates that queries reveal. docs/design/refreshes.md has more.
//!
//! A backend posts one (`report`) to shared memory (`inbox`), and never waits for its lock. The worker files it
//! (`receive`) under the database's flush turn, and `policy` decides whether it is worth a job. None of this writes.

mod inbox;
pub mod misestimate;
pub mod policy;
mod receive;
pub mod regions;
mod report;

pub use inbox::{INBOXES, forget_database, pending_databases};
pub use receive::{changes, flush, receive, resume};
pub use report::{is_sampled, report};
