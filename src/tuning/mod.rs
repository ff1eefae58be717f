//! The means of changing a plan, one file each, and the loop that they are part of. See docs/design/planning.md.
//!
//! All of it runs in the application's backend. So it writes nothing, runs no SQL, takes no lock on a table that the
//! statement does not have, and raises no error. Each means has a setting of its own, and all obey `statkeeper.planner`.

mod comparison;
mod dynamic_sampling;
mod early_stop;
mod fresh_statistics;
mod generic_plans;
mod plan_guard;
mod sample_estimates;
mod strategy;

use strategy::Strategy;

use crate::pg::executor::{Running, Work};
use crate::pg::planner::{self, Mode, Plan, Request};
use crate::pg::query::Fingerprint;
use crate::pg::{guc, security};
use crate::plan::budget::Allowance;
use crate::settings::{OBSERVE_ONLY, PLANNER};
use crate::statements::account::{self, Account};
use crate::statements::measure::Measured;
use crate::statements::record::Statement;
use crate::statements::runs::HEAVY;
use crate::statements::store::{self, Key};
use crate::statements::{local, marks};

/// In the order in which they are asked. Plans are reviewed in the reverse order, so the first have the last word.
pub const STRATEGIES: [&dyn Strategy; 6] = [
    &generic_plans::GenericPlans,
    &plan_guard::PlanGuard,
    &early_stop::EarlyStop,
    &fresh_statistics::FreshStatistics,
    &dynamic_sampling::DynamicSampling,
    &sample_estimates::SampleEstimates,
];

/// One planning of a statement.
#[derive(Clone, Copy)]
pub struct Planning {
    key: Option<Key>,
    /// A bit for each strategy that wants to review the plan.
    reviewers: u8,
    /// When it began, if it is to be compared with one from the catalogs alone.
    compared_from: Option<u64>,
    outer_account: Account,
}

impl Planning {
    /// Without a fingerprint the statement has no record, and nothing to spend.
    #[inline]
    pub fn begin(request: &Request, fingerprint: Option<Fingerprint>) -> Self {
        marks::clear();
        let statement = fingerprint.and_then(|fingerprint| {
            let key = Key::new(fingerprint.hash, security::caller());
            Some((key, local::open(key, || request.source(fingerprint))?))
        });
        let Some((key, slot)) = statement else {
            return Self {
                key: None,
                reviewers: 0,
                compared_from: None,
                outer_account: account::open(Allowance::NOTHING),
            };
        };
        let (mode, is_due) = (planner::mode(), slot.is_comparison_due());
        let outer_account = account::open(if mode == Some(Mode::Trial) { Allowance::NEW } else { slot.allowance() });
        let reviewers =
            (0..STRATEGIES.len()).fold(0, |all, at| all | u8::from(STRATEGIES[at].prepare(request, key, slot)) << at);
        let compared_from = (is_due && planner::mode().is_none() && PLANNER.get()).then(|| comparison::begin(request));
        if reviewers != 0 {
            request.keep_query();
        }
        Self { key: Some(key), reviewers, compared_from, outer_account }
    }

    /// Returns the plan to use, and the fingerprint by which its runs find the record.
    #[inline]
    pub fn end<'a>(self, request: &'a Request, mut plan: Plan<'a>) -> (Plan<'a>, Option<u64>) {
        let Some(key) = self.key else {
            account::close(self.outer_account);
            return (plan, None);
        };
        if self.reviewers != 0 || self.compared_from.is_some() || marks::any() {
            plan = self.review(request, key, plan);
        }
        let account = account::close(self.outer_account);
        if let Some(slot) = local::find(key).filter(|_| planner::mode().is_none()) {
            slot.add_planning(account.samples_awaited == 0 && PLANNER.get(), account.seconds.into());
        }
        (plan, Some(key.fingerprint))
    }

    #[inline(never)]
    fn review<'a>(self, request: &'a Request, key: Key, plan: Plan<'a>) -> Plan<'a> {
        let reviewers = STRATEGIES.iter().enumerate().rev().filter(|(at, _)| self.reviewers >> at & 1 == 1);
        let plan = reviewers.fold(plan, |plan, (_, strategy)| strategy.review(request, key, plan));
        match self.compared_from {
            Some(start) => comparison::compare(request, key, plan, start),
            None if planner::mode().is_none() => comparison::count(key, plan),
            None => {}
        }
        plan
    }
}

/// For a run that was measured closely.
#[cold]
pub fn after_run(query: &Running, measured: &Measured) {
    if STRATEGIES.iter().any(|strategy| strategy.inspect(query, measured)) {
        return;
    }
    if let Some(statement) = file(measured, Some(query.plan())) {
        store::add_plan(measured.key, &statement, query.plan().describe());
    }
    if measured.run.seconds >= HEAVY {
        planner::notice_replanning();
    }
}

/// The same for one that has failed or was cancelled, and so would have taken longer still.
pub fn after_failure(measured: Measured, work: Work) {
    let measured = measured.ended(work, false);
    if measured.run.seconds >= HEAVY {
        file(&measured, None);
    }
}

/// Returns the record if the run's plan is new to it.
fn file(measured: &Measured, plan: Option<Plan>) -> Option<Statement> {
    let Measured { key, run, .. } = measured;
    local::update(*key, plan, run.seconds >= HEAVY, |statement, now| {
        let is_new = statement.plans.get(run.shape).is_none();
        STRATEGIES.iter().for_each(|strategy| strategy.learn(statement, measured, now));
        statement.add_run(run, guc::is_on(&OBSERVE_ONLY));
        is_new.then_some(*statement)
    })?
}
