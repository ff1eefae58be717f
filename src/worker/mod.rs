//! The launcher, and the workers that it starts in databases with something to do.
//!
//! An entrance: it owns its transactions, and calls `assess` and `refresh`. It waits for no table's lock.

mod assessor;
mod changes;
mod database;
mod dispatch;
mod job;
pub mod launcher;
mod samples;
mod supervise;
mod sweep;
