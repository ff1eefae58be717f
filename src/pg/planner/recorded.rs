//! The rows that one planning expected of its tables and joins. A plan's nodes would not do: they count rows for each
//! loop and each worker, and so differ between two plans that rest on the same estimates.

use std::cell::{Cell, RefCell};

use pgrx::pg_sys::{self, Oid, PlannerInfo, RelOptInfo};

use super::mode::planner_calls;
use super::paths::base_rels;
use crate::pg::Global;
use crate::pg::query::node_key;
use crate::plan::NodeKey;

const MOST: usize = 128;

#[derive(Default)]
pub struct Estimates(Vec<Estimate>);

struct Estimate {
    key: NodeKey,
    /// None for the join of all the relations of a query level.
    table: Option<Oid>,
    rows: f64,
}

crate::pg::hot! {
    /// The call of the planner that is recorded, so that an error cannot leave it on.
    static CALL: Global<Cell<u64>> = Global::new(Cell::new(0));
}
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
        let pair = |own: &Estimate| {
            let theirs = other.0.iter().find(|it| (it.key, it.table) == (own.key, own.table))?;
            Some((own.table, own.rows, theirs.rows))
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
    // SAFETY: the array has an entry for each relation that is no join.
    let entry = |rel: &RelOptInfo| unsafe { &**(*root).simple_rte_array.add(rel.relid as usize) };
    let (key, table) = match rel.reloptkind {
        // The largest join comes last, and replaces the others.
        pg_sys::RelOptKind::RELOPT_JOINREL => {
            // SAFETY: the root is being planned.
            (NodeKey::of_join(unsafe { base_rels(root).filter_map(|it| node_key(entry(&*it))) }), None)
        }
        _ if rel.relid == 0 || rel.rtekind != pg_sys::RTEKind::RTE_RELATION => return,
        _ => (node_key(entry(rel)).unwrap_or(NodeKey(rel.relid)), Some(entry(rel).relid)),
    };
    let (new, all) = (Estimate { key, table, rows: rel.rows }, &mut RECORDED.borrow_mut().0);
    match all.iter().position(|known| (known.key, known.table) == (key, table)) {
        Some(at) => all[at] = new,
        None if all.len() < MOST => all.push(new),
        None => {}
    }
}
