//! Misestimates that queries reveal, and their repair. docs/feedback.md has the rules.
//!
//! A backend judges a scan (`estimate`) and posts it (`report`, `inbox`). The worker files it (`receive`, `table`),
//! measures the data again (`repair`), and decides whether that helped (`policy`).

mod condition;
mod estimate;
mod inbox;
mod policy;
mod receive;
mod regions;
mod repair;
mod report;
mod table;

pub use condition::{Comparison, Condition, Test};
pub use estimate::{Estimate, Extent};
pub use inbox::{INBOXES, forget_database, pending_databases};
pub use receive::{flush, receive, resume};
pub use repair::repair;
pub use report::{Clause, report, watching};
pub use table::{advice, prune};
