//! The SQL functions. Each checks its caller, calls another module, and shapes the result.
//!
//! An entrance. `access` checks privileges and takes the table's lock, in that order, and waits for it.

mod access;
mod analyze;
mod benefits;
mod bulk;
mod cached;
mod compare;
mod diff;
mod dump;
mod edit;
mod flush;
mod health;
mod histogram;
mod index;
mod listed;
mod manage;
mod manual;
mod memory;
mod merge;
mod misestimates;
mod monitor;
mod options;
mod partial;
mod pins;
mod plans;
mod races;
mod take_backs;
mod why;
