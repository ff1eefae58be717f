//! What one refresh leaves for the next.
//!
//! It lies in an unlogged table, since it is rewritten often and all that matters in it can be rebuilt from
//! `pg_statistic`. It is written in the transaction that publishes, so the two never disagree.

use serde::{Deserialize, Serialize};

use super::leaf::Mark;
use crate::pg::scan::Horizon;
use crate::pg::statistic::Stamp;
use crate::pg::value::RawValue;
use crate::pg::{Oid, catalog, sql};
use crate::stats::{Distribution, Region};

/// Raise it whenever the layout of anything in [`State`] changes. A state in another format is ignored.
const FORMAT: i16 = 1;

#[derive(Serialize, Deserialize)]
pub struct State {
    /// When the server last reported an analysis of the table.
    pub analyzed_at: Option<i64>,
    /// The last look at the heap, or the last analysis.
    pub horizon: Horizon,
    pub uncovered: f64,
    pub unsampled: f64,
    pub marks: Vec<Mark>,
    pub columns: Vec<Kept>,
}

/// A column's part.
#[derive(Serialize, Deserialize)]
pub struct Kept {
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
    if catalog::in_recovery() {
        return None;
    }
    let bytes: Vec<u8> = sql::one(
        "SELECT state FROM statkeeper._partial_state WHERE relid = $1 AND inherited = $2 AND format = $3",
        &[&table, &inherited, &FORMAT],
    )?;
    postcard::from_bytes(&bytes).ok()
}

pub fn save(table: Oid, inherited: bool, state: &State) {
    let bytes = postcard::to_stdvec(state).expect("a state can be written to memory");
    sql::execute(
        "INSERT INTO statkeeper._partial_state (relid, inherited, format, state) VALUES ($1, $2, $3, $4)
         ON CONFLICT (relid, inherited) DO UPDATE SET format = excluded.format, state = excluded.state",
        &[&table, &inherited, &FORMAT, &bytes],
    );
}

pub fn prune() {
    sql::execute(
        "DELETE FROM statkeeper._partial_state s WHERE NOT EXISTS (SELECT FROM pg_class c WHERE c.oid = s.relid)",
        &[],
    );
}
