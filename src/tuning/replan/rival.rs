//! Plans a runaway statement again with what its run has shown, and judges whether that plan is clearly better.

use crate::pg::executor::Running;
use crate::pg::planner::{Plan, Request, of_all_partitions};
use crate::plan::budget::Allowance;
use crate::plan::cost::SECONDS_PER_UNIT;
use crate::plan::observed::{Observed, Walk};
use crate::plan::runaway::{Evidence, Progress};
use crate::statements::{account, explain, marks};

/// A rival must promise to take at most this share of what the first plan has yet to do.
const SHARE: f64 = 0.5;
/// How much the planner overrates a page that is read out of order, when it is in memory.
const OVERRATED: f64 = 5.0;
/// Each takes a catalog lookup, and the partitions of one table mostly share theirs.
const MOST_WALKS: usize = 32;

pub struct Rival<'a> {
    pub plan: Plan<'a>,
    pub shape: u32,
    /// The seconds that it should take, and that the first plan should still, if that is known.
    pub expected: f64,
    pub remaining: Option<f64>,
}

/// For a run that is under way, whose workers have not told their time. They take about as long as their leader, and
/// most plans get one or two.
pub fn processes(query: &Running) -> f64 {
    if query.is_parallel() { 2.0 } else { 1.0 }
}

pub fn observe(observed: &mut Observed, progress: &Progress, walks: &[Walk]) {
    progress.counts().for_each(|count| observed.add_count(count));
    walks.iter().take(MOST_WALKS).for_each(|walk| observed.add_walk(of_all_partitions(*walk)));
}

/// `work` is what the run has done, of which a share may go to samples. Nothing of it counts as a planning of the statement.
pub fn off_the_record<T>(work: f64, plan: impl FnOnce() -> T) -> T {
    off_the_record_with(Allowance::NEW, || {
        account::add_to_estimate(work);
        plan()
    })
}

/// The same with another allowance than a new statement's.
pub fn off_the_record_with<T>(allowance: Allowance, plan: impl FnOnce() -> T) -> T {
    let (outer_marks, outer_account) = (marks::open(), account::open(allowance));
    let result = explain::unnoted(plan);
    _ = marks::drain();
    account::close(outer_account);
    marks::close(outer_marks);
    result
}

/// None unless the planner finds another plan, which is clearly better by the corrected costs.
pub fn plan<'a>(
    request: &'a Request,
    first: Plan,
    observed: Observed,
    evidence: &Evidence,
    work: f64,
) -> Option<Rival<'a>> {
    let plan = off_the_record(work, || request.plan_with(observed))?;
    let (own, first) = (plan.describe(), first.describe());
    (own.access_paths() != first.access_paths()).then_some(())?;
    let (expected, remaining) = if evidence.remaining.is_some() {
        let firm = plan.firm_cost().min(plan.cost());
        (firm + (plan.cost() - firm) / OVERRATED, evidence.remaining)
    } else {
        let paths = first.access_paths();
        let corrected =
            off_the_record(work, || request.plan_as(first)).filter(|it| it.describe().access_paths() == paths);
        // Nodes that have not run yet keep their wrong estimates, so the run may have outlasted its corrected cost too.
        (plan.cost(), corrected.map(|it| it.cost().max(work)))
    };
    let is_better = remaining.is_none_or(|remaining| expected <= SHARE * remaining);
    let remaining = remaining.map(|it| it * SECONDS_PER_UNIT);
    is_better.then(|| Rival { plan, shape: own.shape(), expected: expected * SECONDS_PER_UNIT, remaining })
}
