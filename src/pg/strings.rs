//! Byte strings in shared memory. One lock guards their keys and their bytes, so a reader never sees half of one.

use std::ffi::CStr;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

use pgrx::pg_sys;

use super::chains::{Block, Chain, FreeList};
use super::shared::{Entries, PADDING, Room, Segment, allocate};
use super::{SharedMap, Timestamp};

pub type Key = [u32; 4];

/// What is known of a string without reading it.
#[derive(Clone, Copy)]
pub struct Label {
    /// The length of the part that can be read by itself.
    pub head: usize,
    /// Since when the key has had a string.
    pub since: Timestamp,
}

pub struct SharedStrings {
    keys: SharedMap<4, (Chain, Label)>,
    size: fn() -> usize,
    free: AtomicPtr<FreeList>,
    pool: AtomicPtr<Block>,
}

impl SharedStrings {
    /// The number of keys and the size in bytes must not change while the server runs.
    pub const fn new(name: &'static CStr, keys: fn() -> usize, size: fn() -> usize) -> Self {
        let (free, pool) = (AtomicPtr::new(null_mut()), AtomicPtr::new(null_mut()));
        Self { keys: SharedMap::new(name, keys), size, free, pool }
    }

    fn blocks(&self) -> usize {
        (self.size)() / size_of::<Block>()
    }

    fn write<T>(&self, change: impl FnOnce(&mut Entries<4, (Chain, Label)>, &mut FreeList, &mut [Block]) -> T) -> T {
        // SAFETY: both exist if the lock does, which is ours alone. Any bytes make a valid block.
        self.keys.write(|keys| unsafe {
            let pool = std::slice::from_raw_parts_mut(self.pool.load(Relaxed), self.blocks());
            change(keys, &mut *self.free.load(Relaxed), pool)
        })
    }

    /// The string, or only its head.
    pub fn get(&self, key: &Key, whole: bool) -> Option<(Vec<u8>, Label)> {
        self.keys.read(|keys| {
            // SAFETY: as in `write`, and nobody writes while the lock is shared.
            let pool = unsafe { std::slice::from_raw_parts(self.pool.load(Relaxed), self.blocks()) };
            let (chain, label) = *keys.get(key)?;
            Some((chain.read(pool, if whole { chain.length } else { label.head }), label))
        })
    }

    /// Whether nobody holds its lock.
    pub fn is_idle(&self) -> bool {
        self.keys.try_write(|_| ()).is_some()
    }

    pub fn label(&self, key: &Key) -> Option<Label> {
        self.keys.read(|keys| keys.get(key).map(|(_, label)| *label))
    }

    pub fn labels(&self, wanted: impl Fn(&Key) -> bool) -> Vec<(Key, Label)> {
        let mut labels = Vec::new();
        self.keys.read(|keys| keys.for_each(|key, (_, label)| labels.extend(wanted(key).then_some((*key, *label)))));
        labels
    }

    /// False if there is no room, which leaves the old string and counts as a dropped entry.
    pub fn put(&self, key: &Key, bytes: &[u8], head: usize) -> bool {
        let now = Timestamp::now();
        self.write(|keys, free, pool| {
            let old = keys.get(key).copied();
            let label = Label { head, since: old.map_or(now, |(_, label)| label.since) };
            let Some(entry) = keys.entry(key, (Chain::default(), label)) else { return false };
            let stored = free.replace(pool, entry.0, bytes).map(|chain| *entry = (chain, label)).is_some();
            if !stored {
                keys.count_dropped();
                if old.is_none() {
                    keys.remove(key);
                }
            }
            stored
        })
    }

    /// Whether there was a string.
    pub fn remove(&self, key: &Key) -> bool {
        self.write(|keys, free, pool| keys.remove(key).map(|(chain, _)| free.release(pool, chain)).is_some())
    }
}

impl Segment for SharedStrings {
    fn name(&self) -> &'static CStr {
        self.keys.name()
    }

    fn bytes(&self) -> usize {
        self.keys.bytes() + (self.size)() + size_of::<FreeList>() + 2 * PADDING
    }

    fn create(&self) {
        self.keys.create();
        self.free.store(allocate(FreeList::default()), Relaxed);
        // SAFETY: the space was requested.
        self.pool.store(unsafe { pg_sys::ShmemAlloc((self.size)()) }.cast(), Relaxed);
    }

    fn used(&self) -> usize {
        self.keys.used()
    }

    fn dropped(&self) -> u64 {
        self.keys.dropped()
    }

    /// Many short strings use up the keys before the bytes, so whichever is nearer its end counts.
    fn room(&self) -> Option<Room> {
        let (keys, capacity) = (self.keys.room()?, (self.size)());
        // SAFETY: the list exists if the lock does, and nobody writes while that is shared.
        let blocks = self.keys.read(|_| unsafe { (*self.free.load(Relaxed)).blocks_in_use() });
        let by_keys = (capacity as f64 * keys.used as f64 / keys.capacity as f64) as usize;
        Some(Room { used: by_keys.max(blocks * size_of::<Block>()), capacity, unit: "bytes" })
    }
}
