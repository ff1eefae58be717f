//! Dynamic sampling: the planner reads a few pages itself, where statistics are missing or badly stale.
//!
//! `staleness` finds the stale columns, from the table's `changes` and by the rules of `policy`. `table` and `parent`
//! take a sample within the statement's `budget`, both through `acquire`. `cache` holds it for later statements.

mod acquire;
mod budget;
mod cache;
mod changes;
mod parent;
mod policy;
mod staleness;
mod table;

use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

pub use cache::write_shared;
pub use parent::statistics as parent_statistics;

use super::{growth, may_sample};
use crate::pg::planner::{Asked, Planned};
use crate::pg::scan::Heap;
use crate::pg::{self, Oid, Relation, Timestamp, counters, xact};
use crate::publish::overlay::SIZE;
use crate::publish::planner::{self, Activity, bit};
use crate::schedule::watch::BULK_COMMITS;
use crate::settings;
use crate::statements::{Means, explain, marks};
use crate::stats::q_error;
use crate::store::cache::version;
use cache::LOCAL;
use changes::Counts;
use staleness::{Baseline, Check, Origin};

/// A lookup by unique key needs no statistics. One in this many has its table checked, which spares the later ones
/// even the work of finding that they are lookups.
const LOOKUPS_PER_CHECK: u8 = 32;

#[inline]
fn is_on() -> bool {
    pg::guc::is_on(&settings::DYNAMIC_SAMPLING) && !pg::internal()
}

pub(super) fn forget(table: Option<Oid>) {
    LOCAL.invalidate(table);
}

/// While this does not move, a table is as stale as it was.
#[inline]
fn activity(planned: &Planned) -> Activity {
    let (table, seconds) = (planned.oid, Timestamp::statement_start().0 as u64 >> 20);
    let uncommitted = if xact::has_id() { policy::step(counters::uncommitted_in(table)) } else { 0 };
    let ticks = (BULK_COMMITS.at(table.to_u32()).load(Relaxed) + seconds) as u32;
    Activity { pages: planned.pages(), ticks, uncommitted }
}

/// Samples the table if its statistics call for it, and gives the planner whatever sample there is.
#[inline]
pub fn consider(planned: &Planned) {
    if is_on() && !planned.inherited {
        let activity = activity(planned);
        if !planner::is_fresh(planned.oid, activity) {
            consider_changed(planned, activity);
        }
    }
}

#[inline(never)]
fn consider_changed(planned: &Planned, activity: Activity) -> Option<()> {
    if pg::utility::is_altering() || !planned.is_queried() {
        return None;
    }
    let last = last_check(planned.oid);
    if last.is_none()
        && planned.is_unique_lookup()
        && !planner::count_lookup(planned.oid).is_multiple_of(LOOKUPS_PER_CHECK)
    {
        growth::raise_size(planned);
        return None;
    }
    let last = last.filter(|last| last.baseline.version == version(planned.oid));
    let (check, is_cached) = match last {
        Some(last) if last.activity == activity => (last, true),
        last => (run_check(&planned.table(), activity, last.map(|last| last.baseline.clone()))?, false),
    };
    let is_lookup = !check.stale.is_empty() && planned.is_unique_lookup();
    // Finding the query's columns would cost more than all the rest, so they wait until the planner asks for one.
    let defers = is_cached && check.pending() & bit(SIZE) == 0 && check.has_sample_for(planned);
    let (check, is_new) = if is_lookup || defers { (check, false) } else { sample_if_due(planned, check)? };
    if check.has_sample_for(planned) {
        if let Some(rows) = check.rows {
            if q_error(rows, planned.tuples()) >= marks::CORRECTED {
                marks::note(planned.oid, Means::DynamicSampling);
            }
            if !defers {
                growth::note_planned(planned.oid, rows);
            }
            planned.set_rows(rows);
        }
        use_sample(planned, &check, if defers && !is_lookup { check.pending() } else { 0 }, is_new);
    }
    if is_lookup {
        growth::raise_size(planned);
    }
    Some(())
}

/// For a column that the sample lacks. The planner has used the table's size by now, so that stays.
#[cold]
pub fn consider_late(table: &Asked) -> Option<()> {
    let (planned, before) = (table.planned()?, last_check(table.oid)?);
    let (check, is_new) = sample_if_due(&planned, before.clone())?;
    (!Rc::ptr_eq(&before, &check)).then(|| use_sample(&planned, &check, 0, is_new))
}

/// Returns the check that holds afterwards, and whether this backend has read the table.
fn sample_if_due(planned: &Planned, check: Rc<Check>) -> Option<(Rc<Check>, bool)> {
    let used = if check.pending() == 0 { Vec::new() } else { planned.used_columns() };
    let stale: Vec<_> = check.stale.iter().copied().filter(|(it, _)| *it == SIZE || used.contains(it)).collect();
    if stale.iter().all(|(column, _)| check.is_declined(*column)) {
        return Some((check, false));
    }
    let table = planned.table();
    let is_new = table::sample(&table, &check, &stale).is_some();
    if is_new || check.baseline.version != version(planned.oid) {
        return Some((run_check(&table, check.activity, None)?, is_new));
    }
    Some((check, false))
}

fn use_sample(planned: &Planned, check: &Check, lacking: u64, is_new: bool) {
    let Some(sample) = &check.baseline.sample else { return };
    planner::use_sample(planned.oid, &sample.overlay, lacking);
    explain::note(|| {
        let Origin { reason, pages_read, pace, .. } = sample.origin;
        let (what, name, took) =
            (if is_new { "sampled" } else { "reused its sample of" }, planned.table().name(), pace.took * 1e3);
        format!("{what} \"{name}\", because {}: {pages_read} pages in {took:.1} ms", reason.text())
    });
}

fn last_check(table: Oid) -> Option<Rc<Check>> {
    let check = LOCAL.with(table, |local| local.check.clone())??;
    (!check.baseline.sample.as_ref().is_some_and(|sample| sample.scope.is_rolled_back())).then_some(check)
}

/// None for a table that is not to be sampled.
#[cold]
fn run_check(table: &Relation, activity: Activity, baseline: Option<Rc<Baseline>>) -> Option<Rc<Check>> {
    let (oid, invalidations) = (table.oid(), LOCAL.invalidations());
    let check = (Heap::holds(table) && may_sample(oid)).then(|| {
        let baseline = baseline.unwrap_or_else(|| Baseline::of(table, cache::find).into());
        Rc::new(Check::new(activity, baseline, Counts::of(table, activity.pages)))
    });
    LOCAL.update(oid, |local| local.check = check.clone().filter(|_| LOCAL.invalidations() == invalidations));
    let needs_nothing = check.as_ref().is_none_or(|it| it.stale.is_empty() && it.baseline.sample.is_none());
    if needs_nothing && LOCAL.invalidations() == invalidations {
        planner::note_fresh(oid, activity);
    }
    check
}
