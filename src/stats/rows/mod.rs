//! What a sample of whole rows says about conditions, groups and joins, and how sure it is.

mod apportion;
mod column;
mod evidence;
mod groups;
mod joins;

pub use apportion::apportion;
pub use column::{Cell, Column, KeyMap, MOST_ROWS, hash, mix};
pub use evidence::{CLOSE, Design, Evidence};
pub use groups::groups;
pub use joins::{Numbers, Side, contributions};
