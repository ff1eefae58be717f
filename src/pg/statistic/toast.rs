//! Keeps a long histogram uncompressed in its row of `pg_statistic`.
//!
//! Rows of over 2 kB are compressed or moved out of line, and the planner undoes that several times for each range
//! condition: a third of a small query's cost. A table would raise its `toast_tuple_target`. A catalog refuses
//! options, so this backend's cache entry gets that one for the length of a write.

use pgrx::pg_sys;

/// The most that fits on a page, after the page's header and one line pointer.
const WIDEST_ROW: i32 = pg_sys::BLCKSZ as i32 - 32;

pub(super) struct WideRows {
    catalog: pg_sys::Relation,
    options: *mut pg_sys::bytea,
}

impl WideRows {
    /// # Safety
    /// `catalog` is a heap that stays open until the result is dropped.
    pub(super) unsafe fn allow(catalog: pg_sys::Relation) -> Option<Self> {
        // SAFETY: the cache keeps options in that context, and frees them if it rebuilds the entry meanwhile.
        unsafe {
            (*catalog).rd_options.is_null().then(|| {
                let size = size_of::<pg_sys::StdRdOptions>();
                let options =
                    pg_sys::MemoryContextAllocZero(pg_sys::CacheMemoryContext, size).cast::<pg_sys::StdRdOptions>();
                pgrx::set_varsize_4b(options.cast(), size as i32);
                ((*options).fillfactor, (*options).toast_tuple_target) = (100, WIDEST_ROW);
                (*catalog).rd_options = options.cast();
                Self { catalog, options: options.cast() }
            })
        }
    }
}

impl Drop for WideRows {
    fn drop(&mut self) {
        // SAFETY: the catalog is still open, also while an error unwinds, and freeing cannot fail. A rebuilt entry has
        // no options, and ours are then gone.
        unsafe {
            if (*self.catalog).rd_options == self.options {
                (*self.catalog).rd_options = std::ptr::null_mut();
                pg_sys::pfree(self.options.cast());
            }
        }
    }
}
