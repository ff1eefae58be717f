//! The server, behind safe types. Every `unsafe` block and every difference between server versions lives here.
//! It knows nothing of the product: the hooks in `query`, `executor`, `utility`, `commit` and `planner` take callbacks.
//!
//! A server error unwinds as a panic. The abort that follows releases the server's resources, so a `Drop` that calls
//! the server must do nothing while `std::thread::panicking()`.
#![allow(unsafe_code)]

pub mod analyze;
pub mod autovacuum;
pub mod btree;
pub mod call;
pub mod catalog;
mod chains;
pub mod clock;
pub mod cluster;
pub mod commit;
pub mod counters;
mod datum;
mod entries;
mod error;
pub mod executor;
pub mod extension;
mod global;
pub mod guc;
mod internal;
mod list;
pub mod locks;
pub mod lookup;
pub mod matview;
mod nodes;
pub mod planner;
pub mod process;
pub mod query;
mod relation;
pub mod scan;
pub mod security;
pub mod shared;
mod sizes;
pub mod sql;
pub mod statistic;
pub mod strings;
#[cfg(feature = "pg_test")]
mod tests;
pub mod text;
pub mod trigger;
pub mod utility;
pub mod value;
pub mod visibility;
pub mod waiters;
pub mod xact;

pub use call::Call;
pub use clock::Timestamp;
pub use datum::{Encode, FromSql, Raw, ToSql};
pub use error::{Caught, Code, Error, attempt, attempt_and_undo, in_scratch_memory, in_subtransaction, noting_errors};
pub use global::Global;
pub(crate) use global::hot;
pub use internal::internal;
pub use pgrx::check_for_interrupts;
pub use pgrx::pg_sys::Oid;
pub use relation::{Column, IndexShape, Lock, Relation, RelationKind, Unavailable};
pub use shared::{SharedCell, SharedCounter, SharedCounters, SharedMap};
