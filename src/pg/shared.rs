//! Bounded shared memory. Each piece has its own lock, which is held only inside the closure given to it.
//!
//! Such a closure must be short, must not call the server, and must not use another piece.

use std::cell::Cell;
use std::ffi::CStr;
use std::marker::PhantomData;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicPtr, AtomicU64, Ordering::Relaxed};

use pgrx::{pg_guard, pg_sys};

pub use super::entries::Entries;

/// A piece of shared memory, for [`register`].
pub trait Segment: Sync {
    fn name(&self) -> &'static CStr;
    fn bytes(&self) -> usize;
    /// Makes it. The postmaster does so at each start, and again after a crash.
    fn create(&self);
    fn used(&self) -> usize {
        0
    }
    /// Entries that found no room.
    fn dropped(&self) -> u64 {
        0
    }
    /// None if it cannot fill.
    fn room(&self) -> Option<Room> {
        None
    }
}

pub struct Room {
    pub used: usize,
    pub capacity: usize,
    pub unit: &'static str,
}

thread_local! {
    static SEGMENTS: Cell<&'static [&'static dyn Segment]> = const { Cell::new(&[]) };
    static NEXT_REQUEST: Cell<pg_sys::shmem_request_hook_type> = const { Cell::new(None) };
    static NEXT_STARTUP: Cell<pg_sys::shmem_startup_hook_type> = const { Cell::new(None) };
}

/// Call once, while the library is preloaded.
pub fn register(segments: &'static [&'static dyn Segment]) {
    #[pg_guard]
    unsafe extern "C-unwind" fn request() {
        // SAFETY: this is the hook in which the server takes requests.
        unsafe {
            NEXT_REQUEST.get().inspect(|next| pg_sys::ffi::pg_guard_ffi_boundary(|| next()));
            for segment in SEGMENTS.get() {
                pg_sys::RequestAddinShmemSpace(segment.bytes());
                pg_sys::RequestNamedLWLockTranche(segment.name().as_ptr(), 1);
            }
        }
    }

    #[pg_guard]
    unsafe extern "C-unwind" fn startup() {
        // SAFETY: the next hook takes no arguments.
        NEXT_STARTUP.get().inspect(|next| unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| next()) });
        // Backends are forked and inherit the addresses, so this runs alone and needs no AddinShmemInitLock.
        SEGMENTS.get().iter().for_each(|segment| segment.create());
    }

    SEGMENTS.set(segments);
    // SAFETY: the server has one thread.
    unsafe {
        NEXT_REQUEST.set(pg_sys::shmem_request_hook);
        NEXT_STARTUP.set(pg_sys::shmem_startup_hook);
        pg_sys::shmem_request_hook = Some(request);
        pg_sys::shmem_startup_hook = Some(startup);
    }
}

pub fn segments() -> &'static [&'static dyn Segment] {
    SEGMENTS.get()
}

pub fn total_bytes() -> usize {
    SEGMENTS.get().iter().map(|segment| segment.bytes()).sum()
}

pub fn total_entries() -> usize {
    SEGMENTS.get().iter().map(|segment| segment.used()).sum()
}

pub fn total_dropped() -> u64 {
    SEGMENTS.get().iter().map(|segment| segment.dropped()).sum()
}

/// Runs `save` when the server shuts down without a crash. Call it from [`Segment::create`].
///
/// That is in the postmaster, which cannot wait for a lock, so `save` may use `try_write` alone.
pub fn at_clean_shutdown(save: fn()) {
    #[pg_guard]
    unsafe extern "C-unwind" fn exit(status: std::ffi::c_int, save: pg_sys::Datum) {
        if status == 0 {
            // SAFETY: the datum was made from such a function below.
            unsafe { std::mem::transmute::<*const (), fn()>(save.cast_mut_ptr())() }
        }
    }

    // SAFETY: the postmaster's children forget its callbacks when they start.
    unsafe { pg_sys::on_shmem_exit(Some(exit), (save as *const ()).into()) }
}

/// The allocator rounds each piece up to a cache line.
pub(super) const PADDING: usize = 128;

pub(super) fn allocate<T>(value: T) -> *mut T {
    // SAFETY: the space was requested, and is aligned to a cache line.
    unsafe {
        let place = pg_sys::ShmemAlloc(size_of::<T>()).cast::<T>();
        place.write(value);
        place
    }
}

struct Guarded {
    name: &'static CStr,
    lock: AtomicPtr<pg_sys::LWLock>,
}

impl Guarded {
    const fn new(name: &'static CStr) -> Self {
        Self { name, lock: AtomicPtr::new(null_mut()) }
    }

    fn create(&self) {
        // SAFETY: the tranche was requested. A padded lock starts with the lock.
        self.lock.store(unsafe { pg_sys::GetNamedLWLockTranche(self.name.as_ptr()) }.cast(), Relaxed);
    }

    /// None if the lock is taken and `wait` is false.
    fn hold<T>(&self, mode: pg_sys::LWLockMode::Type, wait: bool, work: impl FnOnce() -> T) -> Option<T> {
        let lock = self.lock.load(Relaxed);
        assert!(!lock.is_null(), "shared memory is not set up");
        // SAFETY: the lock exists. After a panic the abort, or the process's exit, releases it.
        unsafe {
            if wait {
                pg_sys::LWLockAcquire(lock, mode);
            } else if !pg_sys::LWLockConditionalAcquire(lock, mode) {
                return None;
            }
            let result = work();
            pg_sys::LWLockRelease(lock);
            Some(result)
        }
    }

    fn wait<T>(&self, mode: pg_sys::LWLockMode::Type, work: impl FnOnce() -> T) -> T {
        self.hold(mode, true, work).expect("waiting gets the lock")
    }
}

/// Numbers that need no lock.
pub struct SharedCounters<const N: usize> {
    name: &'static CStr,
    values: AtomicPtr<[AtomicU64; N]>,
}

pub type SharedCounter = SharedCounters<1>;

impl<const N: usize> SharedCounters<N> {
    pub const fn new(name: &'static CStr) -> Self {
        Self { name, values: AtomicPtr::new(null_mut()) }
    }

    /// Numbers that differ by a multiple of `N` share a counter.
    #[inline]
    pub fn at(&self, number: u32) -> &AtomicU64 {
        // SAFETY: null, or shared memory that lasts as long as this process.
        &unsafe { self.values.load(Relaxed).as_ref() }.expect("shared memory is not set up")[number as usize % N]
    }
}

impl std::ops::Deref for SharedCounter {
    type Target = AtomicU64;

    #[inline]
    fn deref(&self) -> &AtomicU64 {
        self.at(0)
    }
}

impl<const N: usize> Segment for SharedCounters<N> {
    fn name(&self) -> &'static CStr {
        self.name
    }

    fn bytes(&self) -> usize {
        size_of::<[AtomicU64; N]>() + PADDING
    }

    fn create(&self) {
        self.values.store(allocate([const { AtomicU64::new(0) }; N]), Relaxed);
    }
}

/// One value, which must hold no pointer to a process's own memory.
pub struct SharedCell<T> {
    guarded: Guarded,
    value: AtomicPtr<T>,
}

impl<T: Copy + Default> SharedCell<T> {
    /// The name shows in `pg_stat_activity.wait_event`.
    pub const fn new(name: &'static CStr) -> Self {
        Self { guarded: Guarded::new(name), value: AtomicPtr::new(null_mut()) }
    }

    pub fn read<R>(&self, read: impl FnOnce(&T) -> R) -> R {
        // SAFETY: the value exists if the lock does, and nobody writes while it is shared.
        self.guarded.wait(pg_sys::LWLockMode::LW_SHARED, || read(unsafe { &*self.value.load(Relaxed) }))
    }

    pub fn write<R>(&self, write: impl FnOnce(&mut T) -> R) -> R {
        // SAFETY: the value exists if the lock does, which is ours alone.
        self.guarded.wait(pg_sys::LWLockMode::LW_EXCLUSIVE, || write(unsafe { &mut *self.value.load(Relaxed) }))
    }
}

impl<T: Copy + Default> Segment for SharedCell<T> {
    fn name(&self) -> &'static CStr {
        self.guarded.name
    }

    fn bytes(&self) -> usize {
        size_of::<T>() + PADDING
    }

    fn create(&self) {
        self.guarded.create();
        self.value.store(allocate(T::default()), Relaxed);
    }
}

/// A hash table with keys of `N` numbers. Values must hold no pointer to a process's own memory. Their atomic fields
/// can be changed under `read`.
pub struct SharedMap<const N: usize, V> {
    guarded: Guarded,
    capacity: fn() -> usize,
    table: AtomicPtr<pg_sys::HTAB>,
    dropped: SharedCounter,
    values: PhantomData<fn() -> V>,
}

impl<const N: usize, V> SharedMap<N, V> {
    /// `capacity` must not change while the server runs.
    pub const fn new(name: &'static CStr, capacity: fn() -> usize) -> Self {
        let (table, dropped) = (AtomicPtr::new(null_mut()), SharedCounter::new(name));
        Self { guarded: Guarded::new(name), capacity, table, dropped, values: PhantomData }
    }

    fn entries(&self) -> Entries<'_, N, V> {
        // SAFETY: only called under the lock, once the table exists.
        unsafe { Entries::new(self.table.load(Relaxed), (self.capacity)(), &self.dropped) }
    }

    pub fn read<R>(&self, read: impl FnOnce(&Entries<N, V>) -> R) -> R {
        self.guarded.wait(pg_sys::LWLockMode::LW_SHARED, || read(&self.entries()))
    }

    pub fn write<R>(&self, write: impl FnOnce(&mut Entries<N, V>) -> R) -> R {
        self.guarded.wait(pg_sys::LWLockMode::LW_EXCLUSIVE, || write(&mut self.entries()))
    }

    /// None if someone else has the lock.
    pub fn try_write<R>(&self, write: impl FnOnce(&mut Entries<N, V>) -> R) -> Option<R> {
        self.guarded.hold(pg_sys::LWLockMode::LW_EXCLUSIVE, false, || write(&mut self.entries()))
    }
}

impl<const N: usize, V> Segment for SharedMap<N, V> {
    fn name(&self) -> &'static CStr {
        self.guarded.name
    }

    fn bytes(&self) -> usize {
        Entries::<N, V>::bytes((self.capacity)()) + self.dropped.bytes()
    }

    fn create(&self) {
        self.guarded.create();
        self.dropped.create();
        self.table.store(Entries::<N, V>::create(self.name(), (self.capacity)()), Relaxed);
    }

    fn used(&self) -> usize {
        self.read(|entries| entries.len())
    }

    fn dropped(&self) -> u64 {
        self.dropped.load(Relaxed)
    }

    fn room(&self) -> Option<Room> {
        Some(Room { used: self.used(), capacity: (self.capacity)(), unit: "entries" })
    }
}
