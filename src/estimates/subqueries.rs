//! The rows of a subquery, a CTE or a UNION ALL, from the samples of the tables inside it.

use super::batch::Batch;
use super::level::{self, Level};
use super::member::Member;
use super::sample::affordable;
use crate::pg::planner::estimates::{Branch, Condition, Output, Scan, Subquery};
use crate::pg::{Oid, Relation};
use crate::plan::cost;
use crate::statements::{Means, account, explain, marks};
use crate::stats::rows::graph::Var;
use crate::stats::rows::{CERTAIN, Cell, FETCHED, Keys, Part, Values, distinct};

/// Less would not pay for one look into an index.
const LEAST_WORK: f64 = 4.0 * cost::INDEX_OPEN;
/// The rows that are kept of one branch.
const LEAST_ROWS: usize = 256;
const MOST_ROWS: usize = 16_384;
const MOST_RELATIONS: u32 = 12;

/// Notes that an estimate was made from these tables' rows, and returns their names.
pub(super) fn mark(tables: &[Oid]) -> impl FnOnce() -> String {
    tables.iter().for_each(|table| marks::note(*table, Means::SampleEstimates));
    || tables.iter().map(|table| Relation::locked_already(*table).sql_name()).collect::<Vec<_>>().join(", ")
}

/// Times work on a level for the first table that it has read.
pub(super) fn spend_on<T>(level: &mut Level, work: impl FnOnce(&mut Level) -> T) -> T {
    let (result, seconds) = account::spend(|| work(level));
    level.tables(level.links.graph.tables).first().inspect(|table| marks::add_seconds(**table, seconds));
    result
}

/// For one that is joined, since the joins are estimated from the same rows. It is never lowered: the planner would
/// keep its distinct values, and so underestimate each of its joins that cannot be sampled.
pub fn estimate(subquery: &Subquery) -> Option<f64> {
    account::raise_estimate_to(subquery.rel.least_cost());
    (account::balance() >= LEAST_WORK).then_some(())?;
    level::with(subquery.rel.query(), false, member, |level| {
        let set = 1u64.checked_shl(subquery.rel.place())?;
        let rows = spend_on(level, |level| level.part(set))?.overrule(subquery.rel.rows(), 1.0)?;
        (rows > subquery.rel.rows()).then_some(())?;
        let tables = level.tables(set);
        let names = mark(&tables);
        explain::note(|| format!("estimated the rows of a subquery on {} from samples", names()));
        Some(rows)
    })
}

/// Tells the planner the values of those scalar subqueries in the table's conditions that are known to have one row.
pub(super) fn fill_in_scalars(scan: &Scan) -> bool {
    let filled = scan.scalars().into_iter().filter_map(|scalar| {
        let (mut batch, work) = (Batch::new(&[1], &[])?, account::balance() / 2.0);
        (work >= LEAST_WORK).then_some(())?;
        let (part, _) = account::spend_on(scan.table.oid(), || copy(&scalar.branch, &mut batch, work))?;
        match (part.is_whole && part.weights == [1.0]).then(|| batch.column(1))??.cell(0) {
            Cell::Value(words) => scan.assume(&scalar, words),
            _ => None,
        }
    });
    filled.count() > 0
}

pub(super) fn member(subquery: &Subquery, columns: &[i16], place: u32, work: f64) -> Option<Member> {
    let rel = subquery.rel;
    let mut conditions = if subquery.is_union() { Vec::new() } else { affordable(&rel, work).0 };
    // The planner keeps its own estimate for a condition on an aggregate, or on any other expression.
    conditions.retain(|condition| {
        let branches = subquery.branches(condition.clause.columns()).unwrap_or_default();
        branches.iter().flat_map(|branch| &branch.outputs).all(|output| !matches!(output, Output::Unknown))
    });
    let mut batch = Batch::new(columns, &conditions)?;
    let branches = subquery.branches(&batch.numbers)?;
    (work >= LEAST_WORK && branches.iter().all(|branch| !branch.is_limited)).then_some(())?;

    let (mut all, mut tables, count) = (Part::new(place, vec![], vec![], vec![], true), Vec::new(), branches.len());
    for branch in &branches {
        let first = batch.rows();
        let (part, read) = copy(branch, &mut batch, work / count as f64)?;
        all.append(&part.copied(place, first));
        tables.extend(read);
    }
    let rows = filtered(&all, &batch, &conditions)?;
    let beside = if subquery.is_union() { 1.0 } else { rel.selectivity_beside(&conditions) };
    Some(Member::of_subquery(rel, place, tables, batch, rows.scaled(beside)))
}

fn filtered(all: &Part, batch: &Batch, conditions: &[Condition]) -> Option<Part> {
    let positions: Vec<u32> = batch.matching(conditions, 0..batch.rows())?.into_iter().map(u32::from).collect();
    Some(all.filtered(&positions))
}

/// Adds a sample of the branch's rows to the batch. Returns their weights, and the tables that they come from.
fn copy(branch: &Branch, batch: &mut Batch, work: f64) -> Option<(Part, Vec<Oid>)> {
    let known = |output: &Output| if let Output::Column(column) = output { Some(*column) } else { None };
    let columns: Vec<Var> = branch.outputs.iter().filter_map(known).collect();
    let per_row = cost::SAMPLE_COPY * branch.outputs.len() as f64;
    let most = ((work / 2.0 / per_row) as usize).clamp(LEAST_ROWS, MOST_ROWS).min(batch.room() / 2);
    let mut push = |rows: usize, values: Vec<Values>| {
        let mut values = values.into_iter();
        for (position, output) in branch.outputs.iter().enumerate() {
            let own = known(output).and_then(|_| values.next());
            (0..rows).for_each(|at| {
                batch.push(
                    position,
                    match output {
                        Output::Column(_) => own.map_or(Cell::Wide, |own| own.cell(at)),
                        Output::Constant(words) => Cell::Value(words),
                        Output::Null => Cell::Null,
                        Output::Unknown => Cell::Wide,
                    },
                )
            });
        }
        account::charge(rows as f64 * per_row)
    };
    (most >= LEAST_ROWS).then_some(())?;

    if branch.groups.is_none() && branch.outputs.iter().all(|it| matches!(it, Output::Constant(_) | Output::Null)) {
        // Its rows are all alike, so one stands for as many as the planner expects.
        push(1, Vec::new())?;
        return Some((Part::new(0, vec![FETCHED], vec![branch.rows as f32], vec![CERTAIN], true), Vec::new()));
    }
    if let Some(place) = branch.place {
        let (rel, numbers) = (branch.query.rel(place)?, columns.iter().map(|it| it.1).collect::<Vec<_>>());
        let mut child = match rel.subquery() {
            Some(subquery) => member(&subquery, &numbers, 0, work)?,
            None => Member::of_table(&rel.scan()?, 0, &numbers, false, work)?,
        };
        let part = child.rows(work / 2.0)?.thinned(most);
        numbers.iter().try_for_each(|number| child.fetch(*number))?;
        push(part.size(), numbers.iter().map(|number| child.values(*number, &part)).collect::<Option<_>>()?)?;
        return Some((part, child.tables));
    }
    level::with(branch.query, false, member, |level| {
        let all = Some(level.links.graph.tables).filter(|all| (1..=MOST_RELATIONS).contains(&all.count_ones()))?;
        level.reserve = account::balance() - work;
        level.join_all(all)?;
        let mut part = Part::clone(&*level.part(all)?).scaled(level.links.selectivity_beside(all)?);
        if let Some(groups) = &branch.groups {
            let values = level.values(&part, groups)?;
            let keys = Keys::of(&part.weights, |at| Values::group_key(&values, at))?;
            account::charge(part.size() as f64 * cost::SAMPLE_KEY)?;
            part = distinct(&part, &keys, branch.rows);
        }
        let part = part.thinned(most);
        push(part.size(), level.values(&part, &columns)?)?;
        Some((part, level.tables(all)))
    })
}
