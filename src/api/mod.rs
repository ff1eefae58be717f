//! The SQL functions. Each checks its caller, calls another module, and shapes the result.

pub mod access;
mod analyze;
mod diff;
mod dump;
mod edit;
mod flush;
mod histogram;
mod index;
pub mod manual;
mod merge;
mod monitor;
mod options;
mod partial;
mod stored;
mod why;
