//! The rows of `partial_stats`: what each refresh found, until a later one or an analysis supersedes it.
//!
//! A column has a few slots for them. A row carries the stamp of the statistics that it went into, and the view
//! shows a column's rows only while one of them has the present stamp, so an analysis by anyone hides them at once.

use std::ops::Bound::{self, Excluded, Included, Unbounded};

use super::column::Column;
use super::state::Shown;
use crate::collect::Kind;
use crate::pg::statistic::{Key, Stamp};
use crate::pg::value::{Value, with_canonical_formats};
use crate::pg::{Oid, Timestamp, sql};
use crate::stats::Region;

const SLOTS: i16 = 16;
/// Where the view puts the column's present name.
const NAME: &str = "%1$s";

pub struct Finding {
    pub kind: Kind,
    pub rows_of: RowsOf,
    pub rows: f64,
    pub distinct: f64,
    /// The distinct values of an index's first column, of its first two, and so on. Empty if it has only one.
    pub prefixes: Vec<f64>,
}

pub enum RowsOf {
    Regions(Vec<Region<Value>>),
    /// New rows, with the place of the first if they lie together at the end of one heap.
    Heap(Option<(u32, u16)>),
}

impl Column {
    pub fn show(&mut self, finding: Finding) {
        let regions = match &finding.rows_of {
            RowsOf::Regions(regions) => &regions[..],
            RowsOf::Heap(_) => &[],
        };
        let has_rows = finding.rows > 0.0;
        let superseded = |old: &Shown| match (old.regions.is_empty(), regions.is_empty()) {
            (true, true) => has_rows || !old.has_rows,
            (false, false) => old.regions.iter().all(|old| regions.iter().any(|new| new.covers(&self.region(old)))),
            _ => false,
        };
        let stays: Vec<bool> = self.kept.shown.iter().map(|old| !superseded(old)).collect();
        let (shown, mut stays) = (&mut self.kept.shown, stays.into_iter());
        let before: Vec<i16> = shown.iter().map(|old| old.slot).collect();
        shown.retain(|_| stays.next() == Some(true));
        let free = before.iter().copied().chain(0..SLOTS).find(|slot| shown.iter().all(|old| old.slot != *slot));
        let slot = free.unwrap_or_else(|| shown.remove(0).slot);
        shown.push(Shown { slot, regions: regions.iter().map(|region| region.map(Value::to_raw)).collect(), has_rows });
        self.supersedes |= shown.len() < before.len();
        self.findings.retain(|(own, _)| *own != slot && shown.iter().any(|shown| shown.slot == *own));
        self.findings.push((slot, finding));
    }

    fn stamp(&self) -> String {
        spelled(self.kept.stamp)
    }
}

fn spelled(Stamp { xmin, place: (block, offset), .. }: Stamp) -> String {
    format!("{xmin}({block},{offset})")
}

/// Keeps a column's rows in view after a write that was no analysis, and that replaced the row stamped `old`.
pub fn carry_over(table: Oid, key: Key, old: Stamp) {
    sql::execute(
        "UPDATE statkeeper._partial_stats SET stamp = $6
         WHERE (relid, inherited, source, attnum, stamp) = ($1, $2, $3, $4, $5)",
        &[
            &table,
            &key.inherited,
            &Oid::from(key.relation),
            &key.attnum,
            &spelled(old),
            &spelled(key.stamp().unwrap_or(old)),
        ],
    );
}

/// `written` says which of the columns have a new row in `pg_statistic`.
pub fn store(table: Oid, inherited: bool, at: Timestamp, columns: &[Column], written: &[bool]) {
    let sources = |columns: &[&Column]| columns.iter().map(|column| column.key.relation.into()).collect::<Vec<Oid>>();
    let attnums = |columns: &[&Column]| columns.iter().map(|column| column.key.attnum).collect::<Vec<_>>();
    let stamps = |columns: &[&Column]| columns.iter().map(|column| column.stamp()).collect::<Vec<_>>();

    let thinned: Vec<&Column> = columns.iter().filter(|column| column.supersedes).collect();
    if !thinned.is_empty() {
        let in_use = |column: &&Column| column.kept.shown.iter().map(|shown| 1 << shown.slot).sum();
        sql::execute(
            "DELETE FROM statkeeper._partial_stats p USING unnest($3, $4, $5) c(source, attnum, in_use)
             WHERE (p.relid, p.inherited, p.source, p.attnum) = ($1, $2, c.source, c.attnum)
               AND c.in_use & (1 << p.slot) = 0",
            &[
                &table,
                &inherited,
                &sources(&thinned),
                &attnums(&thinned),
                &thinned.iter().map(in_use).collect::<Vec<i32>>(),
            ],
        );
    }

    for (column, _) in columns.iter().zip(written).filter(|(column, written)| **written && column.findings.is_empty()) {
        if let Some(newest) = column.kept.shown.last() {
            sql::execute(
                "UPDATE statkeeper._partial_stats SET stamp = $6
                 WHERE (relid, inherited, source, attnum, slot) = ($1, $2, $3, $4, $5)",
                &[
                    &table,
                    &inherited,
                    &Oid::from(column.key.relation),
                    &column.key.attnum,
                    &newest.slot,
                    &column.stamp(),
                ],
            );
        }
    }

    let (owners, found): (Vec<&Column>, Vec<_>) =
        columns.iter().flat_map(|column| column.findings.iter().map(move |found| (column, found))).unzip();
    if found.is_empty() {
        return;
    }
    let texts = |text: fn(&Finding) -> Option<String>| found.iter().map(|(_, found)| text(found)).collect::<Vec<_>>();
    let numbers = |number: fn(&Finding) -> f64| found.iter().map(|(_, found)| number(found)).collect::<Vec<_>>();
    let list = |found: &Finding| found.prefixes.iter().map(|count| format!("{count:.0}")).reduce(|a, b| a + "," + &b);
    sql::execute(
        "INSERT INTO statkeeper._partial_stats
         SELECT $1, $2, source, attnum, slot, $3, kind, predicate, n_rows, n_distinct,
                string_to_array(prefixes, ',')::bigint[], stamp
         FROM unnest($4, $5, $6, $7, $8, $9, $10, $11, $12)
              f(source, attnum, slot, kind, predicate, n_rows, n_distinct, prefixes, stamp)
         ON CONFLICT (relid, inherited, source, attnum, slot) DO UPDATE
         SET collected_at = excluded.collected_at, kind = excluded.kind, predicate = excluded.predicate,
             n_rows = excluded.n_rows, n_distinct = excluded.n_distinct, prefix_distinct = excluded.prefix_distinct,
             stamp = excluded.stamp",
        &[
            &table,
            &inherited,
            &at,
            &sources(&owners),
            &attnums(&owners),
            &found.iter().map(|(slot, _)| *slot).collect::<Vec<_>>(),
            &texts(|found| Some(found.kind.name().into())),
            &texts(|found| Some(predicate(&found.rows_of))),
            &numbers(|found| found.rows),
            &numbers(|found| found.distinct),
            &texts(list),
            &stamps(&owners),
        ],
    );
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

pub fn prune() {
    sql::execute(
        "DELETE FROM statkeeper._partial_stats p WHERE NOT EXISTS (
             SELECT FROM pg_statistic s WHERE (s.starelid, s.staattnum, s.stainherit) = (p.source, p.attnum, p.inherited))",
        &[],
    );
}
