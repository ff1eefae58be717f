//! The number of groups among a table's rows, from those among a sample's.

use super::{Design, KeyMap};

#[derive(Debug, PartialEq)]
pub struct Groups {
    pub likely: f64,
    /// If every group that was met once has a single row.
    pub most: f64,
}

/// From sampled rows and the keys of their groups. None if too few groups were met twice to say.
///
/// Groups that were met once tell of those that were missed, and those met twice tell how rare they are (Chao's
/// estimator, for sampling without replacement). Rows of one page count as one meeting, since they came together.
pub fn groups(design: &Design, rows: impl Iterator<Item = (u16, u64)>) -> Option<Groups> {
    // The first two pages on which each group was met, and on how many, up to three.
    let mut met: KeyMap<([usize; 2], usize)> = KeyMap::default();
    let mut count = 0.0;
    for (row, key) in rows {
        let (page, (pages, times)) = (design.pages.code(row), met.entry(key).or_default());
        if *times < 3 && !pages[..*times].contains(&page) {
            if let Some(free) = pages.get_mut(*times) {
                *free = page;
            }
            *times += 1;
        }
        count += 1.0;
    }
    let (seen, share) = (met.len() as f64, design.row_share);
    if share >= 1.0 {
        return Some(Groups { likely: seen, most: seen });
    }
    let [once, twice] = [1, 2].map(|wanted| met.values().filter(|(_, times)| *times == wanted).count() as f64);
    if count < 10.0 || seen - once < 10.0f64.min(seen / 2.0) {
        return None;
    }
    let missed = once * once / (2.0 * twice + once * share / (1.0 - share)).max(1.0);
    Some(Groups { likely: seen + missed, most: seen - once + once / share })
}

#[cfg(test)]
mod tests {
    use super::super::{Cell, Column};
    use super::*;
    use crate::stats::q_error;

    /// 10,000 of a million rows, ten from each of 1,000 of 10,000 pages.
    fn estimate(mut key: impl FnMut(u64) -> u64) -> Option<Groups> {
        let (mut pages, mut known) = (Column::default(), KeyMap::default());
        (0..10_000).for_each(|row| pages.push(Cell::Value(&[row / 10]), &mut known));
        let design = Design { pages: &pages, row_share: 0.01, page_share: 0.1, rows_per_page: 10.0 };
        groups(&design, (0..10_000).map(|row| (row, key(row.into()))))
    }

    #[test]
    fn scattered_groups_are_counted_even_if_most_are_missed() {
        let mut random = fastrand::Rng::with_seed(5);
        for real in [1, 7, 300, 5000, 100_000] {
            assert!(q_error(estimate(|_| random.u64(..real)).unwrap().likely, real as f64) < 1.3, "{real}");
        }
    }

    #[test]
    fn a_long_tail_is_within_the_upper_bound() {
        let mut random = fastrand::Rng::with_seed(5);
        // Half the rows are alone in their groups.
        let found = estimate(|row| if row % 2 == 0 { random.u64(..5000) } else { 5000 + row }).unwrap();
        assert!(found.likely < 100_000.0 && found.most > 505_000.0, "{found:?}");
    }

    #[test]
    fn unique_rows_and_groups_within_a_page_say_nothing() {
        assert_eq!(estimate(|row| row), None);
        assert_eq!(estimate(|row| row / 10), None);
    }
}
