//! The parts of a column that a condition asks about.

use std::ops::Bound::{Excluded, Included, Unbounded};

use crate::stats::Region;
use crate::stats::condition::{Comparison, Condition, Test};

/// In order, and without overlaps. None if the condition does not test the column.
pub fn of<V: Clone + Ord>(
    condition: &Condition<Test>,
    column: i16,
    parse: &impl Fn(&str) -> V,
) -> Option<Vec<Region<V>>> {
    let each = |parts: &[Condition<Test>]| parts.iter().filter_map(|part| of(part, column, parse)).collect::<Vec<_>>();
    match condition {
        Condition::All(parts) => each(parts).into_iter().reduce(|a, b| intersection(&a, &b)),
        Condition::Any(parts) => Some(each(parts)).filter(|all| !all.is_empty()).map(|all| Region::union(all.concat())),
        Condition::Test(tested, test) if *tested == column => Some(Region::union(of_test(test, parse))),
        _ => None,
    }
}

fn of_test<V: Clone + Ord>(test: &Test, parse: &impl Fn(&str) -> V) -> Vec<Region<V>> {
    let (comparison, value) = match test {
        Test::Null => return vec![Region::Nulls],
        Test::NotNull => return vec![Region::not_null()],
        Test::StartsWith(prefix) => {
            let lower = parse(prefix);
            // In most collations the next code point need not sort later.
            let upper = successors(prefix).map(|next| parse(&next)).find(|next| *next > lower);
            return vec![Region::Range(Included(lower), upper.map_or(Unbounded, Excluded))];
        }
        Test::Compare(comparison, value) => (comparison, parse(value)),
    };
    match comparison {
        Comparison::Below => vec![Region::Range(Unbounded, Excluded(value))],
        Comparison::AtMost => vec![Region::Range(Unbounded, Included(value))],
        Comparison::Equal => vec![Region::point(value)],
        Comparison::AtLeast => vec![Region::Range(Included(value), Unbounded)],
        Comparison::Above => vec![Region::Range(Excluded(value), Unbounded)],
        Comparison::Unequal => {
            vec![Region::Range(Unbounded, Excluded(value.clone())), Region::Range(Excluded(value), Unbounded)]
        }
    }
}

/// Strings that may follow all those with this prefix, nearest first: `ab` gives `ac`, `ad`, …, then `b`, `c`, ….
fn successors(prefix: &str) -> impl Iterator<Item = String> {
    const TRIES: usize = 8;
    let ends = prefix.char_indices().rev().take(TRIES);
    ends.flat_map(move |(at, last)| {
        (last..=char::MAX).skip(1).take(TRIES).map(move |next| format!("{}{next}", &prefix[..at]))
    })
}

fn intersection<V: Clone + Ord>(a: &[Region<V>], b: &[Region<V>]) -> Vec<Region<V>> {
    let common = |a: &Region<V>, b: &Region<V>| match (a, b) {
        _ if a.covers(b) => b.clone(),
        _ if b.covers(a) => a.clone(),
        (Region::Range(a_lower, a_upper), Region::Range(b_lower, b_upper)) => {
            let a_then_b = Region::Range(b_lower.clone(), a_upper.clone());
            if a.covers(&a_then_b) { a_then_b } else { Region::Range(a_lower.clone(), b_upper.clone()) }
        }
        _ => Region::Nulls,
    };
    a.iter().flat_map(|a| b.iter().filter(|b| a.overlaps(b)).map(move |b| common(a, b))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use Comparison::*;

    fn random(random: &mut fastrand::Rng, depth: u8) -> Condition<Test> {
        match random.u8(0..if depth == 0 { 8 } else { 14 }) {
            0 => Condition::Test(1, Test::Null),
            1 => Condition::Test(1, Test::NotNull),
            kind @ 2..8 => {
                let comparison = [Below, AtMost, Equal, AtLeast, Above, Unequal][usize::from(kind - 2)];
                Condition::Test(1, Test::Compare(comparison, (2 * random.i32(0..6)).to_string()))
            }
            kind => {
                let parts = (0..random.u8(1..4)).map(|_| self::random(random, depth - 1)).collect();
                if kind % 2 == 0 { Condition::All(parts) } else { Condition::Any(parts) }
            }
        }
    }

    fn holds(condition: &Condition<Test>, value: Option<i32>) -> bool {
        match condition {
            Condition::All(parts) => parts.iter().all(|part| holds(part, value)),
            Condition::Any(parts) => parts.iter().any(|part| holds(part, value)),
            Condition::Test(_, Test::Compare(comparison, bound)) => value.is_some_and(|value| {
                let bound = bound.parse().unwrap();
                [value < bound, value <= bound, value == bound, value >= bound, value > bound, value != bound]
                    [*comparison as usize]
            }),
            other => value.is_none() == (*other == Condition::Test(1, Test::Null)),
        }
    }

    #[test]
    fn each_value_that_passes_lies_in_exactly_one_region() {
        for seed in 0..2000 {
            let condition = random(&mut fastrand::Rng::with_seed(seed), 3);
            let regions = of(&condition, 1, &|text| text.parse::<i32>().unwrap()).unwrap();
            for value in (-1..12).map(Some).chain([None]) {
                let found = regions.iter().filter(|region| region.contains(value.as_ref())).count();
                assert_eq!(found, usize::from(holds(&condition, value)), "{value:?} in {condition:?}");
            }
        }
    }

    #[test]
    fn a_prefix_ends_where_the_order_says() {
        let prefix = Condition::Test(1, Test::StartsWith("aZ".into()));
        let range =
            |lower: &str, upper: &str| Some(vec![Region::Range(Included(lower.into()), Excluded(upper.into()))]);
        assert_eq!(of(&prefix, 1, &str::to_owned), range("aZ", "a["));
        assert_eq!(of(&prefix, 1, &str::to_lowercase), range("az", "b"));
        assert_eq!(of(&prefix, 2, &str::to_owned), None);
    }
}
