//! `analyze_index`, and the trigger on `index_stats`.

use super::edit::{Change, Field, REL, exists, not_null, table_of};
use super::{access, manual};
use crate::document::MAX_ROWS;
use crate::manage::edit;
use crate::pg::{Code, Error, IndexShape, Lock, Oid, Relation, catalog};
use crate::refresh::index::{self, Target};
use crate::sql_function;
use crate::store::{index_stats, options};

const INDEX_NAME: Field = (1, "index_name");
const STAT_NAME: Field = (2, "stat_name");
const STAT_VALUE: Field = (3, "stat_value");
const SAMPLE_SIZE: Field = (4, "sample_size");

sql_function!(statkeeper_analyze_index, |call| {
    let shape = access::index(call.required(0, "index"));
    let mut rows = call.rows();
    manual::run(shape.table, crate::store::jobs::Kind::Index, |table| {
        index::analyze(table, shape.oid, options::of(shape.table).index_sample_pages())
    });
    rows.push_query(
        r#"SELECT * FROM statkeeper.index_stats WHERE rel OPERATOR(pg_catalog.=) $1 AND index_name OPERATOR(pg_catalog.=) $2
           ORDER BY stat_name COLLATE pg_catalog."C""#,
        &[&shape.table, &crate::pg::catalog::entry(shape.oid).map(|entry| entry.name)],
);
});

// `pg_get_indexdef` waits for the table's lock, and fails if the table was dropped meanwhile. A view must do neither.
sql_function!(statkeeper_index_key, |call| {
    let shape = IndexShape::of(call.arg(0))?;
    let [table, index] = [shape.table, shape.oid].map(|oid| Relation::try_open(oid, Lock::Read).ok());
    let text = table.as_ref().and(index.as_ref()).and_then(|index| index.key_text(call.arg(1)));
    [table, index].into_iter().flatten().for_each(Relation::release);
    text
});

sql_function!(statkeeper_edit_index, |call| {
    let trigger = call.trigger();
    let Some(row) = trigger.old.as_ref().or(trigger.new.as_ref()) else { return trigger.skip() };
    let table = table_of(row);
    let [index_name, name] = [INDEX_NAME, STAT_NAME].map(|field| not_null::<String>(row.get(field.0), field.1));
    let index = index_named(&table, &index_name);
    let Some(new) = trigger.new.as_ref() else {
        index_stats::delete(index.table, Some(index.oid), Some(&name));
        return trigger.accept();
    };
    let change = Change { old: trigger.old.as_ref(), new };
    change.keeps::<Oid>(REL);
    change.keeps::<String>(INDEX_NAME);
    change.keeps::<String>(STAT_NAME);
    index::open(&table, index.oid);
    let names = index_stats::names(&index);
    if !names.contains(&name) {
        Error::new(
            Code::ERRCODE_INVALID_PARAMETER_VALUE,
            format!("index \"{index_name}\" has no statistic \"{name}\""),
        )
        .hint(format!("Its statistics are {}.", names.join(", ")))
        .raise();
    }
    if change.old.is_none() && index_stats::has_row(&index, &name) {
        exists(format!("index \"{index_name}\" named \"{name}\""));
    }
    // Both are written whether they changed or not.
    let whole = Change { old: None, new };
    let [value, sample_size] = [STAT_VALUE, SAMPLE_SIZE].map(|field| whole.count(field, MAX_ROWS).map(|it| it as i64));
    write(&table, &index, &name, not_null(value, STAT_VALUE.1), sample_size);
    trigger.accept()
});

fn index_named(table: &Relation, name: &str) -> IndexShape {
    let named = |index: &IndexShape| catalog::entry(index.oid).is_some_and(|entry| entry.name == name);
    table.indexes().into_iter().find(named).unwrap_or_else(|| {
        Error::new(Code::ERRCODE_UNDEFINED_OBJECT, format!("table \"{}\" has no index \"{name}\"", table.name()))
            .raise()
    })
}

fn write(table: &Relation, index: &IndexShape, name: &str, value: i64, sample_size: Option<i64>) {
    edit::begin(table);
    index_stats::put(index, name, value, sample_size);
    if name != index_stats::prefix_name(1) {
        return;
    }
    match Target::of(table, index) {
        Some(target) => target.impose(table, value as f32),
        None => Error::new(Code::ERRCODE_WARNING, format!("{name} of this index does not reach the planner"))
            .detail("The index is partial, or the planner keeps no statistics that compare values as it does.")
            .hint("Edit n_distinct in statkeeper.column_stats.")
            .warn(),
    }
}
