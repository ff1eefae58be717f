//! The steps of one run.

use crate::pg::executor::{self, Callbacks, Running, Scan};
use crate::pg::{self, guc, security};
use crate::plan::misestimate::{Miss, Tolerance};
use crate::statements::local::{self, Slot};
use crate::statements::measure::{self, Started};
use crate::statements::store::Key;
use crate::statements::study;
use crate::stats::q_error;
use crate::tuning::{replan, trials};
use crate::{feedback, samples, settings, tuning, usage};

pub struct Hooks;

/// A run that is not known to be quick.
#[derive(Clone, Copy)]
pub struct Tuned(Option<trials::run::Started>, Option<replan::run::Started<trials::Standby>>);

impl Callbacks for Hooks {
    /// With whether the rows of its scans are counted.
    type Run = (Option<Started>, Option<Tuned>, Option<study::Started>, bool);

    #[inline]
    fn before(query: &Running) -> Self::Run {
        if usage::cached_plans_are_old() {
            executor::reset_plan_cache();
        }
        let statement = measure::slot_of(query);
        let studied = statement.and_then(|(key, slot)| study::start(query, key, slot));
        let counts_scans = count_scans(query, statement.map(|(_, slot)| slot));
        let started = statement.map(|(key, slot)| measure::start(query, key, slot, tuning::after_failure));
        let tuned = statement.filter(|(_, slot)| !slot.is_quick()).map(|(key, _)| Tuned::start(query, key));
        (started, tuned, studied, counts_scans)
    }

    #[inline]
    fn after(query: &Running, (started, tuned, studied, counts_scans): Self::Run) {
        match tuned {
            Some(tuned) => tuned.finish(query, started, studied),
            None => count(query, started, studied),
        }
        if started.is_none() {
            query.report_to_leader();
        }
        if counts_scans {
            query.judge_scans();
        }
        query.inserts().for_each(|(table, rows)| samples::growth::note_inserts(table, rows));
    }

    fn misestimated(scan: &Scan, miss: Miss) {
        if !feedback::is_sampled(scan, &miss) {
            return;
        }
        feedback::report(scan, miss);
        if let Some(fingerprint) = scan.plan().fingerprint().filter(|_| settings::TRACK_BENEFITS.get()) {
            let (key, factor) = (Key::new(fingerprint, security::caller()), q_error(miss.estimated, miss.actual));
            local::update(key, Some(scan.plan()), false, |statement, _| statement.gain.misestimated(factor));
        }
    }
}

#[inline(always)]
fn count(query: &Running, started: Option<Started>, studied: Option<study::Started>) {
    if let Some(started) = started
        && let Some(measured) = started.finish(query)
    {
        tuning::after_run(query, &measured);
    }
    if let Some(studied) = studied {
        studied.finish(query);
    }
}

impl Tuned {
    #[cold]
    #[inline(never)]
    fn start(query: &Running, key: Key) -> Self {
        let (trial, standby) = trials::run::start(query, key).unzip();
        Self(trial, replan::run::start(query, key, standby.flatten()))
    }

    #[cold]
    #[inline(never)]
    fn finish(self, query: &Running, started: Option<Started>, studied: Option<study::Started>) {
        let stopped = self.0.and_then(|trial| trial.stop(query));
        let ended = self.1.and_then(|watched| watched.finish(query));
        let winner = ended.as_ref().and_then(|ended| ended.opening?.winner);
        let was_raced = ended.as_ref().is_some_and(|ended| ended.race.is_some());
        count(query, started.map(|started| started.under(winner, was_raced)), studied);
        stopped.into_iter().zip([ended]).for_each(|(stopped, ended)| stopped.finish(query, ended));
    }
}

/// Returns whether any scan's rows are being counted.
#[inline(always)]
fn count_scans(query: &Running, slot: Option<&Slot>) -> bool {
    if slot.is_some_and(|slot| slot.has_nothing_to_count(query.plan_signature())) && query.is_first() {
        return false;
    }
    let tolerance = (guc::is_on(&settings::FEEDBACK) && !pg::internal()).then(|| Tolerance {
        q_error: guc::value(&settings::FEEDBACK_Q_ERROR),
        min_rows: guc::value(&settings::FEEDBACK_MIN_ROWS),
    });
    let counts = query.count_scans(tolerance);
    if let Some(slot) = slot.filter(|_| !counts && tolerance.is_some() && query.is_first()) {
        slot.note_nothing_to_count(query.plan_signature());
    }
    counts
}
