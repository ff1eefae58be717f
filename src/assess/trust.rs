//! Whether the planner's present belief about a table can be trusted, for `health` and `why` alike.

use super::{Assessment, Replayed, replayed};
use crate::feedback::misestimate::Misestimate;
use crate::feedback::{self, policy::Verdict};
use crate::pg::{catalog, visibility};
use crate::schedule::due::{self, Facts};
use crate::schedule::trust::{self, Doubt, Upkeep};
use crate::schedule::{elapsed, workers};
use crate::settings;
use crate::store::{cache, misestimates};

/// Refreshes follow a table if the last was within these seconds, which is twice their longest rest.
const FOLLOWED_WITHIN: f64 = 60.0;
/// A misestimate that was given up stops counting when no query has met it for this long.
const GIVEN_UP_FOR: f64 = 86_400.0;

pub struct Trust {
    pub trusted: bool,
    /// One of a few fixed texts, so that it can be a metric's label.
    pub reason: String,
}

impl Assessment<'_> {
    pub fn trust(&self, now: f64) -> Trust {
        let judged = if catalog::in_recovery() { self.on_standby() } else { self.on_primary(now) };
        let hindrance = match () {
            _ if self.locked => ", statistics locked",
            _ if !self.is_automatic() => ", automatic jobs off",
            _ if self.columns.skips_table() && !catalog::in_recovery() => ", no column in use",
            _ => "",
        };
        match judged {
            Ok(reason) => Trust { trusted: true, reason: reason.into() },
            Err(doubt) => Trust { trusted: false, reason: format!("{}{hindrance}", doubt.text()) },
        }
    }

    fn on_primary(&self, now: f64) -> Result<&'static str, Doubt> {
        if self.is_remnant() {
            return Ok("children compressed or truncated");
        }
        let (mut facts, record) = (self.facts(), &self.record);
        let is_cached = |inherited| cache::has(self.table.oid(), cache::Kind::statistics(inherited));
        let is_hidden = !settings::PLANNER.get() && [false, true].into_iter().any(is_cached);
        if is_hidden {
            (facts.refreshed_changes, facts.uncovered) = (0.0, 0.0);
        }
        let is_served = !is_hidden && !self.locked && self.is_automatic() && workers::gate(now).enabled;
        let is_recent = record.last_partial.is_some_and(|at| elapsed(at.seconds(), now) < FOLLOWED_WITHIN);
        let upkeep = Upkeep { followed: is_served && is_recent, ..self.repairs(&facts, is_hidden, now) };
        match trust::doubt(&facts, &upkeep, &self.rules(), now) {
            Some(doubt) => Err(doubt),
            // No job is due for these two, since the table has no rows, or no column in use.
            None if facts.rows < 1.0 && self.alteration().is_some() => Err(Doubt::Altered),
            None if record.last_full.is_none() && facts.rows.max(self.table.recorded_size().1) >= 1.0 => {
                Err(Doubt::MissingStatistics)
            }
            None if record.last_full.is_none() => Ok("empty"),
            None if upkeep.repaired > 0.0 => Ok("repaired"),
            None if facts.refreshed_changes > facts.uncovered => Ok("refreshed"),
            None => Ok("analyzed"),
        }
    }

    /// `is_hidden` if the planner does not get what repairs have put in shared memory.
    fn repairs(&self, facts: &Facts, is_hidden: bool, now: f64) -> Upkeep {
        let (table, mut upkeep) = (self.table.oid(), Upkeep::default());
        let mut rows = misestimates::load(table);
        rows.retain(|row| self.record.last_full.is_none_or(|analyzed| row.last_seen_at > analyzed));
        rows.retain(|row| row.columns.iter().all(|column| catalog::column_type(table, *column).is_some()));
        if rows.is_empty() || !visibility::sees_repairs(table) {
            return upkeep;
        }
        for Misestimate { case, .. } in rows.iter().filter_map(Misestimate::from_row) {
            use Verdict::*;
            match case.verdict {
                Pending | Locked | Unanalyzed => upkeep.unrepaired = true,
                Repaired if is_hidden => upkeep.unrepaired = true,
                Repaired => {
                    // Conditions may overlap, so their rows do not add up.
                    let repaired = case.accounts_for(trust::unknown_to_planner(facts), feedback::changes(table));
                    upkeep.repaired = upkeep.repaired.max(repaired);
                }
                Persistent | Correlated | Entangled | Opaque => {
                    upkeep.given_up |= elapsed(case.seen.at, now) < GIVEN_UP_FOR
                }
                // These say nothing against the table's statistics.
                Unconfirmed | Absent | Uneven | Generic => {}
            }
        }
        upkeep
    }

    fn on_standby(&self) -> Result<&'static str, Doubt> {
        let replayed = Replayed::of(self.table);
        let facts = Facts::changed(replayed.recorded_rows, (replayed.rows - replayed.recorded_rows).abs());
        match () {
            _ if !replayed.has_statistics && replayed.rows == 0.0 => Ok("empty"),
            _ if !replayed.has_statistics
                || self.gaps().into_iter().any(|gap| !replayed::is_unfillable(self.table, gap)) =>
            {
                Err(Doubt::MissingStatistics)
            }
            _ if self.alteration().is_some() => Err(Doubt::Altered),
            _ if due::decide(&facts, &self.rules().without_max_age(), 0.0).is_any() => Err(Doubt::UncoveredChanges),
            _ => Ok("size as recorded"),
        }
    }
}
