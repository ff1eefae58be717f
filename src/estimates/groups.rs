//! The number of groups among the rows that meet a table's conditions.

use super::sample::{LEAST_ROWS, Sample, affordable, columns_of, row_cost};
use crate::pg::planner::estimates::{Condition, Grouping, Scan};
use crate::plan::cost;
use crate::statements::{Means, account, explain, marks};
use crate::stats::rows::groups;

/// Matching rows. More would find more of the rare groups, and take longer.
const ENOUGH: usize = 16_000;
/// A sample misses rare groups, so the planner must be higher by this factor.
const MARGIN: f64 = 1.3;

/// None unless there are fewer than the planner expects. Conditions that cannot be evaluated only leave it too high.
pub fn estimate(scan: &Scan, grouping: &Grouping) -> Option<f64> {
    account::raise_estimate_to(scan.least_cost());
    let (work, per_row) = (account::balance() / 2.0, grouping.expressions.iter().map(row_cost).sum::<f64>());
    let most = work / (per_row + 2.0 * cost::SAMPLE_KEY);
    let (conditions, _) = (most >= LEAST_ROWS).then(|| affordable(scan, work))?;
    if grouping.plain && conditions.is_empty() {
        return None;
    }
    account::spend_on(scan.table.oid(), || count(scan, grouping, &conditions, ENOUGH.min(most as usize), work))
}

fn count(scan: &Scan, grouping: &Grouping, conditions: &[Condition], enough: usize, work: f64) -> Option<f64> {
    let mut columns = columns_of(conditions);
    columns.extend(grouping.expressions.iter().flat_map(|expression| expression.columns()));
    let mut sample = Sample::of(scan, &columns)?;
    let rows = sample.find(conditions, enough, work)?;
    account::charge(rows.len() as f64 * cost::SAMPLE_KEY)?;
    let keys = sample.keys(&grouping.expressions, &rows)?;
    let design = sample.design();
    // Changed rows are taken to open new groups as readily as the others did.
    let matching = (rows.len() as f64 / design.row_share).max(1.0);
    let counted = groups(&design, rows.iter().copied().zip(keys))?;
    let found = counted.likely.max(1.0) * (1.0 + sample.unseen() / matching) + sample.elsewhere();
    (counted.most.max(found * MARGIN) < grouping.planned && sample.unseen() < matching).then(|| {
        marks::note(scan.table.oid(), Means::SampleEstimates);
        explain::note(|| format!("estimated the groups of {} from a sample", scan.table.sql_name()));
        found
    })
}
