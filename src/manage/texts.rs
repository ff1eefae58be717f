//! Whether the values of an imported document can be read, and in one way only.

use std::cell::Cell;

use crate::document::Stats;
use crate::pg::value::ValueType;
use crate::pg::{self, Code, guc};

const ISO: &str = "dates and times must be valid and in ISO form, such as 2026-01-31 23:59:00";

/// The cause names the list, the entry and its value. Call it under the canonical formats.
pub fn check(stats: &Stats, kind: &ValueType) -> Result<(), String> {
    let lists = [
        ("most_common_vals", &stats.most_common_vals, Some(kind.clone())),
        ("histogram_bounds", &stats.histogram_bounds, Some(kind.clone())),
        ("most_common_elems", &stats.most_common_elems, kind.elements()),
        ("range_bounds_histogram", &stats.range_bounds_histogram, kind.ranges()),
        ("range_length_histogram", &stats.range_length_histogram, Some(ValueType::lengths())),
    ];
    lists.into_iter().try_for_each(|(name, texts, kind)| match kind {
        Some(kind) if !texts.is_empty() => check_list(name, texts.iter().map(Some), &kind),
        _ => Ok(()),
    })
}

/// The same for one list, in which None is a NULL.
pub fn check_list<'a>(
    name: &str,
    mut texts: impl Iterator<Item = Option<&'a String>>,
    kind: &ValueType,
) -> Result<(), String> {
    let entry = Cell::new(0);
    let ambiguous = pg::attempt(|| {
        texts.find_map(|text| {
            pg::check_for_interrupts!();
            entry.set(entry.get() + 1);
            text.filter(|text| depends_on_date_order(text, kind))
        })
    });
    let place = format!("entry {} of {name}", entry.get());
    let of_dates = [Code::ERRCODE_INVALID_DATETIME_FORMAT, Code::ERRCODE_DATETIME_FIELD_OVERFLOW];
    match ambiguous {
        Ok(None) => Ok(()),
        Ok(Some(text)) => Err(format!("ambiguous date \"{text:.200}\" in {place}; {ISO}")),
        Err(caught) if of_dates.into_iter().any(|code| caught.is(code)) => {
            Err(format!("{} in {place}; {ISO}", caught.message))
        }
        Err(caught) => Err(format!("{} in {place}", caught.message)),
    }
}

/// The server would take 10/01/26 for a day in 2010. Reading it twice finds such dates in arrays, ranges and rows too.
fn depends_on_date_order(text: &str, kind: &ValueType) -> bool {
    let read = || kind.parse(text).to_string();
    let canonical = read();
    canonical != text && guc::with(&[(c"DateStyle", "ISO, DMY")], read) != canonical
}
