//! What a sample of whole rows says about conditions, groups and joins, and how sure it is.

mod apportion;
mod column;
mod corrections;
mod evidence;
pub mod graph;
mod groups;
mod joins;
mod keys;
pub mod lookups;
mod part;

pub use apportion::apportion;
pub use column::{Cell, Column, KeyMap, MOST_ROWS, hash, mix};
pub use corrections::{Correction, Corrections};
pub use evidence::{Design, Evidence};
pub use groups::{distinct, groups};
pub use joins::{Partners, join};
pub use keys::{Keys, Values};
pub use part::{CERTAIN, FETCHED, Part, Points, draw, one_in_each};
