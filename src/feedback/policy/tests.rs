use super::*;

const SIMPLE: Shape = Shape { columns: 1, separable: true, generic: false };
const PAIR: Shape = Shape { columns: 2, ..SIMPLE };
const OPAQUE: Shape = Shape { separable: false, ..SIMPLE };
const GENERIC: Shape = Shape { generic: true, ..SIMPLE };

fn sighting(at: f64) -> Sighting {
    Sighting { estimated: 100.0, actual: 1000.0, whole: true, stretch: false, values: 0, at, changes: 0 }
}

fn job(case: &mut Case, shape: Shape, before: &[f64], after: &[f64]) {
    let beliefs = |matching: &[f64]| Estimates {
        rows: 10_000.0,
        matching: matching.to_vec(),
        planned: matching.to_vec(),
        combinations: 100.0,
        one_combination: false,
    };
    case.conclude(shape, &beliefs(before), Some(&beliefs(after)), case.seen, 2.0);
}

/// The times of the jobs when a misestimate is seen every two seconds.
fn jobs(shape: Shape, before: &[f64], after: &[f64], seen: impl Fn(u32) -> Sighting) -> Vec<f64> {
    let mut case = Case::new(seen(0));
    let mut times = Vec::new();
    for round in 0..1000 {
        case.see_again(seen(round), shape, false);
        if case.wants_job {
            times.push(case.seen.at);
            job(&mut case, shape, before, after);
        }
    }
    times
}

fn steady(round: u32) -> Sighting {
    sighting(2.0 * f64::from(round))
}

fn busy(round: u32) -> Sighting {
    Sighting { changes: 1000 * i64::from(round), ..steady(round) }
}

#[test]
fn the_verdict_names_the_cause() {
    let cases: [(Shape, &[f64], &[f64], Verdict); 8] = [
        (SIMPLE, &[100.0], &[1000.0], Verdict::Repaired),
        (SIMPLE, &[100.0], &[100.0], Verdict::Unconfirmed),
        (PAIR, &[1000.0, 1000.0], &[1000.0, 1000.0], Verdict::Correlated),
        (PAIR, &[200.0, 5000.0], &[2000.0, 5000.0], Verdict::Repaired),
        (PAIR, &[200.0, 5000.0], &[200.0, 5000.0], Verdict::Unconfirmed),
        (OPAQUE, &[1000.0], &[1000.0], Verdict::Opaque),
        (OPAQUE, &[200.0], &[2000.0], Verdict::Repaired),
        (GENERIC, &[1000.0], &[1000.0], Verdict::Generic),
    ];
    for (shape, before, after, verdict) in cases {
        let mut case = Case::new(sighting(0.0));
        job(&mut case, shape, before, after);
        assert_eq!((case.verdict, case.wants_job), (verdict, false), "{before:?} to {after:?}");
    }
}

#[test]
fn what_cannot_be_fixed_gets_three_jobs_at_most() {
    let varied = |round| Sighting { values: round, ..steady(round) };
    assert_eq!(jobs(PAIR, &[1000.0; 2], &[1000.0; 2], steady).len(), 1);
    assert_eq!(jobs(PAIR, &[1000.0; 2], &[1000.0; 2], varied).len(), 3);
    assert_eq!(jobs(GENERIC, &[10.0], &[1000.0], varied).len(), 3);
    assert_eq!(jobs(SIMPLE, &[100.0], &[100.0], steady).len(), 3);
    assert_eq!(jobs(SIMPLE, &[1000.0], &[1000.0], steady).len(), 3);
    assert_eq!(jobs(SIMPLE, &[100.0], &[1000.0], steady).len(), 3);
}

#[test]
fn a_table_that_keeps_changing_is_tried_again_ever_more_rarely() {
    assert_eq!(jobs(PAIR, &[1000.0; 2], &[1000.0; 2], busy), [0.0, 2.0, 4.0, 66.0, 188.0, 430.0, 912.0, 1874.0]);
}

#[test]
fn repairs_that_help_go_on() {
    assert_eq!(jobs(SIMPLE, &[100.0], &[1000.0], busy).len(), 1000);
}

#[test]
fn a_statement_planned_before_the_repair_asks_for_no_other() {
    let mut case = Case::new(sighting(10.0));
    job(&mut case, SIMPLE, &[100.0], &[1000.0]);
    case.see_again(sighting(9.0), SIMPLE, false);
    assert_eq!((case.verdict, case.wants_job), (Verdict::Repaired, false));
    case.see_again(Sighting { estimated: 1000.0, actual: 5.0, ..sighting(10.1) }, SIMPLE, false);
    assert_eq!((case.verdict, case.wants_job), (Verdict::Pending, true));
}

#[test]
fn three_ineffective_repairs_throttle_a_table_for_a_while() {
    let tried = |at| {
        let mut case = Case::new(sighting(at));
        job(&mut case, PAIR, &[1000.0; 2], &[1000.0; 2]);
        case.ineffective_at().unwrap()
    };
    assert!(!is_throttled([1.0, 2.0].into_iter().map(tried), 4.0));
    assert!(is_throttled([1.0, 2.0, 3.0].into_iter().map(tried), 4.0));
    assert!(!is_throttled([1.0, 2.0, 3.0].into_iter().map(tried), 4.0 + LONG));
}

#[test]
fn extended_statistics_are_advised_only_where_they_would_list_the_combination() {
    for (combinations, one_combination, actual, verdict) in [
        (100.0, false, 0.0, Verdict::Correlated),
        (5000.0, true, 1000.0, Verdict::Correlated),
        (5000.0, true, 0.0, Verdict::Entangled),
        (5000.0, false, 1000.0, Verdict::Entangled),
    ] {
        let beliefs = Estimates {
            rows: 10_000.0,
            matching: vec![1000.0; 2],
            planned: vec![1000.0; 2],
            combinations,
            one_combination,
        };
        let mut case = Case::new(Sighting { actual, ..sighting(0.0) });
        case.conclude(Shape { columns: 2, ..SIMPLE }, &beliefs, Some(&beliefs), case.seen, 2.0);
        assert_eq!(case.verdict, verdict);
    }
}

#[test]
fn a_value_that_no_row_holds_gets_one_job_until_rows_have_it() {
    let nothing = |estimated, round| Sighting { estimated, actual: 0.0, ..busy(round) };
    let beliefs =
        Estimates { rows: 1e4, matching: vec![0.0], planned: vec![120.0], combinations: 150.0, one_combination: true };
    // A common value that has vanished is estimated far better than before.
    for (estimated, verdict) in [(5000.0, Verdict::Repaired), (120.0, Verdict::Absent)] {
        let mut case = Case::new(nothing(estimated, 0));
        case.conclude(SIMPLE, &beliefs, Some(&beliefs), case.seen, 2.0);
        assert_eq!(case.verdict, verdict);
        (1..1000).for_each(|round| case.see_again(nothing(120.0, round), SIMPLE, false));
        assert_eq!(case.wants_job, verdict == Verdict::Repaired);
        case.see_again(busy(1000), SIMPLE, false);
        assert_eq!((case.verdict, case.wants_job), (Verdict::Pending, true));
    }
    assert_eq!(jobs(SIMPLE, &[100.0], &[0.0], |round| nothing(100.0, round)).len(), 2);
}

#[test]
fn a_repair_accounts_only_for_changes_that_came_before_it() {
    let mut case = Case::new(Sighting { changes: 5000, ..sighting(0.0) });
    job(&mut case, SIMPLE, &[100.0], &[1000.0]);
    let accounted = [(2000.0, 5000), (2000.0, 6500), (2000.0, 7000)].map(|(open, now)| case.accounts_for(open, now));
    assert_eq!(accounted, [900.0, 500.0, 0.0]);
}

#[test]
fn a_large_part_of_a_table_is_only_measured_again_if_it_can_be_wrong() {
    let matching = vec![60_000.0, 2000.0];
    let beliefs =
        Estimates { rows: 4e5, planned: matching.clone(), matching, combinations: 1e4, one_combination: true };
    let doubted = |actual, changed| [0, 1].map(|column| beliefs.may_be_wrong(column, actual, changed, 2.0));
    assert_eq!(doubted(300.0, 5000.0), [false, true]);
    assert_eq!([doubted(300.0, 30_000.0), doubted(130_000.0, 0.0)], [[true; 2]; 2]);
}
