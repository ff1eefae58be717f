//! Measures a run of a costly statement, and has the plans that it has kept answer for it.

use super::facts::{self, Facts};
use super::standby::Standby;
use super::{contest, cursor, make, probation};
use crate::pg::executor::{Meter, Running, Work};
use crate::pg::planner::Prepared;
use crate::pg::{clock, counters, planner, utility, xact};
use crate::plan::trials::{Candidate, Kept, SHORTEST_RUN, State, Turn};
use crate::samples::is_left_alone;
use crate::settings::min_duration;
use crate::statements::record::Statement;
use crate::statements::runs::HEAVY;
use crate::statements::store::{self, Key};
use crate::tuning::replan;

/// A run that is not heavy has trials once its statement has taken as long as this many heavy ones.
const MANY: f64 = 16.0;

#[derive(Clone, Copy)]
pub struct Started {
    /// None under EXPLAIN, whose own work would be measured too.
    meter: Option<Meter<Facts>>,
    is_first: bool,
    pages_read: i64,
}

pub type Ended = replan::run::Ended<Standby>;

/// For a run that is not known to be quick. With what is to be done at the plan's first step, if its rows are to be counted.
pub fn start(query: &Running, key: Key) -> Option<(Started, Option<Standby>)> {
    let (is_first, is_explained) = (query.is_first(), utility::is_under_explain());
    make::is_on().then_some(())?;
    let mut facts = if is_first { Facts::of(query, key)? } else { cursor::find(query)? };
    let mut standby = None;
    if is_first {
        let Statement { trials, calls, .. } = store::get(key)?;
        facts.run.calls = calls + 1;
        if facts.is_generic && trials.refuses_generic_plan() && make::allows(Candidate::Custom) {
            facts::prepared(query).inspect(|prepared| prepared.force_custom_plans());
        }
        let kept = trials.choose(Some(facts.run.values), Some(facts.run.class)).copied();
        let kept = kept.filter(|kept| Some(kept.id) != facts.run.kept && make::allows(kept.candidate));
        let kept = kept.filter(|_| facts.run.can_stop && yields_to_nothing(query, &facts));
        let is_due = facts.run.can_stop && !is_explained && trials.is_due(&facts.run);
        standby =
            (kept.is_some() || is_due).then_some(Standby { facts, kept, is_explained, winner: None, has_lost: false });
        if facts.is_in_parts {
            cursor::open(query, facts);
        }
        if facts.is_cursor && !query.fetches_ahead() && !trials.is_stepped() {
            facts.update(Some(query.plan()), |_, statement| (statement.trials.note_step(), false));
        }
        // The invalidation misses a query that reads only catalogs.
        if facts.run.kept.is_some_and(|id| trials.get(id).is_none()) {
            replan::drop_cached_plan(query);
        }
    }
    facts.ticks = clock::ticks();
    let meter = (!is_explained).then(|| query.start_meter(facts, failed));
    Some((Started { meter, is_first, pages_read: counters::pages_read() }, standby))
}

/// False if `plan_cache_mode` has asked for this plan, or a table's statistics are a user's.
fn yields_to_nothing(query: &Running, facts: &Facts) -> bool {
    (!facts.is_generic || facts::prepared(query).is_some()) && !query.plan().tables().any(is_left_alone)
}

/// During the abort.
fn failed(facts: Facts, work: Work) {
    let mut facts = facts.ended(work, false);
    if facts.seconds() >= HEAVY || facts.run.kept.is_some() {
        facts.update(None, |facts, statement| {
            let loser = statement.trials.add_run(&facts.run);
            if facts.seconds() >= HEAVY && !facts.is_cursor {
                statement.trials.take_turn(&facts.run, false);
                probation::way_back(statement, facts);
            }
            ((), loser.as_ref().is_some_and(facts::is_our_plan))
        });
    }
}

impl Started {
    /// Ends the measuring, and returns what is to be done once the run has been counted.
    #[cold]
    #[inline(never)]
    pub fn stop(self, query: &Running) -> Option<Stopped> {
        let (mut facts, mut work) = self.meter?.stop()?;
        if facts.is_in_parts {
            work = cursor::add_fetch(query, work)?;
        }
        if facts.is_cursor && !self.is_first && xact::has_id() {
            facts.update(Some(query.plan()), |_, statement| (statement.trials.note_step(), false));
        }
        let (elapsed, pages_read) = (clock::since(facts.ticks), counters::pages_read() - self.pages_read);
        Some(Stopped { facts: facts.ended(work, true), elapsed, pages_read })
    }
}

pub struct Stopped {
    facts: Facts,
    elapsed: f64,
    pages_read: i64,
}

impl Stopped {
    #[cold]
    #[inline(never)]
    pub fn finish(mut self, query: &Running, ended: Option<Ended>) {
        let standby = ended.as_ref().and_then(|ended| ended.opening);
        let tried = standby.and_then(|standby| standby.kept).map(|kept| kept.id);
        if standby.is_some_and(|standby| standby.has_lost) {
            return;
        }
        if let Some(shape) = standby.and_then(|standby| standby.winner) {
            (self.facts.run.kept, self.facts.shape, self.facts.run.is_compiled) = (tried, shape, false);
        }
        let Some(statement) = store::get(self.facts.key) else { return };
        let has_race = ended.as_ref().is_some_and(|ended| ended.race.is_some());
        let is_costly = is_costly(&self.facts, &statement) || self.facts.run.is_compiled || has_race;
        let is_due = is_costly && (has_race || statement.trials.is_due(&self.facts.run) || !self.facts.run.can_stop);
        if !is_due && !statement.trials.is_news(&self.facts.run) {
            return;
        }
        self.facts.run.table_pages = self.facts.run.kept.map(|_| query.table_pages() as f32);
        let is_free = is_costly && yields_to_nothing(query, &self.facts);
        let can_try =
            standby.is_some() && ended.as_ref().is_some_and(|ended| ended.race.is_none() && !ended.has_taught);
        let compiling = query.compiling_seconds() / self.elapsed;
        let next = self.facts.update(Some(query.plan()), |facts, statement| {
            let loser = statement.trials.add_run(&facts.run);
            let next = (is_free && loser.is_none()).then(|| next_step(statement, facts, can_try, compiling));
            (next.flatten(), loser.as_ref().is_some_and(facts::is_our_plan))
        });
        match (next.flatten(), ended) {
            (Some(Step::Turn(turn)), Some(mut ended)) => {
                // CPU time has no waits for the client in it, and the clock runs on a busy machine. So this is in doubt,
                // and the doubt goes against a plan of ours.
                let inside = self.elapsed - ended.run.seconds_outside();
                let inside =
                    inside * if self.facts.run.kept.is_some() { 1.0 } else { self.facts.seconds() / self.elapsed };
                let planning = if Prepared::with_generic_plan(query.plan()).is_some() {
                    0.0
                } else {
                    self.facts.run.planning_seconds
                };
                let turn = turn.within(inside, planning, ended.rival_seconds, clock::time_left());
                ended.run.on_the_statements_time(|run| contest::hold(run, &mut self.facts, turn, self.pages_read));
            }
            (None, Some(mut ended)) if is_free => contest::adopt(&mut ended, &mut self.facts),
            _ => {}
        }
        planner::notice_replanning();
    }
}

/// In this run, or over many. A plan that we may have changed has to answer for itself sooner, also in brief runs.
fn is_costly(facts: &Facts, statement: &Statement) -> bool {
    if facts.is_brief() {
        let is_new = || facts.is_ours || probation::earlier(statement, facts, contest::REGRESSION).is_some();
        return match facts.run.kept.and_then(|id| statement.trials.get(id)) {
            // Cold caches may have decided for it.
            Some(kept) => f64::from(kept.slow.seconds) < min_duration(),
            None => facts.seconds() >= SHORTEST_RUN && is_new(),
        };
    }
    facts.seconds() >= HEAVY || statement.seconds >= MANY * HEAVY || facts.is_ours
}

enum Step {
    Turn(Turn),
    Probation,
}

fn next_step(statement: &mut Statement, facts: &Facts, can_try: bool, compiling: f64) -> Option<Step> {
    let turn = statement.trials.take_turn(&facts.run, can_try && is_costly(facts, statement));
    let is_on_trial = |kept: &Kept| kept.state == State::OnTrial;
    if statement.trials.in_force().any(|kept| is_on_trial(kept) && Some(kept.id) == facts.run.kept) {
        return None;
    }
    let remedy = probation::without_jit(statement, facts, compiling).or_else(|| match () {
        _ if facts.run.can_stop || facts.seconds() < HEAVY => None,
        _ if facts.is_cursor && facts.is_brief() => None,
        _ if facts.is_cursor => probation::for_all_rows(statement, facts),
        _ => probation::way_back(statement, facts),
    });
    remedy.map(|_| Step::Probation).or(turn.map(Step::Turn))
}
