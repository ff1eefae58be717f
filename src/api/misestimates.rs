//! The rows of `misestimates`. Anyone can call what a view calls, so these hide what the caller may not see.

use crate::pg::{Oid, visibility};
use crate::sql_function;
use crate::store::misestimates::{self, MisestimateRow};

sql_function!(statkeeper_misestimated_tables, |call| {
    let mut rows = call.rows();
    misestimates::tables().iter().filter(|table| visibility::sees(**table)).for_each(|table| rows.push(&[table]));
});

sql_function!(statkeeper_misestimates_of, |call| {
    let (table, mut rows) = (call.required(0, "table_id"), call.rows());
    for row in if visibility::sees(table) { misestimates::load(table) } else { Vec::new() } {
        let MisestimateRow { id, columns, estimated, actual, times_seen, last_seen_at, wants_job, verdict, .. } = &row;
        let searcher = row.searcher.map(Oid::from);
        let shown = |(&column, predicate)| {
            visibility::reads_condition(table, Some(column), true, searcher).then_some(predicate)
        };
        let predicates: Vec<Option<&String>> = columns.iter().zip(&row.predicates).map(shown).collect();
        let sees_outcome = columns.iter().all(|&column| visibility::sees_findings(table, Some(column)));
        let (wants_job, verdict) = sees_outcome.then_some((wants_job, verdict.name())).unzip();
        rows.push(&[id, columns, &predicates, estimated, actual, times_seen, last_seen_at, &wants_job, &verdict]);
    }
});
