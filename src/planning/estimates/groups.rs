//! The number of groups among the rows that meet a table's conditions.

use super::sample::{Sample, affordable, cost};
use crate::pg::planner::estimates::{Grouping, Scan};
use crate::planning::benefits::{self, Means};
use crate::planning::explain;
use crate::stats::rows::groups;

/// Matching rows. More would find more of the rare groups, and take longer.
const ENOUGH: usize = 16_000;
/// Of putting a row into its group.
const ROW_COST: f64 = 0.005;
/// A sample misses rare groups, so the planner must be higher by this factor.
const MARGIN: f64 = 1.3;

/// None unless there are fewer than the planner expects. Conditions that cannot be evaluated only leave it too high.
pub fn estimate(scan: &Scan, grouping: &Grouping) -> Option<f64> {
    let conditions = scan.conditions();
    if grouping.plain && conditions.is_empty() {
        return None;
    }
    let most = affordable(scan.stake, cost(&conditions) + grouping.cost + ROW_COST)?;
    let mut sample = Sample::of(scan)?;
    let rows = sample.find(&scan.table, &conditions, ENOUGH, most)?;
    let keys = sample.keys(&scan.table, &grouping.expressions, &rows)?;
    let design = sample.design();
    // Changed rows are taken to open new groups as readily as the others did.
    let matching = (rows.len() as f64 / design.row_share).max(1.0);
    let counted = groups(&design, rows.iter().copied().zip(keys))?;
    let found = counted.likely.max(1.0) * (1.0 + sample.unseen() / matching) + sample.elsewhere();
    (counted.most.max(found * MARGIN) < grouping.planned && sample.unseen() < matching).then(|| {
        benefits::note(scan.table.oid(), Means::SampleEstimates);
        explain::note(|| format!("estimated the groups of {} from a sample", scan.table.sql_name()));
        found
    })
}
