//! Reads live rows straight from heap pages and B-trees, with no SQL in between.

mod heap;
mod image;
mod index;
mod row;
mod snapshot;

pub use heap::Heap;
pub use image::Form;
pub use image::Image;
pub use index::Btree;
pub use row::{Cell, Field, Place, Row, WIDEST};
pub use snapshot::{Birth, Horizon, Snapshot};

/// `maintenance_work_mem`, in bytes.
pub fn maintenance_memory() -> usize {
    // SAFETY: reads a setting.
    unsafe { pgrx::pg_sys::maintenance_work_mem as usize * 1024 }
}
