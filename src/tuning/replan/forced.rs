//! For tests: races each statement that may be raced, at a random step, with either outcome and for no reason.

use std::cell::Cell;

use super::{learn, rival};
use crate::pg::executor::{Outcome, Referee, Running, Suspended};
use crate::pg::{Global, clock};
use crate::plan::observed::Observed;
use crate::settings::FORCE_RACES;
use crate::statements::races::{self, Outcome as Verdict, Race};
use crate::statements::store::Key;

const MOST_RACES: u8 = 3;
/// Even a rival that is meant to win is stopped after this many steps.
const MOST_STEPS: u64 = 4_000_000;

#[derive(Clone, Copy)]
pub struct Forced {
    key: Key,
    seed: u64,
    races: u8,
}

/// Mostly a few, since most statements take no more.
fn steps(random: &mut fastrand::Rng) -> u32 {
    (14.0 * random.f64().powi(3)).exp2() as u32
}

impl Forced {
    pub fn watch(query: &Running, key: Key) {
        static RUNS: Global<Cell<u64>> = Global::new(Cell::new(0));
        let mut random = fastrand::Rng::with_seed((FORCE_RACES.get() as u64) << 32 ^ RUNS.replace(RUNS.get() + 1));
        if query.may_race() {
            query.watch(Self { key, seed: random.u64(..), races: 0 }, steps(&mut random));
        }
    }

    /// An odd seed gives the rival the counts so far and sometimes another walk, and an even one the same estimates.
    fn race(&self, run: &mut Suspended, random: &mut fastrand::Rng) -> Option<Verdict> {
        let (query, progress, mut observed) = (run.query(), run.progress(), Observed::default());
        if FORCE_RACES.get() % 2 == 1 {
            rival::observe(&mut observed, &progress, &if random.bool() { progress.all_walks() } else { Vec::new() });
        }
        let limit = if random.bool() { MOST_STEPS } else { steps(random).into() };
        query.with_request(|request| {
            let plan = rival::off_the_record(0.0, || request.plan_with(observed))?;
            let mut timekeeper = |steps: u64| (steps < limit).then(|| (limit - steps).min(1024) as u32);
            Some(match run.race(plan, false, &mut timekeeper) {
                Outcome::Finished { .. } => Verdict::Won,
                Outcome::Stopped(_) => Verdict::Lost,
                Outcome::Failed => Verdict::Failed,
            })
        })?
    }
}

impl Referee for Forced {
    fn check(&mut self, run: &mut Suspended) -> u32 {
        let (mut random, start) = (fastrand::Rng::with_seed(self.seed), clock::ticks());
        let may_race = self.races < MOST_RACES && run.can_be_replaced();
        if let Some(outcome) = may_race.then(|| run.aside(|run| self.race(run, &mut random))).flatten() {
            self.races += 1;
            let (key, at, rival_seconds) = (self.key, clock::now(), clock::since(start));
            let race = |outcome| Race {
                key,
                at,
                outcome,
                culprit: None,
                relations: learn::relations(&run.query()),
                first_seconds: 0.0,
                rival_seconds,
                remaining_seconds: None,
            };
            outcome.map(race).into_iter().for_each(races::add);
        }
        self.seed = random.u64(..);
        steps(&mut random).max((run.steps() / 4).try_into().unwrap_or(u32::MAX))
    }
}
