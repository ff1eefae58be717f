//! The rows that meet a table's conditions, and those that its indexes find.

use super::sample::{Sample, affordable, columns_of};
use super::subqueries;
use crate::pg::planner::estimates::{Condition, Scan};
use crate::statements::{Means, account, explain, marks};

/// So many matches give an estimate to within a tenth.
const ENOUGH: usize = 200;
const MOST_INDEXES: usize = 4;

/// Whether the planner knows better than a sample could.
fn are_plain(conditions: &[Condition]) -> bool {
    conditions.iter().all(|condition| condition.plain && condition.clause.columns() == conditions[0].clause.columns())
}

/// Whether it has changed an estimate.
pub fn correct(scan: &Scan) -> bool {
    account::add_to_estimate(scan.least_cost());
    let has_values = subqueries::fill_in_scalars(scan);
    let conditions = if account::balance() > 0.0 { affordable(scan, work()).0 } else { Vec::new() };
    let is_corrected =
        !are_plain(&conditions) && account::spend_on(scan.table.oid(), || correct_by(scan, conditions)) || has_values;
    if is_corrected {
        marks::note(scan.table.oid(), Means::SampleEstimates);
        explain::note(|| format!("estimated the rows of {} from a sample", scan.table.sql_name()));
    }
    is_corrected
}

/// Each step leaves half of the balance to the other tables and to the joins.
fn work() -> f64 {
    account::balance() / 2.0
}

fn correct_by(scan: &Scan, conditions: Vec<Condition>) -> bool {
    let Some(mut sample) = Sample::of(scan, &columns_of(&conditions)) else { return false };
    let Some(matching) = overruled(scan, &mut sample, &conditions) else { return false };
    let rows = matching * scan.selectivity_beside(&conditions);
    if rows > scan.rows() && scan.query().has_unguarded_limit() {
        return false;
    }
    for search in scan.index_searches(&conditions).iter().take(MOST_INDEXES) {
        let found = match search.conditions.len() == conditions.len() {
            true => Some(matching),
            false if are_plain(&search.conditions) => None,
            false => overruled(scan, &mut sample, &search.conditions),
        };
        if let Some(found) = found {
            scan.set_selectivity(search, found.max(matching).max(1.0) / scan.tuples());
        }
    }
    scan.set_rows(rows);
    true
}

/// The table's rows that meet the conditions, if the planner is wrong about them.
fn overruled(scan: &Scan, sample: &mut Sample, conditions: &[Condition]) -> Option<f64> {
    let found = sample.find(conditions, ENOUGH, work())?;
    let planned = scan.tuples() * scan.selectivity(conditions);
    let rows = sample.design().count(&found, sample.scale()).overrule(planned, sample.unseen())?;
    if rows > planned && 2.0 * sample.unseen() > rows {
        // The matches may be the very rows that have changed, which the columns' statistics would know by now.
        let plain = conditions.iter().filter(|condition| condition.plain);
        let alone = plain.map(|condition| scan.tuples() * scan.selectivity(std::slice::from_ref(condition)));
        return Some(alone.fold(rows, f64::min));
    }
    Some(rows)
}
