//! A table's sample as one statement sees it: whether it is still good, and which of its rows meet conditions.

use std::collections::BTreeMap;
use std::rc::Rc;

use super::draw::draw;
use super::loaded::{self, Loaded};
use super::shelf::{self, Description, LENGTHS, PAGES};
use crate::pg::planner::clauses::Clause;
use crate::pg::planner::estimates::{Condition, Scan};
use crate::pg::planner::sampled::{self, Inputs};
use crate::pg::{Oid, Relation, Timestamp, counters};
use crate::stats::rows::{Column, Design};

/// The share of changed rows at which a sample is drawn again, and that at which it is no longer used.
const DUE: f64 = 0.02;
const USELESS: f64 = 0.1;
/// Seconds after which any change will do.
const OLD: f64 = 300.0;
/// The share of a statement's cost that evaluating may take, and the cost that it may always take.
const BUDGET: f64 = 0.04;
const LEAST_BUDGET: f64 = 30.0;
/// Fewer rows than this would say nothing.
const LEAST_ROWS: usize = 500;

pub struct Sample {
    pub table: Oid,
    description: Description,
    /// The rows that have changed since it was drawn.
    pub unseen: f64,
    /// How many of its rows are in use, and the columns that have been fetched for them.
    rows: usize,
    columns: BTreeMap<i16, Column>,
    /// Where its rows are, unless on the shelf.
    loaded: Option<Rc<Loaded>>,
}

/// The rows for which a statement can afford work that costs so much for each. None if they are too few.
pub fn affordable(stake: f64, cost: f64) -> Option<usize> {
    Some(((stake * BUDGET).max(LEAST_BUDGET) / cost.max(0.0025)) as usize).filter(|rows| *rows >= LEAST_ROWS)
}

pub fn cost(conditions: &[Condition]) -> f64 {
    conditions.iter().map(|condition| condition.cost).sum()
}

impl Sample {
    /// Draws one if the table has none that is good. None if it may not have one, or cannot now.
    pub fn of(scan: &Scan) -> Option<Self> {
        Self::get(scan, true)
    }

    /// The same, but it never draws one.
    pub fn shelved(scan: &Scan) -> Option<Self> {
        Self::get(scan, false)
    }

    /// Not a sample of the table, but the rows that this transaction has loaded. Each stands only for itself.
    pub fn of_loaded(scan: &Scan) -> Option<Self> {
        let table = &scan.table;
        let may_read = loaded::has_any(table) && !crate::planning::is_left_alone(table.oid());
        let loaded = may_read.then(|| loaded::of(table))?.filter(|loaded| loaded.rows > 0)?;
        let description = Description {
            rows: loaded.rows as f64,
            rows_kept: loaded.rows,
            pages: 1,
            pages_read: 1,
            ..Description::default()
        };
        Some(Self {
            table: table.oid(),
            description,
            unseen: 0.0,
            rows: 0,
            columns: BTreeMap::new(),
            loaded: Some(loaded),
        })
    }

    /// The rows that each of those in use stands for.
    pub fn scale(&self, scan: &Scan) -> f64 {
        if self.loaded.is_some() { 1.0 } else { scan.tuples() / self.rows as f64 }
    }

    fn get(scan: &Scan, may_draw: bool) -> Option<Self> {
        let table = &scan.table;
        if !counters::are_kept(table) || crate::planning::is_left_alone(table.oid()) {
            return None;
        }
        let (written, pages, now) = (counters::of(table).written(), table.pages(), Timestamp::now());
        let unseen = |old: &Description| {
            let grown = f64::from(pages.abs_diff(old.pages)) * old.rows.max(1.0) / f64::from(old.pages.max(1));
            // The counters are exact, but may be a second late.
            (written.abs_diff(old.written) as f64).max(grown)
        };
        let shelved = shelf::description(table.oid()).filter(|old| old.layout == table.layout());
        let is_due = shelved.is_none_or(|old| {
            let allowed = if now.seconds() - old.drawn.seconds() > OLD { 0.0 } else { DUE * old.rows };
            (old.rows_kept == 0 || unseen(&old) > allowed) && !(old.drawn..old.rests_until).contains(&now)
        });
        // What this transaction has written is not for others to see.
        let description = match may_draw && is_due && counters::uncommitted(table) == 0 {
            true => draw(table, scan.family_share(), written)?,
            false => shelved?,
        };
        let unseen = unseen(&description);
        let is_good = description.rows_kept > 0 && unseen <= USELESS * description.rows;
        is_good.then(|| Self {
            table: table.oid(),
            description,
            unseen,
            rows: 0,
            columns: BTreeMap::new(),
            loaded: None,
        })
    }

    pub fn size(&self) -> usize {
        self.description.rows_kept
    }

    /// Whether it has every row of the table.
    pub fn is_whole(&self) -> bool {
        self.size() as f64 >= self.description.rows
    }

    /// The distinct values among the column's first rows, as a share of those.
    pub fn variety(&mut self, column: i16) -> Option<f64> {
        self.use_rows(LENGTHS[0])?;
        self.fetch(&[column])?;
        Some(self.column(column).values() as f64 / self.rows as f64)
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    /// Uses its first rows from here on, which are a uniform sample themselves.
    pub fn use_rows(&mut self, rows: usize) -> Option<()> {
        let rows = rows.min(self.size());
        if shelf::length_for(rows) > shelf::length_for(self.rows) {
            self.columns.clear();
        }
        self.rows = rows;
        self.fetch(&[PAGES])
    }

    /// None if the sample has been replaced meanwhile.
    pub fn fetch(&mut self, columns: &[i16]) -> Option<()> {
        for number in columns {
            if !self.columns.contains_key(number) {
                let column = match &self.loaded {
                    Some(loaded) => loaded.columns.get(*number as usize).cloned(),
                    None => shelf::column(self.table, &self.description, *number, self.rows),
                };
                self.columns.insert(*number, column?);
            }
        }
        Some(())
    }

    /// One that was fetched.
    pub fn column(&self, number: i16) -> &Column {
        &self.columns[&number]
    }

    fn inputs(&mut self, clauses: &[Clause]) -> Option<Vec<Inputs<'_>>> {
        clauses.iter().try_for_each(|clause| self.fetch(clause.columns()))?;
        Some(
            clauses.iter().map(|clause| clause.columns().iter().map(|number| self.column(*number)).collect()).collect(),
        )
    }

    pub fn matching(&mut self, table: &Relation, conditions: &[Condition]) -> Option<Vec<u16>> {
        let (clauses, rows): (Vec<_>, _) =
            (conditions.iter().map(|condition| condition.clause.clone()).collect(), self.rows);
        sampled::matching(table, &clauses, &self.inputs(&clauses)?, rows)
    }

    /// The same among as many rows as it takes to find about `enough`, and at most among `most`.
    pub fn find(&mut self, table: &Relation, conditions: &[Condition], enough: usize, most: usize) -> Option<Vec<u16>> {
        self.use_rows(most.min(LENGTHS[0]))?;
        let first = self.matching(table, conditions)?;
        // A condition on one column is evaluated once for each value.
        let is_cheap = |condition: &Condition| matches!(condition.clause.columns(), [column] if self.column(*column).values() * 4 < self.rows);
        let most = if conditions.iter().all(is_cheap) && !conditions.is_empty() { 4 * most } else { most };
        let needed = (self.rows * enough / first.len().max(1)).min(most).min(self.size());
        if needed < 2 * self.rows && (needed < self.size() || needed == self.rows) {
            return Some(first);
        }
        self.use_rows(needed)?;
        self.matching(table, conditions)
    }

    pub fn keys(&mut self, table: &Relation, expressions: &[Clause], rows: &[u16]) -> Option<Vec<u64>> {
        sampled::keys(table, expressions, &self.inputs(expressions)?, rows)
    }

    pub fn design(&self) -> Design<'_> {
        let Description { pages, pages_read, rows, .. } = self.description;
        Design {
            pages: self.column(PAGES),
            row_share: if self.loaded.is_some() { 1.0 } else { (self.rows as f64 / rows).min(1.0) },
            page_share: f64::from(pages_read) / f64::from(pages),
            rows_per_page: self.rows as f64 / f64::from(pages_read),
        }
    }
}
