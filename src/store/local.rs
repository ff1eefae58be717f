//! What one backend caches about each table, within a bound on its memory.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use crate::pg::{Oid, catalog};

const MOST_BYTES: usize = 8 << 20;
/// Dropped tables are looked for whenever the entries have doubled, from this many.
const FEW_ENTRIES: usize = 32;

pub trait Cached: Default {
    /// The memory that it points to.
    fn bytes(&self) -> usize;
    /// The table's relcache entry was invalidated.
    fn invalidate(&mut self);
}

/// The closures that it takes must not call the server, which may bring an invalidation in.
pub struct TableCache<T> {
    entries: RefCell<BTreeMap<u32, Entry<T>>>,
    bytes: Cell<usize>,
    updates: Cell<u64>,
    invalidations: Cell<u64>,
    prune_at: Cell<usize>,
}

#[derive(Default)]
struct Entry<T> {
    value: T,
    bytes: usize,
    last_update: u64,
}

impl<T: Cached> TableCache<T> {
    pub const fn new() -> Self {
        let (bytes, updates, invalidations) = (Cell::new(0), Cell::new(0), Cell::new(0));
        Self { entries: RefCell::new(BTreeMap::new()), bytes, updates, invalidations, prune_at: Cell::new(FEW_ENTRIES) }
    }

    /// Reads the table's entry, or makes a change that takes no memory. None if it has none.
    pub fn with<R>(&self, table: Oid, work: impl FnOnce(&mut T) -> R) -> Option<R> {
        self.entries.borrow_mut().get_mut(&table.to_u32()).map(|entry| work(&mut entry.value))
    }

    /// Changes the table's entry, or a new one. This reads the catalogs, and may evict other entries.
    pub fn update<R>(&self, table: Oid, change: impl FnOnce(&mut T) -> R) -> R {
        if self.entries.borrow().len() >= self.prune_at.get() {
            self.prune();
        }
        let mut entries = self.entries.borrow_mut();
        let entry = entries.entry(table.to_u32()).or_default();
        let result = change(&mut entry.value);
        // The map's nodes may be half empty.
        let bytes = 2 * size_of::<Entry<T>>() + entry.value.bytes();
        self.bytes.set(self.bytes.get() + bytes - entry.bytes);
        self.updates.set(self.updates.get() + 1);
        (entry.bytes, entry.last_update) = (bytes, self.updates.get());
        while self.bytes.get() > MOST_BYTES && entries.len() > 1 {
            let mut updates: Vec<u64> = entries.values().map(|entry| entry.last_update).collect();
            let median = *updates.select_nth_unstable(entries.len() / 2).1;
            self.retain(&mut entries, |_, entry| entry.last_update >= median);
        }
        result
    }

    /// An invalidation does not say that its table was dropped, so the catalog is asked.
    #[cold]
    fn prune(&self) {
        let mut dropped: Vec<u32> = self.entries.borrow().keys().copied().collect();
        dropped.retain(|table| catalog::entry((*table).into()).is_none());
        let mut entries = self.entries.borrow_mut();
        self.retain(&mut entries, |table, _| dropped.binary_search(&table).is_err());
        self.prune_at.set(FEW_ENTRIES.max(2 * entries.len()));
    }

    fn retain(&self, entries: &mut BTreeMap<u32, Entry<T>>, keep: impl Fn(u32, &Entry<T>) -> bool) {
        entries.retain(|table, entry| keep(*table, entry));
        self.bytes.set(entries.values().map(|entry| entry.bytes).sum());
    }

    /// For one table, or with `None` for all.
    pub fn invalidate(&self, table: Option<Oid>) {
        self.invalidations.set(self.invalidations.get() + 1);
        match table {
            Some(table) => _ = self.with(table, T::invalidate),
            None => self.entries.borrow_mut().values_mut().for_each(|entry| entry.value.invalidate()),
        }
    }

    /// If this count has moved while something was read from the catalogs, that may be out of date already.
    pub fn invalidations(&self) -> u64 {
        self.invalidations.get()
    }
}
