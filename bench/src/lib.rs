//! The benchmark, the demo and the run of PostgreSQL's own suites. All use the throwaway clusters of `pg_test`.

mod chart;
pub mod demo;
pub mod driver;
mod events;
mod instructions;
pub mod measure;
pub mod options;
pub mod parts;
pub mod regress;
pub mod report;
pub mod setup;
pub mod table;
pub mod tpc;
