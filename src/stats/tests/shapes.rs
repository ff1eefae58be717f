//! The changes that stock statistics miss, each merged, published and estimated by a model of the planner.

use fastrand::Rng;

use super::model::{Column, Opaque, above, range};
use crate::stats::{Noticeable, Region, worth_publishing};

const ROWS: i64 = 100_000;
/// Planning a small range query costs about a tenth more with 400 buckets than with 100.
const CHEAP: usize = 300;

fn column(value: impl FnMut(i64) -> i64) -> Column<i64> {
    Column::plain((0..ROWS).map(value).map(Some), 1)
}

fn buckets<V: crate::stats::Value>(column: &Column<V>) -> usize {
    column.published().histogram.len().saturating_sub(1)
}

#[test]
fn new_rows_beyond_a_gap_are_found_at_any_size() {
    for (new, by_index) in [(30, true), (200, false), (800, true), (800, false), (1700, true), (9000, false)] {
        let mut column = column(|i| i * 100);
        let start = ROWS * 130;
        let rows = (0..new).map(|i| start + i * 10);
        if by_index {
            column.rows.extend(rows.map(Some));
            column.measure_extremes();
        } else {
            column.append(rows);
        }
        column.assert_within(1.1, range(start..));
        column.assert_within(1.2, range(start..start + new * 5));
        column.assert_within(1.15, range(start + new * 5..));
        column.assert_within(1.1, range(2_000_000..3_000_000));
        if new >= 800 {
            column.assert_within(1.42, above(ROWS * 100));
        }
        assert!(buckets(&column) <= if new > 5000 { 100 } else { CHEAP }, "{}", buckets(&column));
    }
}

#[test]
fn new_rows_below_a_gap_are_found() {
    let mut column = column(|i| i * 100);
    column.append((0..800).map(|i| -5_000_000 - i * 10));
    column.assert_within(1.1, range(..=-5_000_000));
    column.assert_within(1.15, range(..=-5_004_000));
    column.assert_within(1.42, range(..0));
}

#[test]
fn steady_growth_needs_no_more_buckets() {
    let mut column = column(|i| i * 10);
    column.measure_extremes();
    for step in 0..60 {
        let first = ROWS + step * 200;
        column.append((first..first + 200).map(|i| i * 10));
        column.assert_within(1.15, range((first - 200) * 10..));
        assert_eq!(buckets(&column), 100);
    }
    assert!(column.published().n_distinct < -0.97);
}

#[test]
fn days_that_arrive_one_by_one_stay_out_of_the_common_values() {
    let mut column = column(|i| i / 100);
    for day in 1000..1040 {
        column.append([day; 100]);
        column.assert_within(1.3, range(day - 4..));
        column.assert_within(1.3, Region::point(day));
    }
    assert!(column.published().common.len() < 10);
}

#[test]
fn a_type_without_a_scale_gets_the_buckets_that_it_needs() {
    let mut column = Column::analyzed((0..ROWS).map(|i| Some(Opaque(i))), 1);
    column.append((ROWS..ROWS + 800).map(Opaque));
    column.assert_within(1.21, range(Opaque(ROWS)..));
    for part in (400..800).step_by(10) {
        column.assert_within(1.5, range(Opaque(ROWS)..Opaque(ROWS + part)));
    }
    column.assert_within(1.15, range(Opaque(20_000)..Opaque(40_000)));
    assert!(buckets(&column) <= CHEAP);
}

#[test]
fn a_burst_in_the_middle_is_found() {
    for values in [97, 1000] {
        let mut rng = Rng::with_seed(2);
        let mut column = column(|_| rng.i64(0..10_000_000));
        for (row, i) in column.rows.iter_mut().step_by(113).zip(0..) {
            *row = Some(5_000_000 + i % values);
        }
        column.measure(&[range(5_000_000..=5_001_000)]);
        column.assert_within(1.15, range(5_000_000..=5_001_000));
        column.assert_within(1.6, range(4_999_000..=5_002_000));
        column.assert_within(1.1, range(1_000_000..2_000_000));
        assert!(buckets(&column) <= CHEAP);
    }
}

#[test]
fn a_new_value_joins_a_complete_list() {
    let mut column = column(|i| i % 40 * 10);
    column.append([205; 600]);
    column.assert_within(1.01, Region::point(205));
    column.assert_within(1.1, Region::point(30));
    column.assert_within(1.0, Region::point(206));
    let published = column.published();
    assert_eq!((published.n_distinct, published.common.len(), published.histogram.len()), (41.0, 41, 0));
}

#[test]
fn a_new_value_among_many_grows_from_refresh_to_refresh() {
    let mut column = column(|i| i % 500 * 10);
    for _ in 0..20 {
        column.append((0..200).map(|i| if i < 60 { 2505 } else { i * 10 }));
    }
    column.assert_within(1.25, Region::point(2505));
    column.assert_within(1.25, Region::point(4000));
}

#[test]
fn a_queue_fills_and_drains() {
    let (done, failed, queued) = (0, 1, 2);
    let mut column = column(|i| if i % 50 == 0 { failed } else { done });
    column.rows.iter_mut().skip(1).step_by(151).for_each(|row| *row = Some(queued));
    let cheap = column.believed.cheap_regions(1000.0);
    assert!(cheap.iter().all(|region| !region.contains(Some(&done)) && !region.contains(Some(&failed))));
    column.measure(&cheap);
    column.assert_within(1.01, Region::point(queued));
    column.assert_within(1.15, Region::point(failed));

    column.rows.iter_mut().skip(1000).filter(|row| **row == Some(queued)).for_each(|row| *row = Some(done));
    column.measure(&column.believed.cheap_regions(1000.0));
    column.assert_within(1.01, Region::point(queued));
    column.assert_within(1.01, Region::point(done));
}

#[test]
fn a_column_of_nulls_fills() {
    let mut column = Column::analyzed((0..ROWS).map(|_| None), 1);
    column.rows.iter_mut().step_by(139).zip(0..).for_each(|(row, i)| *row = Some(i % 30));
    column.measure(&[Region::not_null()]);
    for region in [Region::not_null(), Region::point(4), Region::Nulls, range(10..)] {
        column.assert_within(1.01, region);
    }
}

#[test]
fn the_oldest_rows_are_purged() {
    let mut column = column(|i| i / 50);
    column.rows.retain(|day| *day >= Some(100));
    column.believed.confirm(&100);
    column.measure(&[range(..100)]);
    assert_eq!(column.believed.ends().map(|ends| *ends.0), Some(100));
    column.assert_within(1.25, range(..110));
    column.assert_within(1.15, range(730..=790));
    assert!(buckets(&column) <= 100);
}

#[test]
fn a_range_in_the_middle_is_purged() {
    for asked in [40_000..45_000, 39_500..44_500] {
        let mut column = column(|i| i);
        column.rows.retain(|row| !(Some(40_000)..Some(44_000)).contains(row));
        column.measure(&[range(asked.clone())]);
        column.assert_within(1.7, range(asked));
        column.assert_within(1.1, range(60_000..70_000));
        assert!(buckets(&column) <= CHEAP);
    }
    let mut column = column(|i| i);
    column.rows.retain(|row| !(Some(40_000)..Some(44_000)).contains(row));
    column.measure(&[range(40_000..44_000)]);
    assert_eq!(buckets(&column), CHEAP);
}

#[test]
fn a_rare_value_lowers_no_other_estimate() {
    for left in [0, 3] {
        let mut column = column(|i| i % 250);
        column.measure(&[Region::point(77)]);
        column.rows.retain(|row| *row != Some(77));
        column.rows.extend(vec![Some(77); left]);
        column.measure(&[Region::point(77)]);
        column.assert_within(1.01, Region::point(77));
        column.assert_within(1.1, Region::point(78));
        assert!(column.published().common[0].1 * ROWS as f64 > 350.0, "a parameter's estimate is capped at the first");
    }
}

#[test]
fn only_a_noticeable_change_is_worth_publishing() {
    let after = |new: Vec<i64>| {
        let mut column = column(|i| i * 10);
        let before = column.published();
        column.append(new);
        worth_publishing(&before, &column.published(), column.rows.len() as f64, Noticeable::USUAL)
    };
    assert!(!after(Vec::new()));
    assert!(!after((1..500).map(|i| i * 2000 + 1).collect()), "evenly spread");
    assert!(after((0..100).map(|i| (ROWS + i) * 10).collect()), "beyond the end");
    assert!(after(vec![5001; 100]), "a common value");
    assert!(after((0..900).map(|i| 500_000 + i).collect()), "a burst");
}

#[test]
fn evenly_spread_growth_needs_no_more_buckets() {
    let mut rng = Rng::with_seed(5);
    for new in [500, 10_000, 25_000] {
        let mut column = Column::analyzed((0..ROWS).map(|_| Some(Opaque(rng.i64(..)))), 1);
        column.append((0..new).map(|_| Opaque(rng.i64(..))));
        assert_eq!(buckets(&column), 100);
    }
}

#[test]
fn a_small_table_of_a_type_without_a_scale_gets_them_too() {
    let mut column = Column::analyzed((0..10_000).map(|i| Some(Opaque(i))), 1);
    column.append((-173..0).map(Opaque));
    column.assert_within(1.21, range(..Opaque(0)));
    assert!((101..=CHEAP).contains(&buckets(&column)));
}
