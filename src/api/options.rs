//! `set_options`, `reset_options`, `inherit_options`, and changes to the view `options`.

use std::fmt::Display;
use std::ops::RangeInclusive;

use super::{access, edit};
use crate::assess::Columns;
use crate::pg::{Code, Error, Oid, Relation, catalog};
use crate::store::options::{self, ColumnChoice, Options};
use crate::store::usage;

pub fn invalid(message: impl Into<String>) -> Error {
    Error::new(Code::ERRCODE_INVALID_PARAMETER_VALUE, message)
}

/// None for `default`.
pub fn column_choice(name: &str) -> Option<ColumnChoice> {
    ColumnChoice::parse(name).unwrap_or_else(|| {
        invalid(format!("invalid value for \"column_choice\": \"{name}\""))
            .hint(format!("Valid values are {}.", ColumnChoice::NAMES))
            .raise()
    })
}

/// The numbers of the columns that an argument names, each once.
pub fn columns(table: &Relation, argument: &str, names: &[Option<String>]) -> Vec<i16> {
    if names.is_empty() || names.contains(&None) {
        invalid(format!("\"{argument}\" must name at least one column, and hold no null")).raise();
    }
    let mut numbers = Vec::new();
    for number in names.iter().flatten().map(|name| access::column(table, name).number) {
        if !numbers.contains(&number) {
            numbers.push(number);
        }
    }
    numbers
}

/// An option that makes no sense, and why.
type Fault = (&'static str, Error);

fn out_of_range<T: PartialOrd + Display>(
    value: Option<T>,
    name: &'static str,
    range: RangeInclusive<T>,
) -> Option<Fault> {
    let value = value.filter(|value| !range.contains(value))?;
    let error = invalid(format!("value {value} is out of range for option \"{name}\""));
    Some((name, error.detail(format!("Valid values are between {} and {}.", range.start(), range.end()))))
}

/// The first, whether a caller or a dump brings the options.
pub fn fault(options: &Options) -> Option<Fault> {
    let lacks_list = options.column_choice == Some(ColumnChoice::List) && options.column_list.is_none();
    let both_samples = options.sample_rows.is_some() && options.sample_rate.is_some();
    let faults = [
        out_of_range(options.sample_rows, "sample_rows", 1..=3_000_000),
        out_of_range(options.sample_rate, "sample_rate", 0.000_000_001..=1.0),
        out_of_range(options.buckets, "buckets", 1..=10_000),
        out_of_range(options.top_values, "top_values", 0..=10_000),
        out_of_range(options.index_sample_pages, "index_sample_pages", 1..=100_000),
        out_of_range(options.full_ratio, "full_ratio", 0.0..=100.0),
        out_of_range(options.full_min_rows, "full_min_rows", 0..=i32::MAX),
        lacks_list.then(|| ("column_choice", invalid("column_choice \"list\" needs the option \"column_list\""))),
        both_samples
            .then(|| ("sample_rate", invalid("options \"sample_rows\" and \"sample_rate\" cannot be used together"))),
    ];
    faults.into_iter().flatten().next()
}

crate::sql_function!(statkeeper_set_options, |call| {
    let table = access::storable(call.required(0, "rel"));
    let old = options::own(table.oid());
    let choice = call.arg::<Option<String>>(1).map(|name| column_choice(&name));
    let list = call.arg::<Option<Vec<_>>>(2).map(|names| columns(&table, "column_list", &names));
    let rows = call.arg::<Option<_>>(3);
    let rate = call.arg::<Option<_>>(4);
    if list.is_some() && choice.is_some_and(|choice| choice != Some(ColumnChoice::List)) {
        invalid("option \"column_list\" needs \"column_choice\" to be \"list\"").raise();
    }
    let names_columns = list.is_some() || choice == Some(Some(ColumnChoice::List));
    let new = Options {
        column_choice: choice.unwrap_or(if list.is_some() { Some(ColumnChoice::List) } else { old.column_choice }),
        column_list: list.or(old.column_list),
        // Either one replaces the other.
        sample_rows: rows.or(old.sample_rows.filter(|_| rate.is_none())),
        sample_rate: rate.or(old.sample_rate.filter(|_| rows.is_none())),
        buckets: call.arg::<Option<_>>(5).or(old.buckets),
        top_values: call.arg::<Option<_>>(6).or(old.top_values),
        index_sample_pages: call.arg::<Option<_>>(7).or(old.index_sample_pages),
        full_ratio: call.arg::<Option<_>>(8).or(old.full_ratio),
        full_min_rows: call.arg::<Option<_>>(9).or(old.full_min_rows),
        auto: call.arg::<Option<bool>>(10).or(old.auto),
        inherit: old.inherit,
    };
    save(&table, &new);
    if names_columns {
        tell_of_unlisted(&table, &new);
    }
});

/// A list replaces the recorded columns, where its author may have meant to add to them.
fn tell_of_unlisted(table: &Relation, options: &Options) {
    let (columns, used) = (Columns::of(table, options), usage::used_columns(table));
    let left_out =
        |number: &i16| used.contains(number) && columns.all.contains(number) && !columns.chosen.contains(number);
    let names = table.columns().into_iter().filter(|it| left_out(&it.number)).map(|it| format!("\"{}\"", it.name));
    let names: Vec<String> = names.collect();
    if !names.is_empty() {
        let message = format!("column_list of table \"{}\" leaves out columns that queries use", table.name());
        Error::new(Code::ERRCODE_SUCCESSFUL_COMPLETION, message)
            .detail(format!("The statistics of {} are no longer kept up.", names.join(", ")))
            .hint("Add the columns that statkeeper.column_usage shows to the list.")
            .notice();
    }
}

crate::sql_function!(statkeeper_reset_options, |call| {
    save(&access::storable(call.required(0, "rel")), &Options::default());
});

crate::sql_function!(statkeeper_reset_option, |call| {
    let (table, name) = (access::storable(call.required(0, "rel")), call.required::<String>(1, "option"));
    let mut options = options::own(table.oid());
    if !options.reset(&name.to_ascii_lowercase()) {
        invalid(format!("unrecognized option \"{name:.64}\""))
            .hint(format!("The options are {}.", Options::NAMES))
            .raise();
    }
    save(&table, &options);
});

crate::sql_function!(statkeeper_inherit_options, |call| {
    let (table, inherit) = (access::storable(call.required(0, "rel")), call.required::<bool>(1, "inherit"));
    save(&table, &Options { inherit: (!inherit).then_some(false), ..options::own(table.oid()) });
});

crate::sql_function!(statkeeper_edit_options, |call| {
    let trigger = call.trigger();
    let Some(old) = &trigger.old else { return trigger.skip() };
    let table = edit::table_of(old);
    let options = trigger.new.as_ref().map(|new| {
        edit::Change { old: Some(old), new }.keeps::<Oid>(edit::REL);
        let [was, names] = [old, new].map(|row| row.get::<Option<Vec<Option<String>>>>(2));
        let list = match names {
            _ if names == was => options::own(table.oid()).column_list,
            names => names.map(|names| columns(&table, "column_list", &names)),
        };
        options::read(new, new.get::<Option<String>>(1).and_then(|name| column_choice(&name)), list)
    });
    save(&table, &options.unwrap_or_default());
    trigger.accept()
});

fn save(table: &Relation, new: &Options) {
    if let Some((_, error)) = fault(new) {
        error.raise();
    }
    options::save(table.oid(), new);
    // The invalidation also has the worker assess the tables again.
    table.descendants().into_iter().for_each(catalog::invalidate);
    crate::publish::invalidate(table);
}
