//! Corrects the planner's estimates where a sample of the tables' rows contradicts them, as far as the statement's
//! account pays for that. See docs/design/planning.md.

mod batch;
pub mod groups;
pub mod joins;
mod level;
mod member;
mod partners;
mod sample;
pub mod scans;
mod source;
pub mod subqueries;
