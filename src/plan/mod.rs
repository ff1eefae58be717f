//! Plans and what may be spent on them, with no server in sight.

pub mod budget;
pub mod cost;
pub mod misestimate;
pub mod observed;
pub mod race;
pub mod recipe;
pub mod runaway;
mod signature;
mod text;
mod tree;

pub use signature::Signature;
pub use tree::{
    Grouping, Implied, JoinKind, JoinMethod, Mixer, Node, NodeKey, Operation, PlanTree, ScanMethod, Split, Stage,
    shape_of,
};
