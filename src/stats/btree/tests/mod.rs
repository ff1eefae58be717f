mod simulated;

use fastrand::Rng;

use super::choose::{chances, draw};
use super::{DEFAULT_SAMPLE_PAGES, Tree, sample};
use simulated::{NULL, Simulated, Values};

const ROWS: u32 = 1_000_000;
const SEEDS: u64 = 5;

fn tree(columns: usize, rows: u32, mut row: impl FnMut(u32, &mut Rng) -> Values) -> Simulated {
    let mut rng = Rng::with_seed(7);
    Simulated::new(columns, (0..rows).map(|i| row(i, &mut rng)).collect())
}

fn one_column(rows: u32, mut value: impl FnMut(u32, &mut Rng) -> u32) -> Simulated {
    tree(1, rows, |i, rng| [value(i, rng), 0, 0])
}

/// The k-th value has a chance in proportion to 1/k.
fn zipf(values: u32, rng: &mut Rng) -> u32 {
    f64::from(values).powf(rng.f64()) as u32
}

/// One to one, so that common and rare values become neighbours.
fn scatter(value: u32) -> u32 {
    value.wrapping_mul(2_654_435_761)
}

/// Samples with several seeds, and returns the most pages that any of them read.
#[track_caller]
fn assert_within(factor: f64, tree: &mut Simulated) -> u64 {
    let truth = tree.truth();
    let pages_read = (0..SEEDS).map(|seed| {
        let sample = sample(tree, DEFAULT_SAMPLE_PAGES, seed);
        let close = |(found, real): (&f64, &f64)| (found / real).max(real / found) <= factor;
        assert!(sample.distinct.iter().zip(&truth).all(close), "seed {seed}: {sample:?}, truth {truth:?}");
        sample.pages_read
    });
    pages_read.max().unwrap()
}

#[track_caller]
fn assert_meets_the_bar(mut tree: Simulated) {
    let pages_read = assert_within(1.5, &mut tree);
    assert!(pages_read * 50 <= u64::from(tree.pages()), "read {pages_read} of {} pages", tree.pages());
}

#[test]
fn uniform() {
    for values in [50, 5_000, 100_000] {
        assert_meets_the_bar(one_column(ROWS, |i, _| i / (ROWS / values)));
    }
}

#[test]
fn zipf_in_order_and_scattered() {
    assert_meets_the_bar(one_column(ROWS, |_, rng| zipf(100_000, rng)));
    assert_meets_the_bar(one_column(ROWS, |_, rng| scatter(zipf(100_000, rng))));
}

#[test]
fn clustered() {
    // Nine values in ten lie in four short stretches of the index.
    assert_meets_the_bar(one_column(ROWS, |i, _| if i % 250_000 < 5_000 { i } else { i - i % 500 }));
}

#[test]
fn long_tailed() {
    assert_meets_the_bar(one_column(ROWS, |i, _| if i % 4 > 0 { i % 500 } else { 1000 + i }));
    assert_meets_the_bar(one_column(ROWS, |i, _| scatter(if i % 100 > 0 { i % 50 } else { 1000 + i })));
}

#[test]
fn a_short_tail_among_leaves_that_end_between_values() {
    // 120 rows of a value fill a leaf exactly, as when inserts split pages between values.
    assert_meets_the_bar(one_column(ROWS, |i, _| if i < 997_200 { i / 120 * 2 } else { i }));
}

#[test]
fn unique() {
    assert_meets_the_bar(one_column(ROWS, |i, _| i));
}

#[test]
fn three_columns() {
    assert_meets_the_bar(tree(3, ROWS, |i, _| [i / 50_000, i / 200, i]));
    assert_meets_the_bar(tree(3, ROWS, |_, rng| [zipf(2_000, rng), zipf(50, rng), rng.u32(..4)]));
}

#[test]
fn a_small_index_is_counted_exactly_whatever_splits_or_died() {
    for seed in 0..40 {
        let mut rng = Rng::with_seed(seed);
        let (rows, spread) = (rng.u32(..1_500), rng.u32(1..60));
        let mut tree = tree(3, rows, |_, _| [rng.u32(..spread), zipf(spread, &mut rng), rng.u32(..2)]);
        tree.is_dead = |position, values| values[0] % 3 == 0 || position % 5 == 0;
        tree.vacuumed = seed % 2 == 0;
        tree.splitter = Some(rng);
        let sample = sample(&mut tree, DEFAULT_SAMPLE_PAGES, seed);
        assert!(sample.exact);
        assert_eq!(sample.distinct, tree.truth(), "seed {seed}");
    }
}

#[test]
fn subtrees_of_one_value_are_not_visited() {
    let sample = sample(&mut one_column(200_000, |i, _| i / 50_000), DEFAULT_SAMPLE_PAGES, 1);
    assert_eq!((sample.distinct, sample.leaves_sampled), (vec![4.0], 5), "the first leaf, and the last of each value");
}

#[test]
fn concurrent_splits_lose_and_repeat_nothing() {
    let mut tree = tree(2, 200_000, |i, _| [i / 10_000, i / 3, 0]);
    tree.splitter = Some(Rng::with_seed(1));
    assert_within(1.1, &mut tree);
    assert_eq!(sample(&mut tree, DEFAULT_SAMPLE_PAGES, 1).distinct[0], 20.0);
}

#[test]
fn dead_entries_do_not_count() {
    let deletions: [fn(usize, Values) -> bool; 3] = [
        |position, _| position < 160_000,
        |_, values| values[0] % 4 > 0,
        |position, _| scatter(position as u32) > u32::MAX / 5,
    ];
    for rows_per_value in [1, 10, 400] {
        let mut tree = one_column(200_000, |i, _| i / rows_per_value);
        for is_dead in deletions {
            tree.is_dead = is_dead;
            for vacuumed in [false, true] {
                tree.vacuumed = vacuumed;
                assert_within(1.5, &mut tree);
            }
        }
    }
}

#[test]
fn the_table_is_visited_a_few_times_a_leaf_and_not_at_all_after_vacuum() {
    let mut tree = one_column(200_000, |i, _| i);
    sample(&mut tree, 100, 1);
    assert!((100..=600).contains(&tree.lookups), "{}", tree.lookups);
    (tree.vacuumed, tree.lookups) = (true, 0);
    sample(&mut tree, 100, 1);
    assert_eq!(tree.lookups, 0);
}

#[test]
fn null_is_one_value_and_is_reported_while_it_lives() {
    for rows in [1_000, 200_000] {
        let mut tree = one_column(rows, |i, _| if i % 2 == 0 { NULL } else { i % 10 });
        let found = sample(&mut tree, DEFAULT_SAMPLE_PAGES, 1);
        assert_eq!((found.distinct, found.leads_with_null), (vec![6.0], true));
        tree.is_dead = |_, values| values[0] == NULL;
        let found = sample(&mut tree, DEFAULT_SAMPLE_PAGES, 1);
        assert_eq!((found.distinct, found.leads_with_null), (vec![5.0], false));
    }
}

#[test]
fn a_tiny_budget_samples_the_inner_level_too() {
    let mut tree = one_column(400_000, |i, _| i);
    let sample = sample(&mut tree, 1, 1);
    assert!(sample.pages_read <= 13 && !sample.exact, "{sample:?}");
    assert!((0.8..1.25).contains(&(f64::from(sample.leaf_pages) / tree.leaves() as f64)), "{sample:?}");
    assert!((0.8..1.25).contains(&(sample.distinct[0] / 400_000.0)), "{sample:?}");
}

#[test]
#[should_panic(expected = "cycle of sibling links")]
fn a_cycle_is_reported_and_not_followed() {
    let mut tree = one_column(1_000, |i, _| i);
    tree.tie_a_loop();
    sample(&mut tree, DEFAULT_SAMPLE_PAGES, 1);
}

#[test]
fn each_position_is_drawn_with_its_chance() {
    assert_eq!(chances(&[8.0, 1.0, 1.0], 2), [1.0, 0.5, 0.5]);
    let chances = chances(&[1.0, 30.0, 2.0, 5.0, 3.0, 0.5, 4.0], 3);
    let mut rng = Rng::with_seed(1);
    let mut shares = [0.0; 7];
    for _ in 0..10_000 {
        let drawn = draw(&chances, &mut rng);
        assert_eq!(drawn.len(), 3);
        drawn.into_iter().for_each(|position| shares[position] += 1e-4);
    }
    assert!(shares.iter().zip(&chances).all(|(share, chance)| (share - chance).abs() < 0.02), "{shares:?}");
}
