//! Has the planner use what a run has shown: the rows of its scans, subqueries and joins, and the walks to avoid.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;

use pgrx::pg_sys::{self, Path, PlannerInfo, RangeTblEntry, RelOptInfo, RelOptKind};

use super::mode::{Mode, mode};
use super::{Plan, Request, avoid};
use crate::pg::Global;
use crate::pg::nodes::{items, stack_has_room};
use crate::pg::query::node_key;
use crate::plan::observed::{Observed, RelationKey};

#[derive(Default)]
struct Feedback {
    observed: Observed,
    /// The joins that were looked at, by their addresses.
    seen: BTreeSet<usize>,
    /// The joins that were corrected, with their query levels, their members, and by what factor.
    corrected: Vec<(*mut PlannerInfo, BTreeSet<i32>, f64)>,
}

crate::pg::hot! {
    /// For the statement that is being planned, and for none that a function plans meanwhile.
    pub(super) static IS_ACTIVE: Global<Cell<bool>> = Global::new(Cell::new(false));
}
static FEEDBACK: Global<RefCell<Option<Feedback>>> = Global::new(RefCell::new(None));

impl Request {
    /// Before the planning. It also holds for each time that the statement is planned again, but from the catalogs alone.
    pub fn use_observed(&self, observed: Option<Observed>) {
        IS_ACTIVE.set(observed.is_some());
        FEEDBACK.replace(observed.map(|observed| Feedback { observed, ..Feedback::default() }));
    }

    pub fn uses_observed(&self) -> bool {
        IS_ACTIVE.get()
    }

    /// None also if the plan cannot do without a walk, or takes a kind of node that a setting has turned off.
    pub fn plan_with(&self, observed: Observed) -> Option<Plan<'_>> {
        self.use_observed(Some(observed));
        self.plan_again(false).filter(|plan| !plan.is_penalized())
    }
}

fn observed() -> Option<Observed> {
    FEEDBACK.borrow().as_ref().map(|it| it.observed).filter(|_| mode() != Some(Mode::CatalogsOnly))
}

/// The places in the range table of a relation's members.
unsafe fn members(rel: *mut RelOptInfo) -> BTreeSet<i32> {
    // SAFETY: the callers pass one of the planner's relations.
    let next = |place: &i32| Some(unsafe { pg_sys::bms_next_member((*rel).relids, *place) }).filter(|next| *next >= 0);
    std::iter::successors(next(&-1), next).collect()
}

/// Adds the keys of the tables, functions and CTEs that the relation at this place reads.
unsafe fn add_leaves(root: *mut PlannerInfo, place: i32, leaves: &mut BTreeSet<u32>) {
    // SAFETY: the root's arrays have this place, and a subquery's root lives as long as its parent.
    unsafe {
        let (rel, entry) =
            (*(*root).simple_rel_array.add(place as usize), *(*root).simple_rte_array.add(place as usize));
        if rel.is_null() || !stack_has_room() || pg_sys::is_dummy_rel(rel) {
            return;
        }
        let inner = (*rel).subroot;
        if (*entry).rtekind != pg_sys::RTEKind::RTE_SUBQUERY {
            leaves.extend(node_key(&*entry).map(|key| key.0));
        } else if (*entry).inh {
            let links = items::<pg_sys::AppendRelInfo>((*root).append_rel_list).iter().map(|link| &**link);
            for link in links.filter(|link| link.parent_relid == place as u32) {
                add_leaves(root, link.child_relid as i32, leaves);
            }
        } else if !inner.is_null() {
            for place in 1..(*inner).simple_rel_array_size {
                let member = (*(*inner).simple_rel_array.add(place as usize)).as_ref();
                if member.is_some_and(|it| it.reloptkind == RelOptKind::RELOPT_BASEREL) {
                    add_leaves(inner, place, leaves);
                }
            }
        }
    }
}

unsafe fn key_of(root: *mut PlannerInfo, members: &BTreeSet<i32>, is_subquery: bool) -> RelationKey {
    let mut leaves = BTreeSet::new();
    // SAFETY: the members are the root's.
    members.iter().for_each(|place| unsafe { add_leaves(root, *place, &mut leaves) });
    RelationKey::new(&leaves, is_subquery)
}

/// The paths keep their costs, which hardly depend on the rows that they return. What is built on them does.
unsafe fn set_rows(rel: *mut RelOptInfo, rows: f64) {
    // SAFETY: nothing is built on the relation's paths yet.
    unsafe {
        let rows = pg_sys::clamp_row_est(rows);
        let factor = rows / std::mem::replace(&mut (*rel).rows, rows).max(1.0);
        for &path in items::<Path>((*rel).pathlist).iter().chain(items((*rel).partial_pathlist)) {
            if (*path).param_info.is_null() {
                (*path).rows = pg_sys::clamp_row_est((*path).rows * factor);
            }
        }
    }
}

/// # Safety
/// The arguments are those of `set_rel_pathlist_hook`.
#[cold]
pub(super) unsafe fn scan(root: *mut PlannerInfo, rel: *mut RelOptInfo, entry: &RangeTblEntry) {
    let Some(observed) = observed() else { return };
    // Each query level has its scans before its joins, and another level's joins may have had the same addresses.
    if let Some(feedback) = FEEDBACK.borrow_mut().as_mut() {
        feedback.seen.clear();
        feedback.corrected.retain(|(own, ..)| *own != root);
    }
    // SAFETY: the caller's promise.
    unsafe {
        if pg_sys::is_dummy_rel(rel) {
            return;
        }
        avoid::avoid(root, rel, entry, observed.walks());
        if (*rel).reloptkind == RelOptKind::RELOPT_BASEREL && observed.has_counts() {
            let key = key_of(root, &members(rel), entry.rtekind == pg_sys::RTEKind::RTE_SUBQUERY);
            if let Some(rows) = observed.rows(key, (*rel).rows) {
                set_rows(rel, rows);
                // This bounds the distinct values, and with one value any join would seem a cross product.
                (*rel).tuples = (*rel).tuples.max(rows);
            }
        }
    }
}

/// # Safety
/// The arguments are those of `set_join_pathlist_hook`.
#[cold]
pub(super) unsafe fn join(root: *mut PlannerInfo, rel: *mut RelOptInfo, sides: [*mut RelOptInfo; 2]) -> Option<()> {
    let observed = observed().filter(Observed::has_counts)?;
    // SAFETY: the caller's promise.
    unsafe {
        // The genetic search, which has no levels, makes each join many times.
        ((*rel).reloptkind == RelOptKind::RELOPT_JOINREL && !(*root).join_rel_level.is_null()).then_some(())?;
        FEEDBACK.borrow_mut().as_mut()?.seen.insert(rel.addr()).then_some(())?;
        let (own, sides) = (members(rel), sides.map(|side| members(side)));
        let key = key_of(root, &own, false);
        // The planner estimates a join from its first two sides, and so misses the correction of one that spans both.
        let is_missed = |(level, part, _): &&(_, BTreeSet<i32>, f64)| {
            *level == root && part.is_subset(&own) && !sides.iter().any(|side| part.is_subset(side))
        };
        let missed: f64 = FEEDBACK.borrow().as_ref()?.corrected.iter().filter(is_missed).map(|it| it.2).product();
        let planned = ((*rel).rows * missed).max(1.0);
        let rows = observed.rows(key, planned);
        if let Some(rows) = rows {
            FEEDBACK.borrow_mut().as_mut()?.corrected.push((root, own, rows.max(1.0) / planned));
        }
        (rows.is_some() || missed != 1.0).then(|| set_rows(rel, rows.unwrap_or(planned)))
    }
}
