//! What work costs, in the planner's units. All costs are for pages that are in memory.

/// The CPU time of one unit, roughly.
pub const SECONDS_PER_UNIT: f64 = 5e-6;
const NANOSECOND: f64 = 1e-9 / SECONDS_PER_UNIT;

/// Visiting a page.
pub const PAGE: f64 = 0.15;
/// Reading it from the system's cache, on top of that.
pub const PAGE_READ: f64 = 0.6;
/// Passing a row through the executor.
pub const EXECUTOR_ROW: f64 = 0.02;
/// The most that a scan's row counts for. The planner charges a lookup for a read from disk, which is rarely needed.
pub const FETCHED_ROW: f64 = 0.3;

/// Starting parallel workers, as the server's default has it.
pub const WORKERS_START: f64 = 1000.0;

/// Copying a byte of a sample out of shared memory.
pub const SAMPLE_BYTE: f64 = 0.25 * NANOSECOND;
/// One pass of a tight loop over a sampled row.
pub const SAMPLE_ROW: f64 = 1.5 * NANOSECOND;
/// Looking a sampled row's key up, for a join or a group.
pub const SAMPLE_KEY: f64 = 5.0 * NANOSECOND;

/// Making a row of a join of samples, or copying a value to another sample.
pub const SAMPLE_COPY: f64 = 20.0 * NANOSECOND;
/// Setting one join of samples up.
pub const SAMPLE_JOIN: f64 = 5000.0 * NANOSECOND;

/// Opening a B-tree while planning, descending it, passing an entry, and fetching a row from the heap.
pub const INDEX_OPEN: f64 = 10_000.0 * NANOSECOND;
pub const INDEX_DESCENT: f64 = 1200.0 * NANOSECOND;
pub const INDEX_ENTRY: f64 = 15.0 * NANOSECOND;
pub const INDEX_ROW: f64 = 700.0 * NANOSECOND;

/// How much a function does with each byte of its arguments. The planner charges the same for all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum PerByte {
    /// A comparison, which mostly ends at the first bytes.
    #[default]
    Nothing,
    Copy,
    Like,
    RegularExpression,
}

impl PerByte {
    /// Of one call on arguments of that size, beyond what the planner charges.
    pub fn cost(self, bytes: f64) -> f64 {
        [0.0, 1.0, 4.0, 20.0][self as usize] * NANOSECOND * (bytes + 16.0)
    }
}
