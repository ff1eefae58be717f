//! A table's sample as one statement sees it: how many of its rows are in use, and which of them meet conditions.

use std::collections::BTreeMap;

use super::shelf::{Description, LENGTHS, PAGES};
use super::source::Source;
use crate::pg::planner::clauses::Clause;
use crate::pg::planner::estimates::{Condition, Scan};
use crate::pg::planner::sampled::{self, Inputs};
use crate::pg::{Oid, Relation};
use crate::stats::rows::{Column, Design};

/// The share of a statement's cost that evaluating may take, and the cost that it may always take.
const BUDGET: f64 = 0.04;
const LEAST_BUDGET: f64 = 30.0;
/// Fewer rows than this would say nothing.
const LEAST_ROWS: usize = 500;

pub struct Sample {
    pub table: Oid,
    source: Source,
    /// How many of its rows are in use, and the columns that have been fetched for them.
    rows: usize,
    columns: BTreeMap<i16, Column>,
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
        Source::of(scan, true).map(|source| Self::new(scan, source))
    }

    /// The same, but it never draws one.
    pub fn shelved(scan: &Scan) -> Option<Self> {
        Source::of(scan, false).map(|source| Self::new(scan, source))
    }

    pub fn of_loaded(scan: &Scan) -> Option<Self> {
        Source::of_loaded(scan).map(|source| Self::new(scan, source))
    }

    fn new(scan: &Scan, source: Source) -> Self {
        Self { table: scan.table.oid(), source, rows: 0, columns: BTreeMap::new() }
    }

    /// The rows that each of those in use stands for.
    pub fn scale(&self) -> f64 {
        if self.source.is_loaded() { 1.0 } else { self.source.tuples / self.rows as f64 }
    }

    /// The rows of which it knows nothing.
    pub fn unseen(&self) -> f64 {
        self.source.changed + self.source.elsewhere
    }

    /// Among those, the rows of other children, which need not be like its own.
    pub fn elsewhere(&self) -> f64 {
        self.source.elsewhere
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        let tables = other.source.tables();
        self.source.tables().iter().any(|table| tables.contains(table))
    }

    pub fn size(&self) -> usize {
        self.source.description.rows_kept
    }

    /// Whether it has every row of the table.
    pub fn is_whole(&self) -> bool {
        self.size() as f64 >= self.source.description.rows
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
        if !self.source.serves(self.rows, rows) {
            self.columns.clear();
        }
        self.rows = rows;
        self.fetch(&[PAGES])
    }

    /// None if the sample has been replaced meanwhile.
    pub fn fetch(&mut self, columns: &[i16]) -> Option<()> {
        for number in columns {
            if !self.columns.contains_key(number) {
                self.columns.insert(*number, self.source.column(*number, self.rows)?);
            }
        }
        Some(())
    }

    /// Fetches these in place of the others, whose memory is quicker to use again than fresh memory is.
    pub fn keep_only(&mut self, columns: &[i16]) -> Option<()> {
        self.columns.retain(|number, _| *number == PAGES || columns.contains(number));
        self.fetch(columns)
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
        let Description { pages, pages_read, rows, .. } = self.source.description;
        Design {
            pages: self.column(PAGES),
            row_share: if self.source.is_loaded() { 1.0 } else { (self.rows as f64 / rows).min(1.0) },
            page_share: f64::from(pages_read) / f64::from(pages),
            rows_per_page: self.rows as f64 / f64::from(pages_read),
        }
    }
}
