//! The rows of `partial_stats`: what each refresh found, until a later one or an analysis supersedes it.
//!
//! A column has a few slots for them. A row carries the stamp of the statistics that it went into, and the view
//! shows a column's rows only while one of them has the present stamp, so an analysis by anyone hides them at once.

use std::ops::Bound::{self, Excluded, Included, Unbounded};

use super::column::{Column, PartialResult, RowsOf};
use super::column_state::Shown;
use crate::pg::Timestamp;
use crate::pg::statistic::{Key, Stamp};
use crate::pg::value::{Value, with_canonical_formats};
use crate::stats::Region;
use crate::store::jobs::Kind;
use crate::store::partial::ResultRow;

const SLOTS: i16 = 16;
/// Where the view puts the column's present name.
const NAME: &str = "%1$s";

impl Column {
    pub fn show(&mut self, result: PartialResult) {
        let regions = match &result.rows_of {
            RowsOf::Regions(regions) => &regions[..],
            RowsOf::Heap(_) => &[],
        };
        let has_rows = result.rows > 0.0;
        let superseded = |old: &Shown| match (old.regions.is_empty(), regions.is_empty()) {
            (true, true) => has_rows || !old.has_rows,
            (false, false) => old.regions.iter().all(|old| regions.iter().any(|new| new.covers(&self.region(old)))),
            _ => false,
        };
        let stays: Vec<bool> = self.state.shown.iter().map(|old| !superseded(old)).collect();
        let (shown, mut stays) = (&mut self.state.shown, stays.into_iter());
        let before: Vec<i16> = shown.iter().map(|old| old.slot).collect();
        shown.retain(|_| stays.next() == Some(true));
        let free = before.iter().copied().chain(0..SLOTS).find(|slot| shown.iter().all(|old| old.slot != *slot));
        let slot = free.unwrap_or_else(|| shown.remove(0).slot);
        shown.push(Shown { slot, regions: regions.iter().map(|region| region.map(Value::to_raw)).collect(), has_rows });
        self.results.retain(|(own, _)| *own != slot && shown.iter().any(|shown| shown.slot == *own));
        self.results.push((slot, result));
    }
}

fn spelled(Stamp { xmin, place: (block, offset), .. }: Stamp) -> String {
    format!("{xmin}({block},{offset})")
}

/// Keeps a column's rows in view after a write that was no analysis, and that replaced the row stamped `old`.
pub fn carry_over(rows: &mut [ResultRow], key: Key, old: Stamp, new: Stamp) {
    let own = rows.iter_mut().filter(|row| row.key == (key.relation, key.attnum) && row.stamp == spelled(old));
    own.for_each(|row| row.stamp = spelled(new));
}

/// Adds this refresh's results to those of the earlier ones that still hold.
pub fn merge(old: &[ResultRow], collected_at: Timestamp, columns: &[Column]) -> Vec<ResultRow> {
    let mut rows = Vec::new();
    for column in columns {
        let (key, stamp) = (column.state.key, spelled(column.state.stamp));
        rows.extend(column.state.shown.iter().filter_map(|&Shown { slot, .. }| {
            let Some((_, new)) = column.results.iter().find(|(own, _)| *own == slot) else {
                let kept = old.iter().find(|row| (row.key, row.slot) == (key, slot))?;
                return Some(ResultRow { stamp: stamp.clone(), ..kept.clone() });
            };
            let whole = |count: &f64| count.round() as i64;
            Some(ResultRow {
                key,
                slot,
                collected_at,
                kind: new.kind.name().into(),
                predicate: predicate(&new.rows_of),
                rows: whole(&new.rows),
                distinct: whole(&new.distinct),
                prefixes: (!new.prefixes.is_empty()).then(|| new.prefixes.iter().map(whole).collect()),
                stamp: stamp.clone(),
                private: new.kind == Kind::Range && !column.is_range_by_hand,
            })
        }));
    }
    rows.sort_by_key(|row| (row.key, row.slot));
    rows
}

/// The condition in SQL, as a template for `format`.
fn predicate(rows: &RowsOf) -> String {
    match rows {
        RowsOf::Heap(Some((block, offset))) => format!("ctid >= '({block},{offset})'"),
        RowsOf::Heap(None) => "rows added since the last look".into(),
        RowsOf::Regions(regions) => {
            with_canonical_formats(|| regions.iter().map(condition).collect::<Vec<_>>().join(" OR "))
        }
    }
}

fn condition(region: &Region<Value>) -> String {
    let compare = |operator, value: &Value| {
        format!("{NAME} {operator} '{}'", value.to_string().replace('\'', "''").replace('%', "%%"))
    };
    let side = |bound: &Bound<Value>, included, excluded| match bound {
        Included(value) => Some(compare(included, value)),
        Excluded(value) => Some(compare(excluded, value)),
        Unbounded => None,
    };
    match (region, region.as_point()) {
        (_, Some(value)) => compare("=", value),
        (Region::Nulls, _) => format!("{NAME} IS NULL"),
        (Region::Range(Unbounded, Unbounded), _) => format!("{NAME} IS NOT NULL"),
        (Region::Range(lower, upper), _) => {
            side(lower, ">=", ">").into_iter().chain(side(upper, "<=", "<")).collect::<Vec<_>>().join(" AND ")
        }
    }
}
