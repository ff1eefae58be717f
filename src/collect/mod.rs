//! The means of reading a table's rows within bounds: sets of pages, reservoirs, batches, and a reader's limits.
//!
//! It knows nothing of what is believed about a table, and writes nothing.

pub mod batch;
pub mod pages;
pub mod reader;
pub mod reservoir;
pub mod sample;
