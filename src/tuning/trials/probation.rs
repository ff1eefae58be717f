//! Finds the remedy that a statement's own runs show, where no candidate can be run beside its plan.
//!
//! All of it may run during an abort, with the record locked, and so must not call the server.

use super::facts::Facts;
use super::make::allows;
use crate::plan::trials::{Candidate, Kept, Method, Run};
use crate::statements::history::PlanUse;
use crate::statements::record::Statement;

/// An earlier plan is a remedy if its runs took this many times less.
const REGRESSION: f64 = 4.0;
/// A plan can go on running for a moment after its successor has come.
const OVERLAP: f64 = 2.0;
/// A run that fails after these seconds has most likely met a timeout.
const TIMED_OUT: f64 = 1.0;
/// JIT is a cause if compiling took this share of a run.
const COMPILING: f64 = 0.25;

fn mean(plan: &PlanUse) -> f64 {
    plan.seconds / plan.runs as f64
}

/// The quickest plan that the run's has replaced, if that took `factor` times less. Plans that take turns are for
/// different values, so they count only where a trial can tell.
pub fn earlier<'a>(statement: &'a Statement, facts: &Facts, factor: f64) -> Option<&'a PlanUse> {
    let (history, trials) = (&statement.history, &statement.trials);
    let own = history.get(facts.shape)?;
    // One that is kept for other values has its own trials. The server's plan is made anew, and may be another by now.
    let followed =
        || trials.in_force().filter(|it| it.candidate != Candidate::Server && it.class.is_like(facts.run.class));
    let is_kept = |shape| followed().any(|it| it.shape == Some(shape));
    let has_trial = facts.run.can_stop && facts.run.finished;
    let is_replaced = |plan: &PlanUse| facts.is_generic || plan.last_used_at <= own.first_used_at + OVERLAP;
    let applies = |plan: &PlanUse| if has_trial { !is_kept(plan.shape) } else { is_replaced(plan) };
    let others = history.all().filter(|plan| plan.shape != own.shape && plan.runs > 0 && applies(plan));
    others.filter(|plan| factor * mean(plan) <= facts.seconds()).min_by(|a, b| mean(a).total_cmp(&mean(b)))
}

/// Puts the first of these on probation that is allowed and has not been tried, each with the time that it should take.
fn begin(statement: &mut Statement, facts: &Facts, remedies: impl IntoIterator<Item = (Kept, f64)>) -> Option<Kept> {
    let is_open = |kept: &Kept| allows(kept.candidate) && !statement.trials.has_tried(&facts.run, kept.candidate);
    let (kept, seconds) = remedies.into_iter().find(|(kept, _)| is_open(kept))?;
    statement.trials.put_on_probation(&facts.run, kept, seconds);
    if kept.candidate == Candidate::Custom {
        statement.gain.refused_generic_plan(&facts.as_measured());
    }
    Some(kept)
}

/// `share` of the run went into compiling.
pub fn without_jit(statement: &mut Statement, facts: &Facts, share: f64) -> Option<Kept> {
    let remedy = (Kept::new(Candidate::Uncompiled, None, false), facts.seconds() * (1.0 - share));
    begin(statement, facts, (share >= COMPILING).then_some(remedy))
}

/// A cursor was read to its end, in fetches of several rows.
pub fn for_all_rows(statement: &mut Statement, facts: &Facts) -> Option<Kept> {
    let applies = facts.run.kept.is_none()
        && !statement.trials.is_stepped()
        && facts.repeatable.running
        && facts.repeatable.in_any_order;
    begin(statement, facts, applies.then_some((Kept::new(Candidate::AllRows, None, false), facts.seconds() / 2.0)))
}

/// After a run that cannot be stopped, or has failed.
pub fn way_back(statement: &mut Statement, facts: &Facts) -> Option<Kept> {
    facts.run.kept.is_none().then_some(())?;
    // One slow run may be a trigger's fault, and is no reason to leave a plan that is the quicker on the whole.
    let recent = statement.plans.get(facts.shape).filter(|_| !facts.is_generic && !facts.run.can_stop);
    let is_quicker = |plan: &&PlanUse| recent.is_none_or(|own| mean(plan) < own.seconds_before);
    let earlier = earlier(statement, facts, REGRESSION).filter(|_| facts.has_overrun()).filter(is_quicker);
    let known = earlier.and_then(|plan| {
        let has_cause = facts.is_ours || statement.history.get(facts.shape)?.cause.is_some();
        let kept = match () {
            _ if facts.is_generic => Kept::new(Candidate::Custom, None, false),
            _ if !has_cause => return None,
            _ if facts.repeatable.in_any_order => Kept::new(Candidate::Earlier, Some(plan.shape), false),
            _ if facts.is_ours => Kept::new(Candidate::Server, Some(plan.shape), false),
            _ if facts.run.can_stop => Kept::new(Candidate::Earlier, Some(plan.shape), true),
            _ => return None,
        };
        Some((kept, mean(plan)))
    });
    // A run that never ends leaves no counts and no time to compare with, so the next one begins with a guess. Where
    // nothing could stop that, it can only be the server's plan, and only if ours has never finished.
    let is_unproven = statement.history.get(facts.shape).is_none_or(|plan| plan.runs == 0);
    let Run { can_stop, finished, .. } = facts.run;
    let guesses = [
        (Candidate::Server, facts.is_ours && (can_stop || is_unproven && facts.has_overrun())),
        (Candidate::Without(Method::NestedLoop), facts.has_nested_loop && can_stop),
    ];
    let guesses = guesses.into_iter().filter(|(_, applies)| *applies && !finished && facts.seconds() >= TIMED_OUT);
    let guesses = guesses.map(|(candidate, _)| (Kept::new(candidate, None, can_stop), 0.0));
    begin(statement, facts, known.into_iter().chain(guesses))
}
