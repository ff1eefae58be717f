//! The distribution of a column: how measurements merge into it, and how it becomes the planner's statistics.
//!
//! Nothing here knows the server. [`Distribution::from_planner`] turns fractions into row counts,
//! [`Distribution::replace`], [`Distribution::add`] and [`Distribution::settle`] bring them up to date, and
//! [`Distribution::to_planner`] turns them back. docs/design/refreshes.md has more.

pub mod btree;
mod compact;
pub mod condition;
mod curve;
mod distribution;
mod document;
mod draw;
mod held;
mod histogram;
mod merge;
mod planner;
mod publish;
mod real_bounds;
mod region;
mod replan;
pub mod rows;
mod sample;
mod splice;
#[cfg(test)]
mod tests;
mod totals;
mod witnesses;

pub use distribution::{Bucket, Distribution};
pub use document::{document_type, merge_documents};
pub use draw::draw;
pub use planner::{Limits, PlannerStats};
pub use publish::{Noticeable, worth_publishing};
pub use region::Region;
pub use sample::{Sample, estimate_distinct};
use totals::{Totals, merge_totals};

/// A non-NULL value of a column. Only the order is required; a scale makes estimates inside a bucket better.
pub trait Value: Clone + Ord {
    /// How far this value lies from `lower` towards `upper`, from 0 to 1, if the type has a scale.
    fn share(&self, lower: &Self, upper: &Self) -> Option<f64>;

    /// A value strictly between the two, about `share` of the way, if there is one.
    fn between(lower: &Self, upper: &Self, share: f64) -> Option<Self>;

    fn interpolation(&self) -> Interpolation {
        Interpolation::Same
    }

    /// The bytes that the value takes in an array.
    fn stored_size(&self) -> usize {
        8
    }
}

/// The scale on which the planner places a constant inside a bucket, compared with that of [`Value::share`].
#[derive(Clone, Copy, PartialEq)]
pub enum Interpolation {
    Same,
    Similar,
    /// It resolves only whole buckets.
    None,
}

/// `part / whole`, and 0 of nothing.
fn ratio(part: f64, whole: f64) -> f64 {
    if whole > 0.0 { part / whole } else { 0.0 }
}

/// A count from outside, which may have been typed in, made one that a table could have.
fn count(number: f64) -> f64 {
    if number.is_finite() { number.clamp(0.0, 1e14) } else { 0.0 }
}

/// The factor between two numbers of rows. The planner never estimates below one, so neither side does.
pub fn q_error(a: f64, b: f64) -> f64 {
    a.max(b).max(1.0) / a.min(b).max(1.0)
}
