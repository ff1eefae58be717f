//! The job: measures again what was misestimated. A query's own count is never believed, since it may have seen
//! uncommitted rows, an old snapshot, or only what row security let through.

use std::collections::BTreeMap;
use std::ops::Bound::Unbounded;
use std::time::Duration;

use super::policy::{Beliefs, Sighting, Verdict};
use super::table::{self, Finding};
use super::{receive, regions};
use crate::collect::{Kind, Outcome, partial};
use crate::pg::executor::field;
use crate::pg::value::{Value, with_canonical_formats};
use crate::pg::{self, Relation, Timestamp, clock, locks};
use crate::settings;
use crate::stats::{Distribution, Region};

/// For each column of a condition that can be measured, what it asks about.
type Regions = BTreeMap<i16, Vec<Region<Value>>>;

/// What the statistics say of the columns that have any.
type Distributions = BTreeMap<i16, Distribution<Value>>;

/// Deals with all that is pending for the table, as one job. Returns nothing if it had no reason to read the table.
pub fn repair(table: &Relation) -> Vec<Outcome> {
    let findings = table::load(table.oid(), None);
    let (tolerance, changes) = (settings::FEEDBACK_Q_ERROR.get(), receive::changes(table.oid()));
    let asked: Vec<Regions> = with_canonical_formats(|| findings.iter().map(|it| regions_of(table, it)).collect());
    let before = distributions(table, asked.iter());

    let tired = table::is_tired(table.oid());
    let worth_measuring = |(finding, regions): (&Finding, &Regions)| {
        let doubted = |beliefs: Beliefs| {
            finding.shape().is_simple() || !tired || beliefs.rule_out(finding.case.seen.actual, tolerance)
        };
        beliefs(regions, &before).is_some_and(doubted)
    };
    let chosen: Vec<bool> = findings.iter().zip(&asked).map(worth_measuring).collect();
    let wanted = || asked.iter().zip(&chosen).filter_map(|(regions, &chosen)| chosen.then_some(regions));
    let outcome = measure(table, wanted());
    let after = distributions(table, wanted());

    // Reports may have been filed meanwhile. If the turn cannot be had in nine seconds, the findings stay pending.
    if (0..60).any(|tries| take_turn_after(Duration::from_millis(5 * tries))) {
        let at = Timestamp::now().seconds();
        for mut latest in table::load(table.oid(), None) {
            let Some(place) = findings.iter().position(|finding| finding.id == latest.id) else { continue };
            let (finding, regions) = (&findings[place], &asked[place]);
            match beliefs(regions, &before) {
                Some(before) => {
                    let after = beliefs(regions, &after).filter(|_| chosen[place]);
                    let now = Sighting { at, changes, ..finding.case.seen };
                    latest.case.conclude(finding.shape(), &before, after.as_ref(), now, tolerance);
                }
                None => latest.case.dismiss(if regions.is_empty() { Verdict::Opaque } else { Verdict::Unanalyzed }),
            }
            let columns = Vec::from_iter(finding.condition.columns());
            if latest.case.verdict == Verdict::Correlated && !finding.expressions.is_empty() {
                latest.case.dismiss(Verdict::Opaque);
            } else if latest.case.verdict == Verdict::Correlated && table::have_joint_statistics(table.oid(), &columns)
            {
                latest.case.dismiss(Verdict::Persistent);
            }
            latest.save(table.oid(), 0);
        }
    }
    outcome.into_iter().collect()
}

fn take_turn_after(pause: Duration) -> bool {
    clock::sleep(pause);
    locks::take_flush_turn(false)
}

/// Leaves out a column that was dropped, whose new type does not take the values, or whose values have no order.
fn regions_of(table: &Relation, finding: &Finding) -> Regions {
    let of_column = |number| {
        let kind = field(table, number)?.kind(table);
        let parse = |text: &str| kind.parse(text);
        let regions = pg::attempt(|| regions::of(&finding.condition, number, &parse)).ok()??;
        let names_no_value =
            |region: &Region<Value>| matches!(region, Region::Nulls | Region::Range(Unbounded, Unbounded));
        (kind.is_ordered() || regions.iter().all(names_no_value)).then_some((number, regions))
    };
    finding.condition.tested_columns().into_iter().filter_map(of_column).collect()
}

fn by_column<'a>(asked: impl Iterator<Item = &'a Regions>) -> Regions {
    let mut all = Regions::new();
    for (&column, regions) in asked.flatten() {
        all.entry(column).or_default().extend_from_slice(regions);
    }
    all
}

fn distributions<'a>(table: &Relation, asked: impl Iterator<Item = &'a Regions>) -> Distributions {
    by_column(asked)
        .into_keys()
        .filter_map(|column| Some((column, partial::distribution(table, field(table, column)?)?)))
        .collect()
}

/// None unless there are columns, and all have statistics.
fn beliefs(regions: &Regions, distributions: &Distributions) -> Option<Beliefs> {
    let mut beliefs = Beliefs { rows: 0.0, matching: Vec::new() };
    for (column, regions) in regions {
        let distribution = distributions.get(column)?;
        beliefs.rows = distribution.rows();
        beliefs.matching.push(regions.iter().map(|region| distribution.estimate(region)).sum());
    }
    (!regions.is_empty()).then_some(beliefs)
}

fn measure<'a>(table: &Relation, asked: impl Iterator<Item = &'a Regions>) -> Option<Outcome> {
    let mut total = Outcome { kind: Kind::Range, columns: Vec::new(), pages_read: 0 };
    for (column, regions) in by_column(asked).into_iter().filter(|(_, regions)| !regions.is_empty()) {
        let outcome = partial::remeasure(table, field(table, column)?, &Region::union(regions));
        total.columns.extend(outcome.columns);
        total.pages_read += outcome.pages_read;
    }
    (!total.columns.is_empty()).then_some(total)
}
