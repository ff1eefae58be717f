//! How far a count from a sample can be trusted, and when it overrules the planner.

use super::Column;

/// An estimate that is off by less than this is not worth another round of planning.
const CLOSE: f64 = 1.2;
/// Half the standard deviations that count as chance. The square root of a count deviates by a half.
const CHANCE: f64 = 1.25;
/// The independent observations from which a count is believed, rather than only its bounds.
const ENOUGH: f64 = 3.0;

/// How some rows were drawn: pages of the table first, and then rows from those.
#[derive(Clone, Copy)]
pub struct Design<'a> {
    /// The page that each row came from.
    pub pages: &'a Column,
    pub row_share: f64,
    pub page_share: f64,
    pub rows_per_page: f64,
}

impl Design<'_> {
    /// The variance of a sum over rows. Those of one page come and go together, as far as pages were left out.
    pub fn variance(&self, terms: impl Iterator<Item = (u16, f64)>) -> f64 {
        let (mut by_row, mut pages) = (0.0, vec![0.0; self.pages.codes()]);
        for (row, term) in terms {
            by_row += term * term;
            pages[self.pages.code(row)] += term;
        }
        let by_page: f64 = pages.iter().map(|sum| sum * sum).sum();
        (1.0 - self.row_share) * by_row + (1.0 - self.page_share) * (by_page - by_row).max(0.0)
    }

    /// What these matching rows say, if each stands for `scale` rows of the table.
    pub fn count(&self, rows: &[u16], scale: f64) -> Evidence {
        let count = rows.len() as f64;
        let unit = match rows.is_empty() {
            // The matches may fill the pages that were not read.
            true => (1.0 - self.row_share) + (1.0 - self.page_share) * (self.rows_per_page - 1.0).max(0.0),
            false => self.variance(rows.iter().map(|row| (*row, 1.0))) / count,
        };
        Evidence { rows: count * scale, unit: unit * scale }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Evidence {
    pub rows: f64,
    /// The rows that one independent observation stands for: the variance over the mean. Zero if all were counted.
    pub unit: f64,
}

impl Evidence {
    /// The estimate to use in place of `planned`, if that is not [`CLOSE`] beyond chance. `unseen` rows have changed
    /// since the sample was drawn, and might all match.
    ///
    /// 36 matches that stand for 10 rows each allow 226 to 538 rows. None at all allow up to 51.
    pub fn overrule(self, planned: f64, unseen: f64) -> Option<f64> {
        self.overrule_by(CHANCE, ENOUGH, planned, unseen)
    }

    /// The same for a join, where the planner's figure is so often far off that less evidence is the better guess.
    pub fn overrule_join(self, planned: f64, unseen: f64) -> Option<f64> {
        self.overrule_by(CHANCE / 2.0, ENOUGH / 4.0, planned, unseen)
    }

    fn overrule_by(self, chance: f64, enough: f64, planned: f64, unseen: f64) -> Option<f64> {
        let margin = chance * self.unit.sqrt();
        let least = (self.rows.sqrt() - margin).max(0.0).powi(2);
        let most = ((self.rows + self.unit).sqrt() + margin).powi(2);
        let believed = |bound: f64| if self.rows >= enough * self.unit { self.rows } else { bound };
        // Against the bounds, not the count: one that only just contradicts the planner has mostly strayed by chance.
        match planned {
            _ if planned.max(1.0) * CLOSE < least => Some(believed(least)),
            _ if planned > (most + unseen).max(1.0) * CLOSE => Some(believed(most) + unseen),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::{Cell, KeyMap};
    use super::*;

    #[test]
    fn no_match_is_an_upper_bound_and_changed_rows_may_all_match() {
        let none = Evidence { rows: 0.0, unit: 10.0 };
        assert_eq!(none.overrule(30.0, 0.0), None);
        assert_eq!(none.overrule(5000.0, 0.0).map(f64::round), Some(51.0));
        assert_eq!(none.overrule(5000.0, 6000.0), None);
        let many = Evidence { rows: 360.0, unit: 10.0 };
        assert_eq!(
            [1.0, 230.0, 530.0, 9000.0].map(|planned| many.overrule(planned, 0.0)),
            [Some(360.0), None, None, Some(360.0)]
        );
        assert_eq!([180.0, 200.0].map(|planned| many.overrule(planned, 0.0)), [Some(360.0), None]);
    }

    /// A tenth of 5,000 pages is read, and a fifth of their 50 rows each.
    #[test]
    fn a_true_estimate_is_rarely_overruled_even_if_matches_fill_whole_pages() {
        let mut random = fastrand::Rng::with_seed(3);
        for together in [false, true] {
            let mut overruled = 0;
            for _ in 0..300 {
                let share = 0.1f64.powf(1.0 + 2.5 * random.f64());
                let (mut pages, mut known, mut rows) = (Column::default(), KeyMap::default(), Vec::new());
                for page in 0..500 {
                    let whole = random.f64() < share;
                    for row in 0..10 {
                        pages.push(Cell::Value(&[page]), &mut known);
                        rows.extend(
                            (if together { whole } else { random.f64() < share }).then_some(page as u16 * 10 + row),
                        );
                    }
                }
                let design = Design { pages: &pages, row_share: 0.02, page_share: 0.1, rows_per_page: 10.0 };
                overruled += usize::from(design.count(&rows, 50.0).overrule(share * 250_000.0, 0.0).is_some());
            }
            assert!(overruled <= 9, "{overruled} of 300");
        }
    }
}
