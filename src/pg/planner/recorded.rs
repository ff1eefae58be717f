//! The rows that one planning expected of its tables and joins. A plan's nodes would not do: they count rows for each
//! loop and each worker, and so differ between two plans that rest on the same estimates.

use std::cell::{Cell, RefCell};

use pgrx::pg_sys::{self, Oid, PlannerInfo, RelOptInfo};

use crate::pg::Global;
use crate::pg::query::planner_calls;

const MOST: usize = 128;

#[derive(Default)]
pub struct Estimates(Vec<Estimate>);

struct Estimate {
    /// The query level, and the place in its range table. The join of all its tables has place 0.
    key: (*mut PlannerInfo, pg_sys::Index),
    table: Option<Oid>,
    rows: f64,
}

/// The call of the planner that is recorded, so that an error cannot leave it on.
static CALL: Global<Cell<u64>> = Global::new(Cell::new(0));
static RECORDED: Global<RefCell<Estimates>> = Global::new(RefCell::new(Estimates(Vec::new())));

impl Estimates {
    /// Those of the next planning.
    pub fn record() {
        CALL.set(planner_calls() + 1);
        RECORDED.take();
    }

    pub fn recorded() -> Self {
        RECORDED.take()
    }

    /// Each table, or None for a join, with its rows here and in another planning of the statement.
    pub fn beside(&self, other: &Self) -> Vec<(Option<Oid>, f64, f64)> {
        let mut others: Vec<&Estimate> = other.0.iter().collect();
        let pair = |own: &Estimate| {
            let at = others.iter().position(|it| (it.table, it.key.1) == (own.table, own.key.1))?;
            Some((own.table, own.rows, others.remove(at).rows))
        };
        self.0.iter().filter_map(pair).collect()
    }
}

/// # Safety
/// `rel` is a table or a join of `root`, and has its rows.
#[inline]
pub(super) unsafe fn note(root: *mut PlannerInfo, rel: *mut RelOptInfo) {
    if CALL.get() == planner_calls() {
        // SAFETY: the caller's promise.
        unsafe { add(root, &*rel) }
    }
}

#[cold]
unsafe fn add(root: *mut PlannerInfo, rel: &RelOptInfo) {
    let table = match rel.reloptkind {
        pg_sys::RelOptKind::RELOPT_JOINREL => None,
        _ if rel.relid == 0 || rel.rtekind != pg_sys::RTEKind::RTE_RELATION => return,
        // SAFETY: the array has an entry for each table.
        _ => Some(unsafe { (**(*root).simple_rte_array.add(rel.relid as usize)).relid }),
    };
    // The largest join comes last.
    let (new, all) = (Estimate { key: (root, rel.relid), table, rows: rel.rows }, &mut RECORDED.borrow_mut().0);
    match all.iter().position(|known| known.key == new.key) {
        Some(at) => all[at] = new,
        None if all.len() < MOST => all.push(new),
        None => {}
    }
}
