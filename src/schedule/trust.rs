//! Whether what the planner believes about a table can be trusted. The thresholds are those that make work due.

use super::due::{Facts, Rules};
use super::elapsed;

/// Why it cannot be, most serious first.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Doubt {
    MissingStatistics,
    Misestimate,
    UncoveredChanges,
    ChildrenChanged,
    UnknownChanges,
    /// A misestimate that fresh statistics do not cure.
    GivenUp,
}

impl Doubt {
    pub fn text(self) -> &'static str {
        match self {
            Self::MissingStatistics => "missing statistics",
            Self::Misestimate => "unrepaired misestimate",
            Self::UncoveredChanges => "uncovered changes",
            Self::ChildrenChanged => "children attached or detached",
            Self::UnknownChanges => "unknown changes",
            Self::GivenUp => "misestimate that statistics cannot cure",
        }
    }
}

/// What has happened since the last full analysis, beyond the [`Facts`].
#[derive(Clone, Copy, Debug, Default)]
pub struct Upkeep {
    pub unrepaired: bool,
    pub given_up: bool,
    /// The changes that repairs have accounted for.
    pub repaired: f64,
    /// Whether refreshes follow the table now. A busy one is always a moment behind, which is no reason for doubt.
    pub followed: bool,
}

/// The changes that the planner knows nothing of.
pub fn unknown_to_planner(facts: &Facts) -> f64 {
    facts.changes - facts.refreshed_changes + facts.uncovered.min(facts.refreshed_changes)
}

pub fn doubt(facts: &Facts, upkeep: &Upkeep, rules: &Rules, now: f64) -> Option<Doubt> {
    let (rows, open) = (facts.analyzed_rows, unknown_to_planner(facts) - upkeep.repaired);
    let unrefreshed = open.min(facts.changes - facts.refreshed_changes);
    let is_behind = open > rules.full.at(rows)
        || facts.resized_by(2.0) && 2.0 * open >= rows.max(facts.rows)
        || open.min(facts.uncovered) > facts.most_uncovered()
        || facts.refreshable && !upkeep.followed && unrefreshed >= rules.partial.at(rows).max(1.0);
    let has_aged = facts.foreign && elapsed(facts.analyzed_at, now) >= rules.max_age;
    let doubts = [
        (facts.missing.is_some(), Doubt::MissingStatistics),
        (upkeep.unrepaired, Doubt::Misestimate),
        (is_behind || facts.stale_in_use, Doubt::UncoveredChanges),
        (facts.children_changed, Doubt::ChildrenChanged),
        (facts.counters_lost || has_aged, Doubt::UnknownChanges),
        (upkeep.given_up, Doubt::GivenUp),
    ];
    doubts.into_iter().find_map(|(holds, doubt)| holds.then_some(doubt))
}

#[cfg(test)]
mod tests {
    use super::super::due::Threshold;
    use super::*;

    const RULES: Rules = Rules {
        full: Threshold { min_rows: 50.0, ratio: 0.1 },
        partial: Threshold { min_rows: 25.0, ratio: 0.0002 },
        max_age: 1e6,
    };

    #[test]
    fn changes_count_until_a_refresh_or_a_repair_covers_them() {
        // Analyzed rows, rows, changes, refreshed, uncovered, repaired, followed, and whether it is trusted.
        for case @ (analyzed_rows, rows, changes, refreshed_changes, uncovered, repaired, followed, trusted) in [
            (1e6, 1e6, 200.0, 0.0, 0.0, 0.0, false, true),
            (1e6, 1e6, 300.0, 0.0, 0.0, 0.0, false, false),
            (1e6, 1e6, 300.0, 0.0, 0.0, 0.0, true, true),
            (1e6, 12e5, 2e5, 0.0, 0.0, 0.0, true, false),
            (1e6, 3e6, 2e6, 2e6, 0.0, 0.0, false, true),
            (1e6, 1e6, 3e4, 3e4, 3e4, 0.0, false, true),
            (1e6, 1e6, 4e4, 4e4, 4e4, 0.0, false, false),
            (1e6, 1e6, 4e4, 4e4, 4e4, 39e3, false, true),
            (10.0, 30.0, 20.0, 0.0, 0.0, 0.0, false, false),
        ] {
            let (refreshable, usual) = (true, Facts::default());
            let facts = Facts { analyzed_rows, rows, changes, refreshed_changes, uncovered, refreshable, ..usual };
            let doubt = doubt(&facts, &Upkeep { repaired, followed, ..Upkeep::default() }, &RULES, 0.0);
            assert_eq!(doubt, (!trusted).then_some(Doubt::UncoveredChanges), "{case:?}");
        }
    }
}
