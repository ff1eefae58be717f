//! Decides, while a statement runs, whether to race another plan against it, and what to keep of that.

use super::learn::{self, Finding};
use super::rival::{self, Rival};
use crate::pg::clock::Timer;
use crate::pg::executor::{Outcome, Referee, Running, Suspended, Work};
use crate::pg::planner::{Notes, Repeatable};
use crate::pg::{Code, Error, clock, guc, sql, utility};
use crate::plan::cost::{EXECUTOR_ROW, PAGE, SECONDS_PER_UNIT};
use crate::plan::observed::Observed;
use crate::plan::race::Rivals;
use crate::plan::runaway::{Evidence, Progress};
use crate::samples::is_left_alone;
use crate::settings::{EARLY_STOP, EXPLAIN_NOTICES};
use crate::statements::races::{self, Outcome as Verdict, Race};
use crate::statements::store::{self, Key};
use crate::statements::{held, lessons, local};

/// In steps of the plan: until the clock is first read, and at most between two readings, in it and in a rival.
pub const FIRST_CHECK: u32 = 256;
const MOST_STEPS: u64 = 1024;
pub const RIVAL_STEPS: u32 = 128;
/// The counts are first looked at after these seconds, and again whenever the time has grown by this factor.
const FIRST_LOOK: f64 = 0.0004;
const GROWTH: f64 = 1.25;
/// The same after the planner has found nothing better.
const GROWTH_AFTER_NOTHING: f64 = 3.0;
/// A run that cannot be raced leaves its counts after these seconds, since it may never end.
const LONG_RUN: f64 = 0.1;
/// A plan that has not run must promise to be this many times quicker, to be kept.
const UNPROVEN_GAIN: f64 = 3.0;
/// The first plan was stopped, so a plan that has beaten it may take this many times what it had had.
const PROVEN_BAR: f64 = 1.5;

#[derive(Clone, Copy)]
pub struct Judge {
    key: Key,
    notes: Notes,
    repeatable: Repeatable,
    ticks: u64,
    /// The work of the process before the run, and in all rivals.
    outside: Work,
    is_explained: bool,
    /// The first plan's time at the next look, and when the evidence first showed.
    due: f64,
    runaway_since: Option<f64>,
    /// The least time that a rival has promised since the last race. Counts that are still growing inflate later figures.
    expected: f64,
    rivals: Rivals,
    observed: Observed,
    /// A hash of its constants and parameters. None until there is evidence.
    values: Option<u32>,
    won: Option<Won>,
    has_taught: bool,
    has_left_counts: bool,
    /// What the first plan is to have had before later runs race it, if this one's races come to nothing.
    patience: f64,
}

/// A race that the rival has won.
#[derive(Clone, Copy)]
pub struct Won {
    /// What it was planned with, and what came of that.
    pub observed: Observed,
    pub access_paths: u32,
    /// What the first plan would have taken by its estimate, and what the rival took.
    pub first_seconds: f64,
    pub seconds: f64,
}

/// What the first plan has had.
#[derive(Clone, Copy)]
struct Spent {
    seconds: f64,
    work: Work,
    /// Its steps and pages, in the planner's units. These do not depend on how busy the machine is.
    counted: f64,
}

impl Spent {
    fn units(self) -> f64 {
        self.counted.max(self.work.cpu_seconds / SECONDS_PER_UNIT)
    }

    /// By the clock or by its count.
    fn time(self) -> f64 {
        self.seconds.max(self.counted * SECONDS_PER_UNIT)
    }
}

fn counted(steps: u64, pages: i64) -> f64 {
    steps as f64 * EXECUTOR_ROW + pages as f64 * PAGE
}

impl Referee for Judge {
    #[inline]
    fn check(&mut self, run: &mut Suspended) -> u32 {
        if self.is_due(run) {
            self.look(run);
        }
        (run.steps() / 2).min(MOST_STEPS) as u32
    }
}

impl Judge {
    pub fn new(key: Key, notes: Notes, repeatable: Repeatable) -> Self {
        Self {
            key,
            notes,
            repeatable,
            ticks: clock::ticks(),
            outside: Work::so_far(),
            is_explained: utility::is_under_explain() && EXPLAIN_NOTICES.get(),
            due: FIRST_LOOK,
            runaway_since: None,
            expected: f64::INFINITY,
            rivals: Rivals::default(),
            observed: Observed::default(),
            values: None,
            won: None,
            has_taught: false,
            has_left_counts: false,
            patience: 0.0,
        }
    }

    pub fn has_taught(&self) -> bool {
        self.has_taught
    }

    pub fn won(&self) -> Option<Won> {
        self.won
    }

    pub fn rival_seconds(&self) -> f64 {
        self.rivals.spent
    }

    fn seconds(&self) -> f64 {
        clock::since(self.ticks) - self.rivals.spent
    }

    fn is_due(&self, run: &Suspended) -> bool {
        self.seconds().max(counted(run.steps(), 0) * SECONDS_PER_UNIT) >= self.due
    }

    fn spent(&self, run: &Suspended) -> Spent {
        let work = Work::so_far() - self.outside;
        Spent { seconds: self.seconds(), work, counted: counted(run.steps(), work.pages) }
    }

    /// None if there is none, or if the statement is to be left alone. Adds the counts to those that are observed.
    fn evidence(&mut self, run: &Suspended, spent: Spent) -> Option<Evidence> {
        let (progress, query) = (run.progress(), run.query());
        let evidence = progress.evidence(spent.units(), guc::is_on(&EARLY_STOP))?;
        self.runaway_since.get_or_insert(spent.seconds);
        let now = clock::now();
        let patience = store::get(self.key).map_or(0.0, |statement| {
            let kept = self.notes.choice.and_then(|id| statement.trials.get(id));
            statement.runaways.patience(now).max(kept.map_or(0.0, |kept| kept.patience()))
        });
        if spent.seconds < patience {
            self.due = self.due.max(patience);
            return None;
        }
        if self.values.is_none() {
            if query.plan().tables().any(is_left_alone) || sql::is_serializable() || held::is_fixed(self.key) {
                self.due = f64::INFINITY;
                return None;
            }
            self.values = query.with_request(|request| request.values());
            let lesson = self.notes.lesson.and_then(|values| lessons::get(self.key, values, now));
            self.observed = lesson.map(|it| it.observed).unwrap_or_default();
        }
        rival::observe(&mut self.observed, &progress, &evidence.walks);
        Some(evidence)
    }

    #[cold]
    #[inline(never)]
    fn look(&mut self, run: &mut Suspended) {
        let spent = self.spent(run);
        self.due = GROWTH * spent.time();
        let Some(evidence) = self.evidence(run, spent) else { return };
        // A rival has to do again what came before the mistake, and without workers.
        let honest = GROWTH * rival::processes(&run.query()) * self.runaway_since.unwrap_or(0.0);
        let last_start = Rivals::last_start(spent.seconds, clock::time_left());
        let honest = honest.min(last_start);
        if spent.seconds < last_start {
            self.due = self.due.min(last_start);
        }
        let planning = 2.0 * f64::from(self.notes.planning_seconds);
        if run.can_be_replaced() {
            let is_time = spent.time() >= self.rivals.start_for(planning)
                && (evidence.remaining.is_some() && honest < LONG_RUN / 10.0 || spent.seconds >= honest);
            if !is_time
                || self.rivals.budget(spent.seconds, clock::time_left()).is_some_and(|left| left > planning)
                    && self.apart(run, |judge, run| judge.race(run, &evidence, spent)).is_some()
            {
                return;
            }
        }
        if spent.seconds >= LONG_RUN && self.notes.lesson.is_none() && evidence.remaining.is_none() {
            self.has_left_counts |=
                self.keep(&run.query(), None, spent.work.cpu_seconds * rival::processes(&run.query()), false);
        }
    }

    /// Charges `work` to the rivals.
    fn apart<T>(&mut self, run: &mut Suspended, work: impl FnOnce(&mut Self, &mut Suspended) -> T) -> Option<T> {
        self.charge(|judge| run.aside(|run| work(judge, run)))
    }

    pub fn charge<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let (timer, before, spent) = (Timer::start(), Work::so_far(), self.rivals.spent);
        let result = work(self);
        self.rivals.spent = spent + timer.seconds();
        self.outside = self.outside - (before - Work::so_far());
        result
    }

    fn race(&mut self, run: &mut Suspended, evidence: &Evidence, spent: Spent) {
        let (query, timer) = (run.query(), Timer::start());
        self.rivals.plannings += 1;
        query.with_request(|request| {
            let failed = store::get(self.key).map(|statement| statement.runaways.failed_shape);
            let rival = rival::plan(request, query.plan(), self.observed, evidence, spent.units());
            let planning = timer.seconds();
            self.rivals.spent += planning;
            let Some(rival) = rival.filter(|rival| Some(rival.shape) != failed) else {
                self.due = GROWTH_AFTER_NOTHING * spent.time();
                return;
            };
            self.expected = self.expected.min(rival.expected);
            let left = clock::time_left();
            let start = self.rivals.start_for(self.expected).min(Rivals::last_start(spent.seconds + planning, left));
            match self
                .rivals
                .limit(spent.seconds, self.expected, rival.remaining, left)
                .filter(|_| spent.time() + planning >= start)
            {
                Some(limit) => self.run_rival(run, evidence, &rival, spent, [planning, limit]),
                None if spent.time() < start => self.due = start + planning,
                None => {}
            }
        });
    }

    fn run_rival(
        &mut self,
        run: &mut Suspended,
        evidence: &Evidence,
        rival: &Rival,
        spent: Spent,
        [planning, limit]: [f64; 2],
    ) {
        let (query, before, timer) = (run.query(), Work::so_far(), Timer::start());
        let mut timekeeper = |_| (!timer.exceeds(limit)).then_some(RIVAL_STEPS);
        let outcome = run.race_within(limit, rival.plan, self.is_explained, &mut timekeeper);
        let (work, seconds) = (Work::so_far() - before, timer.seconds());
        (self.rivals.races, self.expected) = (self.rivals.races + 1, f64::INFINITY);
        self.patience = 2.0 * seconds;
        let (verdict, shown) = match outcome {
            Outcome::Finished { steps, explained } => {
                let first = spent.work.cpu_seconds * rival::processes(&query);
                let (first_seconds, access_paths) =
                    (first + rival.remaining.unwrap_or(0.0), rival.plan.describe().access_paths());
                self.won =
                    Some(Won { observed: self.observed, access_paths, first_seconds, seconds: work.cpu_seconds });
                if work.cpu_seconds <= first || 2.0 * counted(steps, work.pages) <= spent.counted {
                    self.has_taught =
                        self.keep(&query, Some(rival.shape), PROVEN_BAR * first.max(work.cpu_seconds), true);
                    self.patience = 0.0;
                }
                (Verdict::Won, explained)
            }
            Outcome::Stopped(progress) => {
                self.observe_rival(&progress, work);
                (Verdict::Lost, None)
            }
            Outcome::Failed => {
                local::update(self.key, None, true, |statement, _| statement.runaways.failed_shape = rival.shape);
                (Verdict::Failed, None)
            }
        };
        self.log(&query, verdict, evidence, [spent.seconds, planning + seconds], rival.remaining);
        if self.is_explained {
            self.explain(verdict, [spent.seconds, planning + seconds], shown);
        }
    }

    /// The rival may have run away too, and the next one can avoid both mistakes.
    fn observe_rival(&mut self, progress: &Progress, work: Work) {
        let evidence = progress.evidence(work.cpu_seconds / SECONDS_PER_UNIT, guc::is_on(&EARLY_STOP));
        rival::observe(&mut self.observed, progress, evidence.as_ref().map_or(&[], |it| &it.walks));
    }

    /// Nothing is kept for a statement that another plan might fail on, since no plan would stand by in later runs.
    fn keep(&self, query: &Running, shape: Option<u32>, bar: f64, is_proven: bool) -> bool {
        let observed = if shape.is_some() { self.observed } else { self.observed.without_walks() };
        // EXPLAIN would show one tenant's counts to the next.
        let observed = if self.repeatable.has_row_security { observed.without_counts() } else { observed };
        let values = self.values.filter(|_| self.repeatable.in_any_order && observed != Observed::default());
        values.is_some_and(|values| learn::keep(query, self.key, &Finding { observed, values, shape, bar, is_proven }))
    }

    /// After the run.
    pub fn finish(&mut self, run: &mut Suspended) {
        if let Some(values) = self.values.filter(|_| self.has_left_counts && !self.has_taught) {
            lessons::forget(self.key, values);
        }
        if self.rivals.races == 0 && self.due.is_finite() && (self.due > FIRST_LOOK || self.is_due(run)) {
            self.learn_from_whole_run(run);
        }
        if self.rivals.plannings > 0 {
            let in_vain = if self.won.is_some() || self.has_taught { 0.0 } else { 2.0 * self.seconds() };
            local::update(self.key, Some(run.query().plan()), true, |statement, now| {
                statement.spent_seconds += if self.won.is_some() { 0.0 } else { self.rivals.spent };
                statement.runaways.be_patient(self.patience.max(in_vain), now);
            });
        }
    }

    fn learn_from_whole_run(&mut self, run: &mut Suspended) {
        let (spent, query) = (self.spent(run), run.query());
        let Some(mut evidence) = self.evidence(run, spent) else { return };
        let (bar, before) = (spent.work.cpu_seconds * rival::processes(&query), self.rivals.spent);
        let planning = 2.0 * f64::from(self.notes.planning_seconds);
        self.has_taught = if !self.repeatable.in_any_order {
            false
        } else if !self.repeatable.planning {
            evidence.remaining.is_none() && self.keep(&query, None, bar, false)
        } else if self.rivals.budget(spent.seconds, clock::time_left()).is_some_and(|left| left > planning) {
            let whole = spent.units() * rival::processes(&query);
            evidence.remaining = evidence.remaining.and(Some(whole));
            self.rivals.plannings += 1;
            let promising = |judge: &mut Self, _: &mut Suspended| {
                query.with_request(|request| {
                    let rival = rival::plan(request, query.plan(), judge.observed, &evidence, whole)?;
                    (UNPROVEN_GAIN * rival.expected <= whole * SECONDS_PER_UNIT).then_some(rival.shape)
                })?
            };
            self.apart(run, promising).flatten().is_some_and(|shape| self.keep(&query, Some(shape), bar, false))
        } else {
            false
        };
        if self.has_taught {
            self.log(&query, Verdict::Learned, &evidence, [spent.seconds, self.rivals.spent - before], None);
        }
    }

    fn log(&self, query: &Running, outcome: Verdict, evidence: &Evidence, seconds: [f64; 2], remaining: Option<f64>) {
        races::add(Race {
            key: self.key,
            at: clock::now(),
            outcome,
            culprit: Some(evidence.culprit),
            relations: learn::relations(query),
            first_seconds: seconds[0],
            rival_seconds: seconds[1],
            remaining_seconds: remaining,
        });
    }

    /// EXPLAIN ANALYZE goes on to show the first plan, with what that has done.
    fn explain(&self, verdict: Verdict, seconds: [f64; 2], plan: Option<String>) {
        let [first, rival] = seconds.map(|seconds| seconds * 1e3);
        let outcome = match verdict {
            Verdict::Won => "another plan gave the result",
            _ => "gave another plan up",
        };
        let text =
            format!("pg_statkeeper planned the statement again after {first:.1} ms, and {outcome} after {rival:.1} ms");
        let notice = Error::new(Code::ERRCODE_SUCCESSFUL_COMPLETION, text);
        plan.into_iter().fold(notice, Error::detail).notice();
    }
}
