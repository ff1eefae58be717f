//! What is due, and in which order.
//!
//! `databases`, `queue`, `watch` and `workers` live in shared memory, each under a lightweight lock of its own. The rest
//! is pure, and takes times as seconds on any one clock. That clock may step back, so a time in the future counts as
//! long ago. Nothing here reads a table or a catalog.

pub mod budget;
pub mod cooldown;
pub mod crowd;
pub mod databases;
pub mod due;
pub mod entry;
pub mod queue;
pub mod refill;
pub mod score;
mod task;
pub mod trust;
pub mod turnover;
pub mod verdict;
pub mod watch;
pub mod workers;

/// The seconds from `then` to `now`.
pub fn elapsed(then: f64, now: f64) -> f64 {
    /// Processes read the clock at slightly different moments.
    const SKEW: f64 = 1.0;
    if then > now + SKEW { f64::INFINITY } else { (now - then).max(0.0) }
}
