//! Throwaway PostgreSQL clusters on private sockets, for the tests, the demo and the benchmark.
//!
//! ```ignore
//! let cluster = Cluster::builder().set("statkeeper.cooldown_min", "1s").start();
//! let db = cluster.connect();
//! db.change("CREATE TABLE t AS SELECT i FROM generate_series(1, 1000) i");
//! db.wait_for("EXISTS (SELECT FROM statkeeper.jobs WHERE state = 'done')");
//! assert!(db.stats_q_error("SELECT FROM t WHERE i < 100") < 1.2);
//! ```
//!
//! Whatever goes wrong panics with the cause, which is what a test wants.

mod builder;
mod clock;
mod cluster;
mod connection;
mod copies;
mod generator;
mod log;
mod planner;
mod postmaster;
mod process;
mod server;
mod wait;
pub mod work;

pub use builder::Builder;
pub use cluster::Cluster;
pub use connection::{Connection, quote_ident, quote_literal};
pub use generator::Scene;
pub use planner::q_error;
pub use postgres;
pub use postgres::error::{DbError, SqlState};
pub use process::Process;
pub use server::Server;
