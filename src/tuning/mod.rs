//! The means of changing a plan, one file each, and the loop that they are part of. See docs/design/planning.md.
//!
//! All of it runs in the application's backend. So it writes nothing, runs no SQL, takes no lock on a table that the
//! statement does not have, and raises no error. Each means has a setting of its own, and all obey `statkeeper.planner`.

mod choice;
mod comparison;
mod dynamic_sampling;
mod fresh_statistics;
mod generic_plans;
mod held_plans;
pub mod replan;
mod sample_estimates;
mod strategy;
pub mod trials;

use strategy::Strategy;

use crate::pg::executor::{Running, Work};
use crate::pg::planner::{self, Mode, Plan, Request};
use crate::pg::query::Fingerprint;
use crate::pg::{guc, security};
use crate::plan::budget::Allowance;
use crate::settings::{OBSERVE_ONLY, PLANNER};
use crate::statements::account::{self, Account};
use crate::statements::history::Origin;
use crate::statements::local::{self, Slot};
use crate::statements::measure::Measured;
use crate::statements::runs::HEAVY;
use crate::statements::store::Key;
use crate::statements::{Means, MeansSet, marks};

/// In the order in which they are asked. Plans are reviewed in the reverse order, so the first have the last word.
pub const STRATEGIES: [&dyn Strategy; 5] = [
    &replan::Replan,
    &trials::KeptPlans,
    &fresh_statistics::FreshStatistics,
    &dynamic_sampling::DynamicSampling,
    &sample_estimates::SampleEstimates,
];

/// One planning of a statement.
#[derive(Clone, Copy)]
pub struct Planning {
    key: Key,
    /// Set if the statement has the plan that it is held to.
    held: Option<Origin>,
    /// A bit for each strategy that wants to review the plan.
    reviewers: u8,
    /// When it began, if it is to be compared with one from the catalogs alone.
    compared_from: Option<u64>,
    /// Those of the planning around it.
    outer_account: Account,
    outer_marks: u8,
}

impl Planning {
    /// A statement without a fingerprint has no record, and nothing to spend.
    #[inline]
    pub fn begin(request: &Request, fingerprint: Option<Fingerprint>) -> Self {
        let (mut key, outer_marks) = (Key::NONE, marks::open());
        let slot = fingerprint.and_then(|fingerprint| {
            key = Key::new(fingerprint.hash, security::caller());
            local::open(key, || request.source(fingerprint))
        });
        let outer_account = account::open(slot.map_or(Allowance::NOTHING, Slot::allowance));
        let mut planning = Self { key, held: None, reviewers: 0, compared_from: None, outer_account, outer_marks };
        if let Some(slot) = slot.filter(|slot| !slot.is_routine() || request.is_forced() || planner::mode().is_some()) {
            planning.prepare(request, slot);
        }
        planning
    }

    #[inline(never)]
    fn prepare(&mut self, request: &Request, slot: &Slot) {
        if planner::mode() == Some(Mode::Trial) {
            account::open(Allowance::NEW);
        }
        self.held = slot.may_be_held().then(|| held_plans::apply(request, self.key)).flatten();
        // Following a plan may have planned other statements.
        let Some(slot) = local::find(self.key).filter(|_| self.held.is_none()) else { return };
        let is_due = slot.is_comparison_due();
        let asked = STRATEGIES.iter().map(|strategy| u8::from(strategy.prepare(request, self.key, slot)));
        self.reviewers = asked.zip(0..).fold(0, |all, (wants, at)| all | wants << at);
        if self.reviewers != 0 {
            request.keep_query();
        }
        self.compared_from = (is_due && planner::mode().is_none() && PLANNER.get()).then(|| comparison::begin(request));
    }

    /// Returns the plan to use, the fingerprint by which its runs find the record, and its [`Origin`].
    #[inline]
    pub fn end<'a>(self, request: &'a Request, mut plan: Plan<'a>) -> (Plan<'a>, Option<(u64, u16)>) {
        let mut origin = Origin::SERVER;
        if self.reviewers != 0 || self.compared_from.is_some() || marks::any() {
            (plan, origin) = self.review(request, self.key, plan);
        }
        marks::close(self.outer_marks);
        let account = account::close(self.outer_account);
        if self.key == Key::NONE {
            return (plan, None);
        }
        if let Some(slot) = local::find(self.key).filter(|_| planner::mode().is_none()) {
            slot.add_planning(PLANNER.get(), account.seconds.into());
        }
        (plan, Some((self.key.fingerprint, self.held.unwrap_or(origin).to_bits())))
    }

    #[inline(never)]
    fn review<'a>(&self, request: &'a Request, key: Key, plan: Plan<'a>) -> (Plan<'a>, Origin) {
        let reviewers = STRATEGIES.iter().enumerate().rev().filter(|(at, _)| self.reviewers >> at & 1 == 1);
        let plan = reviewers.fold(plan, |plan, (_, strategy)| strategy.review(request, key, plan));
        let is_kept = self.reviewers != 0 && choice::get(key).is_some();
        let has_samples = marks::has(Means::SampleEstimates);
        let means = match self.compared_from {
            Some(start) => comparison::compare(request, key, plan, start),
            // Whoever has asked for a trial takes its marks.
            None if planner::mode() == Some(Mode::Trial) => MeansSet::NONE,
            None if key == Key::NONE => marks::drain().fold(MeansSet::NONE, |all, mark| all.union(mark.means)),
            None => comparison::count(key, plan),
        };
        if has_samples && request.has_values() && planner::mode().is_none() {
            generic_plans::restore_choice(request, key);
        }
        (plan, if is_kept { Origin::Kept } else { Origin::Planner(means) })
    }
}

/// For a run that was measured closely.
#[cold]
pub fn after_run(query: &Running, measured: &Measured) {
    file(measured, Some(query.plan()));
    STRATEGIES.iter().for_each(|strategy| strategy.inspect(query, measured));
}

/// The same for one that has failed or was cancelled, and so would have taken longer still.
pub fn after_failure(measured: Measured, work: Work) {
    let measured = measured.ended(work, false);
    if measured.run.seconds >= HEAVY {
        file(&measured, None);
    }
}

fn file(measured: &Measured, plan: Option<Plan>) {
    let Measured { key, run, .. } = measured;
    local::update(*key, plan, run.seconds >= HEAVY, |statement, _| {
        statement.add_run(run, guc::is_on(&OBSERVE_ONLY));
    });
}
