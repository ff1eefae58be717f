//! What the hooks remember while one level of a query is planned.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::ffi::c_void;
use std::rc::Rc;

use pgrx::pg_sys::{self, Node, PlannerInfo, RelOptInfo, RestrictInfo};

use crate::pg::Global;
use crate::stats::rows::Corrections;

#[derive(Default)]
pub struct Level {
    /// How many were looked at.
    pub scans: Cell<usize>,
    pub corrected: Cell<bool>,
    /// A table whose size is understated for the sake of its groups, and its real size.
    pub understated: Cell<Option<(*mut RelOptInfo, f64)>>,
    pub joins: RefCell<Corrections>,
    /// Conditions on a scalar subquery, each with a copy that has the subquery's value in its place.
    pub bound: RefCell<Vec<(*mut RestrictInfo, *mut Node)>>,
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

pub fn bound(root: *mut PlannerInfo, info: *mut RestrictInfo) -> Option<*mut Node> {
    find(root)?.bound.borrow().iter().find(|(own, _)| *own == info).map(|(_, copy)| *copy)
}

/// Forgets a level that has been planned, and those of its subqueries, which it may have looked into.
///
/// # Safety
/// `root` is being planned.
pub unsafe fn finish(root: *mut PlannerInfo) {
    // SAFETY: a level is forgotten before its memory goes, and the levels around it last as long.
    let above = |level: &*mut PlannerInfo| Some(unsafe { (**level).parent_root }).filter(|it| !it.is_null());
    LEVELS.borrow_mut().retain(|(own, _)| std::iter::successors(Some(*own), above).all(|level| level != root));
}

fn forget(root: *mut PlannerInfo) {
    LEVELS.borrow_mut().retain(|(own, _)| *own != root);
}
