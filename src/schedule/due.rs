//! Whether a table needs work, and why. [`decide`] is the only function that compares a table with the thresholds:
//! the queue, the sweeps and `health` all ask it, each with the facts that it has.

use super::{elapsed, score};

/// A tenfold change in size ends a cooldown only if one of the sizes is at least this.
const NOTICEABLE_ROWS: f64 = 50.0;
/// The change factor of a table whose changes are unknown.
const UNKNOWN_CHANGE: f64 = 0.01;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Reason {
    #[default]
    NeverAnalyzed,
    StatisticsLost,
    NewColumn,
    NewIndex,
    NewExtendedStatistics,
    NewlyUsed,
    Altered,
    ChildrenChanged,
    Resized,
    Changed,
    Uncovered,
    Aged,
    CountersLost,
    Misestimate,
    IndexSample,
}

impl Reason {
    pub fn text(self) -> &'static str {
        match self {
            Self::NeverAnalyzed => "never analyzed",
            Self::StatisticsLost => "statistics lost",
            Self::NewColumn => "column without statistics",
            Self::NewIndex => "index without statistics",
            Self::NewExtendedStatistics => "extended statistics not built",
            Self::NewlyUsed => "newly used column",
            Self::Altered => "restored or edited statistics",
            Self::ChildrenChanged => "children attached or detached",
            Self::Resized => "size doubled or halved",
            Self::Changed => "rows changed",
            Self::Uncovered => "changes beyond partial refreshes",
            Self::Aged => "older than max_age",
            Self::CountersLost => "change counters lost",
            Self::Misestimate => "misestimate",
            Self::IndexSample => "distinct counts",
        }
    }

    /// Whether the planner lacks statistics, or has useless ones, until the analysis.
    pub fn is_event(self) -> bool {
        use Reason::*;
        matches!(
            self,
            NeverAnalyzed | StatisticsLost | NewColumn | NewIndex | NewExtendedStatistics | NewlyUsed | Altered
        )
    }

    /// Whether the planner knows nothing of the table until the analysis.
    pub fn is_first(self) -> bool {
        matches!(self, Self::NeverAnalyzed | Self::StatisticsLost)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Threshold {
    pub min_rows: f64,
    pub ratio: f64,
}

impl Threshold {
    pub fn at(self, rows: f64) -> f64 {
        self.min_rows + self.ratio * rows
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Rules {
    pub full: Threshold,
    pub partial: Threshold,
    pub max_age: f64,
}

impl Rules {
    /// The same, for a question about changes alone.
    pub fn without_max_age(self) -> Self {
        Self { max_age: f64::INFINITY, ..self }
    }
}

/// A table as it is now. A parent's rows and changes include its children's.
#[derive(Clone, Copy, Debug, Default)]
pub struct Facts {
    pub rows: f64,
    pub analyzed_rows: f64,
    pub analyzed_at: f64,
    /// Since the last full analysis.
    pub changes: f64,
    /// `changes` at the last partial refresh, and how many of them it could not cover.
    pub refreshed_changes: f64,
    pub uncovered: f64,
    /// Statistics that it should have and lacks.
    pub missing: Option<Reason>,
    /// Whether its statistics were edited, restored or imported since the last full analysis.
    pub altered: bool,
    /// Whether queries have begun to use a column that the last analysis or the refreshes since left out.
    pub stale_in_use: bool,
    /// Whether the changes explain a misestimate on a column that only a full analysis can mend.
    pub misestimated: bool,
    /// Whether a parent has statistics, and a full analysis would leave out too many rows on other servers.
    pub mostly_remote: bool,
    pub children_changed: bool,
    /// A foreign table's changes are never counted.
    pub foreign: bool,
    pub counters_lost: bool,
    /// Whether partial refreshes are on, and have columns to refresh.
    pub refreshable: bool,
    /// Whether the cooldown after its last automatic full analysis still lasts.
    pub cooling: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Due {
    pub full: Option<Full>,
    pub partial: bool,
}

impl Due {
    pub fn is_any(self) -> bool {
        self.full.is_some() || self.partial
    }
}

/// A full analysis that is due.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Full {
    pub reason: Reason,
    pub change: f64,
    pub event: f64,
    pub ignores_cooldown: bool,
}

pub fn decide(facts: &Facts, rules: &Rules, now: f64) -> Due {
    let has_base = !facts.missing.is_some_and(Reason::is_first);
    Due {
        full: facts.full(rules, now),
        partial: facts.refreshable && has_base && facts.changes >= facts.partial_at(rules),
    }
}

impl Facts {
    /// A table that has kept its size through so many changes.
    pub fn changed(rows: f64, changes: f64) -> Self {
        Self { rows, analyzed_rows: rows, changes, ..Self::default() }
    }

    /// Whether the larger of the present and the analyzed size is `factor` times the smaller.
    fn resized_by(&self, factor: f64) -> bool {
        let (smaller, larger) = (self.rows.min(self.analyzed_rows), self.rows.max(self.analyzed_rows));
        self.changes > 0.0 && larger >= 1.0 && larger >= factor * smaller
    }

    /// The reason that holds for the table as a whole, whatever columns queries use.
    fn staleness(&self, rules: &Rules, now: f64) -> Option<Reason> {
        let most_uncovered = (1000.0 * self.analyzed_rows.max(1.0)).sqrt();
        let has_aged = self.ages_at(rules).is_some() && elapsed(self.analyzed_at, now) >= rules.max_age;
        let reasons = [
            (self.altered, Reason::Altered),
            (self.children_changed, Reason::ChildrenChanged),
            (self.changes > rules.full.at(self.analyzed_rows), Reason::Changed),
            (self.resized_by(2.0), Reason::Resized),
            (self.uncovered > most_uncovered, Reason::Uncovered),
            (self.misestimated, Reason::Misestimate),
            (has_aged, Reason::Aged),
            (self.counters_lost, Reason::CountersLost),
        ];
        self.missing.or(reasons.into_iter().find_map(|(holds, reason)| holds.then_some(reason)))
    }

    /// During the cooldown, a newly used column is analyzed by itself. Otherwise it joins what is due.
    fn full(&self, rules: &Rules, now: f64) -> Option<Full> {
        if self.mostly_remote {
            return None;
        }
        let tenfold = self.resized_by(10.0) && self.rows.max(self.analyzed_rows) >= NOTICEABLE_ROWS;
        let whole = self.staleness(rules, now);
        let held = whole.is_none_or(|reason| self.cooling && !reason.is_event() && !tenfold);
        let reason = if held && self.stale_in_use { Reason::NewlyUsed } else { whole? };
        let least = match reason {
            _ if reason.is_event() => 1.0,
            Reason::ChildrenChanged | Reason::Misestimate => 1.0,
            _ if self.changes == 0.0 => UNKNOWN_CHANGE,
            _ => 0.0,
        };
        Some(Full {
            reason,
            change: score::change(self.changes / self.analyzed_rows.max(1.0)).max(least),
            event: if reason.is_event() || tenfold { score::EVENT } else { 1.0 },
            ignores_cooldown: reason.is_event() || tenfold,
        })
    }

    /// The changes at which the next partial refresh is due.
    pub fn partial_at(&self, rules: &Rules) -> f64 {
        self.refreshed_changes + rules.partial.at(self.analyzed_rows).max(1.0)
    }

    /// When `max_age` makes the table due without a further change, if it ever does.
    pub fn ages_at(&self, rules: &Rules) -> Option<f64> {
        let may_have_changed = self.changes > 0.0 || self.foreign;
        Some(self.analyzed_at + rules.max_age).filter(|time| may_have_changed && time.is_finite())
    }

    /// The fewest further changes that could alter a decision made now. The table is assessed by `next_sweep` anyway.
    pub fn quiet_changes(&self, rules: &Rules, now: f64, next_sweep: f64) -> f64 {
        let ages_soon = self.analyzed_at + rules.max_age <= next_sweep && self.changes == 0.0;
        if ages_soon {
            return 1.0;
        }
        let to_resize = (2.0 * self.analyzed_rows - self.rows).min(self.rows - self.analyzed_rows / 2.0);
        let to_full = match self.staleness(rules, now) {
            // The analysis is due already, and further changes only raise its score.
            Some(_) => self.changes / 20.0,
            None => to_resize.min(rules.full.at(self.analyzed_rows) - self.changes),
        };
        // A refresh that is due stays so, and the table is assessed after it.
        let to_partial = if self.refreshable && !decide(self, rules, now).partial {
            self.partial_at(rules) - self.changes
        } else {
            f64::INFINITY
        };
        to_full.min(to_partial).floor().max(1.0)
    }
}

#[cfg(test)]
mod tests;
