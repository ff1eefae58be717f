//! Used columns in shared memory.
//!
//! An entry stays after it is written to the table, so that using the column again needs only the shared lock, under
//! which its atomic fields change. Adding and removing entries takes the exclusive lock.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU16};

use serde::{Deserialize, Serialize};

use crate::pg::{Oid, SharedCounter, SharedMap};
use crate::settings;

/// The database, the table and the column's number.
pub type Key = [u32; 3];

pub static COLUMNS: SharedMap<3, Entry> = SharedMap::new(c"statkeeper_columns", capacity);
crate::pg::hot! {
    /// Grows whenever an entry falls due or is flushed. What a process remembers about the entries lapses then.
    pub static GENERATION: SharedCounter = SharedCounter::new(c"statkeeper_columns_generation");
}

/// How far the table's time of last use may lag, in microseconds, and so what a crash can lose.
const MAX_LAG: u64 = 50_000_000;

fn capacity() -> usize {
    settings::MAX_COLUMNS.get() as usize
}

/// What is known of one column.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Usage {
    pub key: Key,
    /// Tells the extension from an earlier one in the same database, whose table is gone.
    pub installation: u32,
    /// The kinds of clause. The high byte has those that count for the table's children too.
    pub uses: u16,
    pub last_used: i64,
}

pub struct Entry {
    installation: u32,
    uses: AtomicU16,
    last_used: AtomicI64,
    /// `uses` and `last_used` as the worker last committed them. No uses if it never did.
    written_uses: AtomicU16,
    written_time: AtomicI64,
}

impl Entry {
    fn new(installation: u32) -> Self {
        Self { installation, uses: 0.into(), last_used: 0.into(), written_uses: 0.into(), written_time: 0.into() }
    }

    fn add(&self, usage: &Usage) {
        let was_due = self.is_due();
        self.uses.fetch_or(usage.uses, Relaxed);
        self.last_used.store(usage.last_used, Relaxed);
        if !was_due && self.is_due() {
            GENERATION.fetch_add(1, Relaxed);
        }
    }

    /// Only a use makes an entry due, never the passing of time, so an idle server writes nothing.
    fn is_due(&self) -> bool {
        self.has_new_uses() || self.lag() > MAX_LAG.min(super::renewal())
    }

    fn has_new_uses(&self) -> bool {
        self.uses.load(Relaxed) != self.written_uses.load(Relaxed)
    }

    fn lag(&self) -> u64 {
        self.last_used.load(Relaxed).abs_diff(self.written_time.load(Relaxed))
    }

    pub fn is_written(&self) -> bool {
        !self.is_due() && self.lag() == 0
    }

    pub fn usage(&self, key: &Key) -> Usage {
        let (uses, last_used) = (self.uses.load(Relaxed), self.last_used.load(Relaxed));
        Usage { key: *key, installation: self.installation, uses, last_used }
    }
}

/// Notes a use of a column. `wanted` is asked, with no lock held, only if the column has no entry.
pub fn note(usage: &Usage, wanted: impl FnOnce() -> bool) {
    let room = COLUMNS.read(|entries| match entries.get(&usage.key) {
        Some(entry) if entry.installation == usage.installation => {
            entry.add(usage);
            None
        }
        stale => Some(stale.is_some() || !entries.is_full()),
    });
    match room.filter(|_| wanted()) {
        Some(true) => insert(usage),
        Some(false) => COLUMNS.read(|entries| entries.count_dropped()),
        None => {}
    }
}

pub fn insert(usage: &Usage) {
    COLUMNS.write(|entries| {
        if let Some(entry) = entries.entry(&usage.key, Entry::new(usage.installation)) {
            if entry.installation != usage.installation {
                *entry = Entry::new(usage.installation);
            }
            entry.add(usage);
        }
    });
}

pub struct Due {
    pub now: bool,
    /// The column has a use that the worker has not written, or that had expired.
    pub news: bool,
}

/// The entries of a database that `pick` accepts.
pub fn collect(database: Oid, pick: impl Fn(&Entry) -> bool) -> Vec<(Usage, Due)> {
    let mut found = Vec::new();
    COLUMNS.read(|entries| {
        entries.for_each(|key, entry| {
            if key[0] == database.to_u32() && pick(entry) {
                let news = entry.has_new_uses() || entry.lag() > 4 * super::renewal();
                found.push((entry.usage(key), Due { now: entry.is_due(), news }));
            }
        });
    });
    found
}

pub fn mark_written(written: impl Iterator<Item = Usage>) {
    COLUMNS.read(|entries| {
        for usage in written {
            if let Some(entry) = entries.get(&usage.key).filter(|entry| entry.installation == usage.installation) {
                entry.written_uses.store(usage.uses, Relaxed);
                entry.written_time.store(usage.last_used, Relaxed);
            }
        }
    });
    GENERATION.fetch_add(1, Relaxed);
}

/// For a database that is gone, or that no longer has the extension.
pub fn forget_database(database: Oid) {
    COLUMNS.write(|entries| entries.retain(|key, _| key[0] != database.to_u32()));
    GENERATION.fetch_add(1, Relaxed);
}

/// The databases with entries that are due to be written. Costs nothing while none falls due or is written.
pub fn pending_databases() -> Vec<Oid> {
    thread_local! {
        static LAST: RefCell<(u64, Vec<Oid>)> = const { RefCell::new((0, Vec::new())) };
    }
    LAST.with_borrow_mut(|(seen, databases)| {
        let generation = GENERATION.load(Relaxed);
        if generation != *seen {
            make_room();
            let mut due = BTreeSet::new();
            COLUMNS.read(|entries| entries.for_each(|key, entry| due.extend(entry.is_due().then_some(key[0]))));
            (*seen, *databases) = (generation, due.into_iter().map(Oid::from).collect());
        }
        databases.clone()
    })
}

/// When memory is nearly full, forgets the less recently used half of what the tables have already.
fn make_room() {
    let mut times = Vec::new();
    COLUMNS.read(|entries| {
        if entries.len() * 8 > capacity() * 7 {
            entries.for_each(|_, entry| times.extend((!entry.is_due()).then(|| entry.last_used.load(Relaxed))));
        }
    });
    if !times.is_empty() {
        let middle = times.len() / 2;
        let median = *times.select_nth_unstable(middle).1;
        COLUMNS.write(|entries| entries.retain(|_, entry| entry.is_due() || entry.last_used.load(Relaxed) > median));
    }
}
