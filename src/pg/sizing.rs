//! The hook that replaces the sizes which the planner has just read for a table and its indexes.

use std::cell::Cell;

use pgrx::pg_sys::{self, Datum, Oid};

use super::{Lock, Relation, RelationKind, nodes};

/// Returns false if the table has no sizes of its own, which then holds until the table is invalidated.
pub type Adjust = fn(&Planned) -> bool;

const SLOTS: usize = 256;

thread_local! {
    static NEXT: Cell<pg_sys::get_relation_info_hook_type> = const { Cell::new(None) };
    static ADJUST: Cell<Adjust> = const { Cell::new(|_| false) };
    static FORGET: Cell<fn(Option<Oid>)> = const { Cell::new(|_| ()) };
    /// Tables known to need nothing, each in the slot of its OID. This is all that a query on them pays for.
    static PLAIN: [Cell<Oid>; SLOTS] = const { [const { Cell::new(Oid::INVALID) }; SLOTS] };
    static INVALIDATIONS: Cell<u64> = const { Cell::new(0) };
}

unsafe extern "C-unwind" {
    fn _bt_getrootheight(index: pg_sys::Relation) -> i32;
}

/// `forget` is told of each invalidated relation, or with `None` of all. It must not fail or call the server.
pub fn install(adjust: Adjust, forget: fn(Option<Oid>)) {
    ADJUST.set(adjust);
    FORGET.set(forget);
    // SAFETY: called once while the library is preloaded. Backends inherit the hook and the callback.
    unsafe {
        NEXT.set(pg_sys::get_relation_info_hook);
        pg_sys::get_relation_info_hook = Some(hook);
        pg_sys::CacheRegisterRelcacheCallback(Some(invalidate), Datum::null());
    }
}

/// Goes up with every invalidation, so that what was read while one arrived is not kept.
pub fn invalidations() -> u64 {
    INVALIDATIONS.get()
}

#[inline]
fn with_slot<T>(oid: Oid, work: impl FnOnce(&Cell<Oid>) -> T) -> T {
    PLAIN.with(|slots| work(&slots[oid.to_u32() as usize % SLOTS]))
}

unsafe extern "C-unwind" fn invalidate(_: Datum, oid: Oid) {
    INVALIDATIONS.set(invalidations() + 1);
    let one = (oid != Oid::INVALID).then_some(oid);
    match one {
        Some(oid) => with_slot(oid, |slot| slot.set(Oid::INVALID)),
        None => PLAIN.with(|slots| slots.iter().for_each(|slot| slot.set(Oid::INVALID))),
    }
    FORGET.get()(one);
}

unsafe extern "C-unwind" fn hook(root: *mut pg_sys::PlannerInfo, oid: Oid, parent: bool, rel: *mut pg_sys::RelOptInfo) {
    // SAFETY: the arguments are the planner's, and this frame has no destructors for an error to skip.
    unsafe {
        // A parent's size is the sum of its children's.
        if !parent && oid.to_u32() >= pg_sys::FirstNormalObjectId && with_slot(oid, Cell::get) != oid {
            pg_sys::panic::pgrx_extern_c_guard(|| consult(oid, rel));
        }
        if let Some(next) = NEXT.get() {
            next(root, oid, parent, rel);
        }
    }
}

#[cold]
fn consult(oid: Oid, rel: *mut pg_sys::RelOptInfo) {
    // SAFETY: reads the process's own state. Logical decoding's snapshots can only read catalogs.
    if unsafe { pg_sys::HistoricSnapshotActive() } {
        return;
    }
    let before = invalidations();
    let planned = Planned { table: Relation::locked_already(oid), rel };
    if !ADJUST.get()(&planned) && invalidations() == before {
        with_slot(oid, |slot| slot.set(oid));
    }
}

/// A table as the planner has sized it.
pub struct Planned {
    pub table: Relation,
    rel: *mut pg_sys::RelOptInfo,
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

impl Relation {
    /// The table's `autovacuum_analyze_threshold`, if it has one.
    pub fn analyze_threshold(&self) -> Option<i32> {
        // SAFETY: the options of a table or materialized view are null or of this type, whatever its access method.
        let options = (self.kind() == RelationKind::Table)
            .then(|| unsafe { (*self.raw()).rd_options.cast::<pg_sys::StdRdOptions>().as_ref() })??;
        Some(options.autovacuum.analyze_threshold).filter(|threshold| *threshold >= 0)
    }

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
