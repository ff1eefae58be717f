//! What the caller may be shown. sql/01_visibility.sql decides that, and says why; these only ask it.
//!
//! Without a column, a question is about all of the table's. They run a query, so none can be asked in parallel mode.

use super::{Oid, ToSql, sql};

fn ask(statement: &'static str, arguments: &[&dyn ToSql]) -> bool {
    let mut answer = None;
    sql::query_as_caller(statement, arguments, |row| answer = row.get(0));
    answer.unwrap_or(false)
}

/// The table's name, size and activity.
pub fn sees(table: Oid) -> bool {
    ask("SELECT statkeeper._sees($1)", &[&table])
}

/// The values that the statistics have now.
pub fn reads(table: Oid, column: Option<i16>) -> bool {
    ask("SELECT statkeeper._reads($1, $2)", &[&table, &column])
}

/// What extended statistics have now.
pub fn reads_extended(table: Oid) -> bool {
    ask("SELECT statkeeper._reads_extended($1)", &[&table])
}

/// The values of earlier statistics.
pub fn reads_past(table: Oid, column: Option<i16>) -> bool {
    ask("SELECT statkeeper._reads_past($1, $2)", &[&table, &column])
}

/// The counts and verdicts that come from reading rows.
pub fn sees_findings(table: Oid, column: Option<i16>) -> bool {
    ask("SELECT statkeeper._sees_findings($1, $2)", &[&table, &column])
}

/// What the outcomes of misestimates mean for the table's trust.
pub fn sees_repairs(table: Oid) -> bool {
    ask("SELECT statkeeper._sees_repairs($1)", &[&table])
}

/// A role's statements, or without a role anyone's.
pub fn reads_searches(role: Option<Oid>) -> bool {
    ask("SELECT statkeeper._reads_searches($1)", &[&role])
}

/// A condition on a column. A `private` one comes from a query, by `searcher` if that role is known.
pub fn reads_condition(table: Oid, column: Option<i16>, private: bool, searcher: Option<Oid>) -> bool {
    ask("SELECT statkeeper._reads_condition($1, $2, $3, $4)", &[&table, &column, &private, &searcher])
}

/// A job's error. A `private` one may quote what a query searched for.
pub fn reads_error(table: Oid, private: bool) -> bool {
    ask("SELECT statkeeper._reads_error($1, $2)", &[&table, &private])
}
