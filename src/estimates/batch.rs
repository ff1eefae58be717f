//! Rows that one statement has gathered for itself: from an index, or from the tables of a subquery.

use std::ops::Range;

use super::sample::columns_of;
use crate::pg::planner::estimates::Condition;
use crate::pg::planner::sampled;
use crate::statements::account;
use crate::stats::rows::{Cell, Column, KeyMap, MOST_ROWS};

pub struct Batch {
    /// The columns that it keeps, of which there is one at least.
    pub numbers: Vec<i16>,
    columns: Vec<(Column, KeyMap<u16>)>,
}

impl Batch {
    pub fn new(columns: &[i16], conditions: &[Condition]) -> Option<Self> {
        let mut numbers = [columns, &columns_of(conditions)].concat();
        numbers.sort_unstable();
        numbers.dedup();
        let columns = numbers.iter().map(|_| Default::default()).collect();
        (!numbers.is_empty()).then_some(Self { numbers, columns })
    }

    pub fn rows(&self) -> usize {
        self.columns[0].0.rows()
    }

    /// The rows that may still be added.
    pub fn room(&self) -> usize {
        MOST_ROWS - self.rows()
    }

    /// To the column at this position among its own.
    pub fn push(&mut self, position: usize, cell: Cell) {
        let (column, known) = &mut self.columns[position];
        column.push(cell, known);
    }

    pub fn column(&self, number: i16) -> Option<&Column> {
        Some(&self.columns[self.numbers.binary_search(&number).ok()?].0)
    }

    pub fn matching(&self, conditions: &[Condition], rows: Range<usize>) -> Option<Vec<u16>> {
        let clauses: Vec<_> = conditions.iter().map(|condition| condition.clause.clone()).collect();
        let inputs = clauses.iter().map(|clause| clause.columns().iter().map(|it| self.column(*it)).collect());
        let inputs = inputs.collect::<Option<Vec<_>>>()?;
        sampled::matching(&clauses, &inputs, rows.start as u16..rows.end as u16, account::charge)
    }
}
