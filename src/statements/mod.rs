//! What is known of each statement, and the account of the planning that is under way. See docs/design/planning.md.
//!
//! `store` keeps each statement's `record` in shared memory, and `local` spares a backend most visits to it. `measure`
//! times the runs, `flips` adds plans to its `history`, and `file` saves all that. `held` knows which plan it must have.
//! `account` holds a planning to its budget, and `marks` and `explain` say what was done in it.

pub mod account;
pub mod explain;
pub mod file;
mod flips;
pub mod gain;
pub mod generic;
pub mod guard;
pub mod held;
pub mod history;
pub mod lessons;
pub mod local;
pub mod marks;
pub mod measure;
pub mod races;
pub mod record;
pub mod runs;
pub mod store;
pub mod tally;
mod text;

pub use crate::store::benefits::{Means, MeansSet};
