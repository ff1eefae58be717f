//! The SQL functions. Each checks its caller, calls another module, and shapes the result.

pub mod access;
mod diff;
mod edit;
mod index;
mod flush;
pub mod manual;
mod merge;
mod partial;
mod stored;
