//! A table's sample as one statement sees it: how many of its rows are in use, and which of them meet conditions.

use std::collections::BTreeMap;

use super::source::Source;
use crate::pg::Oid;
use crate::pg::planner::clauses::Clause;
use crate::pg::planner::estimates::{Condition, Rel, Scan};
use crate::pg::planner::sampled::{self, Inputs};
use crate::plan::cost;
use crate::samples::cache::{Extent, LENGTHS, PAGES};
use crate::statements::account;
use crate::stats::rows::{CERTAIN, Column, Design, Part, draw};

/// Fewer rows than this would say nothing.
pub const LEAST_ROWS: f64 = 500.0;

pub struct Sample {
    source: Source,
    /// How many of its rows are in use, and the columns that have been fetched for them.
    rows: usize,
    columns: BTreeMap<i16, Column>,
}

/// The most that trying a clause on a row can cost, with fetching its values.
pub fn row_cost(clause: &Clause) -> f64 {
    clause.cost + cost::SAMPLE_ROW + clause.width * cost::SAMPLE_BYTE
}

/// The table's conditions that this work can try on enough rows, and what they cost for a row. The planner keeps its
/// own estimate for the others.
pub fn affordable(scan: &Rel, work: f64) -> (Vec<Condition>, f64) {
    let (mut conditions, mut per_row) = (scan.conditions(), 0.0);
    let fits = |condition: &&Condition| {
        let fits = (per_row + row_cost(&condition.clause)) * LEAST_ROWS.min(scan.tuples()) <= work;
        per_row += if fits { row_cost(&condition.clause) } else { 0.0 };
        fits
    };
    conditions.truncate(conditions.iter().take_while(fits).count());
    (conditions, per_row)
}

pub fn columns_of(conditions: &[Condition]) -> Vec<i16> {
    conditions.iter().flat_map(|condition| condition.clause.columns()).copied().collect()
}

impl Sample {
    /// For reading these columns.
    pub fn of(scan: &Scan, columns: &[i16]) -> Option<Self> {
        Source::of(scan, columns).map(Self::new)
    }

    pub fn of_loaded(scan: &Scan) -> Option<Self> {
        Source::of_loaded(scan).map(Self::new)
    }

    fn new(source: Source) -> Self {
        Self { source, rows: 0, columns: BTreeMap::new() }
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

    /// Those whose shared samples it uses.
    pub fn tables(&self) -> Vec<Oid> {
        self.source.tables()
    }

    pub fn size(&self) -> usize {
        self.source.extent.rows_kept
    }

    /// Whether it has every row of the table.
    pub fn is_whole(&self) -> bool {
        self.size() as f64 >= self.source.extent.rows
    }

    pub fn is_of_children(&self) -> bool {
        !self.source.grows()
    }

    /// Uses its first rows from here on, which are a uniform sample themselves.
    pub fn use_rows(&mut self, rows: usize) -> Option<()> {
        let rows = rows.min(self.size());
        if !self.source.grows() && rows != self.rows {
            self.columns.clear();
        }
        self.rows = rows;
        self.fetch(&[PAGES])
    }

    /// None if the sample has been replaced meanwhile.
    pub fn fetch(&mut self, columns: &[i16]) -> Option<()> {
        columns.iter().try_for_each(|it| self.source.extend(self.columns.entry(*it).or_default(), *it, self.rows))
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

    pub fn matching(&mut self, conditions: &[Condition]) -> Option<Vec<u16>> {
        let (clauses, rows): (Vec<_>, _) =
            (conditions.iter().map(|condition| condition.clause.clone()).collect(), self.rows);
        sampled::matching(&clauses, &self.inputs(&clauses)?, 0..rows as u16, account::charge)
    }

    /// The same among as many rows as it takes to find about `enough`, and as `work` pays for.
    pub fn find(&mut self, conditions: &[Condition], enough: usize, work: f64) -> Option<Vec<u16>> {
        let most_per_row = conditions.iter().map(|it| row_cost(&it.clause)).sum::<f64>() + cost::SAMPLE_ROW;
        let before = account::balance();
        self.use_rows(((work / most_per_row).max(LEAST_ROWS) as usize).min(LENGTHS[0]))?;
        let first = self.matching(conditions)?;
        // That has shown the real cost, which is far less where values repeat or the first condition rules rows out.
        let spent = (before - account::balance()).max(cost::SAMPLE_ROW * self.rows as f64);
        let most = (self.rows as f64 * (work - spent) / spent) as usize;
        let needed = (self.rows * enough / first.len().max(1)).min(most).min(self.size());
        if needed < 2 * self.rows && (needed < self.size() || needed == self.rows) {
            return Some(first);
        }
        self.use_rows(needed)?;
        self.matching(conditions)
    }

    pub fn keys(&mut self, expressions: &[Clause], rows: &[u16]) -> Option<Vec<u64>> {
        sampled::keys(expressions, &self.inputs(expressions)?, rows, account::charge)
    }

    /// These of its rows, with what they stand for.
    pub fn part(&self, place: u32, rows: &[u16]) -> Part {
        let design = self.design();
        let draw_of = |row: &u16| match () {
            _ if design.row_share >= 1.0 => CERTAIN,
            _ if design.page_share < 1.0 => draw(design.pages.code(*row)),
            _ => draw((*row).into()),
        };
        let (weights, draws) = (vec![self.scale() as f32; rows.len()], rows.iter().map(draw_of).collect());
        let mut part =
            Part::new(place, rows.iter().copied().map(u32::from).collect(), weights, draws, design.row_share >= 1.0);
        part.changed = self.unseen() / part.total.max(1.0);
        part
    }

    pub fn design(&self) -> Design<'_> {
        let Extent { pages, pages_read, rows, .. } = self.source.extent;
        Design {
            pages: self.column(PAGES),
            row_share: if self.source.is_loaded() { 1.0 } else { (self.rows as f64 / rows).min(1.0) },
            page_share: f64::from(pages_read) / f64::from(pages),
            rows_per_page: self.rows as f64 / f64::from(pages_read),
        }
    }
}
