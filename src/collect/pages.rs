//! Sets of heap pages, and even samples of them.

use std::ops::Range;

use serde::{Deserialize, Serialize};

/// Ascending runs that do not touch.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Pages(Vec<Range<u32>>);

impl Pages {
    pub fn of(runs: impl IntoIterator<Item = Range<u32>>) -> Self {
        let mut runs: Vec<_> = runs.into_iter().filter(|run| !run.is_empty()).collect();
        runs.sort_by_key(|run| run.start);
        runs.dedup_by(|next, kept| {
            let touches = next.start <= kept.end;
            if touches {
                kept.end = kept.end.max(next.end);
            }
            touches
        });
        Self(runs)
    }

    pub fn run(run: Range<u32>) -> Self {
        Self::of([run])
    }

    pub fn count(&self) -> u64 {
        self.0.iter().map(|run| run.len() as u64).sum()
    }

    pub fn with(&self, other: &Self) -> Self {
        Self::of(self.0.iter().chain(&other.0).cloned())
    }

    pub fn without(&self, other: &Self) -> Self {
        let mut left = Vec::new();
        for run in &self.0 {
            let mut start = run.start;
            for hole in other.0.iter().filter(|hole| hole.start < run.end && hole.end > run.start) {
                left.push(start..hole.start);
                start = hole.end;
            }
            left.push(start..run.end);
        }
        Self::of(left)
    }

    /// The same pages and as few more as it takes to leave at most `runs` runs.
    pub fn joined_to(self, runs: usize) -> Self {
        let mut gaps: Vec<_> = self.0.windows(2).map(|pair| pair[0].end..pair[1].start).collect();
        gaps.sort_by_key(Range::len);
        gaps.truncate(self.0.len().saturating_sub(runs));
        self.with(&Self::of(gaps))
    }
}

/// At most `limit` pages of several sets, in order, each as its set's position and its number, and the pages
/// that each stands for.
///
/// Taken end to end, the sets are cut into equal stretches, and one page is picked at random from each. So rows that
/// lie together are met in proportion, and a pattern that repeats cannot fool the sample.
pub fn spread(sets: &[Pages], limit: u64) -> (Vec<(usize, u32)>, f64) {
    spread_by(sets, limit, 0)
}

/// Like [`spread`], with other pages for each seed.
pub fn spread_by(sets: &[Pages], limit: u64, seed: u64) -> (Vec<(usize, u32)>, f64) {
    let total: u64 = sets.iter().map(Pages::count).sum();
    let (picks, mut random) = (limit.min(total), fastrand::Rng::with_seed(total ^ seed));
    let mut positions = (0..picks).map(|pick| random.u64(pick * total / picks..(pick + 1) * total / picks)).peekable();
    let (mut chosen, mut passed) = (Vec::with_capacity(picks as usize), 0);
    for (set, run) in sets.iter().enumerate().flat_map(|(set, pages)| pages.0.iter().map(move |run| (set, run))) {
        while let Some(position) = positions.next_if(|position| *position < passed + run.len() as u64) {
            chosen.push((set, run.start + (position - passed) as u32));
        }
        passed += run.len() as u64;
    }
    (chosen, total as f64 / picks.max(1) as f64)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn any(random: &mut fastrand::Rng) -> Pages {
        Pages::of((0..random.usize(..8)).map(|_| random.u32(..100)).map(|start| start..start + start % 13))
    }

    fn each(pages: &Pages) -> BTreeSet<u32> {
        pages.0.iter().cloned().flatten().collect()
    }

    #[test]
    fn runs_behave_as_sets() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let (a, b) = (any(&mut random), any(&mut random));
            assert_eq!(a.count(), each(&a).len() as u64);
            assert_eq!(each(&a.with(&b)), &each(&a) | &each(&b));
            assert_eq!(each(&a.without(&b)), &each(&a) - &each(&b));
            let joined = a.clone().joined_to(2);
            assert!(joined.0.len() <= 2 && each(&joined).is_superset(&each(&a)));
        }
    }

    #[test]
    fn a_spread_takes_one_page_from_each_stretch() {
        let sets = [Pages::of([0..50, 100..150]), Pages::default(), Pages::run(7..107)];
        assert_eq!(spread(&sets, 1000).0.len(), 200);
        let (chosen, weight) = spread(&sets, 4);
        let stretches = [(0, 0..50), (0, 100..150), (2, 7..57), (2, 57..107)];
        assert_eq!((chosen.len(), weight), (4, 50.0));
        assert!(chosen.iter().zip(stretches).all(|((set, page), (own, run))| *set == own && run.contains(page)));
        assert!(spread(&[], 4).0.is_empty());
    }
}
