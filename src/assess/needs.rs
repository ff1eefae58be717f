//! The queue entries that an assessment calls for.

use super::Assessment;
use crate::pg::{RelationKind, catalog, locks};
use crate::schedule::budget::CHEAP;
use crate::schedule::due::{self, Facts, Reason};
use crate::schedule::entry::{Need, Task};
use crate::schedule::refill::{self, Observation};
use crate::schedule::{cooldown, elapsed, queue, watch, workers};
use crate::settings;

/// A table's partial refreshes rest this many times as long as they run, up to `LONGEST_REST` seconds.
const REST: f64 = 50.0;
const LONGEST_REST: f64 = 30.0;
/// Many busy tables share one table's time, up to this rest. A planner samples what cannot wait for that long.
const CROWDED_REST: f64 = 6.0;
/// The naptimes that refreshes rest while all changes are HOT updates, which add no row and change no indexed value.
const HOT_REST: f64 = 6.0;
/// The seconds that a job is taken to cost before it has run once.
const FIRST_GUESS: f64 = 0.005;

pub fn cooldown_rules() -> cooldown::Rules {
    cooldown::Rules {
        min: settings::COOLDOWN_MIN.get(),
        scale: settings::COOLDOWN_SCALE.get(),
        max: settings::COOLDOWN_MAX.get(),
        slack: 2.0 * settings::naptime(),
    }
}

impl Assessment<'_> {
    /// Whether the table's options allow automatic jobs.
    pub fn is_automatic(&self) -> bool {
        super::is_automatic(self.table, &self.options)
    }

    /// Until when the table is left alone for having been emptied, or nearly.
    pub fn drained_until(&self, facts: &Facts, now: f64) -> Option<f64> {
        let (table, counters) = (self.table, &self.counters);
        if table.kind() != RelationKind::Table || self.family.children > 0 {
            return None;
        }
        // Counters that were reset show an empty table too, but no way for it to have become so.
        let has_lost_rows =
            counters.deleted + counters.dead > 0 || table.file() != self.record.file && counters.inserted > 0;
        let peak = match self.record.last_full {
            _ if !has_lost_rows => 0.0,
            Some(_) => self.record.rows.max(table.recorded_size().1),
            None => counters.deleted as f64,
        };
        let seen = Observation { rows: facts.rows, peak, inserted: counters.inserted };
        watch::drained_until(catalog::database(), table.oid(), seen, now)
    }

    /// Whether nearly all rows have left its inheritance children without being deleted. An extension may have moved them
    /// where no analysis looks, and the few that remain would then speak for all.
    pub fn is_remnant(&self) -> bool {
        let rows = self.family.rows + self.counters.live as f64;
        self.table.kind() == RelationKind::Table && refill::is_low(rows, self.family.received)
    }

    /// `misestimated` says whether a query has asked for a repair.
    pub fn needs(&self, facts: &Facts, misestimated: bool, now: f64) -> Vec<Need> {
        if self.locked
            || !self.is_automatic()
            || self.columns.skips_table()
            || self.is_remnant()
            || self.drained_until(facts, now).is_some()
        {
            return Vec::new();
        }
        let (record, rules, pauses) = (&self.record, self.rules(), cooldown_rules());
        let family = self.table.ancestors().last().map_or(self.table.oid(), |root| *root).to_u32();
        let need = |task: Task, reason| {
            let interval = if task == Task::Full { record.pauses.mean_interval(&pauses) } else { pauses.min };
            let back_off = record.failures[task as usize].back_off(interval);
            let cost = record.costs[task as usize].max(FIRST_GUESS);
            Need { task, reason, change: 1.0, event: 1.0, back_off, cooldown_until: 0.0, cost, family }
        };

        let mut needs = Vec::new();
        let (due, cooling) = (due::decide(facts, &rules, now), record.pauses.until(&pauses, now));
        if let Some(full) = due.full {
            let cooldown_until = cooling.filter(|_| !full.ignores_cooldown).unwrap_or(0.0);
            let need = need(Task::Full, full.reason);
            let cost = need.cost.max(self.likely_cost(facts));
            needs.push(Need { change: full.change, event: full.event, cooldown_until, cost, ..need });
        }
        // A table that has its own changes must not wait for a crowd that it is in for another reason.
        let waits_in_crowd = |full: &Need| {
            workers::snapshot().crowds.include(full.kind())
                && due::decide(&Facts { missing: None, ..*facts }, &rules, now).full.is_none()
        };
        let full_comes_at_once = needs
            .first()
            .filter(|full| !waits_in_crowd(full))
            .is_some_and(|full| full.cost <= CHEAP && full.cooldown_until <= now && full.back_off.until(now).is_none());
        if full_comes_at_once && !locks::is_taken(self.table.oid()) {
            return needs;
        }
        if due.partial {
            let need = need(Task::Partial, Reason::Changed);
            let in_crowd = REST * record.costs[Task::Partial as usize] * f64::from(queue::refreshes());
            let hot_share = (self.hot_updates / (facts.changes - facts.refreshed_changes)).min(1.0);
            let least = in_crowd.min(CROWDED_REST).max(HOT_REST * hot_share * settings::naptime().min(1.0));
            let rest = (REST * need.cost).clamp(least, LONGEST_REST);
            let resting = record.last_partial.map(|at| at.seconds()).filter(|at| elapsed(*at, now) < rest);
            needs.push(Need { cooldown_until: resting.map_or(0.0, |at| at + rest), ..need });
        }
        if misestimated && record.last_full.is_some() {
            needs.push(need(Task::Repair, Reason::Misestimate));
        }
        if record.wants_index && facts.missing.is_none() {
            needs.push(Need { change: 0.5, ..need(Task::Index, Reason::IndexSample) });
        }
        needs
    }

    /// The seconds of a full analysis from cached pages, roughly. ANALYZE samples 30,000 rows from as many pages.
    fn likely_cost(&self, facts: &Facts) -> f64 {
        const SAMPLE: f64 = 30_000.0;
        let pages = (f64::from(self.table.pages()) + self.family.rows / 100.0).min(SAMPLE);
        let values = facts.rows.max(pages).min(SAMPLE) * self.columns.required().len() as f64;
        FIRST_GUESS + pages * 1e-5 + values * 3e-7
    }
}
