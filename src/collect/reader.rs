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
    /// The planner that is at work in this backend. Such a refresh runs no SQL, and takes no lock.
    Planner,
}

#[derive(Clone, Copy)]
pub struct Effort {
    pub destination: Destination,
    /// Up to this many rows are all read. Of more, a sample is.
    pub rows: usize,
    /// Likewise for heap pages.
    pub pages: u64,
    /// The pages of the whole refresh.
    pub all_pages: u64,
    /// Whether to wait for a lock on a partition or an index, rather than go without it.
    pub waits: bool,
    /// The factor by which an estimate must move for statistics to be written.
    pub precision: f64,
    /// The share of the time to spend idle.
    pub throttle: f64,
}

impl Effort {
    pub fn automatic(destination: Destination) -> Self {
        Self {
            destination,
            rows: 6_000,
            pages: 1_000,
            all_pages: u64::MAX,
            waits: false,
            precision: Noticeable::USUAL.factor,
            throttle: 0.0,
        }
    }

    /// A query has suffered, and may have read the whole table for it.
    pub fn repair(destination: Destination) -> Self {
        Self { rows: 15_000, pages: 10_000, ..Self::automatic(destination) }
    }

    pub fn planning(pages: u64) -> Self {
        Self { rows: 3_000, pages, all_pages: pages, ..Self::automatic(Destination::Planner) }
    }

    pub fn manual(throttle: f64) -> Self {
        Self {
            destination: Destination::Catalog,
            rows: 30_000,
            pages: 3_000,
            all_pages: u64::MAX,
            waits: true,
            precision: 1.04,
            throttle,
        }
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
            snapshot.passes_toast_over.set(effort.destination == Destination::Planner);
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
        match self.effort {
            Effort { destination: Destination::Planner, .. } => Some(Relation::locked_already(oid)),
            Effort { waits: true, .. } => Relation::open(oid, Lock::Read),
            _ => Relation::try_open(oid, Lock::Read).ok(),
        }
    }

    /// One of `among` reservoirs that are alive together. Sorting and merging need as much memory again.
    pub fn reservoir<T>(&self, capacity: usize, among: usize) -> Reservoir<T> {
        Reservoir::new(capacity, scan::maintenance_memory() / 2 / among.max(1))
    }
}
