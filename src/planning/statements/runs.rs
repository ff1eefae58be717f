//! Files a statement's runs, and looks into the heavy ones.

use super::generic::Custom;
use super::identity::Identity;
use super::memory::Statement;
use super::sampler::Sampler;
use super::work::{HEAVY, Run};
use crate::pg::executor::{Meter, Running, Work};
use crate::pg::planner::Prepared;
use crate::pg::{self, Global, clock, guc};
use crate::planning::{early_stop, is_left_alone};
use crate::settings::{GENERIC_PLANS, OBSERVE_ONLY, PLAN_GUARD, PLANNER, TRACK_BENEFITS};

/// The least that a page takes, for a run that was not timed and for the work of parallel workers.
const SECONDS_PER_PAGE: f64 = 5e-7;

pub(super) static SAMPLER: Global<Sampler> = Global::new(Sampler::new());

pub struct Runs;

/// All that is needed of a run, should it fail and take its plan with it.
#[derive(Clone, Copy)]
pub struct Notes {
    identity: Identity,
    parallel: bool,
    guarded: bool,
    run: Run,
}

impl Meter for Runs {
    type Notes = Notes;
    const MANY_PAGES: i64 = 256;

    #[inline]
    fn before(query: &Running) -> Option<Notes> {
        if SAMPLER.wants(query.signature()?) { Notes::of(query) } else { None }
    }

    fn after(query: &Running, notes: Option<Notes>, work: Work) {
        let is_heavy = work.cpu_seconds.is_none_or(|seconds| seconds >= HEAVY);
        query.signature().filter(|_| is_heavy).inspect(|signature| SAMPLER.was_heavy(*signature));
        if (work.pages - Self::MANY_PAGES) as f64 > 4.0 * query.plan().cost() {
            early_stop::doubt();
        }
        let could_be_heavy = work.pages as f64 * SECONDS_PER_PAGE >= HEAVY;
        let Some(mut notes) = notes.or_else(|| could_be_heavy.then(|| Notes::of(query)).flatten()) else { return };
        notes.end(work, true);
        let suspect =
            notes.run.seconds >= HEAVY && query.has_parameters() && guc::is_on(&GENERIC_PLANS) && PLANNER.get();
        let prepared = suspect.then(|| Prepared::with_generic_plan(query.plan())).flatten();
        if prepared.filter(Prepared::is_left_to_the_server).is_some_and(|it| notes.refuses_generic_plan(query, &it)) {
            return;
        }
        notes.file();
        if is_heavy {
            pg::planner::notice_replanning();
        }
    }

    fn failed(mut notes: Notes, work: Work) {
        notes.end(work, false);
        if notes.run.seconds >= HEAVY {
            notes.file();
        }
    }
}

impl Notes {
    #[cold]
    #[inline(never)]
    fn of(query: &Running) -> Option<Self> {
        let (plan, guarded) = (query.plan(), guc::is_on(&PLAN_GUARD) && PLANNER.get());
        if !PLANNER.follows_locks() || !(guarded || guc::is_on(&GENERIC_PLANS) || guc::is_on(&TRACK_BENEFITS)) {
            return None;
        }
        let identity = Identity::of(plan, || query.source())?;
        let values = (identity.constants ^ query.parameters_hash()) as u16;
        let run = Run {
            shape: plan.shape(),
            route: plan.route(),
            cost: plan.cost(),
            values,
            table_pages: query.table_pages(),
            ..Run::default()
        };
        Some(Self { identity, parallel: query.is_parallel(), guarded, run })
    }

    fn end(&mut self, work: Work, finished: bool) {
        // Workers took about as long as their leader, and most plans get one or two.
        let cpu = work.cpu_seconds.map(|seconds| if self.parallel { 2.0 * seconds } else { seconds });
        let pages = work.pages as f64;
        self.run = Run { seconds: cpu.unwrap_or(pages * SECONDS_PER_PAGE), pages, finished, ..self.run };
    }

    fn update<T>(&self, change: impl FnOnce(&mut Statement, f64) -> T) -> Option<T> {
        self.identity.update(self.run.seconds >= HEAVY, change)
    }

    fn file(&self) {
        self.update(|statement, now| {
            if self.guarded {
                statement.guard.ran(&self.run, &statement.plans, now);
            }
            statement.plans.add(&self.run);
            statement.gain.ran(&statement.plans, guc::is_on(&OBSERVE_ONLY));
        });
    }

    fn refuses_generic_plan(&self, query: &Running, prepared: &Prepared) -> bool {
        if self.update(|statement, _| statement.generic.wants_check(&self.run)) != Some(true)
            || query.plan().tables().any(is_left_alone)
        {
            return false;
        }
        let (generic_runs, start) = (prepared.generic_runs(), clock::cpu_seconds());
        // If planning for these values fails, the generic plan has spared the statement an error.
        let custom = query.with_custom_plan(prepared, |plan| (plan.shape(), plan.cost()));
        let (shape, cost) = custom.unwrap_or((self.run.shape, self.run.cost));
        let custom = Custom { shape, cost, planning_seconds: clock::cpu_seconds() - start };
        let refused = self.update(|statement, now| {
            statement.generic.judge(&self.run, &custom, &statement.plans, generic_runs, now);
            let refused = statement.generic.refused.is_some();
            if refused {
                statement.gain.refused_generic_plan(&self.run);
            }
            refused
        });
        // It is looked for again, since planning can run any code.
        let prepared = Prepared::with_generic_plan(query.plan()).filter(|_| refused == Some(true));
        prepared.inspect(Prepared::force_custom_plans).is_some()
    }
}
