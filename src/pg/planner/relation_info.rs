//! The sizes that the planner has just read for a table and its indexes, which may be replaced.

use pgrx::pg_sys::{self, Oid};

use crate::pg::{Relation, nodes};

/// A table as the planner has sized it.
pub struct Planned {
    pub oid: Oid,
    /// Whether it stands for the table with its children. Its size is then the sum of theirs.
    pub inherited: bool,
    pub(super) root: *mut pg_sys::PlannerInfo,
    pub(super) rel: *mut pg_sys::RelOptInfo,
}

pub struct PlannedIndex {
    pub oid: Oid,
    pub partial: bool,
    pub pages: u32,
    pub rows: f64,
    /// Negative unless it is a B-tree.
    pub tree_height: i32,
}

impl Planned {
    /// Takes no lock, since the statement has one.
    pub fn table(&self) -> Relation {
        Relation::locked_already(self.oid)
    }

    #[inline]
    pub fn pages(&self) -> u32 {
        // SAFETY: the planner's entry outlives the hook.
        unsafe { (*self.rel).pages }
    }

    pub fn tuples(&self) -> f64 {
        // SAFETY: the planner's entry outlives the hook.
        unsafe { (*self.rel).tuples }
    }

    /// Sets the rows of the table and of its indexes. A partial index keeps its own, as far as they fit.
    pub fn set_rows(&self, rows: f64) {
        // SAFETY: the planner's entry is ours to change during the hook.
        unsafe { (*self.rel).tuples = rows };
        self.adjust_indexes(|index| index.rows = if index.partial { index.rows.min(rows) } else { rows });
    }

    pub fn set_size(&self, pages: u32, rows: f64, all_visible_share: f64) {
        // SAFETY: the planner's entry is ours to change during the hook.
        let rel = unsafe { &mut *self.rel };
        (rel.pages, rel.tuples, rel.allvisfrac) = (pages, rows, all_visible_share);
    }

    pub fn adjust_indexes(&self, adjust: impl Fn(&mut PlannedIndex)) {
        // SAFETY: as above, and the list holds index entries.
        for &info in unsafe { nodes::items::<pg_sys::IndexOptInfo>((*self.rel).indexlist) } {
            // SAFETY: as above.
            let info = unsafe { &mut *info };
            let (oid, partial, tree_height) = (info.indexoid, !info.indpred.is_null(), info.tree_height);
            let mut index = PlannedIndex { oid, partial, pages: info.pages, rows: info.tuples, tree_height };
            adjust(&mut index);
            (info.pages, info.tuples, info.tree_height) = (index.pages, index.rows, index.tree_height);
        }
    }
}
