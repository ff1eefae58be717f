//! What one refresh leaves for the next.
//!
//! It lies in an unlogged table, since it is rewritten often and all that matters in it can be rebuilt from
//! `pg_statistic`. It is written in the transaction that publishes, so the two never disagree.

use serde::{Deserialize, Serialize};

use super::heap::Mark;
use crate::pg::Oid;
use crate::pg::scan::Horizon;
use crate::pg::statistic::Stamp;
use crate::pg::value::RawValue;
use crate::stats::{Distribution, Region};
use crate::store::partial;

/// Raise it whenever the layout of anything in [`State`] changes. A state in another format is ignored.
const FORMAT: i16 = 2;

#[derive(Serialize, Deserialize)]
pub struct State {
    /// When the server last reported an analysis of the table.
    pub analyzed_at: Option<i64>,
    /// The last search of the heap, or the last analysis.
    pub horizon: Horizon,
    pub uncovered: f64,
    pub unsampled: f64,
    pub marks: Vec<Mark>,
    pub columns: Vec<ColumnState>,
}

/// A column's part.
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
    pub covered: Vec<(Region<RawValue>, Horizon)>,
    /// Regions that queries misestimated, oldest first, with the rows found in them. They outlive an analysis.
    pub learned: Vec<(Region<RawValue>, f64)>,
    /// Whether the base has yet to be checked for what its sample missed.
    pub unchecked: bool,
    /// The column's rows of `partial_stats`, oldest first.
    pub shown: Vec<Shown>,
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

pub fn load(table: Oid, inherited: bool) -> Option<State> {
    postcard::from_bytes(&partial::state(table, inherited, FORMAT)?).ok()
}

pub fn save(table: Oid, inherited: bool, state: &State) {
    partial::save_state(
        table,
        inherited,
        FORMAT,
        &postcard::to_stdvec(state).expect("a state can be written to memory"),
    );
}
