//! A document's statistics as a row of `pg_statistic`, and back.
//!
//! A document names no operators or collations. They follow from the column's type, as they do in ANALYZE.

use crate::document::Stats;
use crate::pg::statistic::{COMMON_VALUES, CORRELATION, HISTOGRAM, MAX_SLOTS, Slot, Statistic};
use crate::pg::value::{Value, ValueType};
use crate::pg::{self, Oid};

const COMMON_ELEMENTS: i16 = 4;
const ELEMENT_COUNTS: i16 = 5;
const RANGE_LENGTHS: i16 = 6;
const RANGE_BOUNDS: i16 = 7;

/// What to do with bounds that are not in the column's order.
#[derive(Clone, Copy, PartialEq)]
pub enum Unsorted {
    Refuse,
    /// They were sorted in another collation.
    Sort,
}

/// Prints the values under the present settings.
pub fn to_stats(row: &Statistic) -> Stats {
    let texts = |kind| row.slot(kind).map_or_else(Vec::new, |slot| slot.values.iter().map(Value::to_string).collect());
    let numbers = |kind| row.slot(kind).map_or_else(Vec::new, |slot| slot.numbers.clone());
    Stats {
        null_frac: row.null_frac,
        avg_width: row.width,
        n_distinct: row.n_distinct,
        most_common_vals: texts(COMMON_VALUES),
        most_common_freqs: numbers(COMMON_VALUES),
        histogram_bounds: texts(HISTOGRAM),
        correlation: numbers(CORRELATION).first().copied(),
        most_common_elems: texts(COMMON_ELEMENTS),
        most_common_elem_freqs: numbers(COMMON_ELEMENTS),
        elem_count_histogram: numbers(ELEMENT_COUNTS),
        range_empty_frac: numbers(RANGE_LENGTHS).first().copied(),
        range_length_histogram: texts(RANGE_LENGTHS),
        range_bounds_histogram: texts(RANGE_BOUNDS),
    }
}

/// Checks everything that the planner relies on. Other extensions' kinds of statistics are carried over from `present`.
pub fn to_row(
    stats: &Stats,
    kind: &ValueType,
    unsorted: Unsorted,
    present: Option<Statistic>,
) -> Result<Statistic, String> {
    stats.check()?;
    let mut slots = pg::attempt(|| {
        Ok([
            scalar_slots(stats, kind, unsorted)?,
            element_slots(stats, kind, unsorted)?,
            range_slots(stats, kind, unsorted)?,
        ]
        .concat())
    })
    .unwrap_or_else(|caught| Err(caught.message))?;
    slots.extend(present.into_iter().flat_map(|row| row.slots).filter(|slot| slot.kind > RANGE_BOUNDS));
    if slots.len() > MAX_SLOTS {
        return Err(format!("a column can have at most {MAX_SLOTS} kinds of statistics"));
    }
    Ok(Statistic { null_frac: stats.null_frac, width: stats.avg_width, n_distinct: stats.n_distinct, slots })
}

fn parse(kind: &ValueType, texts: &[String]) -> Vec<Value> {
    let parse = |text: &String| {
        pg::check_for_interrupts!();
        kind.parse(text)
    };
    texts.iter().map(parse).collect()
}

fn ascending(name: &str, kind: &ValueType, texts: &[String], unsorted: Unsorted) -> Result<Vec<Value>, String> {
    let mut values = parse(kind, texts);
    if let Some(place) = values.windows(2).position(|pair| pair[0] > pair[1]) {
        if unsorted == Unsorted::Refuse {
            return Err(format!(
                "{name} must be sorted in ascending order, but entry {} is below the one before",
                place + 2
            ));
        }
        values.sort();
    }
    Ok(values)
}

fn unfit(name: &str, kind: &ValueType) -> String {
    format!("type {} cannot have {name}", kind.name())
}

fn scalar_slots(stats: &Stats, kind: &ValueType, unsorted: Unsorted) -> Result<Vec<Slot>, String> {
    let mut slots = Vec::new();
    if !stats.most_common_vals.is_empty() {
        if kind.equal_operator() == Oid::INVALID {
            return Err(unfit("most_common_vals", kind));
        }
        let values = parse(kind, &stats.most_common_vals);
        if kind.is_ordered() && unsorted == Unsorted::Refuse {
            let mut sorted = values.clone();
            sorted.sort();
            if sorted.windows(2).any(|pair| pair[0] == pair[1]) {
                return Err("most_common_vals holds a value twice".into());
            }
        }
        slots.push(Slot::common_values(kind, values, stats.most_common_freqs.clone()));
    }
    if !kind.is_ordered() && (!stats.histogram_bounds.is_empty() || stats.correlation.is_some()) {
        return Err(unfit("histogram_bounds or a correlation", kind));
    }
    if !stats.histogram_bounds.is_empty() {
        slots.push(Slot::histogram(kind, ascending("histogram_bounds", kind, &stats.histogram_bounds, unsorted)?));
    }
    if let Some(correlation) = stats.correlation {
        slots.push(Slot { kind: CORRELATION, numbers: vec![correlation], ..Slot::histogram(kind, Vec::new()) });
    }
    Ok(slots)
}

fn element_slots(stats: &Stats, kind: &ValueType, unsorted: Unsorted) -> Result<Vec<Slot>, String> {
    if stats.most_common_elems.is_empty() && stats.elem_count_histogram.is_empty() {
        return Ok(Vec::new());
    }
    let elements = kind.elements().filter(ValueType::is_ordered);
    let elements = elements.ok_or_else(|| unfit("statistics of elements", kind))?;
    let (values, given) = (parse(&elements, &stats.most_common_elems), &stats.most_common_elem_freqs);
    // The planner searches them by halves, and the order depends on the collation and the encoding.
    let bytes =
        |text: &String| (kind.has_lexemes()).then(|| pg::text::to_server(text)).map(|it| (it.count_bytes(), it));
    let mut sorted: Vec<_> = stats.most_common_elems.iter().map(bytes).zip(values).zip(given).collect();
    sorted.sort_by(|a, b| a.0.cmp(&b.0));
    if unsorted == Unsorted::Refuse && sorted.windows(2).any(|pair| pair[0].0 == pair[1].0) {
        return Err("most_common_elems holds an element twice".into());
    }
    let shares: Vec<f32> = sorted.iter().map(|it| it.1).chain(&given[sorted.len()..]).copied().collect();
    let common = (COMMON_ELEMENTS, sorted.into_iter().map(|it| it.0.1).collect(), &shares);
    let counts = (ELEMENT_COUNTS, Vec::new(), &stats.elem_count_histogram);
    let present = [common, counts].into_iter().filter(|(_, _, numbers)| !numbers.is_empty());
    Ok(present
        .map(|(kind, values, numbers)| Slot { kind, ..Slot::common_values(&elements, values, numbers.clone()) })
        .collect())
}

fn range_slots(stats: &Stats, kind: &ValueType, unsorted: Unsorted) -> Result<Vec<Slot>, String> {
    let Some(empty_share) = stats.range_empty_frac else { return Ok(Vec::new()) };
    let ranges = kind.ranges().ok_or_else(|| unfit("statistics of ranges", kind))?;
    let bounds = ascending("range_bounds_histogram", &ranges, &stats.range_bounds_histogram, unsorted)?;
    // The planner raises an error when it meets one. Empty ranges sort first.
    if bounds.first() == Some(&ranges.parse("empty")) {
        return Err("range_bounds_histogram must not hold an empty range".into());
    }
    let lengths = ValueType::lengths();
    let histogram = ascending("range_length_histogram", &lengths, &stats.range_length_histogram, Unsorted::Refuse)?;
    let lengths = Slot { kind: RANGE_LENGTHS, numbers: vec![empty_share], ..Slot::histogram(&lengths, histogram) };
    let bounds = (!bounds.is_empty()).then(|| Slot {
        kind: RANGE_BOUNDS,
        operator: Oid::INVALID,
        ..Slot::histogram(&ranges, bounds)
    });
    Ok(bounds.into_iter().chain([lengths]).collect())
}
