//! The rows of a join, from a sample of it.
//!
//! Joins of the same number of relations are rivals, and correcting only some would favour the others. So all joins of
//! a size are sampled before the first is estimated, and if the account or a sample is lacking for one, none is.

use std::collections::BTreeSet;

use super::level::{self, Level};
use super::subqueries::{self, mark, spend_on};
use crate::pg::planner::estimates::{Join, Query};
use crate::pg::xact;
use crate::plan::cost;
use crate::samples::loaded;
use crate::statements::{account, explain};
use crate::stats::rows::graph::places;

/// What each join needs to say anything. Sizes that would leave it less are not begun.
const LEAST_WORK: f64 = 4.0 * cost::SAMPLE_JOIN;
const MOST_JOINS: usize = 512;
/// The joins that have the most selective relation get this many shares of the work, since the plan is made of those.
const FAVOUR: f64 = 4.0;

pub fn estimate(join: &Join) -> Option<f64> {
    let has_loaded =
        |place| join.query.rel(place).and_then(|it| it.scan()).is_some_and(|it| loaded::has_any(&it.table));
    // The loaded rows only ever raise an estimate to what they alone yield.
    let raised = (xact::has_id() && places(join.tables).any(has_loaded)).then(|| estimate_from(join, true));
    raised.flatten().or_else(|| estimate_from(join, false))
}

fn estimate_from(join: &Join, of_loaded: bool) -> Option<f64> {
    level::with(join.query, of_loaded, subqueries::member, |level| {
        if level.waiting.is_none() {
            account::raise_estimate_to(join.query.least_cost());
            level.waiting = Some(affordable_sets(level));
        }
        while level.complete < join.tables.count_ones() {
            let sets = level.waiting.as_mut()?.pop()?;
            if spend_on(level, |level| join_rivals(level, join.query, &sets)).is_none() {
                level.waiting = Some(Vec::new());
                return None;
            }
            level.complete += 1;
        }
        let rows = level.part(join.tables)?.overrule(join.planned, level.links.selectivity_beside(join.tables)?)?;
        (!of_loaded || rows > join.planned).then_some(())?;
        let tables = level.tables(join.tables);
        let (names, source) = (mark(&tables), if of_loaded { "the rows just loaded" } else { "samples" });
        explain::note(|| format!("estimated the join of {} from {source}", names()));
        Some(rows)
    })
}

/// By their sizes, the smallest last.
fn affordable_sets(level: &Level) -> Vec<BTreeSet<u64>> {
    let graph = &level.links.graph;
    let (mut sets, mut sizes) = (places(graph.tables).map(|place| 1 << place).collect::<BTreeSet<_>>(), Vec::new());
    let (most, mut count) = (((level.balance() / 2.0 / LEAST_WORK) as usize).min(MOST_JOINS), sets.len());
    while count < most {
        sets = graph.larger(&sets);
        count += sets.len();
        if sets.is_empty() || count > most {
            break;
        }
        sizes.insert(0, sets.clone());
    }
    sizes
}

fn join_rivals(level: &mut Level, query: Query, sets: &BTreeSet<u64>) -> Option<()> {
    let rels = || places(level.links.graph.tables).filter_map(|place| query.rel(place));
    let selectivity = |place: &u32| query.rel(*place).map(|rel| (rel.rows() / rel.tuples().max(1.0)).to_bits());
    let (start, tuples) =
        (rels().map(|rel| rel.place()).min_by_key(selectivity)?, rels().map(|it| it.tuples()).sum::<f64>());
    let shares = |set: &u64| if set >> start & 1 == 1 { FAVOUR } else { 1.0 };
    let later = level.waiting.iter().flatten().flatten().map(shares).sum::<f64>();
    let (mut left, awaited) = (later + sets.iter().map(shares).sum::<f64>(), account::current().samples_awaited);

    let (favoured, others): (Vec<u64>, Vec<u64>) = sets.iter().partition(|set| shares(set) > 1.0);
    let (mut fewest, mut has_all) = (f64::INFINITY, true);
    for set in favoured.into_iter().chain(others) {
        (level.balance() > 0.0).then_some(())?;
        let part = level.join(set, level.balance() * shares(&set) / left, later > 0.0).and_then(|()| level.part(set));
        (left, has_all) = (left - shares(&set), has_all && part.is_some());
        fewest = part.map_or(fewest, |part| part.total.min(fewest));
    }
    (has_all || account::current().samples_awaited == awaited).then(|| account::charge(0.0))??;
    if fewest.is_finite() && !query.may_stop_early() {
        // Any plan makes one of these joins, by looking its rows up or by reading the tables.
        account::raise_estimate_to((fewest * cost::FETCHED_ROW).min((fewest + tuples) * cost::EXECUTOR_ROW));
    }
    Some(())
}
