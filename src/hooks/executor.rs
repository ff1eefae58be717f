//! The steps of one run.

use crate::pg::executor::{self, Callbacks, Running, Scan};
use crate::pg::{self, guc, security};
use crate::plan::misestimate::{Miss, Tolerance};
use crate::statements::local::{self, Slot};
use crate::statements::measure::{self, Started};
use crate::statements::store::Key;
use crate::stats::q_error;
use crate::tuning::replan;
use crate::{feedback, samples, settings, tuning, usage};

pub struct Hooks;

impl Callbacks for Hooks {
    /// With whether the rows of its scans are counted.
    type Run = (Option<Started>, Option<replan::run::Started>, bool);

    #[inline]
    fn before(query: &Running) -> Self::Run {
        if usage::cached_plans_are_old() {
            executor::reset_plan_cache();
        }
        let statement = measure::slot_of(query);
        let counts_scans = count_scans(query, statement.map(|(_, slot)| slot));
        let started = statement.map(|(key, slot)| measure::start(query, key, slot, tuning::after_failure));
        (started, statement.and_then(|(key, slot)| replan::run::start(query, key, slot)), counts_scans)
    }

    #[inline]
    fn after(query: &Running, (started, watched, counts_scans): Self::Run) {
        if let Some(watched) = watched {
            watched.finish(query);
        }
        if let Some(measured) = started.and_then(|started| started.finish(query)) {
            tuning::after_run(query, &measured);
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

/// Returns whether any scan's rows are being counted.
#[inline]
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
