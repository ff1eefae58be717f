//! Rows and their distinct values, without the values themselves.

use std::iter::Sum;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Totals {
    pub rows: f64,
    pub distinct: f64,
}

impl Totals {
    pub(super) fn per_value(self) -> f64 {
        self.rows / self.distinct.max(1.0)
    }

    pub(super) fn less(self, other: Self) -> Self {
        Self { rows: (self.rows - other.rows).max(0.0), distinct: (self.distinct - other.distinct).max(0.0) }
    }

    /// Rows have at least one value, and no more than one each.
    pub(super) fn consistent(self) -> Self {
        Self { distinct: self.distinct.max(1.0).min(self.rows), ..self }
    }

    /// The chance that one more row like these brings a new value: 1 if they are unique, and soon 0 if they repeat.
    pub(super) fn novelty(self) -> f64 {
        if self.rows > 0.0 { (self.distinct / self.rows).min(1.0).powf(1.5) } else { 1.0 }
    }

    pub(super) fn scaled(self, factor: f64) -> Self {
        let rows = self.rows * factor;
        Self { rows, distinct: (self.distinct * factor.powf(self.novelty())).min(rows) }
    }
}

impl Sum for Totals {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |a, b| Self { rows: a.rows + b.rows, distinct: a.distinct + b.distinct })
    }
}

/// The merge without buckets. What lies beyond the `extremes` is all new; a range only shows what there is at least.
pub fn merge_totals(base: Totals, partial: Totals, extremes: bool) -> Totals {
    match extremes {
        true => [base, partial].into_iter().sum(),
        false => Totals { rows: base.rows.max(partial.rows), distinct: base.distinct.max(partial.distinct) },
    }
}
