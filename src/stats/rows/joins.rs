//! Joins a sample of rows to the partners that were found for its keys, into a sample of the join.

use super::graph::{Kind, places};
use super::groups::{GUESS, unmet};
use super::part::{ABSENT, variance};
use super::{CERTAIN, Keys, Part, Points, draw, mix};

/// The rows whose keys are sifted at a time.
const BLOCK: usize = 128;

pub struct Partners {
    pub part: Part,
    /// The number of each one's key.
    pub numbers: Vec<u32>,
    /// By number: the keys that it stands for, if partners were sought for only some. The others have 0.
    pub factors: Vec<f32>,
    /// What a partner stands for, as a rule.
    pub weight: f64,
    /// Whether a heavy key that has no partner here may well have one in the table.
    pub may_lack_heavy: bool,
}

impl Partners {
    /// The rows of `part` that have one of the keys. None if `key` is for one of them.
    pub fn among(part: &Part, keys: &Keys, key: impl Fn(usize) -> Option<u64>) -> Option<Self> {
        let (mut positions, mut numbers) = (Vec::new(), Vec::new());
        for first in (0..part.size()).step_by(BLOCK) {
            // Without a branch, since there is no telling which rows have a chance.
            let (mut candidates, mut count) = ([(0, 0); BLOCK], 0);
            for at in first..part.size().min(first + BLOCK) {
                let key = key(at)?;
                candidates[count % BLOCK] = (at as u32, key);
                count += usize::from(keys.may_have(key));
            }
            for (at, key) in &candidates[..count] {
                let number = keys.number(*key);
                if number != 0 {
                    positions.push(*at);
                    numbers.push(number);
                }
            }
        }
        Some(Self {
            part: part.select(&positions),
            numbers,
            factors: vec![1.0; keys.weights.len()],
            weight: (part.total / part.size() as f64).max(1.0),
            may_lack_heavy: !part.is_whole,
        })
    }

    /// How many each key has.
    pub fn counts(&self) -> Vec<u32> {
        let mut counts = vec![0; self.factors.len()];
        self.numbers.iter().for_each(|number| counts[*number as usize] += 1);
        counts
    }

    /// Keeps some, by their rows in their relation and their keys' numbers. They must be of one relation.
    pub fn keep(&mut self, wanted: impl Fn(u32, usize) -> bool) {
        let is_wanted = |at: &u32| wanted(self.part.rows[0][*at as usize], self.numbers[*at as usize] as usize);
        let positions: Vec<u32> = (0..self.numbers.len() as u32).filter(is_wanted).collect();
        self.part = self.part.select(&positions);
        self.numbers = positions.iter().map(|at| self.numbers[*at as usize]).collect();
    }

    /// Adds those of other keys.
    pub fn append(&mut self, other: &Self) {
        self.part.append(&other.part);
        self.numbers.extend(&other.numbers);
    }

    /// The chance that a key has partners although none was found, and the variance of that over its square.
    fn unfound(&self, counts: &[u32]) -> (f32, f64) {
        let sampled = self.numbers.iter().zip(&self.part.weights).zip(&self.part.draws).filter(|it| *it.1 != CERTAIN);
        let met = sampled.map(|((number, weight), _)| (counts[*number as usize], f64::from(*weight)));
        let once: Vec<f64> = met.clone().filter(|it| it.0 == 1).map(|it| it.1 / self.part.selectivity).collect();
        let unmet = unmet(&once, met.filter(|it| it.0 == 2).count() as f64 / 2.0) * self.part.selectivity;
        let without = counts.iter().zip(&self.factors).skip(1).filter(|it| *it.0 == 0 && *it.1 > 0.0).count();
        ((unmet / without.max(1) as f64).min(1.0) as f32, GUESS + 1.0 / once.len().max(1) as f64)
    }
}

/// What one row of the left side turns into, if it has a given key.
#[derive(Clone, Copy, Default)]
struct Yield {
    /// The rows with a partner's columns, and those without.
    paired: f32,
    alone: f32,
}

/// The join, with at most `most` rows. `keys` are those of `left`.
pub fn join(left: &Part, keys: &Keys, right: &Partners, kind: Kind, most: usize) -> Part {
    let (counts, mut found) = (right.counts(), vec![0f32; keys.weights.len()]);
    right.numbers.iter().zip(&right.part.weights).for_each(|(number, weight)| found[*number as usize] += weight);
    let (unfound, doubt) = if kind == Kind::Inner { (0.0, 0.0) } else { right.unfound(&counts) };
    let (selectivity, has_pairs) = (right.part.selectivity as f32, matches!(kind, Kind::Inner | Kind::Left));

    let (mut yields, mut total, mut guessed, mut of_keys) = (Vec::with_capacity(found.len()), 0.0, 0.0, 0.0);
    for (number, (found, (weight, factor))) in found.iter().zip(keys.weights.iter().zip(&right.factors)).enumerate() {
        let exists = match () {
            _ if number == 0 || kind == Kind::Inner => 0.0,
            _ if counts[number] == 0 => unfound,
            _ if selectivity >= 1.0 => 1.0,
            _ => 1.0 - (1.0 - selectivity).powf(found / selectivity.max(1e-30)),
        };
        let alone = if matches!(kind, Kind::Left | Kind::Anti) { 1.0 - exists } else { exists };
        let own = Yield { paired: if has_pairs { found * factor } else { 0.0 }, alone: alone * factor };
        let rows = f64::from(weight * (own.paired + own.alone));
        total += rows;
        guessed += if counts[number] == 0 { f64::from(weight * factor * exists) } else { 0.0 };
        of_keys += if *factor > 1.0 { rows * rows } else { 0.0 };
        yields.push(own);
    }

    let is_whole = left.is_whole && right.part.is_whole && right.factors.iter().all(|factor| *factor == 1.0);
    let mut joined = Part {
        tables: left.tables | right.part.tables,
        rows: vec![Vec::new(); left.rows.len() + right.part.rows.len()],
        total,
        missed: right.part.missed.max(left.missed * (total / left.total.max(1e-9)).max(1e-9)),
        changed: left.changed + right.part.changed,
        selectivity: left.selectivity * if has_pairs { right.part.selectivity } else { 1.0 },
        sampled: left.sampled | if has_pairs { right.part.sampled } else { 0 },
        is_whole,
        ..Part::default()
    };
    if right.may_lack_heavy {
        let unmatched = keys.weights.iter().zip(&counts).skip(1).filter(|(_, count)| **count == 0);
        joined.missed = unmatched.map(|(weight, _)| f64::from(*weight)).fold(joined.missed, f64::max);
    }
    if !is_whole && total == 0.0 {
        // What one row would have stood for, had there been any.
        let factor = right.factors.iter().copied().fold(1.0, f32::max);
        let one = left.total / left.size() as f64 * f64::from(factor) * right.weight;
        joined.missed = if one > 0.0 { joined.missed.max(one) } else { f64::INFINITY };
    }
    if !is_whole {
        let of_row = |number: &u32| yields[*number as usize].paired + yields[*number as usize].alone;
        let terms = left.weights.iter().zip(&keys.numbers).map(|(weight, number)| weight * of_row(number));
        let of_left = variance(left.draws.iter().copied().zip(terms));
        let of_key = |number: &u32| keys.weights[*number as usize] * right.factors[*number as usize];
        let terms = right.part.weights.iter().zip(&right.numbers).map(|(weight, number)| weight * of_key(number));
        let of_right = if has_pairs { variance(right.part.draws.iter().copied().zip(terms)) } else { 0.0 };
        joined.error = joined.relative(of_left.max(of_keys)).max(left.error)
            + joined.relative(of_right + guessed * guessed * doubt);
    }
    if most > 0 {
        fill(&mut joined, (left, keys), (right, &counts), &yields, most);
    }
    joined
}

/// Gives the join all its rows if they are few enough, and else some, by their weights.
fn fill(
    joined: &mut Part,
    (left, keys): (&Part, &Keys),
    (right, counts): (&Partners, &[u32]),
    yields: &[Yield],
    most: usize,
) {
    let running = |end: &mut usize, count: &u32| Some(std::mem::replace(end, *end + *count as usize));
    let mut ends: Vec<usize> = counts.iter().scan(0, running).collect();
    let mut sorted = vec![0; right.numbers.len()];
    for (at, number) in (0..).zip(&right.numbers) {
        sorted[ends[*number as usize]] = at;
        ends[*number as usize] += 1;
    }
    let partners = |number: usize| match yields[number].paired > 0.0 {
        true => &sorted[ends[number] - counts[number] as usize..ends[number]],
        false => &[],
    };
    let numbers = keys.numbers.iter().map(|number| *number as usize);
    let size: usize = numbers.clone().map(|it| partners(it).len() + usize::from(yields[it].alone > 0.0)).sum();

    let (mut points, mut pairs) = (Points::new(joined.total, most), Vec::with_capacity(size.min(most)));
    let mut add = |at: usize, number: usize, partner: u32, weight: f32| {
        let draws = [
            left.draws[at],
            if right.factors[number] > 1.0 { draw(number) } else { CERTAIN },
            right.part.draws.get(partner as usize).copied().unwrap_or(CERTAIN),
            if size > most { draw(pairs.len()) } else { CERTAIN },
        ];
        joined.draws.push(draws.into_iter().find(|draw| *draw != CERTAIN).unwrap_or(CERTAIN));
        joined.weights.push(weight);
        pairs.push((at as u32, partner));
    };
    for (at, (number, weight)) in numbers.zip(&left.weights).enumerate() {
        let (Yield { paired, alone }, partners) = (yields[number], partners(number));
        let of_partner = |partner: u32| right.part.weights[partner as usize] * right.factors[number];
        if size <= most {
            partners.iter().for_each(|partner| add(at, number, *partner, weight * of_partner(*partner)));
            (alone > 0.0).then(|| add(at, number, ABSENT, weight * alone));
            continue;
        }
        // Taken in turns, so that no partner comes twice before all have come.
        let (first, step) = ((mix(2, at as u64) >> 40) as usize, points.step as f32);
        let count = points.within((weight * paired).into()) as usize;
        for turn in 0..count {
            let partner = partners[(first + turn * partners.len() / count) % partners.len()];
            add(at, number, partner, step * of_partner(partner) * partners.len() as f32 / paired);
        }
        (0..points.within((weight * alone).into())).for_each(|_| add(at, number, ABSENT, step));
    }
    joined.is_whole &= size <= most;
    for (rows, place) in joined.rows.iter_mut().zip(places(joined.tables)) {
        let is_left = left.tables >> place & 1 == 1;
        let own = if is_left { left.rows_of(place) } else { right.part.rows_of(place) };
        let row = |(at, partner): &(u32, u32)| own.get(*if is_left { at } else { partner } as usize).copied();
        rows.extend(pairs.iter().map(|pair| row(pair).unwrap_or(ABSENT)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::stats::q_error;
    use crate::stats::rows::keys::NO_KEY;

    const KINDS: [Kind; 4] = [Kind::Inner, Kind::Left, Kind::Semi, Kind::Anti];

    fn sample(place: u32, size: usize, share: f32, random: &mut fastrand::Rng) -> Part {
        let rows: Vec<u32> = (0..size as u32).filter(|_| random.f32() < share).collect();
        let draws = rows.iter().map(|row| if share < 1.0 { draw(*row as usize) } else { CERTAIN }).collect();
        Part::new(place, rows.clone(), vec![1.0 / share; rows.len()], draws, share >= 1.0)
    }

    /// By the left side's values at place `by`, and those of the right side's only table.
    fn joined(left: &Part, by: (u32, &[u64]), right: (&Part, &[u64]), kind: Kind, most: usize) -> Part {
        let (own, theirs) = (left.rows_of(by.0), &right.0.rows[0]);
        let keys = Keys::of(&left.weights, |at| Some(*by.1.get(own[at] as usize).unwrap_or(&NO_KEY))).unwrap();
        let partners = Partners::among(right.0, &keys, |at| Some(right.1[theirs[at] as usize])).unwrap();
        join(left, &keys, &partners, kind, most)
    }

    /// The right row of each row of the join.
    fn by_trying_all(left: &[u64], right: &[u64], kind: Kind) -> Vec<Option<usize>> {
        let rows = |key: &u64| {
            let partners: Vec<_> =
                (0..right.len()).filter(|at| right[*at] == *key && *key != NO_KEY).map(Some).collect();
            match (kind, partners.is_empty()) {
                (Kind::Inner, _) | (Kind::Left, false) => partners,
                (Kind::Semi, true) | (Kind::Anti, false) => Vec::new(),
                _ => vec![None],
            }
        };
        left.iter().flat_map(rows).collect()
    }

    #[test]
    fn whole_tables_are_joined_exactly_by_any_two_kinds() {
        let mut random = fastrand::Rng::with_seed(2);
        for _ in 0..2000 {
            let [a, b, c] = [(); 3]
                .map(|()| (0..random.usize(..8)).map(|_| [1, 2, 3, NO_KEY][random.usize(..4)]).collect::<Vec<u64>>());
            let [first, second] = [(); 2].map(|()| KINDS[random.usize(..4)]);
            let [x, y, z] = [(5, &a), (1, &b), (3, &c)].map(|(place, all)| sample(place, all.len(), 1.0, &mut random));
            let all = joined(&joined(&x, (5, &a), (&y, &b), first, 999), (1, &b), (&z, &c), second, 999);
            let middle: Vec<u64> =
                by_trying_all(&a, &b, first).iter().map(|at| at.map_or(NO_KEY, |at| b[at])).collect();
            let real = by_trying_all(&middle, &c, second).len();
            assert_eq!((all.total, all.size(), all.error, all.is_whole), (real as f64, real, 0.0, true));
        }
    }

    #[test]
    fn samples_come_close_and_rarely_overrule_the_truth() {
        let (mut random, mut overruled) = (fastrand::Rng::with_seed(3), 0);
        let mut skewed = |size| (0..size).map(|_| (3000.0 * random.f64().powi(2)) as u64).collect::<Vec<_>>();
        let (a, b, c) = (skewed(3000), skewed(4000), skewed(2000));
        for (kind, most) in KINDS.into_iter().flat_map(|kind| [(kind, 400), (kind, 1 << 20)]) {
            let mut estimate = |shares: [f32; 2], most| {
                let [x, y, z] = [(0, a.len(), shares[0]), (1, b.len(), shares[1]), (2, c.len(), 1.0)]
                    .map(|(place, size, share)| sample(place, size, share, &mut random));
                joined(&joined(&x, (0, &a), (&y, &b), kind, most), (0, &a), (&z, &c), Kind::Semi, 0)
            };
            let real = estimate([1.0; 2], 1 << 20).total;
            for _ in 0..25 {
                let found = estimate([0.4, 0.5], most);
                assert!(q_error(found.total, real) < 1.8, "{kind:?}: {} of {real}", found.total);
                assert!(found.overrule(real / 20.0, 1.0).is_some() && found.overrule(real * 20.0, 1.0).is_some());
                overruled += usize::from(found.overrule(real, 1.0).is_some());
            }
        }
        assert!(overruled <= 10, "{overruled} of 200");
    }
}
