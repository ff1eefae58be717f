//! The extension's tables, and what is kept in them.

pub mod index_stats;
pub mod jobs;
pub mod options;
