//! What the hooks remember while one level of a query is planned.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ffi::c_void;
use std::rc::Rc;

use pgrx::pg_sys::{self, PlannerInfo, RelOptInfo};

use crate::pg::Global;

/// How a join's rows differ from what the planner would have made of its tables' rows.
#[derive(Clone, Copy)]
pub struct Correction {
    pub factor: f64,
    /// How many of its tables had their samples joined for that.
    pub sampled: u32,
}

#[derive(Default)]
pub struct Level {
    /// How many were looked at.
    pub scans: Cell<usize>,
    pub corrected: Cell<bool>,
    /// A table whose size is understated for the sake of its groups, and its real size.
    pub understated: Cell<Option<(*mut RelOptInfo, f64)>>,
    /// Those that were looked at, by their tables.
    pub joins: RefCell<BTreeMap<u64, Correction>>,

    /// The estimator's own.
    pub memo: Cell<Option<Box<dyn Any>>>,
}

type Entry = (*mut PlannerInfo, Rc<Level>);

crate::pg::hot! {
    static LEVELS: Global<RefCell<Vec<Entry>>> = Global::new(RefCell::new(Vec::new()));
}

#[inline]
pub fn any() -> bool {
    !LEVELS.borrow().is_empty()
}

pub fn find(root: *mut PlannerInfo) -> Option<Rc<Level>> {
    LEVELS.borrow().iter().rev().find(|(own, _)| *own == root).map(|(_, level)| level.clone())
}

/// # Safety
/// `root` is being planned.
pub unsafe fn of(root: *mut PlannerInfo) -> Rc<Level> {
    unsafe extern "C-unwind" fn gone(root: *mut c_void) {
        forget(root.cast());
    }
    find(root).unwrap_or_else(|| {
        // SAFETY: the callback lives in the context that holds `root`, and so runs before that address is used again,
        // also after an error.
        unsafe {
            let context = (*root).planner_cxt;
            let callback = pg_sys::MemoryContextAllocZero(context, size_of::<pg_sys::MemoryContextCallback>());
            let callback = callback.cast::<pg_sys::MemoryContextCallback>();
            (*callback).func = Some(gone);
            (*callback).arg = root.cast();
            pg_sys::MemoryContextRegisterResetCallback(context, callback);
        }
        let level = Rc::<Level>::default();
        LEVELS.borrow_mut().push((root, level.clone()));
        level
    })
}

pub fn forget(root: *mut PlannerInfo) {
    LEVELS.borrow_mut().retain(|(own, _)| *own != root);
}
