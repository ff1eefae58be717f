//! `set_options` and `reset_options`.

use std::fmt::Display;
use std::ops::RangeInclusive;

use super::access;
use crate::assess::Columns;
use crate::pg::{Code, Error, Relation};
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

fn check_range<T: PartialOrd + Display>(value: Option<T>, name: &str, range: RangeInclusive<T>) {
    if let Some(value) = value.filter(|value| !range.contains(value)) {
        invalid(format!("value {value} is out of range for option \"{name}\""))
            .detail(format!("Valid values are between {} and {}.", range.start(), range.end()))
            .raise();
    }
}

/// Raises an error for options that make no sense, whether a caller or a dump brings them.
pub fn check(options: &Options) {
    check_range(options.sample_rows, "sample_rows", 1..=3_000_000);
    check_range(options.sample_rate, "sample_rate", 0.000_000_001..=1.0);
    check_range(options.buckets, "buckets", 1..=10_000);
    check_range(options.top_values, "top_values", 0..=10_000);
    check_range(options.index_sample_pages, "index_sample_pages", 1..=100_000);
    check_range(options.full_ratio, "full_ratio", 0.0..=100.0);
    check_range(options.full_min_rows, "full_min_rows", 0..=i32::MAX);
    if options.column_choice == Some(ColumnChoice::List) && options.column_list.is_none() {
        invalid("column_choice \"list\" needs the option \"column_list\"").raise();
    }
}

crate::sql_function!(statkeeper_set_options, |call| {
    let table = access::storable(call.required(0, "rel"));
    let old = options::of(table.oid());
    let choice = call.arg::<Option<String>>(1).map(|name| column_choice(&name));
    let list = call.arg::<Option<Vec<_>>>(2).map(|names| columns(&table, "column_list", &names));
    let rows = call.arg::<Option<_>>(3);
    let rate = call.arg::<Option<_>>(4);
    if rows.is_some() && rate.is_some() {
        invalid("options \"sample_rows\" and \"sample_rate\" cannot be used together").raise();
    }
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
    };
    check(&new);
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

fn save(table: &Relation, new: &Options) {
    options::save(table.oid(), new);
    // The invalidation also has the worker assess the table again.
    crate::publish::invalidate(table);
}
