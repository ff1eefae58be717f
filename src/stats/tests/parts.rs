//! Regions, samples, cuts and drawing, by example.

use std::ops::Bound::{Excluded, Included, Unbounded};

use fastrand::Rng;

use super::model::{Column, above, range};
use crate::stats::{Distribution, PlannerStats, Region, Sample, draw, estimate_distinct};

#[test]
fn regions_agree_with_the_values_that_they_contain() {
    let mut rng = Rng::with_seed(1);
    let mut region = || {
        let mut bound = || [Unbounded, Included(rng.i64(0..5) * 2), Excluded(rng.i64(0..5) * 2)][rng.usize(..3)];
        Some(Region::Range(bound(), bound())).filter(|_| rng.u8(..9) > 0).unwrap_or(Region::Nulls)
    };
    let all = || (-1..10).map(Some).chain([None]);
    for _ in 0..2000 {
        let (a, b) = (region(), region());
        let has = |region: &Region<i64>, value: Option<i64>| region.contains(value.as_ref());
        assert_eq!(a.is_empty(), !all().any(|value| has(&a, value)));
        assert_eq!(a.overlaps(&b), all().any(|value| has(&a, value) && has(&b, value)));
        assert!(b.is_empty() || a.covers(&b) == all().all(|value| has(&a, value) || !has(&b, value)));
        let union = Region::union([a.clone(), b.clone()]);
        for value in all() {
            assert_eq!(
                union.iter().filter(|part| has(part, value)).count(),
                usize::from(has(&a, value) || has(&b, value))
            );
        }
    }
    assert_eq!(Region::union([above(3), Region::point(3), range(..3)]), [Region::not_null()]);
}

#[test]
fn a_sample_scales_its_rows_and_its_unique_values() {
    let repeated = Sample::new((0..100).map(|i| (i >= 10).then_some(i % 3)).collect(), 10.0);
    assert_eq!((repeated.rows(), repeated.nulls(), repeated.distinct()), (1000.0, 100.0, 3.0));
    assert_eq!(Sample::new((0..100).map(Some).collect(), 10.0).distinct().round(), 1000.0);
    assert_eq!(estimate_distinct(0.0, 0.0, 0.0, 50.0), 0.0);
}

#[test]
fn a_bucket_spreads_its_rows_evenly() {
    let stats = PlannerStats { null_frac: 0.0, n_distinct: 21.0, common: Vec::new(), histogram: vec![0, 10, 20] };
    let distribution = Distribution::from_planner(&stats, 210.0);
    assert_eq!(distribution.estimate(&range(11..=20)).round(), 105.0);
    assert_eq!(distribution.estimate(&above(14)).round(), 63.0);
    assert_eq!(distribution.estimate(&Region::point(10)), 10.0);
}

#[test]
fn without_a_histogram_a_range_is_found_among_the_rows_already_counted() {
    let stats = PlannerStats { null_frac: 0.0, n_distinct: 500.0, common: Vec::new(), histogram: Vec::new() };
    let mut distribution = Distribution::from_planner(&stats, 1000.0);
    let measured = |rows: std::ops::Range<i64>| [(range(rows.clone()), Sample::new(rows.map(Some).collect(), 1.0))];
    distribution.replace(&measured(0..300));
    assert_eq!((distribution.rows(), distribution.estimate(&range(0..300))), (1000.0, 300.0));
    distribution.replace(&measured(0..1200));
    assert_eq!(distribution.rows(), 1200.0);
}

#[test]
fn a_drawing_marks_what_was_refreshed() {
    let mut column = Column::analyzed((0..4000).map(|i| Some(if i % 2 == 0 { 7 } else { i })), 1);
    assert!(!draw(&column.believed, i64::to_string).concat().contains('*'));
    column.append(9000..9050);
    let lines = draw(&column.believed, i64::to_string);
    let marked: Vec<Vec<&str>> =
        lines.iter().filter(|l| l.starts_with('*')).map(|l| l.split_whitespace().collect()).collect();
    assert!(lines[0].starts_with("4050 rows, 0 NULL") && lines[3].starts_with("  7  2001 ###"), "{lines:#?}");
    assert_eq!((&marked[0][..], &marked[1][..4]), (&["*", "from", "9000"][..], &["*", "to", "9049", "50"][..]));
    assert!(
        draw(&column.believed, |_| "語\n".repeat(40))
            .iter()
            .all(|line| { !line.contains('\n') && line.chars().count() + line.matches('語').count() <= 78 })
    );
}
