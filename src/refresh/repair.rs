//! The job: measures again what was misestimated. A query's own count is never believed, since it may have seen
//! uncommitted rows, an old snapshot, or only what row security let through.

use std::collections::BTreeMap;
use std::ops::Bound::Unbounded;
use std::time::Duration;

use super::partial;
use crate::collect::reader::Destination;
use crate::feedback::misestimate::{self, Misestimate};
use crate::feedback::policy::{Estimates, Sighting, Verdict};
use crate::feedback::{self, regions};
use crate::pg::executor::field;
use crate::pg::value::{Value, with_canonical_formats};
use crate::pg::{self, Relation, Timestamp, clock, counters, locks};
use crate::stats::{Distribution, Limits, PlannerStats, Region};
use crate::store::jobs::{Kind, Outcome};
use crate::{settings, store};

/// For each column of a condition that can be measured, what it asks about.
type Regions = BTreeMap<i16, Vec<Region<Value>>>;

/// What the statistics say of the columns that have any, and the planner's form of those that are asked for single values.
type Distributions = BTreeMap<i16, (Distribution<Value>, Option<PlannerStats<Value>>)>;

/// Deals with all that is pending for the table, as one job. Returns nothing if it had no reason to read the table.
pub fn repair(table: &Relation, destination: Destination) -> Vec<Outcome> {
    let rows = store::misestimates::load(table.oid());
    let misestimates = misestimate::pending(&rows);
    let (tolerance, changes) = (settings::FEEDBACK_Q_ERROR.get(), feedback::changes(table.oid()));
    let asked: Vec<Regions> = with_canonical_formats(|| misestimates.iter().map(|it| regions_of(table, it)).collect());
    let before = distributions(table, asked.iter());

    let throttled = misestimate::is_throttled(&rows);
    let changed = counters::reported(table.oid()).modified as f64;
    let worth_measuring = |(misestimate, regions): (&Misestimate, &Regions)| {
        let (estimates, actual) = (estimates(regions, &before)?, misestimate.case.seen.actual);
        let is_simple = misestimate.shape().is_simple();
        let doubted = |(at, _): &(usize, _)| is_simple || estimates.may_be_wrong(*at, actual, changed, tolerance);
        let columns = regions.clone().into_iter().enumerate().filter(doubted).map(|(_, column)| column);
        (is_simple || !throttled || estimates.rule_out(actual, tolerance)).then(|| columns.collect())
    };
    let chosen: Vec<Option<Regions>> = misestimates.iter().zip(&asked).map(worth_measuring).collect();
    let outcome = measure(table, chosen.iter().flatten(), destination);
    let after = distributions(table, asked.iter().zip(&chosen).filter(|(_, it)| it.is_some()).map(|(all, _)| all));

    // Reports may have been filed meanwhile. If the turn cannot be had in nine seconds, the misestimates stay pending.
    if (0..60).any(|tries| take_turn_after(Duration::from_millis(5 * tries))) {
        let (at, mut concluded) = (Timestamp::now().seconds(), Vec::new());
        for mut latest in misestimate::pending(&store::misestimates::load(table.oid())) {
            let Some(place) = misestimates.iter().position(|misestimate| misestimate.key == latest.key) else {
                continue;
            };
            let (misestimate, regions) = (&misestimates[place], &asked[place]);
            match estimates(regions, &before) {
                Some(before) => {
                    let after = estimates(regions, &after).filter(|_| chosen[place].is_some());
                    let now = Sighting { at, changes, ..misestimate.case.seen };
                    latest.case.conclude(misestimate.shape(), &before, after.as_ref(), now, tolerance);
                }
                None => latest.case.dismiss(if regions.is_empty() { Verdict::Opaque } else { Verdict::Unanalyzed }),
            }
            let columns = Vec::from_iter(misestimate.condition.columns());
            if matches!(latest.case.verdict, Verdict::Correlated | Verdict::Entangled)
                && !misestimate.expressions.is_empty()
            {
                latest.case.dismiss(Verdict::Opaque);
            } else if latest.case.verdict == Verdict::Correlated
                && store::misestimates::have_joint_statistics(table.oid(), &columns)
            {
                latest.case.dismiss(Verdict::Persistent);
            }
            concluded.push(latest.to_row());
        }
        store::misestimates::save_surely(table.oid(), &concluded);
    }
    outcome.into_iter().collect()
}

fn take_turn_after(pause: Duration) -> bool {
    clock::sleep(pause);
    locks::take_flush_turn(false)
}

/// Leaves out a column that was dropped, whose new type does not take the values, or whose values have no order.
fn regions_of(table: &Relation, misestimate: &Misestimate) -> Regions {
    let of_column = |number| {
        let kind = field(table, number)?.kind(table);
        let parse = |text: &str| kind.parse(text);
        let regions = pg::attempt(|| regions::of(&misestimate.condition, number, &parse)).ok()??;
        let names_no_value =
            |region: &Region<Value>| matches!(region, Region::Nulls | Region::Range(Unbounded, Unbounded));
        (kind.is_ordered() || regions.iter().all(names_no_value)).then_some((number, regions))
    };
    misestimate.condition.tested_columns().into_iter().filter_map(of_column).collect()
}

fn by_column<'a>(asked: impl Iterator<Item = &'a Regions>) -> Regions {
    let mut all = Regions::new();
    for (&column, regions) in asked.flatten() {
        all.entry(column).or_default().extend_from_slice(regions);
    }
    all
}

fn distributions<'a>(table: &Relation, asked: impl Iterator<Item = &'a Regions>) -> Distributions {
    let of_column = |(column, regions): (i16, Vec<Region<Value>>)| {
        let distribution = partial::distribution(table, field(table, column)?)?;
        let has_point = regions.iter().any(|region| region.as_point().is_some());
        let published = has_point.then(|| distribution.to_planner(&Limits::default()));
        Some((column, (distribution, published)))
    };
    by_column(asked).into_iter().filter_map(of_column).collect()
}

/// None unless there are columns, and all have statistics.
fn estimates(regions: &Regions, distributions: &Distributions) -> Option<Estimates> {
    let mut estimates =
        Estimates { rows: 0.0, matching: Vec::new(), planned: Vec::new(), combinations: 1.0, one_combination: true };
    for (column, regions) in regions {
        let (distribution, published) = distributions.get(column)?;
        estimates.rows = distribution.rows();
        estimates.combinations *= distribution.distinct() + f64::from(distribution.nulls() > 0.0);
        estimates.one_combination &=
            matches!(&regions[..], [only] if only.as_point().is_some() || matches!(only, Region::Nulls));
        estimates.matching.push(regions.iter().map(|region| distribution.estimate(region)).sum());
        let unlisted =
            |region: &Region<Value>| published.as_ref()?.rows_if_unlisted(region.as_point()?, distribution.rows());
        let planned = |region| unlisted(region).unwrap_or_else(|| distribution.estimate(region));
        estimates.planned.push(regions.iter().map(planned).sum());
    }
    (!regions.is_empty()).then_some(estimates)
}

fn measure<'a>(
    table: &Relation,
    asked: impl Iterator<Item = &'a Regions>,
    destination: Destination,
) -> Option<Outcome> {
    let mut total = Outcome { kind: Kind::Range, columns: Vec::new(), pages_read: 0 };
    for (column, regions) in by_column(asked).into_iter().filter(|(_, regions)| !regions.is_empty()) {
        let outcome = partial::remeasure(table, field(table, column)?, &Region::union(regions), destination);
        total.columns.extend(outcome.columns);
        total.pages_read += outcome.pages_read;
    }
    (!total.columns.is_empty()).then_some(total)
}
