//! What must hold of every distribution after any merges, on seeded random columns.

use std::ops::Bound::{Excluded, Included, Unbounded};

use fastrand::Rng;

use super::model::{Column, Opaque, q_error, range, sample};
use crate::stats::{Distribution, Limits, PlannerStats, Region, Value, draw};

/// Values of one of several shapes, moved along by `shift`.
pub fn values(rng: &mut Rng, rows: usize, shift: i64) -> Vec<i64> {
    let (shape, width) = (rng.u8(..5), 10i64.pow(rng.u32(..7)));
    let value = |i: usize| match shape {
        0 => rng.i64(0..width),
        1 => i as i64 * width / 1000,
        2 => (rng.f64().powi(6) * width as f64) as i64,
        3 => rng.i64(0..5) * width + rng.i64(0..50),
        _ => 1 << rng.u32(..40),
    };
    (0..rows).map(value).map(|value| value + shift).collect()
}

fn region<V: Value + From<i64>>(column: &mut Column<V>) -> Region<V> {
    let Column { rows, rng, .. } = column;
    let pick = |rng: &mut Rng| rng.choice(rows.iter()).cloned().flatten().unwrap_or_else(|| rng.i64(-99..999).into());
    let (a, b) = (pick(rng), pick(rng));
    let bound = |value, rng: &mut Rng| match rng.u8(..5) {
        0 => Unbounded,
        1 | 2 => Included(value),
        _ => Excluded(value),
    };
    match rng.u8(..8) {
        0 => Region::Nulls,
        1 | 2 => Region::point(a),
        _ => Region::Range(bound(a.clone().min(b.clone()), rng), bound(a.max(b), rng)),
    }
}

#[track_caller]
fn assert_close(a: f64, b: f64) {
    assert!((a - b).abs() <= 0.01 + 1e-9 * a.abs(), "{a} is not {b}");
}

fn assert_sound<V: Value>(distribution: &Distribution<V>) {
    let buckets = distribution.buckets();
    assert!(buckets.is_sorted_by(|a, b| a.upper < b.upper) && buckets.len() <= 500);
    assert!(buckets.first().is_none_or(|first| first.below == 0.0));
    for bucket in buckets {
        assert!([bucket.equal, bucket.below, bucket.distinct_below].iter().all(|n| n.is_finite() && *n >= 0.0));
        assert!(bucket.distinct_below <= bucket.below + 1e-6);
    }
    assert_close(distribution.estimate(&Region::not_null()) + distribution.nulls(), distribution.rows());

    let stats = distribution.to_planner(&Limits::default());
    assert!(stats.histogram.is_sorted() && stats.histogram.len() != 1 && stats.histogram.len() <= 401);
    assert!(stats.common.len() <= 152 && stats.n_distinct >= -1.0 && stats.n_distinct.is_finite());
    let shares = || stats.common.iter().map(|(_, share)| *share).chain([stats.null_frac]);
    assert!(shares().all(|share| share >= 0.0) && shares().sum::<f64>() <= 1.0 + 1e-9);
    assert!(stats.n_distinct < 0.0 || stats.n_distinct >= stats.common.len() as f64);
    assert!(draw(distribution, |_| "wide ".repeat(30)).iter().all(|line| line.len() <= 78));
}

fn random_merges<V: Value + From<i64>>(seed: u64) {
    let mut rng = Rng::with_seed(seed);
    let (rows, nulls) = (rng.choice([0, 1, 3, 40, 900, 5000]).unwrap(), rng.choice([0.0, 0.3, 1.0]).unwrap());
    let old = values(&mut rng, rows, 0).into_iter().map(|value| (rng.f64() >= nulls).then(|| value.into()));
    let mut column: Column<V> = Column::analyzed(old.collect::<Vec<_>>(), seed);
    column.believed = column.believed.interpolating(seed < 1000 && seed.is_multiple_of(2));
    assert_close(column.believed.rows(), rows as f64);
    for _ in 0..8 {
        let (size, shift) = (rng.usize(..700), rng.i64(-500..5000));
        let new: Vec<Option<V>> = values(&mut rng, size, shift).into_iter().map(|value| Some(value.into())).collect();
        let most = rng.choice([50, 3000]).unwrap();
        if rng.bool() {
            let before = column.believed.rows();
            column.believed.add(&sample(&new, most, &mut rng));
            assert_close(column.believed.rows(), before + size as f64);
            column.rows.extend(new);
        } else {
            let gone = region(&mut column);
            column.rows.retain(|row| !gone.contains(row.as_ref()) || rng.u8(..3) == 0);
            column.rows.extend(new);
            let region = region(&mut column);
            let inside: Vec<_> = column.rows.iter().filter(|row| region.contains(row.as_ref())).cloned().collect();
            let measured = [(region.clone(), sample(&inside, most, &mut rng))];
            column.believed.replace(&measured);
            let once = column.believed.clone();
            column.believed.replace(&measured);
            // A join may remove one of the region's edges, which then has to be guessed again.
            if once.buckets().len() < 250 {
                assert_close(column.believed.rows(), once.rows());
                assert!(once.unplaced.rows > 0.0 || q_error(once.estimate(&region), inside.len() as f64) < 1.001);
            }
            column.believed.settle(column.rows.len() as f64, &[]);
            assert!(once.rows() == 0.0 || q_error(column.believed.rows(), column.rows.len() as f64) < 1.001);
        }
        assert_sound(&column.believed);
    }
}

#[test]
fn merges_keep_order_and_counts_and_can_be_repeated() {
    for seed in 0..120 {
        println!("seed {seed}");
        random_merges::<i64>(seed);
        random_merges::<Opaque>(seed + 1000);
    }
}

#[test]
fn statistics_that_were_typed_in_do_no_harm() {
    let mut rng = Rng::with_seed(1);
    let numbers = [f64::NAN, f64::INFINITY, -7.0, -0.5, 0.0, 1e-30, 0.01, 0.3, 1.0, 2.0, 1e30];
    for _ in 0..500 {
        let number = |rng: &mut Rng| rng.choice(numbers).unwrap();
        let stats = PlannerStats {
            null_frac: number(&mut rng),
            n_distinct: number(&mut rng),
            common: (0..rng.u8(..4)).map(|_| (rng.i64(0..9), number(&mut rng))).collect(),
            histogram: (0..rng.u8(..6)).map(|_| rng.choice([i64::MIN, 0, 1, 5, 8, i64::MAX]).unwrap()).collect(),
        };
        let mut distribution = Distribution::from_planner(&stats, rng.choice([f64::NAN, -1.0, 0.0, 1.0, 1e9]).unwrap());
        assert_sound(&distribution);
        distribution.add(&sample(&[Some(3), None, Some(20)], 9, &mut rng));
        distribution.settle(number(&mut rng), &[range(2..7)]);
        assert_sound(&distribution);
    }
}

#[test]
fn an_untouched_analysis_is_published_as_it_was() {
    let mut rng = Rng::with_seed(1);
    let rows: Vec<_> =
        (0..20_000).map(|i| (i % 9 > 0).then(|| if i % 4 == 0 { i % 20 } else { rng.i64(..) / 4 })).collect();
    let stats = super::model::analyze(&rows, &mut rng);
    let again = Distribution::from_planner(&stats, 20_000.0).to_planner(&Limits::default());
    assert_eq!(again.histogram, stats.histogram);
    assert_eq!(again.common.len(), 5);
    assert_close(again.null_frac * 1e4, stats.null_frac * 1e4);
    assert!(q_error(-again.n_distinct * 20_000.0, stats.n_distinct) < 1.001);
}

#[test]
fn a_thousand_refreshes_of_a_moving_window_do_not_drift() {
    let mut column = Column::analyzed((0..6000).map(|i| Some(i * 7)), 1);
    for step in 0..1000 {
        let (first, end) = ((step + 1) * 20, 6000 + step * 20);
        column.rows.drain(..20);
        if step % 2 == 0 {
            column.append((end..end + 20).map(|i| i * 7));
        } else {
            column.rows.extend((end..end + 20).map(|i| Some(i * 7)));
        }
        // Every other refresh covers rows that the one before has counted.
        column.measure(&[range(..first * 7), range((end - 30) * 7..)]);
    }
    assert_sound(&column.believed);
    assert!(q_error(column.believed.distinct(), 6000.0) < 1.03, "{}", column.believed.distinct());
    for start in (20_000..26_000).step_by(500) {
        column.assert_within(1.05, range(start * 7..(start + 500) * 7));
    }
}

#[test]
fn a_thousand_refreshes_of_random_ranges_do_not_drift() {
    for spacing in [1, 1000] {
        let mut rng = Rng::with_seed(3);
        let mut column = Column::analyzed((0..5000).map(|_| Some(rng.i64(0..800) * spacing)), 1);
        for _ in 0..1000 {
            let (from, width) = (rng.i64(0..800 * spacing), rng.i64(0..20 * spacing));
            column.measure(&[if width % 3 == 0 { Region::point(from) } else { range(from..from + width) }]);
        }
        assert_sound(&column.believed);
        assert_close(column.believed.rows(), 5000.0);
        assert!(q_error(column.believed.distinct(), 800.0) < 1.1, "{}", column.believed.distinct());
        for start in (0..800).step_by(100) {
            column.assert_within(1.1, range(start * spacing..(start + 100) * spacing));
        }
    }
}

#[test]
fn a_thousand_appends_do_not_drift() {
    for (values, factor) in [(30, 1.01), (2000, 1.3), (1 << 40, 1.02)] {
        let mut rng = Rng::with_seed(4);
        let mut column = Column::analyzed((0..20_000).map(|_| Some(rng.i64(0..values))), 1);
        for _ in 0..1000 {
            column.append((0..20).map(|_| rng.i64(0..values)));
        }
        assert_close(column.believed.rows(), 40_000.0);
        assert!(
            q_error(column.believed.distinct(), values.min(40_000) as f64) < factor,
            "{}",
            column.believed.distinct()
        );
        column.assert_within(1.05, range(values / 3..values / 2));
    }
}
