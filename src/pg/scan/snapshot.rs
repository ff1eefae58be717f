//! Snapshots, and a record of one that can tell later which rows it did not see.

use std::cell::Cell;

use pgrx::pg_sys;
use serde::{Deserialize, Serialize};

use crate::pg::statistic::Stamp;

/// The active snapshot during [`Snapshot::latest`].
pub struct Snapshot {
    raw: pg_sys::Snapshot,
    horizon: Horizon,
    next_xid: u32,
    pages_read: Cell<u64>,
}

/// The transaction and command that wrote a row version.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Birth {
    pub xid: u32,
    pub command: u32,
}

/// Which row versions had been written at some moment.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Horizon {
    /// This transaction and all later ones had not finished.
    first_unfinished: u32,
    /// Nor had these, which are sorted.
    running: Vec<u32>,
    /// The observer's own transactions, sorted, whose commands before `command` it saw.
    own: Vec<u32>,
    command: u32,
}

impl Birth {
    /// Freezing leaves both fields as they were.
    ///
    /// # Safety
    /// `header` must point to a heap tuple.
    pub(super) unsafe fn of(header: pg_sys::HeapTupleHeader) -> Self {
        // SAFETY: as promised by the caller.
        let fields = unsafe { (*header).t_choice.t_heap };
        // SAFETY: both members of the union are 32-bit numbers.
        Self { xid: fields.t_xmin.into_inner(), command: unsafe { fields.t_field3.t_cid } }
    }
}

impl From<Stamp> for Birth {
    fn from(stamp: Stamp) -> Self {
        Self { xid: stamp.xmin, command: stamp.command }
    }
}

impl Horizon {
    /// The moment at which a row was written, as far as the row tells: earlier transactions count as finished.
    pub fn at(birth: Birth) -> Self {
        Self { first_unfinished: birth.xid, running: Vec::new(), own: vec![birth.xid], command: birth.command }
    }
}

impl Snapshot {
    /// Runs `work` under a new snapshot, whatever the isolation level: statistics describe the present.
    pub fn latest<T>(work: impl FnOnce(&Self) -> T) -> T {
        // SAFETY: pushing copies the snapshot, and the copy lives until it is popped, here or by an abort. Each list
        // of transactions comes with its length.
        let snapshot = unsafe {
            pg_sys::PushActiveSnapshot(pg_sys::GetLatestSnapshot());
            let raw = pg_sys::GetActiveSnapshot();
            let list =
                |xids: *mut pg_sys::TransactionId, count: usize| (0..count).map(move |i| (*xids.add(i)).into_inner());
            let mut running: Vec<u32> = list((*raw).xip, (*raw).xcnt as usize).collect();
            running.extend(list((*raw).subxip, (*raw).subxcnt as usize));
            running.sort_unstable();
            let mut children = std::ptr::null_mut();
            let count = pg_sys::xactGetCommittedChildren(&mut children);
            let mut own: Vec<u32> = list(children, count as usize).collect();
            own.extend(
                [pg_sys::GetTopTransactionIdIfAny(), pg_sys::GetCurrentTransactionIdIfAny()]
                    .map(|xid| xid.into_inner()),
            );
            own.sort_unstable();
            let horizon = Horizon { first_unfinished: (*raw).xmax.into_inner(), running, own, command: (*raw).curcid };
            Self { raw, horizon, next_xid: pg_sys::ReadNextFullTransactionId().value as u32, pages_read: Cell::new(0) }
        };
        let result = work(&snapshot);
        // SAFETY: pops what was pushed above.
        unsafe { pg_sys::PopActiveSnapshot() };
        result
    }

    pub(super) fn raw(&self) -> pg_sys::Snapshot {
        self.raw
    }

    /// The pages of tables and indexes that were read under this snapshot.
    pub fn pages_read(&self) -> u64 {
        self.pages_read.get()
    }

    pub(super) fn count_pages(&self, pages: u64) {
        self.pages_read.set(self.pages_read.get() + pages);
    }

    pub fn horizon(&self) -> &Horizon {
        &self.horizon
    }

    /// How many transactions ago that was. Transaction ids wrap around, so what seems to lie ahead is ancient.
    pub fn age(&self, xid: u32) -> u32 {
        self.next_xid.wrapping_sub(xid)
    }

    /// Whether a row that this snapshot sees was written after `then`.
    #[inline]
    pub fn is_newer(&self, birth: Birth, then: &Horizon) -> bool {
        if birth.xid < pg_sys::FirstNormalTransactionId.into_inner() {
            return false;
        }
        if then.own.binary_search(&birth.xid).is_ok() {
            return birth.command >= then.command;
        }
        let elapsed = self.age(then.first_unfinished);
        (elapsed < 1 << 31 && (1..=elapsed).contains(&self.age(birth.xid)))
            || then.running.binary_search(&birth.xid).is_ok()
    }

    /// Whether this snapshot counts the transaction as still running.
    pub(super) fn awaits(&self, xid: pg_sys::TransactionId) -> bool {
        // SAFETY: the snapshot is active.
        unsafe { pg_sys::XidInMVCCSnapshot(xid, self.raw) }
    }
}
