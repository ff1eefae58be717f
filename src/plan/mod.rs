//! Plans and what may be spent on them, with no server in sight.

pub mod budget;
pub mod cost;
pub mod misestimate;
pub mod observed;
pub mod race;
pub mod runaway;
mod tree;

pub use tree::{JoinMethod, JoinStep, Node, NodeKey, Operation, PlanTree, ScanMethod};
