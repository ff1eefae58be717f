//! When a statement tries other plans, and which it keeps. Times are in seconds. See docs/design/planning.md.
//!
//! A *search* goes through the `candidate`s that could replace one plan, a `turn` at a time. A winner is `kept` for the
//! values that it has won with, and for its whole class once it has won with several.

mod candidate;
mod kept;
#[cfg(test)]
mod tests;
mod turn;

use std::cmp::Reverse;

use serde::{Deserialize, Serialize};

pub use candidate::{Candidate, Method, Proposal, proposals};
pub use kept::{Class, Kept, State, Work};
pub use turn::{CLEARLY, TIMEOUT_SHARE, Turn};

use super::race::{Probation, lease_end};

/// The account gains these shares of the statement's time and of what was saved, and holds so many runs of its
/// costliest plan at most.
const SHARE: f64 = 0.03;
const SHARE_OF_SAVINGS: f64 = 0.5;
const MOST_RUNS: f64 = 4.0;
/// A run that takes this many times what its plan did in the last turn has the search begin anew.
const MOVED: f32 = 2.0;
/// The plans of a statement that are searched at a time, and that are kept. Skewed values bring many.
pub const PLANS: usize = 8;
/// The calls from one turn to the next double up to this number.
const LONGEST_GAP: u16 = 32;
/// A finished search begins anew after these calls, which grow fourfold each time. It may then meet other values.
const REST: u64 = 8;
const LONGEST_REST: u64 = 4096;
/// The seconds after which it begins anew in any case, since data and indexes change.
const LIFETIME: f64 = 3600.0;
/// What each call of a statement pays for its having a kept plan.
const UPKEEP: f64 = 30e-6;
/// No plan can gain enough on a shorter run.
pub const SHORTEST_RUN: f64 = 4.0 * UPKEEP;
/// A plan that has not saved time is dropped once its upkeep is this many times what it did save.
const LEASE: f64 = 4.0;

#[derive(Clone, Copy, Debug, Default)]
pub struct Run {
    /// Of the plan that ran.
    pub class: Class,
    /// The id of that plan, if it is a kept one.
    pub kept: Option<u16>,
    /// A hash of the constants, parameters and settings that the statement reads.
    pub values: u32,
    pub work: Work,
    pub finished: bool,
    /// The size of its tables, if its plan is a kept one.
    pub table_pages: Option<f32>,
    /// Another plan can be run beside it, and stopped.
    pub can_stop: bool,
    pub is_parallel: bool,
    pub is_compiled: bool,
    /// It was planned for its values because of [`Candidate::Custom`].
    pub is_forced: bool,
    pub planning_seconds: f64,
    /// The statement's calls and time so far, and the clock.
    pub calls: u64,
    pub total_seconds: f64,
    pub now: f64,
    /// Of the statement's recent time, which earns no trials.
    pub waiting_share: f64,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
struct Search {
    /// The shape of the plan, mixed with its id if it is kept.
    plan: u32,
    tried: u16,
    rounds: u8,
    /// Its last turn could not pay for all its candidates.
    is_short: bool,
    /// The call from which it has its next turn, and the calls between the last two.
    next_call: u64,
    gap: u16,
    /// The time of the runs that get turns, and the least of any.
    seconds: f32,
    least: f32,
    first_call: u64,
    last_call: u64,
    begun_at: f64,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Trials {
    kept: [Option<Kept>; PLANS],
    searches: [Search; PLANS],
    last_id: u16,
    /// A cursor may have been used for WHERE CURRENT OF, which a plan that sorts cannot serve.
    is_stepped: bool,
    balance: f64,
    /// The statement's time when the account last gained its share.
    counted_seconds: f64,
    /// The candidates that were run, and the time that went into them.
    pub count: u32,
    pub spent: f64,
    /// Against the plans that were replaced, in so many runs. It is negative where a plan of ours was the slower.
    pub saved: f64,
    pub compared_runs: u32,
}

impl Run {
    fn plan(&self) -> u32 {
        // A kept plan may follow the values, and is still one plan to be judged.
        self.kept.map_or(self.class.shape, |id| u32::from(id) << 16 | 1)
    }
}

impl Search {
    /// Roughly what its plan takes of the statement's time. The least makes room for another.
    fn worth(&self, call: u64) -> f32 {
        self.seconds / (call.saturating_sub(self.last_call) as f32 + PLANS as f32)
    }

    fn has_moved(&self, run: &Run) -> bool {
        run.work.seconds > MOVED * self.seconds || (run.now - self.begun_at).abs() > LIFETIME
    }
}

impl Trials {
    /// Also those that have ended, as long as there is room.
    pub fn all(&self) -> impl Iterator<Item = &Kept> {
        self.kept.iter().flatten()
    }

    pub fn in_force(&self) -> impl Iterator<Item = &Kept> {
        self.all().filter(|kept| kept.is_in_force())
    }

    pub fn get(&self, id: u16) -> Option<&Kept> {
        self.in_force().find(|kept| kept.id == id)
    }

    fn get_mut(&mut self, id: u16) -> Option<&mut Kept> {
        self.kept.iter_mut().flatten().find(|kept| kept.id == id && kept.is_in_force())
    }

    /// Changes when the statement's cached plans are out of date.
    pub fn decisions(&self) -> [(u16, bool); PLANS] {
        self.kept.map(|kept| kept.filter(Kept::is_in_force).map_or((0, false), |kept| (kept.id, kept.is_general)))
    }

    /// The plan for a run with these values, whose usual plan is of this class, as far as either is known.
    pub fn choose(&self, values: Option<u32>, class: Option<Class>) -> Option<&Kept> {
        let plans = || self.in_force().filter(|kept| !kept.candidate.is_modifier());
        let own = values.and_then(|values| plans().find(|kept| kept.has_won_with(values)));
        own.or_else(|| plans().find(|kept| kept.is_general && class.is_some_and(|class| kept.class.is_like(class))))
    }

    /// A plan that has won with other values of the class, and might suit these too.
    pub fn promising(&self, run: &Run) -> Option<&Kept> {
        let is_promising = |kept: &&Kept| !kept.candidate.is_modifier() && kept.class.is_like(run.class);
        self.in_force()
            .filter(is_promising)
            .max_by_key(|kept| (kept.wins, Reverse(kept.wins_for_any)))
            .filter(|kept| run.kept.is_none() && !kept.has_won_with(run.values))
    }

    pub fn refuses_jit(&self, class: Class) -> bool {
        self.in_force().any(|kept| kept.candidate == Candidate::Uncompiled && kept.class.is_like(class))
    }

    pub fn refuses_generic_plan(&self) -> bool {
        self.in_force().any(|kept| kept.candidate == Candidate::Custom)
    }

    fn search(&self, run: &Run) -> Option<&Search> {
        self.searches.iter().find(|search| search.plan == run.plan())
    }

    /// Whether a costly run may get a turn. If so, its rows are to be counted.
    pub fn is_due(&self, run: &Run) -> bool {
        run.kept.is_some() || self.search(run).is_none_or(|it| run.calls >= it.next_call || it.has_moved(run))
    }

    /// Whether a run that gets no turn has anything to say.
    pub fn is_news(&self, run: &Run) -> bool {
        let is_lighter = |search: &Search| MOVED * run.work.seconds < search.least;
        self.in_force().next().is_some() || self.search(run).is_some_and(|it| is_lighter(it) || it.has_moved(run))
    }

    pub fn has_tried(&self, run: &Run, candidate: Candidate) -> bool {
        self.search(run).is_some_and(|search| search.tried & candidate.bit() != 0)
    }

    /// Holds the kept plans to account. Returns one that this run has shown to be slower than what it replaced.
    pub fn add_run(&mut self, run: &Run) -> Option<Kept> {
        self.balance += SHARE * (1.0 - run.waiting_share) * (run.total_seconds - self.counted_seconds).max(0.0);
        self.counted_seconds = run.total_seconds;
        if let Some(search) = self.searches.iter_mut().find(|search| search.plan == run.plan() && run.finished) {
            search.least = search.least.min(run.work.seconds);
        }
        let (mut loser, mut saved) = (None, 0.0);
        for kept in self.kept.iter_mut().flatten().filter(|kept| kept.is_in_force()) {
            let has_run = match kept.candidate {
                Candidate::Custom => run.is_forced,
                Candidate::Uncompiled => !run.is_compiled && kept.class.is_like(run.class),
                _ => run.kept == Some(kept.id),
            };
            if has_run {
                saved = judge(kept, run).max(saved);
                loser = loser.or(Some(*kept).filter(|kept| kept.state == State::Lost));
            }
            let is_resized = has_run && run.table_pages.is_some_and(|pages| kept.is_resized(pages));
            if is_resized {
                // The next turn decides again. Where there are none, the usual plan has to show what it takes now.
                self.searches
                    .iter_mut()
                    .filter(|search| search.plan == run.plan())
                    .for_each(|it| it.begun_at = f64::MIN);
                kept.ends_at = if kept.probation.is_some() { f64::MIN } else { kept.ends_at };
            }
            if kept.is_in_force() && (run.calls > kept.last_call || run.now > kept.ends_at) {
                kept.state = State::Expired;
                let searches = self.searches.iter_mut().filter(|search| search.plan == kept.class.shape);
                searches
                    .for_each(|search| (search.tried, search.next_call) = (search.tried & !kept.candidate.bit(), 0));
            }
        }
        if saved > 0.0 {
            self.balance += SHARE_OF_SAVINGS * saved;
            (self.saved, self.compared_runs) = (self.saved + saved, self.compared_runs.saturating_add(1));
        }
        loser
    }

    /// After [`Self::add_run`], for a costly run. Returns its turn, if it has one and `can_try` other plans.
    pub fn take_turn(&mut self, run: &Run, can_try: bool) -> Option<Turn> {
        let seconds = run.work.seconds;
        if self.search(run).is_none() {
            let is_as_tried = run.kept.and_then(|id| self.get(id)).is_some_and(|kept| seconds <= MOVED * kept.won);
            let place = self.searches.iter_mut().min_by(|a, b| a.worth(run.calls).total_cmp(&b.worth(run.calls)));
            // A statement may never come again, and a plan's first run meets a cold cache.
            let next_call = run.calls + u64::from(run.calls <= 1 || is_as_tried);
            let (plan, first_call, begun_at) = (run.plan(), run.calls, run.now);
            *place.expect("there are some") =
                Search { plan, next_call, first_call, begun_at, seconds, least: seconds, ..Search::default() };
        }
        let costliest = self.searches.into_iter().max_by(|a, b| a.worth(run.calls).total_cmp(&b.worth(run.calls)));
        let costliest = costliest.expect("there are some");
        let search = self.searches.iter_mut().find(|search| search.plan == run.plan()).expect("it was just added");
        search.last_call = run.calls;
        if search.has_moved(run) {
            *search = Search { tried: 0, rounds: 0, next_call: 0, gap: 0, seconds, begun_at: run.now, ..*search };
        }
        // Little is to be gained in a light run of a statement that also has heavy ones.
        let is_light = MOVED * MOVED * seconds < search.seconds;
        search.seconds *= if is_light { 1.0 - SHARE as f32 } else { 1.0 };
        // Cheap trials would otherwise keep the account too low for those that matter.
        let gives_way = costliest.is_short && costliest.worth(run.calls) > search.worth(run.calls);
        if run.calls < search.next_call || is_light || !can_try {
            return None;
        }
        search.gap = (2 * search.gap + 1).clamp(2, LONGEST_GAP + 1);
        search.next_call = run.calls + u64::from(search.gap);
        let own = f64::from(seconds);
        self.balance = self.balance.min(MOST_RUNS * f64::from(costliest.seconds.max(seconds)));
        let (balance, tried, is_hasty) = (self.balance, search.tried, search.rounds.is_multiple_of(2));
        Some(Turn { best: own, spent: 0.0, own, most: own, balance, tried, is_hasty, gives_way, ..Turn::default() })
    }

    pub fn end_turn(&mut self, run: &Run, turn: &Turn) {
        (self.balance, self.spent) = (self.balance - turn.spent, self.spent + turn.spent);
        let Some(search) = self.searches.iter_mut().find(|search| search.plan == run.plan()) else { return };
        (search.tried, search.is_short) = (search.tried | turn.tried, turn.is_short);
        if !turn.has_skipped {
            // An odd number, in case two sets of values take turns.
            let rest = (REST << (2 * search.rounds.min(8))).min(LONGEST_REST) + 1;
            (search.tried, search.rounds, search.next_call) =
                (0, search.rounds.checked_add(1).unwrap_or(8), run.calls + rest);
        }
    }

    /// A candidate has done in `seconds` what the run did.
    pub fn add_win(&mut self, run: &Run, winner: Kept, seconds: f64) {
        let replaced = run.kept.and_then(|id| self.get(id)).copied();
        let class = replaced.map_or(run.class, |replaced| replaced.class);
        let usual = self.searches.iter_mut().find(|search| search.plan == class.shape);
        let (least, runs) = usual.map_or((run.work.seconds, 1), |search| {
            search.is_short = false;
            // The next run with other values shows whether the winner suits those too.
            let rest = REST << (2 * replaced.map_or(0, |it| it.times.min(4)));
            search.next_call = if winner.candidate == Candidate::Usual { run.calls + rest } else { 0 };
            (search.least, (run.calls.saturating_sub(search.first_call) + 1).min(2) as u32)
        });
        self.add_loss(run, run.kept);
        // What a plan saves is counted against the usual plan, also if it has beaten another that was kept.
        let slow = replaced.map_or(run.work, |it| it.slow);
        // The winner of a race may have gained far more than is known.
        let gain = (f64::from(run.work.seconds) - seconds).max(seconds * (1.0 - CLEARLY));
        // Workers may have been short, and no trial can show what they would do. So that plan has to run again.
        let ends_at = if run.is_parallel && run.kept.is_none() && winner.candidate != Candidate::Server {
            lease_end(run.now, run.work.seconds.into())
        } else {
            replaced.map_or(winner.ends_at, |it| it.ends_at.max(lease_end(run.now, 0.0)))
        };
        let id = match winner.candidate {
            Candidate::Usual => return,
            Candidate::Again(id) => id,
            _ => self.add(run, Kept { class, slow, ends_at, won: seconds as f32, ..winner }, gain),
        };
        if winner.candidate == Candidate::Server && run.kept.is_none() {
            (self.saved, self.compared_runs) =
                (self.saved - gain * f64::from(runs), self.compared_runs.saturating_add(runs));
        }
        self.get_mut(id).into_iter().for_each(|kept| kept.add_win(run.values, [slow.seconds, seconds as f32], least));
    }

    /// The kept plan with this id does not suit the run's values.
    pub fn add_loss(&mut self, run: &Run, id: Option<u16>) {
        id.and_then(|id| self.get_mut(id)).into_iter().for_each(|kept| kept.add_loss(run.values));
    }

    /// Has the next runs of the class use a plan that cannot be tried beside this one, and should take `seconds`.
    pub fn put_on_probation(&mut self, run: &Run, kept: Kept, seconds: f64) {
        let Some(search) = self.searches.iter_mut().find(|search| search.plan == run.plan()) else { return };
        search.tried |= kept.candidate.bit();
        let bar = f64::from(run.work.seconds);
        let (probation, ends_at) = (Some(Probation::new(bar)), lease_end(run.now, bar));
        let kept = Kept { class: run.class, slow: run.work, is_general: true, probation, ends_at, ..kept };
        self.add(run, kept, bar - seconds);
    }

    /// Returns its id.
    fn add(&mut self, run: &Run, kept: Kept, gain: f64) -> u16 {
        let is_alike = |old: Candidate| old == kept.candidate || old.is_way_back() && kept.candidate.is_way_back();
        let is_same = |old: &Kept| !old.is_in_force() && is_alike(old.candidate) && old.class.is_like(kept.class);
        let worth = |place: &&mut Option<Kept>| match &**place {
            Some(old) if is_same(old) => -3.0,
            None => -2.0,
            Some(old) if !old.is_in_force() => -1.0,
            Some(old) => old.last_call as f64,
        };
        let place = self.kept.iter_mut().min_by(|a, b| worth(a).total_cmp(&worth(b))).expect("there are places");
        let earlier = place.filter(is_same);
        self.last_id = self.last_id.checked_add(1).unwrap_or(1);
        // A remedy that is needed again soon after it has expired is kept for longer.
        let is_soon = |old: &Kept| {
            old.state == State::Expired && run.calls.saturating_sub(old.last_call) <= lease(&kept, run, gain)
        };
        let times = earlier.map_or(1, |old| old.times.saturating_add(1));
        let factor = if earlier.as_ref().is_some_and(is_soon) { 1u32 << times.min(8) } else { 1 };
        let last_call = run.calls.saturating_add(lease(&kept, run, gain * f64::from(factor)));
        let ends_at = run.now + (kept.ends_at - run.now) * f64::from(if kept.probation.is_some() { factor } else { 1 });
        *place = Some(Kept { id: self.last_id, times, last_call, ends_at, since: run.now, ..kept });
        self.last_id
    }

    pub fn is_stepped(&self) -> bool {
        self.is_stepped
    }

    pub fn note_step(&mut self) {
        self.is_stepped = true;
        self.kept.iter_mut().for_each(|place| _ = place.take_if(|kept| kept.candidate == Candidate::AllRows));
    }

    /// A plan on probation turns out to be no other than the usual one, or no remedy.
    pub fn withdraw(&mut self, id: u16) {
        self.kept.iter_mut().for_each(|place| _ = place.take_if(|kept| kept.id == id));
    }

    /// Its description cannot be followed any more.
    pub fn release(&mut self, id: u16) {
        self.get_mut(id).into_iter().for_each(|kept| kept.state = State::Expired);
    }
}

/// The calls that a `gain` pays for.
fn lease(kept: &Kept, run: &Run, gain: f64) -> u64 {
    let planning = if kept.candidate == Candidate::Custom { run.planning_seconds } else { 0.0 };
    (LEASE * gain / (UPKEEP + planning)) as u64
}

/// Returns what a run under a kept plan has saved, as far as that is known.
fn judge(kept: &mut Kept, run: &Run) -> f64 {
    let (seconds, slow) = (f64::from(run.work.seconds), f64::from(kept.slow.seconds));
    if let Some(probation) = kept.probation.as_mut().filter(|_| !kept.needs_standby) {
        probation.ran(seconds, run.finished);
        // Any error may be the fault of another plan, but not of its being compiled or planned each time.
        if probation.has_failed || !run.finished && !kept.candidate.is_modifier() && kept.candidate != Candidate::Server
        {
            kept.state = State::Lost;
        } else if run.finished && seconds <= CLEARLY * slow {
            kept.state = State::Kept;
        } else if kept.state == State::OnTrial && kept.runs > 0 {
            kept.state = State::Lost;
        }
    } else if (!run.finished || !run.can_stop) && seconds > kept.bar() {
        kept.add_loss(run.values);
    } else if run.finished {
        kept.state = State::Kept;
    }
    if !run.finished {
        return 0.0;
    }
    kept.add_run(run.work);
    let saved = (slow - seconds).max(0.0);
    // Planning for the values also serves runs that the generic plan would have suited.
    let is_comparable = kept.candidate != Candidate::Custom || kept.has_won_with(run.values);
    if is_comparable {
        kept.last_call = kept.last_call.max(run.calls.saturating_add(lease(kept, run, saved)));
    }
    match kept.candidate {
        Candidate::Server => 0.0,
        _ if !is_comparable => 0.0,
        // Other values may make a lighter run, which saves less.
        _ if kept.won > 0.0 && !kept.has_won_only_with(run.values) => {
            saved.min(seconds * (f64::from(kept.least_factor) - 1.0))
        }
        _ => saved,
    }
}
