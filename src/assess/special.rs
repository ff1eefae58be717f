//! Columns with their own kind of statistics, such as arrays, ranges and `tsvector`. Only a full analysis makes those.

use super::missing;
use crate::pg::{Relation, Timestamp, analyze, sql};
use crate::schedule::verdict::Verdict;
use crate::store::misestimates;

/// Those of the `chosen` columns that are of such a type, or that an index turns into one.
pub fn columns(table: &Relation, chosen: &[i16]) -> Vec<i16> {
    let special = table.columns().into_iter().filter(|column| analyze::has_own_statistics(column.sql_type));
    let mut numbers: Vec<i16> = special.map(|column| column.number).collect();
    let indexes: Vec<_> = missing::expressions(table).into_iter().map(|(index, _)| index).collect();
    if !indexes.is_empty() {
        // The first three kinds are the common values, the histogram and the correlation.
        numbers.extend(sql::column::<i16>(
            "SELECT refobjsubid::smallint FROM pg_depend JOIN pg_statistic ON starelid = objid
             WHERE classid = 'pg_class'::regclass AND objid = ANY ($2) AND refclassid = classid AND refobjid = $1
               AND greatest(stakind1, stakind2, stakind3, stakind4, stakind5) > 3",
            &[&table.oid(), &indexes],
        ));
    }
    numbers.retain(|number| chosen.contains(number));
    numbers
}

/// Whether a scan on one of the columns was misestimated after a time, by no more rows than `changes` can explain.
pub fn is_misestimated(table: &Relation, columns: &[i16], after: Timestamp, changes: f64) -> bool {
    misestimates::load(table.oid()).iter().any(|row| {
        row.last_seen_at > after
            && (row.estimated - row.actual).abs() <= 2.0 * changes
            && row.columns.iter().any(|column| columns.contains(column))
            && !matches!(row.verdict, Verdict::Generic | Verdict::Repaired | Verdict::Absent)
    })
}
