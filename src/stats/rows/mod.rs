//! What a sample of whole rows says about conditions, groups and joins, and how sure it is.

mod column;
mod evidence;
mod groups;
mod joins;
mod keep;

pub use column::{Cell, Column, KeyMap, MOST_ROWS, hash, mix};
pub use evidence::{Design, Evidence};
pub use groups::groups;
pub use joins::{Numbers, Side, contributions};
pub use keep::{Keep, apportion};
