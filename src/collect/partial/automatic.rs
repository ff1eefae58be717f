//! The refreshes that the worker runs: after enough changes, after a misestimate, and after a full analysis.

use super::appended::{self, Report};
use super::leaf::Changes;
use super::reader::{Effort, Reader};
use super::regions::Route;
use super::scope::Scope;
use super::survey::{self, Count, Ends};
use super::{Refusal, Tally, unordered};
use crate::collect::{Kind, Outcome};
use crate::pg::scan::Field;
use crate::pg::value::Value;
use crate::pg::{Relation, RelationKind};
use crate::stats::{Noticeable, Region};

/// The rows that an index may count for each change, where few are believed to be, and the bounds of that.
const ALLOWANCE: f64 = 2.0;
pub const LEAST_ALLOWANCE: f64 = 1_000.0;
const MOST_ALLOWANCE: f64 = 100_000.0;
/// Without an index, the same is estimated from heap pages once this share of the rows has changed, and this many.
const SAMPLED_AFTER: f64 = 0.0025;
const LEAST_SAMPLED_AFTER: f64 = 100.0;
/// A repaired region is remembered if the belief was this far off, and if it holds at most this share of the rows.
const FAR: Noticeable = Noticeable { factor: 1.5, rows: 0.9 };
const RARE: f64 = 0.02;

pub struct Refresh {
    pub outcomes: Vec<Outcome>,
    /// The changes since the last analysis that no refresh could cover.
    pub uncovered: f64,
}

/// Covers a table's changes in the cheapest way, for these columns and all index expressions.
pub fn refresh(table: &Relation, columns: &[i16]) -> Refresh {
    Reader::run(Effort::AUTOMATIC, |reader| {
        let (mut tally, mut uncovered) = (Tally::new(reader), None::<f64>);
        for mut scope in Scope::all(table, reader) {
            let positions = scope.positions(|attnum| columns.contains(&attnum));
            cover(&mut scope, &positions, &mut tally);
            if !scope.leaves.is_empty() || scope.inherited {
                uncovered.get_or_insert(scope.uncovered);
            }
            scope.close();
        }
        let modified = crate::pg::counters::reported(table.oid()).modified as f64;
        let limit = if table.kind() == RelationKind::Partitioned { f64::MAX } else { modified };
        Refresh { outcomes: tally.outcomes(Kind::Appended), uncovered: uncovered.unwrap_or(modified).min(limit) }
    })
}

/// New rows are found in the heap. Only if that leaves changes unexplained are the indexes asked.
fn cover(scope: &mut Scope, positions: &[usize], tally: &mut Tally) {
    let is_whole = scope.open();
    let changes = scope.leaves.iter().fold(Changes::default(), |sum, leaf| sum.zip(leaf.changes(), |a, b| a + b));
    let known: Vec<Ends> = positions.iter().map(|position| survey::ends(scope, *position)).collect();
    let missing = appended::refresh(scope, positions, Report::IfNew);
    tally.note(Kind::Appended, positions.iter().map(|position| &scope.columns[*position].name));

    // A HOT update changes no indexed column.
    let (unexplained, mut explained) = (changes.updated + changes.deleted + missing, 0f64);
    let asks_indexes = changes.moved + changes.deleted + missing > 0.0;
    scope.unsampled += unexplained;
    let samples = scope.unsampled >= (scope.rows() * SAMPLED_AFTER).max(LEAST_SAMPLED_AFTER);
    let unsampled = if samples { std::mem::take(&mut scope.unsampled) } else { 0.0 };
    let allowance = (ALLOWANCE * unexplained.max(unsampled)).clamp(LEAST_ALLOWANCE, MOST_ALLOWANCE);
    for (&position, known) in positions.iter().zip(known).filter(|_| is_whole && (asks_indexes || samples)) {
        let (route, mut counts) = (Route::new(scope, position, None), Vec::new());
        if asks_indexes && route.is_ordered() {
            counts = survey::extremes(scope, &route, known, allowance, Report::IfNew);
            tally.note(Kind::Extremes, [&scope.columns[position].name]);
        }
        let rows = scope.rows();
        let mut cheap = scope.columns[position].believed(rows).cheap_regions(allowance);
        // A sample would miss the single rare values that queries have asked about.
        let is_due = |region: &Region<Value>| {
            if route.finds(region) { asks_indexes } else { samples && region.as_point().is_none() }
        };
        cheap.retain(|region| is_due(region) && !scope.columns[position].has_measured(region));
        if !cheap.is_empty() {
            counts.extend(survey::regions(scope, &route, &cheap, Report::IfNew));
            tally.note(Kind::Range, [&scope.columns[position].name]);
        }
        explained = explained.max(counts.iter().map(Count::moved).sum());
    }
    scope.uncovered += (unexplained - explained).max(0.0);
    scope.leaves.iter_mut().for_each(|leaf| leaf.mark.counted = leaf.counted());
}

/// Measures regions of a column or index expression that a query misestimated.
pub fn remeasure(table: &Relation, field: Field, regions: &[Region<Value>]) -> Outcome {
    Reader::run(Effort::REPAIR, |reader| {
        if let Some(column) = unordered::column(table, field) {
            return unordered::remeasure(table, column, reader);
        }
        let mut tally = Tally::new(reader);
        let mut scope = Scope::all(table, reader).next().unwrap_or_else(|| Refusal::NoStatistics.raise(table, None));
        let position = scope.position(field).unwrap_or_else(|| Refusal::NoStatistics.raise(table, None));
        if !scope.open() {
            if scope.is_blocked() { Refusal::InUse } else { Refusal::NoHeap }.raise(table, None);
        }
        let kind = &scope.columns[position].kind;
        let regions: Vec<_> = regions.iter().map(|region| region.map(|value| value.in_order_of(kind))).collect();
        let route = Route::new(&scope, position, None);
        let counts = survey::regions(&mut scope, &route, &regions, Report::Always);
        let rare = (scope.rows() * RARE).max(LEAST_ALLOWANCE);
        for (region, count) in regions.iter().zip(counts) {
            // An analysis gets large regions right by itself.
            if count.found <= rare && FAR.between(count.believed, count.found) {
                scope.columns[position].learn(region, count.found);
            }
        }
        tally.note(Kind::Range, [&scope.columns[position].name]);
        scope.close();
        tally.outcomes(Kind::Range).remove(0)
    })
}

/// Starts from the analysis that this transaction has just made of these columns.
pub fn rebase(table: &Relation, analyzed: &[i16]) {
    Reader::run(Effort::REPAIR, |reader| {
        for inherited in [false, true] {
            if let Some(mut scope) = Scope::load(table, inherited, reader, analyzed) {
                let unchecked = scope.positions(|_| true).into_iter().filter(|at| scope.columns[*at].kept.unchecked);
                let unchecked: Vec<usize> = unchecked.collect();
                unchecked.iter().for_each(|position| recheck(&mut scope, *position));
                if scope.has_new_base || !unchecked.is_empty() {
                    scope.close();
                }
            }
        }
    });
}

/// Starts from whatever statistics the table has. Writes nothing if that is what the last refresh left.
pub fn adopt(table: &Relation) {
    rebase(table, &[]);
}

/// Measures again what an analysis' sample is likely to have missed: the regions that queries have asked about, and
/// the values of an indexed column that seems to be all NULL.
fn recheck(scope: &mut Scope, position: usize) {
    let (rows, column) = (scope.base_rows(), &mut scope.columns[position]);
    column.kept.unchecked = false;
    let seems_null = column.seems_all_null();
    if !seems_null && column.kept.learned.is_empty() {
        return;
    }
    let learned: Vec<_> = column.kept.learned.iter().map(|(region, found)| (column.region(region), *found)).collect();
    let believed = column.believed(rows);
    let forgotten = |(region, found): &(Region<Value>, f64)| FAR.between(believed.estimate(region), *found);
    let mut regions: Vec<_> = learned.into_iter().filter(forgotten).map(|(region, _)| region).collect();
    if !scope.open() {
        return;
    }
    let (route, relearned) = (Route::new(scope, position, None), regions.len());
    if seems_null && route.finds(&Region::not_null()) && !regions.contains(&Region::not_null()) {
        regions.push(Region::not_null());
    }
    if !regions.is_empty() {
        let counts = survey::regions(scope, &route, &regions, Report::Never);
        let measured = regions.iter().zip(counts).take(relearned);
        measured.for_each(|(region, count)| scope.columns[position].learn(region, count.found));
    }
}
