//! The SQL functions. Each checks its caller, calls another module, and shapes the result.

pub mod access;
mod index;
pub mod manual;
mod merge;
