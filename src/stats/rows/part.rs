//! A weighted sample of the rows of one relation, or of a join of several.

use super::graph::places;
use super::{Evidence, mix};

/// A relation's rows are numbered from 0 in its shared sample, and from here among those fetched for this statement.
pub const FETCHED: u32 = 1 << 16;
/// In place of a row that an outer join did not find, or that a semi-join does not show.
pub(super) const ABSENT: u32 = u32::MAX;

/// The draw of a row that was not left to chance.
pub const CERTAIN: u16 = 0;
const DRAWS: usize = 4096;

/// Names a random choice. Rows that were chosen together, such as those of one page, are one observation.
pub fn draw(choice: usize) -> u16 {
    (1 + choice % (DRAWS - 1)) as u16
}

/// The variance of a sum of terms, each with its draw.
pub(super) fn variance(terms: impl Iterator<Item = (u16, f32)>) -> f64 {
    let mut sums = [0f32; DRAWS];
    terms.for_each(|(draw, term)| sums[usize::from(draw) % DRAWS] += term);
    sums.iter_mut().for_each(|sum| *sum *= *sum);
    sum(&sums[1..])
}

/// In several lanes, since each addition would else wait for the one before.
fn sum(weights: &[f32]) -> f64 {
    let ((chunks, rest), mut lanes) = (weights.as_chunks::<8>(), [0.0; 8]);
    chunks.iter().for_each(|chunk| lanes.iter_mut().zip(chunk).for_each(|(lane, weight)| *lane += f64::from(*weight)));
    lanes.into_iter().chain(rest.iter().copied().map(f64::from)).sum()
}

#[derive(Clone, Debug, Default)]
pub struct Part {
    pub tables: u64,
    /// For each relation, its row in each of ours.
    pub(super) rows: Vec<Vec<u32>>,
    /// How many rows each stands for, and the draw that it owes its place to.
    pub weights: Vec<f32>,
    pub draws: Vec<u16>,
    /// The rows that it stands for, and the variance of that over its square.
    pub total: f64,
    pub error: f64,
    /// The rows of one key that it may have missed, which its variance would not show.
    pub missed: f64,
    /// The rows that have changed since its samples were drawn, as a share of those that it stands for.
    pub changed: f64,
    /// The planner's selectivity for the conditions that were not tried. The weights include it.
    pub selectivity: f64,
    /// The relations of which only some rows were looked at.
    pub sampled: u64,
    /// Whether it has every row.
    pub is_whole: bool,
}

impl Part {
    /// Of one relation.
    pub fn new(place: u32, rows: Vec<u32>, weights: Vec<f32>, draws: Vec<u16>, is_whole: bool) -> Self {
        let (tables, total) = (1 << place, sum(&weights));
        let sampled = if is_whole { 0 } else { tables };
        let mut part = Self {
            tables,
            rows: vec![rows],
            weights,
            draws,
            total,
            selectivity: 1.0,
            sampled,
            is_whole,
            ..Self::default()
        };
        part.error = part.own_error();
        part
    }

    fn own_error(&self) -> f64 {
        let terms = self.draws.iter().copied().zip(self.weights.iter().copied());
        if self.is_whole { 0.0 } else { self.relative(variance(terms)) }
    }

    pub(super) fn relative(&self, variance: f64) -> f64 {
        if self.total > 0.0 { variance / self.total.powi(2) } else { f64::INFINITY }
    }

    pub fn size(&self) -> usize {
        self.weights.len()
    }

    pub fn rows_of(&self, place: u32) -> &[u32] {
        &self.rows[places(self.tables).take_while(|own| *own != place).count()]
    }

    /// The share of the rows that it has.
    pub fn share(&self) -> f64 {
        if self.is_whole { 1.0 } else { (self.size() as f64 * self.selectivity / self.total.max(1e-9)).min(1.0) }
    }

    /// Only the rows at these positions.
    pub fn select(&self, positions: &[u32]) -> Self {
        fn pick<T: Copy>(all: &[T], positions: &[u32]) -> Vec<T> {
            positions.iter().map(|at| all[*at as usize]).collect()
        }
        let (weights, draws) = (pick(&self.weights, positions), pick(&self.draws, positions));
        let (rows, total) = (self.rows.iter().map(|rows| pick(rows, positions)).collect(), sum(&weights));
        Self { rows, weights, draws, total, ..*self }
    }

    /// Adds other rows of the same relations.
    pub fn append(&mut self, other: &Self) {
        self.rows.iter_mut().zip(&other.rows).for_each(|(own, more)| own.extend(more));
        self.weights.extend(&other.weights);
        self.draws.extend(&other.draws);
        let variance = |it: &Self| if it.total > 0.0 { it.error * it.total.powi(2) } else { 0.0 };
        let both = variance(self) + variance(other);
        (self.total, self.missed) = (self.total + other.total, self.missed.max(other.missed));
        (self.changed, self.sampled) = (self.changed.max(other.changed), self.sampled | other.sampled);
        self.is_whole &= other.is_whole;
        self.error = if self.is_whole { 0.0 } else { self.relative(both) };
    }

    /// Those of its rows that have met a condition.
    pub fn filtered(&self, positions: &[u32]) -> Self {
        let mut part = self.select(positions);
        part.error = part.error.max(part.own_error());
        part
    }

    /// The same rows as those of one relation, whose values have been copied to its fetched rows from `first` on.
    pub fn copied(self, place: u32, first: usize) -> Self {
        let rows = (first..first + self.size()).map(|row| FETCHED + row as u32).collect();
        Self { tables: 1 << place, rows: vec![rows], sampled: u64::from(!self.is_whole) << place, ..self }
    }

    /// Takes the planner's word for further conditions.
    pub fn scaled(mut self, selectivity: f64) -> Self {
        if selectivity != 1.0 {
            self.weights.iter_mut().for_each(|weight| *weight *= selectivity as f32);
            (self.total, self.selectivity) = (self.total * selectivity, self.selectivity * selectivity);
        }
        self
    }

    /// At most so many of its rows, which stand for all.
    pub fn thinned(&self, most: usize) -> Self {
        if self.size() <= most {
            return self.clone();
        }
        let (mut points, mut positions) = (Points::new(self.total, most), Vec::new());
        if self.weights.iter().fold(true, |are_equal, weight| are_equal & (*weight == self.weights[0])) {
            positions.extend(one_in_each(self.size(), most).map(|(at, _)| at as u32));
        } else {
            for (at, weight) in (0..).zip(&self.weights) {
                positions.extend((0..points.within((*weight).into())).map(|_| at));
            }
        }
        let mut thinned = Self { total: self.total, is_whole: false, ..self.select(&positions) };
        thinned.weights.fill(points.step as f32);
        thinned.draws.iter_mut().enumerate().filter(|(_, own)| **own == CERTAIN).for_each(|(at, own)| *own = draw(at));
        thinned
    }

    /// The rows to expect in place of `planned`, if those are wrong beyond chance. Changed rows are taken to behave
    /// as the planner expects.
    pub fn overrule(&self, planned: f64, selectivity: f64) -> Option<f64> {
        let rows = self.total * selectivity;
        let missed = if rows < planned { self.missed * selectivity } else { 0.0 };
        let unit = if rows > 0.0 { missed.max(self.error * rows) } else { missed };
        (unit > 0.0 || self.error == 0.0)
            .then(|| Evidence { rows, unit }.overrule_join(planned, self.changed * planned))?
    }
}

/// Cuts so many positions into `count` stretches or fewer, and gives one at random from each, with the stretch's length.
pub fn one_in_each(positions: usize, count: usize) -> impl Iterator<Item = (usize, usize)> {
    let count = count.min(positions);
    (0..count).map(move |turn| {
        let (start, end) = (turn * positions / count, (turn + 1) * positions / count);
        (start + (((mix(positions as u64, turn as u64) >> 32) as usize * (end - start)) >> 32), end - start)
    })
}

/// One point at random in each of equal stretches of a total. The same total gives the same points.
pub struct Points {
    pub step: f64,
    passed: f64,
    given: u64,
    next: f64,
}

impl Points {
    pub fn new(total: f64, count: usize) -> Self {
        let step = total / count as f64;
        Self { step, passed: 0.0, given: 0, next: step / 2.0 }
    }

    /// How many lie within the next piece of this length.
    #[inline]
    pub fn within(&mut self, length: f64) -> u64 {
        let before = self.given;
        self.passed += length;
        while self.next < self.passed && self.step > 0.0 {
            self.given += 1;
            self.next = (self.given as f64 + (mix(1, self.given) >> 40) as f64 / f64::from(1 << 24)) * self.step;
        }
        self.given - before
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn thinning_keeps_heavy_rows_and_is_not_fooled_by_a_pattern() {
        let weights: Vec<f32> = (0..10_000).map(|row| if row == 77 { 10_001.0 } else { 1.0 }).collect();
        let thinned = Part::new(3, (0..10_000).collect(), weights, vec![CERTAIN; 10_000], true).thinned(1000);
        let weight = |test: fn(u32) -> bool| thinned.rows_of(3).iter().filter(|row| test(**row)).count() * 20;
        assert_eq!((thinned.size(), thinned.total, thinned.is_whole), (1000, 20_000.0, false));
        assert!(weight(|row| row == 77).abs_diff(10_000) <= 40 && weight(|row| row % 5 == 0).abs_diff(2000) < 500);
    }
}
