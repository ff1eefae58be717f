//! What the server knows of a relation's size and its options for analysis.

use pgrx::pg_sys::{self, Oid};

use super::{Lock, Relation, RelationKind};

unsafe extern "C-unwind" {
    fn _bt_getrootheight(index: pg_sys::Relation) -> i32;
}

impl Relation {
    /// The server's guess for a table whose rows were never counted.
    pub fn rows_per_page(&self) -> f64 {
        const PAGE_HEADER: i32 = 24;
        const ROW_OVERHEAD: i32 = 28;
        // SAFETY: the table is open. Without a cache for the widths, the server only adds them up.
        let width = unsafe { pg_sys::get_relation_data_width(self.oid(), std::ptr::null_mut()) };
        ((pg_sys::BLCKSZ as i32 - PAGE_HEADER) / width.saturating_add(ROW_OVERHEAD).max(1)).max(1).into()
    }

    /// The real pages of one of this table's indexes, and its height if it is a B-tree.
    pub fn index_size(&self, index: Oid) -> Option<(u32, Option<i32>)> {
        let index = Relation::open(index, Lock::Read).filter(|index| index.kind() == RelationKind::Index)?;
        let (raw, pages) = (index.raw(), index.pages());
        // SAFETY: it is an open B-tree. Callers name valid indexes only, which have a metapage, as in the planner.
        let height = (pages > 0 && index.class().relam == pg_sys::BTREE_AM_OID)
            .then(|| unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| _bt_getrootheight(raw)) });
        Some((pages, height))
    }
}
