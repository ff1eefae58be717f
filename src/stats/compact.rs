//! Keeping a distribution small, by giving up the bounds that say least.

use super::{Bucket, Distribution, Value};

/// The buckets that refreshes may add to those of the base.
const SPARE_BUCKETS: usize = 150;
/// The values that may have counts of their own beyond those of the base, or the usual hundred.
const SPARE_COMMON: usize = 75;
/// How many of those are kept because someone asked for them.
const ASKED: usize = 32;

impl<V: Value> Distribution<V> {
    pub(super) fn tidy(&mut self) {
        self.demote();
        self.drop_idle_bounds();
        let common = self.buckets.iter().filter(|bucket| bucket.common).count();
        self.join_down_to(self.base_buckets.max(100) + SPARE_BUCKETS + common, |bucket| bucket.common);
    }

    /// Drops the bounds that have no rows at them or on either side.
    pub(super) fn drop_idle_bounds(&mut self) {
        let above: Vec<f64> = self.buckets.iter().skip(1).map(|bucket| bucket.below).collect();
        let mut above = above.into_iter();
        self.buckets.retain(|bucket| above.next().unwrap_or(0.0) + bucket.rows() > 0.0 || bucket.asked);
    }

    /// The indexes of the common values, those whose counts the column's mean would miss by most first.
    pub(super) fn common_by_merit(&self) -> Vec<usize> {
        let mean = self.ordinary().per_value();
        let mut common: Vec<usize> = (0..self.buckets.len()).filter(|at| self.buckets[*at].common).collect();
        let miss = |at: &usize| (self.buckets[*at].equal - mean).abs();
        common.sort_by(|a, b| miss(b).total_cmp(&miss(a)));
        let (asked, _): (Vec<usize>, Vec<usize>) = common.iter().partition(|at| self.buckets[**at].asked);
        common.sort_by_key(|at| !asked.iter().take(ASKED).any(|first| first == at));
        common
    }

    fn demote(&mut self) {
        let limit = self.base_common.max(100) + SPARE_COMMON;
        if self.buckets.iter().filter(|bucket| bucket.common).count() > limit {
            for at in self.common_by_merit().split_off(limit) {
                (self.buckets[at].common, self.buckets[at].asked) = (false, false);
            }
        }
    }

    /// Joins neighbours until `limit` buckets are left, or only the two ends and the `pinned` bounds.
    pub(super) fn join_down_to(&mut self, limit: usize, pinned: impl Fn(&Bucket<V>) -> bool) {
        while self.buckets.len() > limit.max(2) {
            let mut losses = self.losses();
            losses.retain(|(at, _)| !pinned(&self.buckets[*at]));
            losses.sort_by(|a, b| a.1.total_cmp(&b.1));
            // A join changes its neighbours' losses, so they wait for the next round, as does the dearer half.
            losses.truncate(losses.len().div_ceil(2));
            let mut goes = vec![false; self.buckets.len()];
            let mut excess = self.buckets.len() - limit;
            for (at, _) in losses {
                if excess > 0 && !goes[at - 1] && !goes[at + 1] {
                    goes[at] = true;
                    excess -= 1;
                }
            }
            if !goes.contains(&true) {
                return;
            }
            for at in (0..goes.len()).filter(|at| goes[*at]) {
                let (before, after) = self.buckets.split_at_mut(at + 1);
                after[0].swallow(&before[at]);
            }
            let mut goes = goes.into_iter();
            self.buckets.retain(|_| goes.next() == Some(false));
        }
    }

    /// For each inner bound, the harm in removing it: the rows that an even spread would then misplace, which count
    /// for more near an end, where a query for the newest or oldest rows finds few others.
    fn losses(&self) -> Vec<(usize, f64)> {
        let total = self.placed().rows;
        let mut before = 0.0;
        let loss = |(at, window): (usize, &[Bucket<V>])| {
            let (lower, this, next) = (&window[0], &window[1], &window[2]);
            before += lower.rows();
            let joined = this.rows() + next.below;
            let misplaced = this.upper.share(&lower.upper, &next.upper).map_or(joined / 2.0, |share| {
                (share * joined - this.below).abs().max((share * joined - this.rows()).abs())
            });
            let tail = (before + this.rows()).min(total - before).max(1.0);
            // A bound that cannot be published must not crowd out those that can.
            let worth = if this.held { 1.0 } else { 0.125 };
            (at + 1, worth * (misplaced + joined / 20.0) / tail.powf(0.25))
        };
        self.buckets.windows(3).enumerate().map(loss).collect()
    }
}

impl<V> Bucket<V> {
    /// Takes in the bucket just below.
    pub(super) fn swallow(&mut self, lower: &Self) {
        if lower.rows() > self.below {
            self.fresh_below = lower.stretch(true).1;
        }
        self.below += lower.rows();
        self.distinct_below += lower.distinct();
    }
}
