//! The rows of a join, from a sample of it.
//!
//! Joins of the same number of relations are rivals, and correcting only some would favour the others. So all joins of
//! a size are sampled before the first is estimated, and if the account or a sample is lacking for one, none is.

use std::collections::BTreeSet;

use super::level::{self, Level, SELECTIVE};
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
/// The joins that a good plan is likely to make get this many shares of the work.
const FAVOUR: f64 = 8.0;
/// A join may take somewhat more than it was given, and the relations' own rows take their part too.
const USED_SHARE: f64 = 0.8;
/// The variance, over its square, from which a join that did without a sample had better wait for it.
const ROUGH: f64 = 0.25;
/// A plan for fewer rows may read a whole table for each. A count is only true of this moment, and a cached plan or an
/// older snapshot meets others, so a statement that cannot be raced is not planned for fewer.
const LEAST_ROWS: f64 = 20.0;

pub fn estimate(join: &Join) -> Option<f64> {
    // More rows would inflate a cost that is never paid, until bad joins are within the 1% that the planner ignores.
    (!join.query.has_alternative_subplan()).then_some(())?;
    (!join.query.has_unguarded_limit()).then_some(())?;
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
        let rows = if join.query.is_unstoppable() { rows.max(join.planned.min(LEAST_ROWS)) } else { rows };
        (!of_loaded || rows > join.planned).then_some(())?;
        // More rows would make a subplan's first row seem so cheap that it is run for each outer row, and not hashed.
        (rows < join.planned || !join.query.is_asked_for_one_row()).then_some(())?;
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

/// The parts that a good plan is likely to extend: the smallest join so far, or at first the selective relations.
fn leaders(level: &Level, query: Query) -> Vec<u64> {
    if level.complete > 1 {
        return level.smallest(level.complete).map(|(set, _)| set).into_iter().collect();
    }
    let all = places(level.links.graph.tables).filter(|place| query.rel(*place).is_some()).map(|place| 1 << place);
    let least = all.clone().map(|set| level.selectivity(set)).fold(1.0, f64::min);
    all.filter(|set| level.selectivity(*set) <= least.max(SELECTIVE)).collect()
}

fn join_rivals(level: &mut Level, query: Query, sets: &BTreeSet<u64>) -> Option<()> {
    let leaders = leaders(level, query);
    let shares = |set: &u64| if leaders.iter().any(|leader| leader & !set == 0) { FAVOUR } else { 1.0 };
    let later = level.waiting.iter().flatten().flatten().map(shares).sum::<f64>();
    let (mut left, awaited) = (later + sets.iter().map(shares).sum::<f64>(), account::current().samples_awaited);

    let (favoured, others): (Vec<u64>, Vec<u64>) = sets.iter().partition(|set| shares(set) > 1.0);
    let mut has_all = true;
    for set in favoured.into_iter().chain(others) {
        (level.balance() > 0.0).then_some(())?;
        // Those that come later need a little each, whatever their shares.
        let spare = (level.balance() - LEAST_WORK * left / FAVOUR).max(0.0);
        let joined = level.join(set, USED_SHARE * spare * shares(&set) / left, later > 0.0);
        has_all &= joined.and_then(|()| level.part(set)).is_some_and(|part| part.error < ROUGH);
        left -= shares(&set);
    }
    let paid_for_samples = account::pays_for_sample();
    if let Some((_, rows)) = level.smallest(level.complete + 1).filter(|_| !query.may_stop_early()) {
        // Any plan makes one of these joins, by looking its rows up or by reading the tables.
        let tuples: f64 = places(level.links.graph.tables).filter_map(|it| Some(query.rel(it)?.tuples())).sum();
        account::raise_estimate_to((rows * cost::FETCHED_ROW).min((rows + tuples) * cost::EXECUTOR_ROW));
    }
    if !has_all && !paid_for_samples && account::pays_for_sample() {
        level.ask_for_samples();
    }
    (has_all || account::current().samples_awaited == awaited).then(|| account::charge(0.0))?
}
