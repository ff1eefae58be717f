//! Corrects the planner's estimates where a sample of the tables' rows contradicts them, as far as the statement's
//! account pays for that. See docs/design/planning.md.

pub mod groups;
pub mod joins;
mod sample;
pub mod scans;
mod source;
