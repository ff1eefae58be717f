//! The statements of all databases in one row.

use std::collections::HashMap;

use super::advice::is_misjudged;
use super::benefits::milliseconds;
use super::listed;
use crate::pg::visibility;
use crate::schedule::workers;
use crate::statements::record::Statement;
use crate::statements::store;

crate::sql_function!(statkeeper_summary, |call| {
    let (mut rows, mut seen) = (call.rows(), HashMap::new());
    let mut all: Vec<Statement> = listed::all().into_iter().map(|listed| listed.statement).collect();
    // The catalogs of another database cannot be asked whether its tables still exist.
    for (role, statement) in store::of_other_databases() {
        let has_run = statement.tables().next().is_some() && statement.history.latest().is_some();
        if has_run && *seen.entry(role).or_insert_with(|| visibility::reads_searches(Some(role))) {
            all.push(statement);
        }
    }
    let sum = |is_counted: fn(&Statement) -> bool| {
        let counted = || all.iter().filter(|it| is_counted(it));
        (counted().count() as i64, milliseconds(counted().fold(0.0, |sum, it| sum + it.seconds)))
    };
    let (statements, total) = sum(|_| true);
    let (advised, advised_time) = sum(|it| it.advice.found.is_some());
    let (misjudged, misjudged_time) = sum(|it| it.advice.found.is_none() && is_misjudged(it));
    rows.push(&[
        &statements,
        &all.iter().map(|it| it.calls as i64).sum::<i64>(),
        &total,
        &milliseconds(all.iter().fold(0.0, |sum, it| sum + it.spent_seconds)),
        &all.iter().filter_map(Statement::net_saving).reduce(|sum, more| sum + more).map(milliseconds),
        &advised,
        &advised_time,
        &misjudged,
        &misjudged_time,
        &milliseconds(workers::snapshot().budget.spent()),
    ]);
});
