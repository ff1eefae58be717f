//! Bringing a distribution up to date with what was read.

use std::ops::Bound::{Excluded, Unbounded};

use super::distribution::Presence;
use super::sample::Entry;
use super::{Bucket, Distribution, Region, Sample, Totals, Value, count, ratio};

/// A sample with no more values than this may well show all that there are.
const SHORT_LIST: usize = 150;
/// The buckets that a sample gets, however small a part of the column it is.
const SAMPLE_BUCKETS: usize = 32;

/// The index of a bucket, and whether a value is its bound (`Ok`) or lies inside it (`Err`).
type Place = Result<usize, usize>;

impl<V: Value> Distribution<V> {
    /// Forgets what was believed about each region, and believes its sample. Values outside the region are ignored.
    pub fn replace(&mut self, measured: &[(Region<V>, Sample<V>)]) {
        for (region, sample) in measured.iter().filter(|(region, _)| !region.is_empty()) {
            let entries: Vec<_> = sample.entries().filter(|entry| region.contains(Some(entry.value))).collect();
            let before = self.placed();
            let beyond_ends = self.occupied().first().zip(self.occupied().last()).is_some_and(|(least, greatest)| {
                Region::Range(Unbounded, Excluded(least.upper.clone())).covers(region)
                    || Region::Range(Excluded(greatest.upper.clone()), Unbounded).covers(region)
            });
            self.clear(region, sample);
            if let Some(value) = region.as_point() {
                let at = self.cut(value, Presence::Absent);
                let equal = totals(&entries).rows;
                let bucket = &mut self.buckets[at];
                entries.iter().for_each(|entry| bucket.hold(entry.value));
                (bucket.equal, bucket.common, bucket.asked, bucket.fresh_equal) =
                    (equal, bucket.held, bucket.held, true);
            } else {
                self.absorb(&entries, sample.is_exact());
            }
            // What turned up was among the rows that had no place, unless it is beyond the ends and so presumably
            // new. A lone unplaced value is what ANALYZE leaves of a nearly complete list, and may lie anywhere.
            if *region == Region::not_null() {
                self.unplaced = Totals::default();
            } else if !beyond_ends || self.unplaced.distinct < 1.5 {
                self.unplaced = self.unplaced.less(self.placed().less(before)).consistent();
            }
        }
        self.tidy();
    }

    /// Adds rows that were not counted before.
    pub fn add(&mut self, sample: &Sample<V>) {
        self.nulls += sample.nulls();
        self.absorb(&sample.entries().collect::<Vec<_>>(), sample.is_exact());
        self.tidy();
    }

    /// Scales everything outside the `keep` regions, which were just measured, so that there are `rows` in all.
    pub fn settle(&mut self, rows: f64, keep: &[Region<V>]) {
        let ranges = || keep.iter().filter(|region| !region.is_empty());
        let mut kept = Vec::new();
        // The second round cuts nothing, so its slots stay valid.
        for _ in 0..2 {
            kept.clear();
            for region in ranges() {
                if let Region::Range(lower, upper) = region {
                    kept.push(self.slots(lower, upper, |_| Presence::Unknown));
                }
            }
        }
        let mut is_free = vec![true; 2 * self.buckets.len()];
        kept.into_iter().for_each(|slots| is_free[slots].fill(false));
        let free_nulls = if keep.contains(&Region::Nulls) { 0.0 } else { self.nulls };
        let slots = self.buckets.iter().flat_map(|bucket| [bucket.below, bucket.equal]);
        let free = free_nulls + self.unplaced.rows + slots.zip(&is_free).filter(|s| *s.1).map(|s| s.0).sum::<f64>();
        if free > 1e-6 {
            // A total below what was measured is itself in doubt, so a trace keeps the shape of the rest.
            let factor = (count(rows) - (self.rows() - free)).max(free.min(1e-3)) / free;
            self.nulls += free_nulls * (factor - 1.0);
            self.unplaced = self.unplaced.scaled(factor);
            self.witnesses.iter_mut().for_each(|witnesses| witnesses.scale(factor, keep));
            for (bucket, is_free) in self.buckets.iter_mut().zip(is_free.chunks(2)) {
                if is_free[0] {
                    let scaled = Totals { rows: bucket.below, distinct: bucket.distinct_below }.scaled(factor);
                    (bucket.below, bucket.distinct_below) = (scaled.rows, scaled.distinct);
                }
                if is_free[1] {
                    bucket.equal *= factor;
                }
            }
        }
        self.tidy();
    }

    fn clear(&mut self, region: &Region<V>, sample: &Sample<V>) {
        let Region::Range(lower, upper) = region else {
            self.nulls = sample.nulls();
            return;
        };
        self.witnesses.iter_mut().for_each(|witnesses| witnesses.forget(region));
        let presence = |value: &V| match (sample.has(value), sample.is_exact()) {
            (true, _) => Presence::Present,
            (false, true) => Presence::Absent,
            (false, false) => Presence::Unknown,
        };
        for slot in self.slots(lower, upper, presence) {
            let bucket = &mut self.buckets[slot / 2];
            if slot % 2 == 0 {
                bucket.fresh_below |= bucket.below > 0.0;
                (bucket.below, bucket.distinct_below) = (0.0, 0.0);
            } else {
                bucket.asked &= sample.is_exact();
                (bucket.equal, bucket.common, bucket.fresh_equal) = (0.0, bucket.asked, true);
            }
        }
        self.drop_idle_bounds();
    }

    /// Counts the entries into the buckets, after making bounds of those that change the shape.
    fn absorb(&mut self, entries: &[Entry<V>], exact: bool) {
        let gain = totals(entries).rows;
        let total = self.rows() + gain;
        for entry in self.outstanding(entries, exact, total) {
            let at = self.cut(entry.value, Presence::Present);
            self.buckets[at].common = true;
        }

        let seen: usize = entries.iter().map(|entry| entry.seen).sum();
        let few_values = entries.len() <= SAMPLE_BUCKETS || (entries.len() <= SHORT_LIST && seen >= 2 * entries.len());
        let depth = (seen / (SAMPLE_BUCKETS + (200.0 * ratio(gain, total)) as usize)).max(16);
        let mut bounds = Vec::new();
        for (at, inside) in self.bins(entries).into_iter().filter_map(|(found, run)| Some((found.err()?, run))) {
            let held = self.buckets.get(at).map_or(0.0, |bucket| bucket.below);
            // Without a scale a cut can only guess where the old rows lie, so it takes more to be worth one.
            let has_scale = inside[0].value.share(inside[0].value, inside[inside.len() - 1].value).is_some();
            let enough = (if has_scale { held / 4.0 } else { held / 2.0 }).max(total / 2000.0).max(10.0);
            if held == 0.0 && few_values {
                bounds.extend(inside.iter().map(|entry| entry.value));
            } else if held == 0.0 || totals(inside).rows >= enough {
                choose_bounds(inside, depth, &mut bounds);
            }
        }
        for value in bounds {
            self.cut(value, Presence::Unknown);
        }

        let bins = self.bins(entries);
        if let Some(witnesses) = &mut self.witnesses {
            let ordinary = bins.iter().filter(|(found, _)| !found.is_ok_and(|at| self.buckets[at].common));
            let seen = ordinary.flat_map(|(_, run)| *run).map(|entry| (entry.value, entry.rows));
            witnesses.record(seen.collect(), total.to_bits());
        }
        for (position, &(found, run)) in bins.iter().enumerate() {
            let mut gained = totals(run);
            let (Ok(mut at) | Err(mut at)) = found;
            if found.is_ok() {
                // The values that the sample missed lie beside the bound, on a side where it found others.
                let neighbours = &bins[position.saturating_sub(1)..bins.len().min(position + 2)];
                let side = neighbours.iter().find_map(|bin| bin.0.err().filter(|side| (at..=at + 1).contains(side)));
                let own = if side.is_some() { gained.per_value() } else { gained.rows };
                let bucket = &mut self.buckets[at];
                bucket.hold(run[0].value);
                bucket.fresh_equal |= own >= bucket.equal / 10.0;
                bucket.equal += own;
                gained = gained.less(Totals { rows: own, distinct: 1.0 });
                at = side.unwrap_or(at);
            }
            if let Some(bucket) = self.buckets.get_mut(at).filter(|_| gained.rows > 0.0) {
                bucket.gain(gained);
            }
        }
    }

    /// Splits sorted entries into runs, each of which has one place.
    fn bins<'a, 'v>(&self, mut entries: &'a [Entry<'v, V>]) -> Vec<(Place, &'a [Entry<'v, V>])> {
        let mut bins = Vec::new();
        while let Some(first) = entries.first() {
            let found = self.find(first.value);
            let length = match found.map_err(|at| self.buckets.get(at)) {
                Ok(_) => 1,
                Err(Some(bucket)) => entries.partition_point(|entry| *entry.value < bucket.upper).max(1),
                Err(None) => entries.len(),
            };
            bins.push((found, &entries[..length]));
            entries = &entries[length..];
        }
        bins
    }

    /// The entries that deserve a count of their own: well above the column's mean, or a good part of the sample.
    fn outstanding<'a, 'v>(&self, entries: &'a [Entry<'v, V>], exact: bool, total: f64) -> Vec<&'a Entry<'v, V>> {
        let sample = totals(entries);
        let ordinary = self.ordinary();
        let is_list = ordinary.distinct < 10.0 && entries.len() <= SHORT_LIST;
        let mean = if ordinary.distinct < 10.0 { sample.per_value() } else { ordinary.per_value() };
        let stands_out = |entry: &&Entry<V>| {
            // A sampled count may be two standard deviations too high.
            let at_least = entry.rows * if exact { 1.0 } else { 1.0 - 2.0 / (entry.seen as f64).sqrt() };
            (is_list && entry.seen >= 2)
                || at_least >= (1.5 * mean).max(total / 30_000.0).max(5.0)
                || (entry.seen >= 8 && entry.rows >= sample.rows / 20.0)
        };
        let mut chosen: Vec<_> = entries.iter().filter(stands_out).collect();
        chosen.sort_by_key(|entry| std::cmp::Reverse(entry.seen));
        chosen.truncate(SHORT_LIST.max(self.base_common));
        chosen
    }
}

impl<V> Bucket<V> {
    fn gain(&mut self, gained: Totals) {
        let held = Totals { rows: self.below, distinct: self.distinct_below };
        let unknown = (gained.distinct * held.novelty()).max(gained.distinct - held.distinct);
        self.fresh_below |= gained.rows >= self.below / 10.0;
        self.below += gained.rows;
        self.distinct_below = (self.distinct_below + unknown).min(self.below);
    }
}

fn totals<V>(entries: &[Entry<V>]) -> Totals {
    entries.iter().map(|entry| Totals { rows: entry.rows, distinct: entry.distinct }).sum()
}

/// Picks the first and the last entry, one every `depth` rows seen, and the edges of wide gaps.
fn choose_bounds<'v, V: Value>(entries: &[Entry<'v, V>], depth: usize, bounds: &mut Vec<&'v V>) {
    let (mut from, mut seen) = (0, 0);
    bounds.push(entries[0].value);
    for (at, entry) in entries.iter().enumerate().skip(1) {
        seen += entry.seen;
        if seen >= depth || at + 1 == entries.len() {
            close_in_on_gaps(&entries[from..=at], bounds);
            bounds.push(entry.value);
            (from, seen) = (at, 0);
        }
    }
}

/// Halves a run for as long as its median lies at one end of its width, which a gap in the other half causes.
fn close_in_on_gaps<'v, V: Value>(run: &[Entry<'v, V>], bounds: &mut Vec<&'v V>) {
    let [first, _, .., last] = run else { return };
    let middle = run.len() / 2;
    if let Some(share) = run[middle].value.share(first.value, last.value).filter(|share| !(0.03..0.97).contains(share))
    {
        bounds.push(run[middle].value);
        close_in_on_gaps(if share < 0.5 { &run[middle..] } else { &run[..=middle] }, bounds);
    }
}
