//! The extension's tables, and what is kept in them.

pub mod jobs;
pub mod options;
