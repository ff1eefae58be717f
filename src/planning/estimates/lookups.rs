//! Lookups by several columns of one index, in statements too small to try their values on a sample.
//!
//! If larger statements have left a sample, it tells how far the columns depend on each other, whatever their values.

use std::cell::RefCell;
use std::collections::BTreeMap;

use super::sample::Sample;
use super::shelf::{self, LENGTHS};
use crate::pg::planner::estimates::{IndexSearch, Scan};
use crate::pg::{Global, Timestamp};
use crate::planning::benefits::{self, Means};
use crate::planning::{bounded, explain, is_left_alone};
use crate::stats::rows::{groups, mix};

/// Chance gives at least this many times the combinations that dependent columns have.
const DEPENDENT: f64 = 4.0;
/// For each table.
const MOST_LOOKUPS: usize = 16;

#[derive(Clone, Copy)]
struct Dependence {
    combinations: f64,
    /// How many times as many chance would give.
    factor: f64,
}

/// What the sample of that time says about some columns.
type Finding = (Timestamp, Vec<i16>, Option<Dependence>);

static FINDINGS: Global<RefCell<BTreeMap<u32, Vec<Finding>>>> = Global::new(RefCell::new(BTreeMap::new()));

/// None unless it has changed an estimate.
pub fn correct(scan: &Scan, columns: &[i16]) -> Option<()> {
    let Dependence { combinations, factor } = dependence(scan, columns)?;
    let conditions = (!is_left_alone(scan.table.oid())).then(|| scan.conditions())?;
    let is_it = |search: &IndexSearch| {
        search.conditions.len() == columns.len()
            && search.conditions.iter().all(|condition| {
                condition.is_equality() && matches!(condition.clause.columns(), [column] if columns.contains(column))
            })
    };
    let search = scan.index_searches(&conditions).into_iter().find(is_it)?;
    let planned = scan.selectivity(&search.conditions);
    let alone = search.conditions.iter().map(|condition| scan.selectivity(std::slice::from_ref(condition)));
    let share = alone.fold((planned * factor).min(1.0 / combinations), f64::min);
    (share > DEPENDENT * planned.max(1.0 / scan.tuples())).then(|| {
        scan.set_rows(scan.tuples() * share * scan.selectivity_beside(&search.conditions));
        scan.set_selectivity(&search, share);
        benefits::note(scan.table.oid(), Means::SampleEstimates);
        explain::note(|| format!("estimated the rows of {} from a sample", scan.table.sql_name()));
    })
}

fn dependence(scan: &Scan, columns: &[i16]) -> Option<Dependence> {
    let table = scan.table.oid();
    let drawn = shelf::description(table).filter(|it| it.rows_kept > 0 && it.layout == scan.table.layout())?.drawn;
    let is_it = |finding: &&Finding| finding.0 == drawn && finding.1 == columns;
    if let Some(finding) = FINDINGS.borrow().get(&table.to_u32()).and_then(|known| known.iter().find(is_it)) {
        return finding.2;
    }
    let found = measure(scan, columns);
    let mut findings = FINDINGS.borrow_mut();
    let known = bounded(&mut findings).entry(table.to_u32()).or_default();
    known.retain(|finding| finding.0 == drawn);
    if known.len() >= MOST_LOOKUPS {
        known.remove(0);
    }
    known.push((drawn, columns.to_vec(), found));
    found
}

fn measure(scan: &Scan, columns: &[i16]) -> Option<Dependence> {
    let mut sample = Sample::shelved(scan)?;
    sample.use_rows(LENGTHS[1])?;
    sample.fetch(columns)?;
    let distinct = |columns: &[i16]| {
        let columns: Vec<_> = columns.iter().map(|column| sample.column(*column)).collect();
        let key = |row| columns.iter().fold(0, |key, column| mix(key, column.code(row) as u64));
        groups(&sample.design(), (0..sample.rows() as u16).map(|row| (row, key(row)))).map(|groups| groups.likely)
    };
    let combinations = distinct(columns)?;
    let by_chance = columns.chunks(1).map(distinct).product::<Option<f64>>()?;
    (by_chance >= DEPENDENT * combinations).then_some(Dependence { combinations, factor: by_chance / combinations })
}
