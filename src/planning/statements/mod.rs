//! What statements cost under the plans that they got, and what follows for their next plans. docs/plans.md has the rules.
//!
//! `runs` files the runs that `sampler` picks in `memory`, under their `text`. There `generic` and `guard` decide, and
//! `orders` tells the planner hook, which applies a `remedy`.

mod generic;
pub mod guard;
pub mod memory;
pub mod orders;
mod remedy;
mod runs;
mod sampler;
mod text;
mod work;

pub use runs::Runs;
pub use work::Usual;
