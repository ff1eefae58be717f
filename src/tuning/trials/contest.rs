//! Tries candidates after a run, on its snapshot and with its values, and keeps the quickest.
//!
//! Only such a pair of runs can be compared whatever the values are, and only after the run is it known how much time
//! a trial may take.

use std::sync::atomic::Ordering::Relaxed;

use super::facts::{self, Facts};
use super::standby::Standby;
use super::{make, probation};
use crate::manage::pins;
use crate::pg::clock::Timer;
use crate::pg::executor::{Outcome, Suspended};
use crate::pg::planner::{Plan, Request};
use crate::pg::{SharedCounter, counters};
use crate::plan::PlanTree;
use crate::plan::budget::Allowance;
use crate::plan::cost::{PAGE_READ, SECONDS_PER_UNIT};
use crate::plan::observed::Observed;
use crate::plan::trials::{self, CLEARLY, Candidate, Kept, Proposal, Run, Turn, Work};
use crate::statements::record::Statement;
use crate::statements::runs::HEAVY;
use crate::statements::{account, store};
use crate::tuning::replan::run::Ended;
use crate::tuning::replan::{RIVAL_STEPS, observe, off_the_record, off_the_record_with};

/// The trials of all statements get this share of one core, after a burst of these seconds.
const SERVER_SHARE: f64 = 0.1;
const SERVER_BURST: f64 = 60.0;
/// An earlier plan is tried if its runs took this many times less.
pub const REGRESSION: f64 = 1.5;
/// The share of the run that a new plan may spend on samples. Its estimate is no measure, since it lacks a method.
const SAMPLES_SHARE: f64 = 0.1;

/// The time, in microseconds, at which the server will have earned what its trials have taken.
pub static PAID_UNTIL: SharedCounter = SharedCounter::new(c"statkeeper_trials_paid_until");

/// What a candidate is planned from.
struct Maker<'a> {
    request: &'a Request,
    facts: &'a Facts,
    statement: &'a Statement,
    observed: Observed,
}

struct Winner {
    kept: Kept,
    tree: Option<PlanTree>,
    seconds: f64,
}

fn microseconds(seconds: f64) -> u64 {
    (seconds * 1e6) as u64
}

fn server_has_time(now: f64) -> bool {
    let ahead = PAID_UNTIL.load(Relaxed).saturating_sub(microseconds(now));
    // Beyond any debt, the clock has been set back.
    !(microseconds(SERVER_BURST / SERVER_SHARE)..microseconds(1e6)).contains(&ahead)
}

fn charge_server(seconds: f64, now: f64) {
    let paid = |until: u64| Some(until.max(microseconds(now)) + microseconds(seconds / SERVER_SHARE));
    _ = PAID_UNTIL.fetch_update(Relaxed, Relaxed, paid);
}

/// `shown` are those that the run's counts speak for.
fn candidates(facts: &Facts, statement: &Statement, shown: Vec<Proposal>) -> Vec<Proposal> {
    let (trials, is_kept) = (&statement.trials, facts.run.kept.is_some());
    let is_servers = facts.run.kept.and_then(|id| trials.get(id)).is_some_and(|it| it.candidate == Candidate::Server);
    // A trial may take the whole turn, so a plan that has just lost lets the others go first.
    let promising = trials.promising(&facts.run).filter(|it| make::allows(it.candidate));
    let again = |is_in_doubt| promising.filter(|it| it.is_in_doubt() == is_in_doubt).map(|it| Candidate::Again(it.id));
    let known = [
        again(false),
        is_kept.then_some(Candidate::Usual),
        (facts.is_generic && !is_kept).then_some(Candidate::Custom),
        (facts.is_ours && !facts.is_generic && !is_servers).then_some(Candidate::Server),
        probation::earlier(statement, facts, REGRESSION).filter(|_| !is_kept || is_servers).map(|_| Candidate::Earlier),
    ];
    let with_cause = |candidate| Proposal { candidate, has_cause: true };
    let all = known.into_iter().flatten().map(with_cause).chain(shown).chain(again(true).map(with_cause));
    let undoes = |candidate: Candidate| match candidate {
        Candidate::Again(id) => trials.get(id).is_some_and(|kept| kept.candidate.is_way_back()),
        _ => candidate.is_way_back(),
    };
    all.filter(|it| make::allows(it.candidate) && (undoes(it.candidate) || !facts.is_brief())).collect()
}

/// `pages_read` are those that the run did not find in memory.
pub fn hold(run: &mut Suspended, facts: &mut Facts, mut turn: Turn, pages_read: i64) {
    let Some(statement) = store::get(facts.key).filter(|_| server_has_time(facts.run.now)) else { return };
    let (progress, mut observed, query) = (run.progress(), Observed::default(), run.query());
    observe(&mut observed, &progress, &[]);
    let mut proposals = candidates(facts, &statement, trials::proposals(&progress, facts.has_overrun()));
    // Most turns of a healthy statement end here, for want of funds.
    proposals.retain(|proposal| turn.limit(*proposal, facts.run.planning_seconds).is_some());
    let (mut winner, mut refuted, mut count) = (None, None, 0);
    let mut contest = |run: &mut Suspended, request: &Request| {
        let (maker, mut shapes) = (Maker { request, facts, statement: &statement, observed }, vec![facts.shape]);
        for proposal @ Proposal { candidate, .. } in &proposals {
            let Some(limit) = turn.limit(*proposal, facts.run.planning_seconds) else { continue };
            let timer = Timer::start();
            let allowance = match candidate.is_variation() {
                true => Allowance::fixed(SAMPLES_SHARE * facts.seconds() / SECONDS_PER_UNIT),
                false => statement.budget.allowance(),
            };
            let made = off_the_record_with(allowance, || maker.plan(*candidate, &shapes));
            let planning = timer.seconds();
            let has_hope = |plan: Plan| plan.is_penalized() || turn.has_hope(plan.cost(), facts.run.class.cost.into());
            if let Some((plan, kept)) = made.filter(|(plan, _)| !candidate.is_variation() || has_hope(*plan)) {
                shapes.push(plan.shape());
                count += 1;
                let lacks_workers = plan.needs_workers() && candidate.is_way_back();
                let cpu = facts.done.of_all(facts.processes, true).max(facts.done.cpu_seconds * plan.processes());
                let limit = if lacks_workers { turn.limit_without_workers(cpu) } else { limit };
                let timed = time(run, plan, limit.min(turn.left() - planning), pages_read);
                match timed
                    .filter(|(_, warm)| lacks_workers && *warm <= limit || turn.is_won(*candidate, *warm, planning))
                {
                    Some((seconds, _)) => {
                        let tree = kept.shape.map(|_| plan.describe_with_names());
                        (turn.best, winner) = (seconds, Some(Winner { kept, tree, seconds }));
                    }
                    None if timed.is_some() => {}
                    None => refuted = refuted.or(if let Candidate::Again(id) = candidate { Some(*id) } else { None }),
                }
            }
            turn.add(*candidate, timer.seconds());
            // A variation is compared with further ones, as long as the difference can be measured.
            if winner.as_ref().is_some_and(|it| !it.kept.candidate.is_variation() || it.seconds < HEAVY) {
                break;
            }
        }
    };
    if !proposals.is_empty() {
        run.aside(|run| query.with_whole_request(|request| contest(run, request)));
        charge_server(turn.spent, facts.run.now);
    }
    let winner = winner.map(|it| Winner { seconds: it.seconds + facts.seconds() - turn.own, ..it });
    conclude(run, facts, winner, |run, statement| {
        statement.trials.count = statement.trials.count.saturating_add(count);
        statement.spent_seconds += turn.spent;
        statement.trials.end_turn(run, &turn);
        statement.trials.add_loss(run, refuted);
    });
}

/// What the plan has taken, and the same with the reads that the first plan has done for it. None if it was stopped.
fn time(run: &mut Suspended, plan: Plan, limit: f64, first_read: i64) -> Option<(f64, f64)> {
    let (timer, before) = (Timer::start(), counters::pages_read());
    let outcome =
        (limit > 0.0).then(|| run.try_out(plan, limit, &mut |_| (!timer.exceeds(limit)).then_some(RIVAL_STEPS)))?;
    let (seconds, spared) = (timer.seconds(), (first_read - (counters::pages_read() - before)).max(0));
    // A plan that reads little has not needed most of them.
    let warm = seconds + (spared as f64 * PAGE_READ * SECONDS_PER_UNIT).min(seconds);
    matches!(outcome, Outcome::Finished { .. }).then_some((seconds, warm))
}

/// Keeps the plan that has won a race, unless the race has left a lesson that leads there.
pub fn adopt(ended: &mut Ended<Standby>, facts: &mut Facts) {
    let Some(race) = ended.race.filter(|race| race.seconds <= CLEARLY * race.first_seconds) else { return };
    let Some(statement) = store::get(facts.key) else { return };
    let is_custom = facts.is_generic && make::allows(Candidate::Custom);
    if ended.has_taught && facts.run.kept.is_none() && !is_custom {
        return;
    }
    let (query, observed) = (ended.run.query(), race.observed);
    let plan = |request: &Request| {
        let maker = Maker { request, facts, statement: &statement, observed };
        let (plan, kept) =
            off_the_record(race.first_seconds / SECONDS_PER_UNIT, || maker.plan(Candidate::Observed, &[facts.shape]))?;
        (plan.describe().access_paths() == race.access_paths).then(|| (kept, Some(plan.describe_with_names())))
    };
    let found = match () {
        _ if is_custom => Some((Kept::new(Candidate::Custom, None, false), None)),
        _ if make::allows(Candidate::Observed) => ended.run.aside(|_| query.with_request(plan)).flatten().flatten(),
        _ => None,
    };
    // The first plan was stopped. What it would have taken is only known from its earlier runs.
    let (whole, measured) = (statement.plans.get(facts.shape), facts.run.work);
    let seconds = whole.map_or(0.0, |it| it.seconds).max(facts.seconds() - race.seconds).min(race.first_seconds);
    facts.run.work =
        Work { seconds: seconds as f32, pages: whole.map_or(0.0, |it| it.pages as f32).max(measured.pages) };
    conclude(&ended.run, facts, found.map(|(kept, tree)| Winner { kept, tree, seconds: race.seconds }), |_, _| ());
}

fn conclude(run: &Suspended, facts: &mut Facts, winner: Option<Winner>, settle: impl FnOnce(&Run, &mut Statement)) {
    let query = run.query();
    let after = facts.update(Some(query.plan()), |facts, statement| {
        settle(&facts.run, statement);
        let Some(Winner { kept, seconds, .. }) = &winner else { return (None, false) };
        let replaced = facts.run.kept.and_then(|id| statement.trials.get(id));
        let was_ours = replaced.map_or(facts.is_ours, facts::is_our_plan);
        statement.trials.add_win(&facts.run, *kept, *seconds);
        if kept.candidate == Candidate::Server {
            statement.budget.note_worse_plan();
        }
        if kept.candidate == Candidate::Custom {
            statement.gain.refused_generic_plan(&facts.as_measured());
        }
        (Some(*statement), was_ours && kept.candidate.is_way_back())
    });
    let Some((winner, statement)) = winner.zip(after.flatten()) else { return };
    winner.tree.into_iter().for_each(|tree| store::add_plan(facts.key, &statement, tree));
    if winner.kept.candidate == Candidate::Custom {
        facts::prepared(&query).inspect(|prepared| prepared.force_custom_plans());
    }
}

fn vary(request: &Request, candidate: Candidate) -> Option<Plan<'_>> {
    if let Candidate::Without(method) = candidate { request.plan_without(method) } else { request.plan_again(false) }
}

impl<'a> Maker<'a> {
    /// The plan as it would be made if it were kept. None if it has one of these shapes.
    fn plan(&self, candidate: Candidate, known: &[u32]) -> Option<(Plan<'a>, Kept)> {
        let (request, key) = (self.request, self.facts.key);
        let is_new = |plan: &Plan| !known.contains(&plan.shape());
        request.use_observed(None);
        let plan = match candidate {
            Candidate::Usual | Candidate::Custom => request.plan_again(false),
            Candidate::Server => request.plan_again(true),
            Candidate::Again(id) => make::kept(request, key, self.statement.trials.get(id)?),
            Candidate::Earlier => {
                let shape = probation::earlier(self.statement, self.facts, REGRESSION)?.shape;
                account::without_funds(|| request.plan_as(pins::resolve(&store::plan(key, shape)?).ok()?))
            }
            Candidate::Observed | Candidate::Without(_) => {
                request.use_observed(Some(self.observed));
                let plan = vary(request, candidate).filter(is_new);
                // It is kept as it is measured.
                let is_parallel = plan.is_some_and(Plan::needs_workers);
                request.use_observed(Some(self.observed));
                if is_parallel { request.without_workers(|it| vary(it, candidate)) } else { plan }
            }
            Candidate::Uncompiled | Candidate::AllRows => None,
        };
        request.use_observed(None);
        let plan = plan.filter(is_new)?;
        let may_fail = !self.facts.repeatable.in_any_order;
        let (plan, kept) = match candidate {
            Candidate::Server => (plan, Kept::new(candidate, Some(plan.shape()), false)),
            Candidate::Earlier => (plan, Kept::new(candidate, Some(plan.shape()), may_fail)),
            Candidate::Observed | Candidate::Without(_) => {
                let tree = plan.describe();
                let followed = account::without_funds(|| request.plan_as(tree.clone()));
                match (followed.filter(|it| it.describe().joins_as(&tree)), candidate) {
                    (Some(followed), _) => (followed, Kept::new(candidate, Some(followed.shape()), may_fail)),
                    // The setting may lead to another plan each time, which has not been tried.
                    (None, Candidate::Without(_)) => {
                        let kept = Kept::new(candidate, None, true);
                        (make::kept(request, key, &kept)?, kept)
                    }
                    (None, _) => return None,
                }
            }
            _ => (plan, Kept::new(candidate, None, false)),
        };
        is_new(&plan).then_some((plan, kept))
    }
}
