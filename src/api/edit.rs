//! The triggers on `table_stats` and `column_stats`. The server has checked the caller's grant on the view.

use std::cell::Cell;

use super::{access, manage};
use crate::document::{MAX_PAGES, MAX_ROWS};
use crate::manage::edit::{self, ColumnEdit, SizeEdit};
use crate::pg::sql::{self, Row};
use crate::pg::{Code, Error, FromSql, Oid, Relation, RelationKind, security, statistic, visibility};
use crate::sql_function;
use crate::store::deleted::{self, TABLE_ROW};

/// A view's column: its position from 0, and its name.
pub type Field = (usize, &'static str);

pub const REL: Field = (0, "rel");
const SIZES: [Field; 3] = [(1, "n_rows"), (2, "heap_pages"), (3, "index_pages")];
const LOCKED: Field = (4, "locked");
const COLUMN_NAME: Field = (1, "column_name");
const INHERITED: Field = (2, "inherited");

thread_local! {
    /// Whether the running UPDATE of `table_stats` sets a size, even if to what it was.
    static SETS_SIZE: Cell<bool> = const { Cell::new(false) };
}

/// A row that is being inserted or updated.
pub struct Change<'a> {
    pub old: Option<&'a Row>,
    pub new: &'a Row,
}

pub fn not_null<T>(value: Option<T>, name: &str) -> T {
    value.unwrap_or_else(|| Error::new(Code::ERRCODE_NOT_NULL_VIOLATION, format!("{name} must not be null")).raise())
}

impl Change<'_> {
    /// The new value, if it is not the old one. Before an INSERT everything is NULL.
    fn nullable<T: FromSql + PartialEq>(&self, (position, _): Field) -> Option<Option<T>> {
        Some(self.new.get::<Option<T>>(position)).filter(|new| *new != self.old.and_then(|old| old.get(position)))
    }

    fn value<T: FromSql + PartialEq>(&self, field: Field) -> Option<T> {
        self.nullable(field).map(|value| not_null(value, field.1))
    }

    fn list<T: FromSql + PartialEq>(&self, field: Field) -> Option<Vec<T>> {
        let entries = self.nullable::<Vec<Option<T>>>(field)?.unwrap_or_default();
        Some(entries.into_iter().map(|entry| not_null(entry, &format!("an entry of {}", field.1))).collect())
    }

    pub fn count(&self, field: Field, most: f64) -> Option<f64> {
        let count = self.value::<i64>(field)?;
        if count < 0 || count as f64 > most {
            let message = format!("{} must be between 0 and {most}, but is {count}", field.1);
            Error::new(Code::ERRCODE_INVALID_PARAMETER_VALUE, message).raise();
        }
        Some(count as f64)
    }

    pub fn keeps<T: FromSql + PartialEq>(&self, field: Field) {
        if self.old.is_some() && self.nullable::<T>(field).is_some() {
            Error::new(
                Code::ERRCODE_FEATURE_NOT_SUPPORTED,
                format!("cannot change {} of a row of statistics", field.1),
            )
            .hint("Insert another row instead.")
            .raise();
        }
    }
}

pub fn exists(what: String) -> ! {
    Error::new(Code::ERRCODE_UNIQUE_VIOLATION, format!("statistics of {what} already exist"))
        .hint("Use UPDATE.")
        .raise()
}

pub fn table_of(row: &Row) -> Relation {
    access::storable(not_null(row.get(REL.0), REL.1))
}

sql_function!(statkeeper_edit_table, |call| {
    let trigger = call.trigger();
    match (trigger.old.as_ref(), trigger.new.as_ref()) {
        (None, None) => SETS_SIZE.set(SIZES.iter().any(|field| trigger.assigns(field.0))),
        (Some(old), None) => crate::manage::deleted::delete(&table_of(old)),
        (old, Some(new)) => write_table(&Change { old, new }),
    }
    trigger.accept()
});

fn write_table(change: &Change) {
    change.keeps::<Oid>(REL);
    let table = table_of(change.new);
    let pages = |field| change.count(field, MAX_PAGES.into()).map(|pages| pages as u32);
    let edit = SizeEdit {
        n_rows: change.count(SIZES[0], MAX_ROWS),
        heap_pages: pages(SIZES[1]),
        index_pages: pages(SIZES[2]),
    };
    if change.old.is_none() {
        let shown = sql::one("SELECT true FROM statkeeper.table_stats WHERE rel = $1", &[&table.oid()]) == Some(true);
        if !deleted::reveal_row(table.oid(), TABLE_ROW) && shown {
            exists(format!("table \"{}\"", table.name()));
        }
        return edit::set_size(&table, &edit);
    }
    let changed = edit != SizeEdit::default();
    match change.value(LOCKED) {
        Some(false) if changed => {
            Error::new(Code::ERRCODE_INVALID_PARAMETER_VALUE, "cannot edit statistics and unlock them at once")
                .detail("An edited size lasts only as long as the lock.")
                .raise()
        }
        Some(false) => manage::unlock(&table),
        _ if changed || SETS_SIZE.get() => edit::set_size(&table, &edit),
        Some(true) => manage::lock(&table),
        None => {}
    }
}

sql_function!(statkeeper_edit_column, |call| {
    let trigger = call.trigger();
    let Some(row) = trigger.old.as_ref().or(trigger.new.as_ref()) else { return trigger.skip() };
    let table = table_of(row);
    let column = access::column(&table, &not_null::<String>(row.get(COLUMN_NAME.0), COLUMN_NAME.1));
    let subject = format!("column \"{}\" of table \"{}\"", column.name, table.name());
    if !visibility::reads(table.oid(), Some(column.number)) {
        Error::new(Code::ERRCODE_INSUFFICIENT_PRIVILEGE, format!("permission denied for {subject}")).raise();
    }
    let inherited = row.get::<Option<bool>>(INHERITED.0).unwrap_or(table.kind() == RelationKind::Partitioned);
    let Some(new) = trigger.new.as_ref() else {
        edit::delete_column(&table, &column, inherited);
        return trigger.accept();
    };
    let change = Change { old: trigger.old.as_ref(), new };
    change.keeps::<Oid>(REL);
    change.keeps::<String>(COLUMN_NAME);
    change.keeps::<bool>(INHERITED);
    if change.old.is_none() {
        let shown = "SELECT true FROM statkeeper.column_stats WHERE rel = $1 AND column_name = $2 AND inherited = $3";
        let shown = sql::one(shown, &[&table.oid(), &column.name, &inherited]) == Some(true);
        if !deleted::reveal_row(table.oid(), column.number) && shown {
            exists(subject);
        }
    }
    let edit = ColumnEdit {
        fresh: change.old.is_none(),
        null_frac: change.value((3, "null_frac")),
        avg_width: change.value((4, "avg_width")),
        n_distinct: change.value((5, "n_distinct")),
        most_common_vals: change.list((6, "most_common_vals")),
        most_common_freqs: change.list((7, "most_common_freqs")),
        histogram_bounds: change.list((8, "histogram_bounds")),
        correlation: change.nullable((9, "correlation")),
    };
    edit::set_column(&table, &column, inherited, edit);
    trigger.accept()
});

sql_function!(statkeeper_finish_edits, |call| {
    let trigger = call.trigger();
    edit::finish();
    trigger.skip()
});

sql_function!(statkeeper_texts, |call| {
    security::as_caller(|| Some(statistic::elements(call.arg(0))?.iter().map(ToString::to_string).collect::<Vec<_>>()))
});
