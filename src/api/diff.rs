//! `diff_stats`.

use super::{access, manage};
use crate::document::diff::{self, Subject};
use crate::manage::capture::{Layout, canonically, capture};
use crate::pg::{self, visibility};
use crate::sql_function;

/// How far two histograms lie apart, in the order of the type that the subject has today.
fn measure(layout: &Layout, subject: Subject, old: &[String], new: &[String]) -> Option<f64> {
    let place = match subject {
        Subject::Table => return None,
        Subject::Column(name) => &layout.columns[layout.document.columns.iter().position(|it| it.name == name)?],
        Subject::Expression(name, key) => {
            layout.expressions[layout.document.indexes.iter().position(|it| it.name == name)?].get(key)?
        }
    };
    let kind = place.kind.ranges().unwrap_or_else(|| place.kind.clone());
    let parse = |bounds: &[String]| bounds.iter().map(|bound| kind.parse(bound)).collect::<Vec<_>>();
    pg::attempt(|| diff::distance(&parse(old), &parse(new))).ok()
}

sql_function!(statkeeper_diff_stats, |call| {
    let table = access::readable(call.required(0, "rel"));
    let version = |number| manage::version(&table, number).document;
    let from = version(call.required(1, "from_version"));
    let to = call.arg::<Option<i64>>(2).map_or_else(|| capture(&table), version);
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
        };
        if name.is_none() || visibility::sees_findings(oid, column) {
            let readable = visibility::reads_past(oid, column);
            let [old, new] = [change.old, change.new].map(|text| text.filter(|_| readable || !change.shows_values));
            rows.push(&[&name, &change.inherited, &change.statistic, &old, &new, &change.amount]);
        }
    }
});
