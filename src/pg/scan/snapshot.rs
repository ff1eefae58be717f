//! Snapshots, and a record of one that can tell later which rows it did not see.

use std::cell::Cell;

use pgrx::pg_sys;
use serde::{Deserialize, Serialize};

use crate::pg::statistic::Stamp;

/// Subtransactions that the server does not list are looked for among this many of the latest transaction ids.
const SEARCHED_XIDS: u32 = 4096;

/// The active snapshot during [`Snapshot::latest`].
pub struct Snapshot {
    raw: pg_sys::Snapshot,
    horizon: Horizon,
    next_xid: u32,
    pages_read: Cell<u64>,
    /// The rows on those pages that other transactions may yet commit.
    pub rows_in_progress: Cell<u64>,
    /// Whether values that lie in a TOAST table count as too wide, since fetching them takes a lock.
    pub passes_toast_over: Cell<bool>,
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
    /// Whether the transaction, which wrote a row that is not frozen yet or else is given as frozen, had ended by then.
    pub fn had_ended(&self, xid: u32) -> bool {
        let is_normal = xid >= pg_sys::FirstNormalTransactionId.into_inner();
        !is_normal || (xid.wrapping_sub(self.first_unfinished) as i32) < 0 && self.running.binary_search(&xid).is_err()
    }

    /// The moment at which a row was written, as far as the row tells: earlier transactions count as finished.
    pub fn at(birth: Birth) -> Self {
        Self { first_unfinished: birth.xid, running: Vec::new(), own: vec![birth.xid], command: birth.command }
    }
}

impl Snapshot {
    /// Runs `work` under a new snapshot, whatever the isolation level: statistics describe the present.
    pub fn latest<T>(work: impl FnOnce(&Self) -> T) -> T {
        Self::push(true, work)
    }

    /// The same for work that needs no [`Self::horizon`], which can take thousands of look-ups.
    pub(in crate::pg) fn latest_without_horizon<T>(work: impl FnOnce(&Self) -> T) -> T {
        Self::push(false, work)
    }

    fn push<T>(with_horizon: bool, work: impl FnOnce(&Self) -> T) -> T {
        // SAFETY: pushing copies the snapshot, and the copy lives until it is popped, here or by an abort.
        let snapshot = unsafe {
            pg_sys::PushActiveSnapshot(pg_sys::GetLatestSnapshot());
            let (raw, next_xid) = (pg_sys::GetActiveSnapshot(), pg_sys::ReadNextFullTransactionId().value as u32);
            let (first_unfinished, command) = ((*raw).xmax.into_inner(), (*raw).curcid);
            let (running, own) = if with_horizon {
                (running_xids(raw), own_xids(first_unfinished, next_xid))
            } else {
                Default::default()
            };
            Self {
                raw,
                horizon: Horizon { first_unfinished, running, own, command },
                next_xid,
                pages_read: Cell::new(0),
                rows_in_progress: Cell::new(0),
                passes_toast_over: Cell::new(false),
            }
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

    /// The latest of this transaction's ids. While that is not rolled back, nothing that this snapshot sees is.
    pub fn latest_own_xid(&self) -> Option<u32> {
        self.horizon.own.iter().copied().min_by_key(|xid| self.age(*xid))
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

fn xids_before(end: u32, count: u32) -> impl Iterator<Item = u32> {
    (1..=count).map(move |back| end.wrapping_sub(back))
}

/// The other backends' transactions and subtransactions that a snapshot counts as running, sorted.
///
/// # Safety
/// The snapshot is active.
unsafe fn running_xids(snapshot: pg_sys::Snapshot) -> Vec<u32> {
    // SAFETY: a list that is not null is as long as its count. The server can be asked about any id below `xmax`.
    let mut running: Vec<u32> = unsafe {
        let pg_sys::SnapshotData { xmin, xmax, xip, xcnt, subxip, subxcnt, suboverflowed, .. } = *snapshot;
        let list = |xids: *mut pg_sys::TransactionId, count| (0..count).map(move |i| (*xids.add(i)).into_inner());
        let top_level = list(xip, xcnt as usize);
        // Once any backend has more than 64 subtransactions, a copy has their count but no list.
        if suboverflowed && subxip.is_null() {
            let span = xmax.into_inner().wrapping_sub(xmin.into_inner());
            let latest = xids_before(xmax.into_inner(), span.min(SEARCHED_XIDS));
            top_level.chain(latest.filter(|&xid| pg_sys::XidInMVCCSnapshot(xid.into(), snapshot))).collect()
        } else {
            top_level.chain(list(subxip, subxcnt as usize)).collect()
        }
    };
    running.sort_unstable();
    running.dedup();
    running
}

/// This transaction and its subtransactions, sorted. Old ones may be left out, and then count as finished.
fn own_xids(first_unfinished: u32, next_xid: u32) -> Vec<u32> {
    // SAFETY: reads the process's own state.
    let mut own: Vec<u32> = unsafe {
        let top = pg_sys::GetTopTransactionIdIfAny();
        if top == pg_sys::InvalidTransactionId {
            return Vec::new();
        }
        // The server lists only the children of the innermost subtransaction.
        let [since_top, unfinished] = [top.into_inner(), first_unfinished].map(|xid| next_xid.wrapping_sub(xid));
        let latest = xids_before(next_xid, since_top.min(unfinished.max(SEARCHED_XIDS)));
        let open = [top, pg_sys::GetCurrentTransactionIdIfAny()].map(|xid| xid.into_inner());
        latest.chain(open).filter(|&xid| pg_sys::TransactionIdIsCurrentTransactionId(xid.into())).collect()
    };
    own.sort_unstable();
    own.dedup();
    own
}
