//! `diff_stats`.

use super::{access, manage};
use crate::document::diff::{self, Subject};
use crate::manage::capture::{Layout, canonically, capture};
use crate::pg::{self, Call, FromSql, Relation, visibility};
use crate::sql_function;
use crate::store::history::Version;

/// How far two histograms lie apart, in the order of the type that the subject has today.
fn measure(layout: &Layout, subject: Subject, old: &[String], new: &[String]) -> Option<f64> {
    let kind = match subject {
        Subject::Table | Subject::Extended(_, None) => return None,
        Subject::Column(name) => &layout.columns[layout.document.columns.iter().position(|it| it.name == name)?].kind,
        Subject::Extended(name, Some(key)) => {
            layout.extended[layout.document.extended.iter().position(|it| it.name == name)?].expressions().get(key)?
        }
        Subject::Expression(name, key) => {
            &layout.expressions[layout.document.indexes.iter().position(|it| it.name == name)?].get(key)?.kind
        }
    };
    let kind = kind.ranges().unwrap_or_else(|| kind.clone());
    let parse = |bounds: &[String]| bounds.iter().map(|bound| kind.parse(bound)).collect::<Vec<_>>();
    pg::attempt(|| diff::distance(&parse(old), &parse(new))).ok()
}

sql_function!(statkeeper_diff_stats, |call| compare(call, 1, "from_version", manage::version));

sql_function!(statkeeper_diff_as_of, |call| compare(call, 2, "from_time", manage::version_at));

/// Compares the versions that `find` gives for the argument `name`, at `position`, and for the next one.
fn compare<T: FromSql>(call: &Call, position: usize, name: &str, find: fn(&Relation, T) -> Version) {
    let table = access::readable(call.required(0, "rel"));
    let version = |which| find(&table, which).document;
    let from = version(call.required(position, name));
    let to = call.arg::<Option<T>>(position + 1).map_or_else(|| capture(&table), version);
    let changes = canonically(&table, || {
        let layout = Layout::of(&table);
        diff::changes(&from, &to, &|subject, old, new| measure(&layout, subject, old, new))
    });
    let (mut rows, oid, columns) = (call.rows(), table.oid(), table.columns());
    for change in changes {
        let (name, column) = match change.subject {
            Subject::Table => (None, None),
            Subject::Column(name) => (Some(name), columns.iter().find(|it| it.name == name).map(|it| it.number)),
            Subject::Expression(index, _) => (Some(index), None),
            Subject::Extended(object, _) if visibility::reads_extended(oid) => (Some(object), None),
            Subject::Extended(..) => continue,
        };
        if name.is_none() || visibility::sees_findings(oid, column) {
            let readable = visibility::reads_past(oid, column);
            let [old, new] = [change.old, change.new].map(|text| text.filter(|_| readable || !change.shows_values));
            rows.push(&[&name, &change.inherited, &change.statistic, &old, &new, &change.amount]);
        }
    }
}
