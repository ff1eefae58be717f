//! What statements cost under the plans that they got, and what follows for their next plans.
//! docs/design/planning.md has more.
//!
//! `runs` files the runs that `sampler` picks in `memory`, under their `text`. There `generic` and `guard` decide, and
//! `orders` tells the planner hook, which applies a `remedy`. `gain` keeps what we did for a statement.

pub mod gain;
mod generic;
pub mod guard;
mod identity;
pub mod memory;
pub mod orders;
mod remedy;
mod runs;
mod sampler;
mod text;
mod work;

pub use identity::{note_misestimate, note_planning};
pub use runs::Runs;
pub use work::{SECONDS_PER_COST, Usual};
