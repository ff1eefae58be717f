//! The `work_mem` that would have kept a sort or a hash table in memory. It errs on the high side, since a little too
//! little gains nothing.

use serde::{Deserialize, Serialize};

const MEGABYTE: f64 = 1048576.0;
const MARGIN: f64 = 1.2;
/// What a sorted row has in memory and not on disk: more of its header, the allocator's header, its place in the array.
const ROW_HEADER: f64 = 6.0;
const ROW_OVERHEAD: f64 = 16.0 + ARRAY_PLACE;
const ARRAY_PLACE: f64 = 24.0;
/// A hash join's headers for a row, and its share of the buckets, which are at most two for each row.
const JOIN_ROW_OVERHEAD: f64 = 32.0 + 16.0;
/// A group's share of the buckets, which are doubled when they are nearly full.
const GROUP_OVERHEAD: f64 = 56.0;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Spilled {
    Sort,
    HashJoin,
    HashAggregate,
}

/// As the leader saw it. Any of the `processes` may get all the rows in another run. A hash table has `work_mem` times
/// the `multiplier`.
#[derive(Clone, Copy, Debug)]
pub enum Spill {
    Sort {
        rows: f64,
        disk_bytes: f64,
        processes: f64,
    },
    /// Of one column whose values lie in the array itself.
    SortOfWords {
        rows: f64,
        processes: f64,
    },
    /// The number of batches follows the estimate, even if the real rows would fit.
    HashJoin {
        batches: f64,
        peak_bytes: f64,
        estimated_rows: f64,
        width: f64,
        multiplier: f64,
    },
    HashAggregate {
        groups: f64,
        group_bytes: f64,
        processes: f64,
        multiplier: f64,
    },
}

impl Spill {
    pub fn what(&self) -> Spilled {
        match self {
            Self::Sort { .. } | Self::SortOfWords { .. } => Spilled::Sort,
            Self::HashJoin { .. } => Spilled::HashJoin,
            Self::HashAggregate { .. } => Spilled::HashAggregate,
        }
    }

    pub fn work_mem_bytes(&self) -> f64 {
        let bytes = match *self {
            Self::Sort { rows, disk_bytes, processes } => {
                let row = disk_bytes / rows.max(1.0) + ROW_HEADER;
                // Each row is rounded up to a power of two, and some rows are longer than the mean.
                processes * rows * (row.log2().ceil().exp2().max(1.5 * row) + ROW_OVERHEAD)
            }
            Self::SortOfWords { rows, processes } => processes * rows * ARRAY_PLACE,
            Self::HashJoin { batches, peak_bytes, estimated_rows, width, multiplier } => {
                (batches * peak_bytes).max(estimated_rows * ((width / 8.0).ceil() * 8.0 + JOIN_ROW_OVERHEAD))
                    / multiplier
            }
            Self::HashAggregate { groups, group_bytes, processes, multiplier } => {
                processes * groups * (group_bytes + GROUP_OVERHEAD) / multiplier
            }
        };
        MEGABYTE * round_up(MARGIN * bytes / MEGABYTE)
    }
}

/// To a whole number with two significant digits.
fn round_up(number: f64) -> f64 {
    let step = 10f64.powf((number.log10().floor() - 1.0).max(0.0));
    ((number / step).ceil() * step).max(1.0)
}
