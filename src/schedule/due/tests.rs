use super::*;
use crate::schedule::trust::{self, Upkeep};

const RULES: Rules = Rules {
    full: Threshold { min_rows: 50.0, ratio: 0.1 },
    partial: Threshold { min_rows: 25.0, ratio: 0.001 },
    max_age: 1000.0,
};

fn table(analyzed_rows: f64, rows: f64, changes: f64) -> Facts {
    Facts { analyzed_rows, rows, changes, refreshable: true, ..Default::default() }
}

fn reason(facts: Facts, now: f64) -> Option<Reason> {
    decide(&facts, &RULES, now).full.map(|full| full.reason)
}

#[test]
fn each_reason_starts_at_its_threshold() {
    let large = table(1e7, 1e7, 2e5);
    let cases = [
        (table(1000.0, 1000.0, 150.0), 0.0, None),
        (table(1000.0, 1000.0, 151.0), 0.0, Some(Reason::Changed)),
        (table(20.0, 39.0, 19.0), 0.0, None),
        (table(20.0, 40.0, 20.0), 0.0, Some(Reason::Resized)),
        (table(20.0, 10.0, 10.0), 0.0, Some(Reason::Resized)),
        (table(0.0, 0.0, 2.0), 0.0, None),
        (table(1000.0, 1000.0, 0.0), 5000.0, None),
        (table(1000.0, 1000.0, 1.0), 1000.0, Some(Reason::Aged)),
        (Facts { foreign: true, ..table(10.0, 10.0, 0.0) }, 1000.0, Some(Reason::Aged)),
        (Facts { uncovered: 1e5, ..large }, 0.0, None),
        (Facts { uncovered: 1e5 + 1.0, ..large }, 0.0, Some(Reason::Uncovered)),
        (Facts { counters_lost: true, ..large }, 0.0, Some(Reason::CountersLost)),
    ];
    for (facts, now, expected) in cases {
        assert_eq!(reason(facts, now), expected, "{facts:?}");
    }
}

#[test]
fn an_event_lifts_the_score_and_ends_the_cooldown() {
    let facts = Facts { missing: Some(Reason::NewIndex), cooling: true, ..table(1000.0, 1000.0, 0.0) };
    let full = decide(&facts, &RULES, 0.0).full;
    assert_eq!(full, Some(Full { reason: Reason::NewIndex, change: 1.0, event: 1.5, ignores_cooldown: true }));
}

#[test]
fn only_a_tenfold_size_ends_the_cooldown() {
    let ignores = |before, after| decide(&table(before, after, 1e4), &RULES, 0.0).full.unwrap().ignores_cooldown;
    assert!(ignores(100.0, 1000.0) && ignores(1000.0, 100.0) && ignores(0.0, 50.0));
    assert!(!ignores(100.0, 999.0) && !ignores(0.0, 5.0));
}

#[test]
fn a_newly_used_column_goes_alone_only_while_the_table_must_wait() {
    let facts = Facts { stale_in_use: true, ..table(1000.0, 1000.0, 500.0) };
    let reasons = [true, false].map(|cooling| reason(Facts { cooling, ..facts }, 0.0).unwrap());
    assert_eq!(reasons, [Reason::NewlyUsed, Reason::Changed]);
}

#[test]
fn nothing_falls_due_within_the_quiet_changes() {
    let mut rng = fastrand::Rng::with_seed(5);
    let (mut tried, partial) = (0, |facts| decide(&facts, &RULES, 0.0).partial);
    for _ in 0..20_000 {
        let rows = (rng.f64() * 10f64.powi(rng.i32(0..7))).floor();
        let before = Facts { refreshable: rng.bool(), ..table(rows, rows, f64::from(rng.u8(..20))) };
        let more = (before.quiet_changes(&RULES, 0.0, 10.0) - 1.0).max(0.0);
        let after = Facts { changes: before.changes + more, rows: rows + more * f64::from(rng.i8(-1..=1)), ..before };
        tried += usize::from(more > 0.0);
        assert_eq!((reason(after, 10.0), partial(after)), (reason(before, 0.0), partial(before)));
    }
    assert!(tried > 5000);
}

fn any_table(rng: &mut fastrand::Rng) -> Facts {
    let mut count = || (rng.f64() * 10f64.powi(rng.i32(0..7))).floor();
    let (analyzed_rows, changes) = (count(), count());
    let refreshed_changes = (changes * rng.f64()).floor();
    Facts {
        rows: (analyzed_rows + changes * f64::from(rng.i8(-1..=1))).max(0.0),
        analyzed_rows,
        changes,
        refreshed_changes,
        uncovered: (refreshed_changes * rng.f64()).floor(),
        missing: (rng.u8(..10) == 0).then_some(Reason::NewColumn),
        stale_in_use: rng.u8(..10) == 0,
        children_changed: rng.u8(..10) == 0,
        foreign: rng.u8(..10) == 0,
        counters_lost: rng.u8(..10) == 0,
        refreshable: rng.bool(),
        cooling: rng.bool(),
        ..Facts::default()
    }
}

#[test]
fn what_is_due_stays_due_and_a_table_that_is_not_trusted_has_work_due() {
    let (mut rng, mut calm, mut doubted) = (fastrand::Rng::with_seed(7), 0, 0);
    for _ in 0..50_000 {
        let (facts, now) = (any_table(&mut rng), rng.f64() * 1500.0);
        let due = decide(&facts, &RULES, now);
        let later = Facts { changes: facts.changes + f64::from(rng.u16(..)), ..facts };
        let later = decide(&later, &RULES, now + rng.f64() * 1000.0);
        assert!(later.full.is_some() >= due.full.is_some() && later.partial >= due.partial, "{facts:?}");
        assert!(due.full.is_none_or(|full| full.change > 0.0 && full.change <= 1.5), "{facts:?}");
        if let Some(time) = facts.ages_at(&RULES) {
            assert!(decide(&facts, &RULES, time).full.is_some(), "{facts:?}");
        } else {
            assert_eq!(decide(&facts, &RULES, 1e9), due, "{facts:?}");
        }
        let upkeep = Upkeep { repaired: f64::from(rng.u8(..)), followed: rng.bool(), ..Upkeep::default() };
        let is_doubted = trust::doubt(&facts, &upkeep, &RULES, now).is_some();
        assert!(due.is_any() || !is_doubted, "{facts:?}");
        assert!(!decide(&Facts::changed(facts.rows, 0.0), &RULES, now).is_any());
        calm += usize::from(!due.is_any());
        doubted += usize::from(is_doubted);
    }
    assert!(calm > 2000 && doubted > 2000, "{calm} {doubted}");
}
