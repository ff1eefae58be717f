//! The number of groups among a table's rows, from those among a sample's.

use super::graph::places;
use super::{CERTAIN, Design, KeyMap, Keys, Part, draw};

/// The variance, over its square, that is left of a guess at missed groups however many were met.
pub(super) const GUESS: f64 = 0.05;
/// With fewer groups that were met twice, that guess is only a lower bound.
const ENOUGH_TWICE: f64 = 3.0;

#[derive(Debug, PartialEq)]
pub struct Groups {
    pub likely: f64,
    /// If every group that was met once has a single row.
    pub most: f64,
}

/// Counts the independent meetings with a group, up to three.
#[derive(Clone, Copy, Default)]
struct Meetings {
    first: [u32; 2],
    times: usize,
}

impl Meetings {
    fn add(&mut self, occasion: u32) {
        if self.times < 3 && !self.first[..self.times].contains(&occasion) {
            if let Some(free) = self.first.get_mut(self.times) {
                *free = occasion;
            }
            self.times += 1;
        }
    }
}

/// The groups that a sample has missed. Those that were met once tell of them, and those met twice tell how rare they
/// are (Chao's estimator, for sampling without replacement). `once` has the weight of each of the former's rows.
pub(super) fn unmet(once: &[f64], twice: f64) -> f64 {
    let (count, others) = (once.len() as f64, once.iter().map(|weight| weight - 1.0).sum::<f64>());
    count * count / (2.0 * twice + count * count / others.max(1e-9)).max(1.0)
}

/// One row for each key of the part. Those of the groups that were met once also stand for the missed ones, as far as
/// that makes at most `most` in all.
pub fn distinct(part: &Part, keys: &Keys, most: f64) -> Part {
    // A group is only as well known as in the table where it has the fewest sampled rows.
    let draws: Vec<u32> = part.draws.iter().copied().map(u32::from).collect();
    let lineages = places(part.sampled).filter(|_| part.rows.len() > 1).map(|place| part.rows_of(place));
    let mut times = vec![3; keys.weights.len()];
    for lineage in lineages.chain([&draws[..]]).filter(|_| !part.is_whole) {
        let mut met = vec![Meetings::default(); times.len()];
        keys.numbers.iter().zip(lineage).for_each(|(number, occasion)| met[*number as usize].add(*occasion));
        times.iter_mut().zip(met).for_each(|(times, met)| *times = met.times.min(*times));
    }
    let mut groups = part.select(&keys.firsts[1..]);
    let is_rare = |at: usize, wanted: usize| times[at + 1] == wanted && groups.draws[at] != CERTAIN;
    let once: Vec<usize> = (0..groups.size()).filter(|at| is_rare(*at, 1)).collect();
    let twice = (0..groups.size()).filter(|at| is_rare(*at, 2)).count() as f64;
    let weights: Vec<f64> = once.iter().map(|at| f64::from(groups.weights[*at]) / part.selectivity).collect();

    // Conditions that were not tried leave a group that has many rows.
    let survives = |rows: &f32| 1.0 - (1.0 - part.selectivity).powf(f64::from(*rows) / part.selectivity.max(1e-30));
    groups.weights = keys.weights[1..].iter().map(|rows| survives(rows) as f32).collect();
    let seen: f64 = groups.weights.iter().copied().map(f64::from).sum();
    let missed = (unmet(&weights, twice) * part.selectivity).min(most - seen).max(0.0);
    groups.draws.fill(CERTAIN);
    for at in &once {
        groups.weights[*at] += (missed / once.len() as f64) as f32;
        groups.draws[*at] = draw(*at);
    }
    (groups.total, groups.selectivity) = (seen + missed, 1.0);
    groups.missed = match () {
        _ if part.missed.is_infinite() => part.missed,
        _ if twice >= ENOUGH_TWICE => 0.0,
        _ => (weights.iter().map(|weight| weight - 1.0).sum::<f64>() * part.selectivity - missed).max(0.0),
    };
    groups.is_whole |= once.is_empty() && twice == 0.0 && seen > 0.0 && part.missed.is_finite();
    if groups.is_whole {
        (groups.sampled, groups.error) = (0, 0.0);
    } else {
        groups.error = groups.relative(missed * missed * (GUESS + 1.0 / (twice + 1.0)));
    }
    groups
}

/// From sampled rows and the keys of their groups. None if too few groups were met twice to say. Rows of one page
/// count as one meeting, since they came together.
pub fn groups(design: &Design, rows: impl Iterator<Item = (u16, u64)>) -> Option<Groups> {
    let (mut met, mut count): (KeyMap<Meetings>, _) = (KeyMap::default(), 0.0);
    for (row, key) in rows {
        met.entry(key).or_default().add(design.pages.code(row) as u32);
        count += 1.0;
    }
    let (seen, share) = (met.len() as f64, design.row_share);
    if share >= 1.0 {
        return Some(Groups { likely: seen, most: seen });
    }
    let [once, twice] = [1, 2].map(|wanted| met.values().filter(|it| it.times == wanted).count() as f64);
    if count < 10.0 || seen - once < 10.0f64.min(seen / 2.0) {
        return None;
    }
    let missed = unmet(&vec![1.0 / share; once as usize], twice);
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
    fn the_distinct_rows_of_a_sample_stand_for_all_groups() {
        let mut random = fastrand::Rng::with_seed(5);
        for real in [1, 300, 5000, 50_000] {
            let part = Part::new(1, (0..4000).collect(), vec![250.0; 4000], (0..4000).map(draw).collect(), false);
            let all: Vec<u64> = (0..4000).map(|_| random.u64(..real)).collect();
            let keys = Keys::of(&part.weights, |at| Some(all[at])).unwrap();
            let found = distinct(&part, &keys, f64::INFINITY);
            assert!(q_error(found.total, real as f64) < 1.3 && found.is_whole == (real <= 300), "{real}");
            assert_eq!(distinct(&part, &keys, 0.0).total, keys.count() as f64);
        }
    }

    #[test]
    fn unique_rows_and_groups_within_a_page_say_nothing() {
        assert_eq!(estimate(|row| row), None);
        assert_eq!(estimate(|row| row / 10), None);
    }

    #[test]
    fn a_few_rows_that_all_differ_may_raise_the_groups_but_not_lower_them() {
        let part = Part::new(1, vec![0, 1, 2], vec![100.0; 3], (0..3).map(draw).collect(), false);
        let groups = distinct(&part, &Keys::of(&part.weights, |at| Some(at as u64)).unwrap(), 300.0);
        assert_eq!(groups.overrule(300.0, 1.0), None);
        assert!(groups.overrule(1.0, 1.0).is_some_and(|rows| rows >= 3.0));
    }
}
