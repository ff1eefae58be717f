//! What we did for each planning, and now and then what the planner would have done without us.
//!
//! Each means leaves a mark in `marks`. At the end of the planning `tally` counts those for their tables. `pace` picks
//! the few statements that are planned a second time, from the catalogs alone, which alone can tell what has changed.

mod marks;
mod pace;
mod tally;

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;

pub use marks::{Mark, any as has_marks, note, take as take_marks, timed};
use pace::Pace;
pub use tally::flush;

pub use crate::store::benefits::{Means, MeansSet};

use crate::pg::planner::{self, Estimates, Plan, Request};
use crate::pg::{self, Global, Oid, SharedCounter, Timestamp, clock, guc};
use crate::settings::{PLANNER, TRACK_BENEFITS};
use crate::stats::q_error;
use crate::store::benefits::Counts;

/// The factor from which an estimate counts as corrected.
pub const CORRECTED: f64 = 2.0;

/// When the server may compare plans again, in microseconds.
pub static REST_UNTIL: SharedCounter = SharedCounter::new(c"statkeeper_comparisons");
static PACE: Global<Pace> = Global::new(Pace::new());
/// Of the statement that is being planned.
static SIGNATURE: Global<Cell<u32>> = Global::new(Cell::new(0));

/// A planning that is to be compared if we have a part in it.
#[derive(Clone, Copy)]
pub struct Watch {
    signature: u32,
    started: f64,
}

/// What came of planning a statement from the catalogs alone.
#[derive(Clone, Copy)]
pub struct Comparison {
    /// The shape of that plan, if it is another.
    pub other_shape: Option<u32>,
    /// The largest between an estimate of the two.
    pub factor: f64,
}

#[inline]
pub fn before(request: &Request) -> Option<Watch> {
    marks::clear();
    let signature = request.signature()?;
    SIGNATURE.set(signature);
    if PACE.skips(signature) { None } else { watch(signature) }
}

fn is_on() -> bool {
    guc::is_on(&TRACK_BENEFITS) && planner::mode().is_none() && !pg::internal()
}

#[cold]
fn watch(signature: u32) -> Option<Watch> {
    let is_rested = pace::is_rested(REST_UNTIL.load(Relaxed) as i64, Timestamp::statement_start().0);
    (is_rested && is_on() && PLANNER.get()).then(|| {
        Estimates::record();
        Watch { signature, started: clock::now() }
    })
}

/// At the end of a planning that was not watched, and has marks.
#[cold]
pub fn count() {
    if is_on() {
        for mark in marks::drain() {
            if !mark.means.is_empty() {
                PACE.had_part(SIGNATURE.get());
            }
            tally::add(mark.table, &counts_of(&mark));
        }
    }
}

fn counts_of(mark: &Mark) -> Counts {
    let by_means = Means::ALL.map(|means| mark.means.has(means).into());
    Counts { plannings: (!mark.means.is_empty()).into(), by_means, planning_seconds: mark.seconds, ..Counts::default() }
}

/// At the end of one that was watched. Returns the means that were used, if any.
#[cold]
pub fn after(watch: Watch, request: &Request, plan: Plan) -> Option<(MeansSet, Option<Comparison>)> {
    let (ours, marks, started) = (Estimates::recorded(), marks::take(), clock::now());
    let means = marks.iter().fold(MeansSet::default(), |all, mark| all.union(mark.means));
    PACE.watched(watch.signature, !means.is_empty());
    let planning = started - watch.started - marks.iter().map(|mark| mark.seconds).sum::<f64>();
    // A second planning must not call a user's function or another server once more, and might lose a hint.
    let compares = !means.is_empty()
        && pace::is_cheap(planning, plan.cost())
        && !plan.has_foreign_table()
        && !request.has_hints()
        && !request.calls_users_functions();
    let plain = compares.then(|| {
        Estimates::record();
        Some((request.plan_again(true)?, Estimates::recorded()))
    });
    let (plain, spent) = (plain.flatten(), clock::now() - started);
    let rested_at = pace::rest_until(REST_UNTIL.load(Relaxed) as i64, Timestamp::now().0, spent);
    REST_UNTIL.store(rested_at as u64, Relaxed);

    // Both plannings were for the values, where the server would have used its generic plan.
    let other = |plain: Plan| Some(plain.shape()).filter(|it| *it != plan.shape() || means.has(Means::GenericPlans));
    let mut comparison = plain.as_ref().map(|(plain, _)| Comparison { other_shape: other(*plain), factor: 1.0 });
    for mark in &marks {
        let mut counts = counts_of(mark);
        counts.planning_seconds += spent / marks.len() as f64;
        if let Some(((plain, theirs), comparison)) =
            plain.as_ref().zip(comparison.as_mut()).filter(|_| counts.plannings > 0)
        {
            let factor = factor(mark, (plan, &ours), (*plain, theirs));
            comparison.factor = comparison.factor.max(factor);
            (counts.compared, counts.plans_changed) = (1, comparison.other_shape.is_some().into());
            if factor >= CORRECTED {
                (counts.corrected, counts.log_sum, counts.largest) = (1, factor.ln(), factor);
            }
        }
        tally::add(mark.table, &counts);
    }
    (!means.is_empty()).then_some((means, comparison))
}

/// A table answers for its scans, and for joins and groups if they were estimated from its sample.
fn factor(mark: &Mark, ours: (Plan, &Estimates), theirs: (Plan, &Estimates)) -> f64 {
    let is_own = |table: Option<Oid>| table.map_or(mark.means.has(Means::SampleEstimates), |it| it == mark.table);
    let pairs = ours.1.beside(theirs.1).into_iter().chain([(None, ours.0.rows(), theirs.0.rows())]);
    pairs.filter(|(table, ..)| is_own(*table)).map(|(_, ours, theirs)| q_error(ours, theirs)).fold(1.0, f64::max)
}
