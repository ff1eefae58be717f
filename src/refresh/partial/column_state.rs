//! What one refresh leaves for the next about a column. A change to its layout must raise the `FORMAT` of the state.

use serde::{Deserialize, Serialize};

use crate::pg::scan::Horizon;
use crate::pg::statistic::{Key, Stamp};
use crate::pg::value::RawValue;
use crate::stats::{Distribution, Region};

#[derive(Serialize, Deserialize)]
pub struct ColumnState {
    /// The table or index, and the attribute.
    pub key: (u32, i16),
    /// The type and collation of the raw values.
    pub kind: (u32, u32),
    /// The row of `pg_statistic` that all this belongs to.
    pub stamp: Stamp,
    pub tuning: Tuning,
    /// None until a refresh needs it.
    pub distribution: Option<Distribution<RawValue>>,
    /// The rows by which it has changed since it was last compared with what is published.
    pub unpublished: f64,
    /// Rows written before this are counted.
    pub since: Horizon,
    /// So are the rows of each of these regions that were written before its horizon.
    pub covered: Vec<Covered>,
    /// Regions that queries misestimated, oldest first, with the rows found in them. They outlive an analysis.
    pub learned: Vec<(Region<RawValue>, f64)>,
    /// Whether the base has yet to be checked for what its sample missed.
    pub unchecked: bool,
    /// The column's rows of `partial_stats`, oldest first.
    pub shown: Vec<Shown>,
}

/// A region that a refresh has measured.
#[derive(Serialize, Deserialize)]
pub struct Covered {
    pub region: Region<RawValue>,
    pub horizon: Horizon,
    /// Its rows have since been scaled with the table's size, so they are a guess again.
    pub is_scaled: bool,
}

impl ColumnState {
    /// Whether nobody has written or deleted its row of `pg_statistic` since.
    pub fn is_current(&self, inherited: bool) -> bool {
        Key { relation: self.key.0, attnum: self.key.1, inherited }.stamp().unwrap_or(Stamp::ABSENT) == self.stamp
    }
}

/// What the user has set for a column.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Tuning {
    pub buckets: Option<i32>,
    pub common: Option<i32>,
    pub own_distinct: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Shown {
    pub slot: i16,
    /// Empty for appended rows.
    pub regions: Vec<Region<RawValue>>,
    pub has_rows: bool,
}
