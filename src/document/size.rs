//! How many rows and pages the planner is told of, for a relation whose real size goes on changing.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// The most pages that `pg_class` can show.
pub const MAX_PAGES: u32 = i32::MAX as u32;
/// More than a table can hold, and still a `bigint`.
pub const MAX_ROWS: f64 = 1e18;

/// A size at one moment. Both counts follow the relation's real pages from there.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object")]
pub struct Size {
    /// Null if the rows were never counted.
    #[serde(deserialize_with = "Option::deserialize")]
    pub n_rows: Option<f64>,
    pub pages: u32,
    pub all_visible_pages: u32,
    /// The real pages at that moment, if `pages` was edited or imported rather than measured.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub real_pages: Option<u32>,
    /// Of a B-tree, if imported.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tree_height: Option<u8>,
}

/// What a lock tells the planner.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Sizes {
    pub table: Size,
    pub indexes: BTreeMap<u32, Size>,
}

impl Sizes {
    pub fn to_json(&self) -> serde_json::Value {
        serde_json::to_value(self).expect("numbers can be keys")
    }
}

impl Size {
    /// The pages to plan with, now that the relation really has `real`.
    pub fn pages_at(&self, real: u32) -> u32 {
        match self.real_pages {
            None => real,
            // There is no proportion to an empty relation: it is as large as was said, until it outgrows that.
            Some(0) => self.pages.max(real),
            Some(then) => to_pages(f64::from(self.pages) * f64::from(real) / f64::from(then)),
        }
    }

    /// The rows to plan with. Like the server, it falls back on `rows_per_page` if it has no density to go by.
    pub fn rows_at(&self, real: u32, rows_per_page: impl FnOnce() -> f64) -> f64 {
        let pages = f64::from(self.pages_at(real));
        let rows = match (self.n_rows, self.real_pages) {
            (Some(rows), Some(then @ 1..)) => rows * f64::from(real) / f64::from(then),
            (Some(rows), _) if self.pages > 0 => rows * pages / f64::from(self.pages),
            (Some(rows), Some(_)) => rows.max(pages * rows_per_page()),
            _ => pages * rows_per_page(),
        };
        rows.round_ties_even()
    }

    /// The share of pages that an index-only scan need not visit. As in the server, new pages do not count.
    pub fn all_visible_share(&self, real: u32) -> f64 {
        (f64::from(self.all_visible_pages) / f64::from(self.pages_at(real).max(1))).min(1.0)
    }

    /// The same belief, stated for the present moment.
    pub fn restated(&self, real: u32, rows_per_page: impl FnOnce() -> f64) -> Self {
        let n_rows = self.n_rows.map(|_| self.rows_at(real, rows_per_page).min(MAX_ROWS));
        Self { n_rows, pages: self.pages_at(real), real_pages: Some(real), ..self.clone() }
    }

    /// The factor by which the rows have grown since this size was measured, if the table's `real` pages give a wrong
    /// idea of it, as after bloat. The `counted` rows may be the very mistake that is being undone, so they only choose
    /// between no growth and that of the pages.
    pub fn growth_despite_pages(&self, real: u32, counted: f64) -> Option<f64> {
        /// Two counts of one table differ by less than this share.
        const NOISE: f64 = 0.1;
        let rows = self.n_rows.filter(|rows| *rows > 0.0 && self.pages > 0 && real > 0 && self.real_pages.is_none())?;
        let by_pages = f64::from(real) / f64::from(self.pages);
        let growth = (counted / rows).clamp(by_pages.min(1.0), by_pages.max(1.0));
        let [off_pages, off_none] = [by_pages, 1.0].map(|other| (growth / other - 1.0).abs());
        (off_pages > off_none.min(NOISE)).then_some(if off_none <= NOISE { 1.0 } else { growth })
    }

    /// This size times `growth`, as what holds while the relation really has `real` pages.
    pub fn grown(&self, growth: f64, real: u32) -> Self {
        let n_rows = self.n_rows.map(|rows| (rows * growth).round().min(MAX_ROWS));
        Self { n_rows, pages: to_pages(f64::from(self.pages) * growth), real_pages: Some(real), ..self.clone() }
    }

    /// Changes the pages, and keeps the share of them that is all-visible.
    pub fn resize(&mut self, pages: u32) {
        let share = (f64::from(self.all_visible_pages) / f64::from(self.pages.max(1))).min(1.0);
        self.all_visible_pages = to_pages(share * f64::from(pages));
        self.pages = pages;
    }

    pub fn check(&self) -> Result<(), String> {
        if self.n_rows.is_some_and(|rows| !(0.0..=MAX_ROWS).contains(&rows)) {
            return Err(format!("n_rows must be between 0 and {MAX_ROWS:e}"));
        }
        if self.pages.max(self.all_visible_pages).max(self.real_pages.unwrap_or(0)) > MAX_PAGES {
            return Err(format!("a number of pages must be between 0 and {MAX_PAGES}"));
        }
        Ok(())
    }
}

fn to_pages(pages: f64) -> u32 {
    (pages.round() as u32).min(MAX_PAGES)
}

/// Splits `total` in proportion to `weights`, or evenly if all are zero, into whole numbers that add up to it.
pub fn apportion(total: f64, weights: &[f64]) -> Vec<f64> {
    let sum: f64 = weights.iter().sum();
    let (mut reached, mut given) = (0.0, 0.0);
    let part = |weight: &f64| {
        reached += if sum > 0.0 { weight / sum } else { 1.0 / weights.len() as f64 };
        let part = (total * f64::min(reached, 1.0)).round() - given;
        given += part;
        part
    };
    weights.iter().map(part).collect()
}
