//! One refresh's snapshot, and the limits on what it reads.

use std::cell::Cell;
use std::time::{Duration, Instant};

use super::reservoir::Reservoir;
use crate::pg::scan::{self, Snapshot};
use crate::pg::{Lock, Oid, Relation, Timestamp, clock};
use crate::stats::Noticeable;

/// A throttled refresh works for about this long between two pauses.
const SHIFT: Duration = Duration::from_millis(10);

/// Where the result of a refresh goes.
#[derive(Clone, Copy, PartialEq)]
pub enum Destination {
    Catalog,
    /// Shared memory, which takes no transaction id, writes no WAL and needs no lock that VACUUM holds.
    Cache,
}

/// What a refresh does about the lock on a partition or an index.
#[derive(Clone, Copy, PartialEq)]
pub enum Locking {
    Wait,
    /// Skips a relation whose lock is not free.
    Try,
    /// Reads only what the caller has locked, and runs no SQL.
    Never,
}

#[derive(Clone, Copy)]
pub struct Effort {
    /// None if the caller keeps the result.
    pub destination: Option<Destination>,
    /// Up to this many rows are all read. Of more, a sample is.
    pub rows: usize,
    /// Likewise for heap pages.
    pub pages: u64,
    /// The pages of the whole refresh.
    pub all_pages: u64,
    pub locking: Locking,
    /// Whether values in a TOAST table are fetched. Otherwise they count as too wide.
    pub detoasts: bool,
    /// The factor by which an estimate must move for statistics to be written.
    pub precision: f64,
    /// The share of the time to spend idle.
    pub throttle: f64,
}

impl Effort {
    pub const UNPUBLISHED: Self = Self {
        destination: None,
        rows: 6_000,
        pages: 1_000,
        all_pages: u64::MAX,
        locking: Locking::Try,
        detoasts: true,
        precision: Noticeable::USUAL.factor,
        throttle: 0.0,
    };

    pub fn automatic(destination: Destination) -> Self {
        Self { destination: Some(destination), ..Self::UNPUBLISHED }
    }

    /// A query has suffered, and may have read the whole table for it.
    pub fn repair(destination: Destination) -> Self {
        Self { rows: 15_000, pages: 10_000, ..Self::automatic(destination) }
    }

    /// Inside an application's statement, which must not get a lock that it would not have without us.
    pub fn in_statement(pages: u64, rows: usize) -> Self {
        Self { rows, pages, all_pages: pages, locking: Locking::Never, detoasts: false, ..Self::UNPUBLISHED }
    }

    pub fn manual(throttle: f64) -> Self {
        let usual = Self::automatic(Destination::Catalog);
        Self { rows: 30_000, pages: 3_000, locking: Locking::Wait, precision: 1.04, throttle, ..usual }
    }
}

pub struct Reader<'a> {
    pub snapshot: &'a Snapshot,
    pub effort: Effort,
    pub started: Timestamp,
    working_since: Cell<Instant>,
}

impl Reader<'_> {
    pub fn run<T>(effort: Effort, work: impl FnOnce(&Reader) -> T) -> T {
        Snapshot::latest(|snapshot| {
            snapshot.passes_toast_over.set(!effort.detoasts);
            let reader = Reader { snapshot, effort, started: Timestamp::now(), working_since: Instant::now().into() };
            let result = work(&reader);
            reader.pause_after(Duration::ZERO);
            result
        })
    }

    /// As many of these pages as one step may read. It leaves some for each later step.
    pub fn allowed(&self, pages: u64) -> u64 {
        pages.min(self.effort.all_pages.saturating_sub(self.snapshot.pages_read()) / 4 * 3)
    }

    /// Call it often, and never while a page is locked.
    pub fn pace(&self) {
        self.pause_after(SHIFT);
    }

    fn pause_after(&self, shift: Duration) {
        let throttle = self.effort.throttle;
        if throttle > 0.0 && self.working_since.get().elapsed() >= shift {
            let pause = self.working_since.get().elapsed().as_secs_f64() * throttle / (1.0 - throttle);
            clock::sleep(Duration::try_from_secs_f64(pause).unwrap_or(Duration::MAX));
            self.working_since.set(Instant::now());
        }
    }

    /// None if the relation is gone, or locked and not to be waited for.
    pub fn open(&self, oid: Oid) -> Option<Relation> {
        match self.effort.locking {
            Locking::Wait => Relation::open(oid, Lock::Read),
            Locking::Try => Relation::try_open(oid, Lock::Read).ok(),
            Locking::Never => Some(Relation::locked_already(oid)),
        }
    }

    /// One of `among` reservoirs that are alive together. Sorting and merging need as much memory again.
    pub fn reservoir<T>(&self, capacity: usize, among: usize) -> Reservoir<T> {
        Reservoir::new(capacity, scan::maintenance_memory() / 2 / among.max(1))
    }
}
