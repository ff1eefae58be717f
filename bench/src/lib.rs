//! The benchmark, and what the demo shares with it. Both run on the throwaway clusters of `pg_test`.

mod chart;
mod events;
mod instructions;
pub mod measure;
pub mod options;
pub mod parts;
pub mod report;
pub mod setup;
pub mod table;
