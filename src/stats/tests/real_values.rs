//! Only values that rows held are published, they stay a fair sample, and estimates stay right without others.

use std::collections::BTreeSet;

use fastrand::Rng;

use super::model::{Column, Opaque, above, q_error, range};
use super::properties::values;
use crate::stats::{Region, Value, draw};

const ROWS: i64 = 100_000;

fn column(value: impl FnMut(i64) -> i64) -> Column<i64> {
    Column::analyzed((0..ROWS).map(value).map(Some), 1)
}

/// Every value in the planner's statistics and in the drawing.
fn shown<V: Value>(column: &Column<V>) -> Vec<V> {
    let (stats, drawn) = (column.published(), std::cell::RefCell::new(Vec::new()));
    draw(&column.believed, |value| {
        drawn.borrow_mut().push(value.clone());
        String::new()
    });
    stats.common.into_iter().map(|(value, _)| value).chain(stats.histogram).chain(drawn.into_inner()).collect()
}

/// Changes and measures a column at random, and has `check` judge each value shown, by the values that rows have held
/// and the constants of the regions. Those that no row can hold lie where no interpolation meets them by chance.
fn random_refreshes<V: Value + From<i64>>(seed: u64, plain: bool, check: impl Fn(bool, bool) -> bool) {
    const APART: i64 = 1_000_003;
    let mut rng = Rng::with_seed(seed);
    let rows = rng.choice([0, 3, 40, 900, 5000]).unwrap();
    let old: Vec<V> = values(&mut rng, rows, 0).into_iter().map(|value| (value * APART).into()).collect();
    let (mut held, mut asked): (BTreeSet<V>, _) = (old.iter().cloned().collect(), BTreeSet::new());
    let mut column = Column::analyzed(old.into_iter().map(Some), seed);
    column.believed = column.believed.interpolating(plain);
    for _ in 0..12 {
        let (size, shift) = (rng.usize(..700), rng.i64(-500..5000));
        let mut new = values(&mut rng, size + 2, shift);
        let mut ends = [0, 1].map(|_| new.swap_remove(0) * APART + rng.choice([0, 77_773]).unwrap());
        ends.sort();
        asked.extend(ends.into_iter().filter(|end| end % APART != 0).map(V::from));
        let new: Vec<V> = new.into_iter().map(|value| (value * APART).into()).collect();
        let [from, to] = ends.map(V::from);
        let regions = [Region::point(from.clone()), range(from.clone()..=to.clone()), range(..from), above(to)];
        let region = rng.choice(regions).unwrap();
        if rng.bool() {
            held.extend(new.iter().cloned());
            column.append(new);
        }
        if rng.bool() {
            column.rows.retain(|row| !region.contains(row.as_ref()));
        }
        column.measure(&[region]);
        let ends = column.believed.ends().into_iter().flat_map(|(least, greatest)| [least.clone(), greatest.clone()]);
        for value in shown(&column).into_iter().chain(ends) {
            assert!(check(held.contains(&value), asked.contains(&value)), "seed {seed}");
        }
        assert!(q_error(column.believed.held_only().rows(), column.believed.rows()) < 1.000_001);
    }
}

#[test]
fn every_value_shown_was_in_a_sample_or_the_base() {
    for seed in 0..150 {
        random_refreshes::<i64>(seed, false, |held, _| held);
        random_refreshes::<Opaque>(seed + 1000, false, |held, _| held);
    }
}

#[test]
fn a_plain_number_shows_no_constant_either() {
    (0..150).for_each(|seed| random_refreshes::<i64>(seed, true, |held, asked| held || !asked));
}

#[test]
fn a_value_is_listed_at_no_rows_only_if_rows_held_it() {
    let mut column = column(|i| i % 250 * 2);
    let is_listed = |column: &Column<i64>, value| column.published().common.iter().any(|it| it.0 == value);
    column.measure(&[Region::point(77)]);
    assert!(!shown(&column).contains(&77));
    column.append([77; 3]);
    column.measure(&[Region::point(77)]);
    column.rows.retain(|row| *row != Some(77));
    column.measure(&[Region::point(77)]);
    assert!(is_listed(&column, 77));
    column.assert_within(1.0, Region::point(77));
}

/// By how much the share of the bounds from each of four eras misses that of the rows. A value's last digit is its era,
/// and stands for what a pattern would match.
fn misses_of_eras(ascending: bool, batch: u64, seed: u64) -> [f64; 4] {
    let (mut rng, mut count) = (Rng::with_seed(seed), 0);
    let mut next = |era: i64| {
        count += 1;
        (if ascending { count } else { rng.i64(0..1 << 40) }) * 10 + era
    };
    let mut column = Column::analyzed((0..20_000).map(|_| Some(next(0))), seed);
    for era in 1..=3 {
        (0..(10_000 / batch).min(100)).for_each(|_| column.append((0..batch).map(|_| next(era))));
    }
    let (bounds, rows): (_, Vec<i64>) = (column.published().histogram, column.rows.into_iter().flatten().collect());
    let different = BTreeSet::from_iter(&bounds).len();
    assert!(different >= 95 && different >= bounds.len() * 95 / 100, "{different} values in {} bounds", bounds.len());
    let share = |all: &[i64], era| all.iter().filter(|value| *value % 10 == era).count() as f64 / all.len() as f64;
    [0, 1, 2, 3].map(|era| share(&bounds, era) - share(&rows, era))
}

#[test]
fn the_bounds_stay_a_fair_sample() {
    for (ascending, batch) in [(false, 100), (false, 7), (false, 10_000), (true, 100), (true, 7)] {
        let trials: Vec<_> = (0..16).map(|seed| misses_of_eras(ascending, batch, seed)).collect();
        for era in 0..4 {
            let bias = trials.iter().map(|misses| misses[era]).sum::<f64>() / 16.0;
            let deviation = (trials.iter().map(|misses| misses[era].powi(2)).sum::<f64>() / 16.0).sqrt();
            // ANALYZE's own hundred bounds have a standard deviation of up to 0.05.
            assert!(bias.abs() < 0.03 && deviation < 0.06, "{ascending}, {batch}, {era}: {bias} and {deviation}");
        }
    }
}

#[test]
fn steady_growth_leaves_old_ranges_as_they_were() {
    let mut column = Column::analyzed((0..30_000).map(|i| Some(i * 10)), 1);
    for step in 0..400 {
        let end = 30_000 + (step + 1) * 100;
        column.append((end - 100..end).map(|i| i * 10));
        if step % 7 == 0 {
            column.assert_within(1.55, range((end - 100) * 10..));
            column.assert_within(1.25, range((end - 1500) * 10..));
            for start in (0..29_000).step_by(1450) {
                column.assert_within(1.1, range(start * 10..(start + 360) * 10));
            }
        }
    }
}

#[test]
fn new_rows_beyond_a_gap_get_buckets_of_their_own() {
    for (new, factor, most) in [(200, 2.6, 200), (500, 1.45, 145), (800, 1.15, 115), (1500, 1.2, 120), (9000, 1.1, 112)]
    {
        for side in [1, -1] {
            let mut column = column(|i| side * i * 100);
            let start = ROWS * 130;
            column.append((0..new).map(|i| side * (start + i * 10)));
            let beyond = |from: i64| if side > 0 { range(from..) } else { range(..=-from) };
            column.assert_within(factor, beyond(start));
            column.assert_within(factor * 1.05, beyond(start + new * 5));
            column.assert_within(1.1, beyond(5_000_000));
            assert!(column.published().histogram.len() <= most + 1, "{}", column.published().histogram.len());
        }
    }
}

#[test]
fn a_burst_in_the_middle_gets_them_too() {
    let mut rng = Rng::with_seed(2);
    let mut column = column(|_| rng.i64(0..10_000_000));
    column.rows.iter_mut().step_by(113).zip(0..).for_each(|(row, i)| *row = Some(5_000_000 + i));
    column.measure(&[range(5_000_000..=5_001_000)]);
    column.assert_within(1.15, range(5_000_000..=5_001_000));
    column.assert_within(1.15, range(1_000_000..2_000_000));
}
