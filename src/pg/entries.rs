//! The server's shared hash table, while its lock is held.

use std::ffi::CStr;
use std::marker::PhantomData;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use pgrx::pg_sys::{self, HASHACTION};

#[repr(C)]
struct Entry<const N: usize, V> {
    key: [u32; N],
    value: V,
}

pub struct Entries<'a, const N: usize, V> {
    table: *mut pg_sys::HTAB,
    capacity: usize,
    dropped: &'a AtomicU64,
    values: PhantomData<V>,
}

impl<'a, const N: usize, V> Entries<'a, N, V> {
    pub(super) fn bytes(capacity: usize) -> usize {
        // SAFETY: arithmetic.
        unsafe { pg_sys::hash_estimate_size(capacity as _, size_of::<Entry<N, V>>()) }
    }

    pub(super) fn create(name: &CStr, capacity: usize) -> *mut pg_sys::HTAB {
        const { assert!(align_of::<V>() <= 8 && !std::mem::needs_drop::<V>()) };
        let mut shape = pg_sys::HASHCTL { keysize: 4 * N, entrysize: size_of::<Entry<N, V>>(), ..Default::default() };
        let flags = (pg_sys::HASH_ELEM | pg_sys::HASH_BLOBS) as i32;
        // SAFETY: the space was requested.
        unsafe { pg_sys::ShmemInitHash(name.as_ptr(), capacity as _, capacity as _, &mut shape, flags) }
    }

    /// # Safety
    /// `table` came from [`Self::create`], and its lock is held: exclusively, if the result is used mutably.
    pub(super) unsafe fn new(table: *mut pg_sys::HTAB, capacity: usize, dropped: &'a AtomicU64) -> Self {
        Self { table, capacity, dropped, values: PhantomData }
    }

    fn search(&self, key: &[u32; N], action: HASHACTION::Type) -> *mut Entry<N, V> {
        // SAFETY: the key has the table's size. Only methods that borrow mutably ask for a change.
        unsafe { pg_sys::hash_search(self.table, key.as_ptr().cast(), action, std::ptr::null_mut()).cast() }
    }

    pub fn len(&self) -> usize {
        // SAFETY: the lock is held.
        unsafe { pg_sys::hash_get_num_entries(self.table) as usize }
    }

    pub fn is_full(&self) -> bool {
        self.len() >= self.capacity
    }

    pub fn get(&self, key: &[u32; N]) -> Option<&V> {
        // SAFETY: null or an entry, which stays while the lock is held.
        unsafe { self.search(key, HASHACTION::HASH_FIND).as_ref().map(|entry| &entry.value) }
    }

    pub fn get_mut(&mut self, key: &[u32; N]) -> Option<&mut V> {
        // SAFETY: as in `get`, and the lock is ours alone.
        unsafe { self.search(key, HASHACTION::HASH_FIND).as_mut().map(|entry| &mut entry.value) }
    }

    /// The value for a key, which starts as `new`. None if the table is full, which counts as a dropped entry.
    pub fn entry(&mut self, key: &[u32; N], new: V) -> Option<&mut V> {
        let mut entry = self.search(key, HASHACTION::HASH_FIND);
        if entry.is_null() {
            if !self.is_full() {
                entry = self.search(key, HASHACTION::HASH_ENTER_NULL);
            }
            if entry.is_null() {
                self.count_dropped();
                return None;
            }
            // SAFETY: a new entry, of which only the key is set.
            unsafe { (&raw mut (*entry).value).write(new) };
        }
        // SAFETY: as in `get_mut`.
        Some(unsafe { &mut (*entry).value })
    }

    pub fn count_dropped(&self) {
        self.dropped.fetch_add(1, Relaxed);
    }

    pub fn remove(&mut self, key: &[u32; N]) -> Option<V> {
        // SAFETY: a removed entry can be read until the next one is added.
        unsafe { self.search(key, HASHACTION::HASH_REMOVE).as_ref().map(|entry| std::ptr::read(&entry.value)) }
    }

    fn scan(&self, mut visit: impl FnMut(*mut Entry<N, V>)) {
        if self.len() == 0 {
            return;
        }
        let mut scan = pg_sys::HASH_SEQ_STATUS::default();
        // SAFETY: the scan runs to its end, which closes it. Removing the entry at hand is allowed.
        unsafe {
            pg_sys::hash_seq_init(&mut scan, self.table);
            while let Some(entry) = std::ptr::NonNull::new(pg_sys::hash_seq_search(&mut scan)) {
                visit(entry.as_ptr().cast());
            }
        }
    }

    pub fn for_each(&self, mut visit: impl FnMut(&[u32; N], &V)) {
        // SAFETY: as in `get`.
        self.scan(|entry| unsafe { visit(&(*entry).key, &(*entry).value) });
    }

    /// Visits every entry, and removes those for which `keep` returns false.
    pub fn retain(&mut self, mut keep: impl FnMut(&[u32; N], &mut V) -> bool) {
        self.scan(|entry| {
            // SAFETY: as in `get_mut`.
            let (key, value) = unsafe { ((*entry).key, &mut (*entry).value) };
            if !keep(&key, value) {
                self.search(&key, HASHACTION::HASH_REMOVE);
            }
        });
    }
}
