//! Whether what the planner believes about a table can be trusted. It can if no work would be due after
//! discounting the changes that refreshes and repairs have told the planner about.

use super::due::{self, Facts, Reason, Rules};

/// Why the planner cannot be trusted on a table, most serious first.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Doubt {
    MissingStatistics,
    Altered,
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
            Self::Altered => Reason::Altered.text(),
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
    let (rows, open) = (facts.analyzed_rows, (unknown_to_planner(facts) - upkeep.repaired).max(0.0));
    let unknown = Facts {
        rows: facts.rows.clamp(rows - open, rows + open),
        refreshed_changes: open - open.min(facts.changes - facts.refreshed_changes),
        uncovered: open.min(facts.uncovered),
        refreshable: facts.refreshable && !upkeep.followed,
        stale_in_use: facts.stale_in_use,
        ..Facts::changed(rows, open)
    };
    // Age alone is a reason for doubt only where the changes are not counted.
    let uncounted = Facts { analyzed_at: facts.analyzed_at, foreign: facts.foreign, ..Facts::changed(rows, 0.0) };
    let has_aged = due::decide(&uncounted, rules, now).full.is_some_and(|full| full.reason == Reason::Aged);
    let doubts = [
        (facts.missing.is_some(), Doubt::MissingStatistics),
        (facts.altered, Doubt::Altered),
        (upkeep.unrepaired, Doubt::Misestimate),
        (due::decide(&unknown, &rules.without_max_age(), now).is_any(), Doubt::UncoveredChanges),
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
