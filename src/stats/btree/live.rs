//! Decides which values still have a live row, with few visits to the table.

use fastrand::Rng;

use super::tree::{Entry, HeapTid, Tree};

/// The most rows of one value that are looked up for one leaf.
const DEEP_CHECKS: usize = 64;
/// The rows looked up for each value drawn. One value in `DEEP_ONE_IN` of those that seem dead gets the deep check.
const QUICK_CHECKS: usize = 8;
const DEEP_ONE_IN: u8 = 4;
/// The lookups after which no further value is drawn, for one prefix on one leaf.
const LEAF_BUDGET: usize = 128;
/// What a live value is charged, so that a table without dead rows gets only a handful of lookups a leaf.
const LIVE_CHARGE: usize = 32;

pub struct Heap {
    pub rng: Rng,
}

impl Heap {
    /// Whether the entry has a live row, for certain.
    pub fn entry_is_live<T: Tree>(&mut self, tree: &mut T, entry: &Entry<T::Key>) -> bool {
        entry.rows.iter().any(|&row| tree.all_visible(row.block) || tree.is_live(row))
    }

    /// Whether a bounded search finds a live row among the entries of one value.
    pub fn value_is_live<T: Tree>(&mut self, tree: &mut T, value: &[Entry<T::Key>]) -> bool {
        known_live(tree, value) || self.rows_to_check(value).into_iter().any(|row| tree.is_live(row))
    }

    /// Estimates how many of a leaf's values are live.
    ///
    /// Those that the visibility map leaves in doubt are drawn at random until the budget is exceeded. The draw that
    /// exceeds it is left out, as it tends to be a costly one: 20 values with draws live, dead, live, live, (live)
    /// give 20 × 3/4.
    pub fn live_values<T: Tree>(&mut self, tree: &mut T, values: &[&[Entry<T::Key>]]) -> f64 {
        let mut doubtful: Vec<_> = values.iter().filter(|value| !known_live(tree, value)).collect();
        self.rng.shuffle(&mut doubtful);
        let (mut live, mut spent) = (0.0, 0);
        for (drawn, value) in doubtful.iter().enumerate() {
            let (found, cost) = self.examine(tree, value);
            spent += cost;
            if spent > LEAF_BUDGET {
                live *= doubtful.len() as f64 / drawn as f64;
                break;
            }
            live += found;
        }
        (values.len() - doubtful.len()) as f64 + live
    }

    /// How many live values this one stands for, and its cost, which is less than a leaf's budget.
    fn examine<T: Tree>(&mut self, tree: &mut T, value: &[Entry<T::Key>]) -> (f64, usize) {
        let mut rows = self.rows_to_check(value);
        if self.rng.u8(..DEEP_ONE_IN) != 0 {
            rows.truncate(QUICK_CHECKS);
        }
        match rows.iter().position(|&row| tree.is_live(row)) {
            Some(misses) if misses < QUICK_CHECKS => (1.0, LIVE_CHARGE),
            Some(misses) => (f64::from(DEEP_ONE_IN), LIVE_CHARGE.max(misses)),
            None => (0.0, rows.len()),
        }
    }

    /// The last and first rows, since deletions often go by age, then others at random.
    fn rows_to_check<K>(&mut self, value: &[Entry<K>]) -> Vec<HeapTid> {
        let mut rows: Vec<HeapTid> = value.iter().flat_map(|entry| &entry.rows).copied().collect();
        if rows.len() > 2 {
            rows.rotate_right(1);
            self.rng.shuffle(&mut rows[2..]);
        }
        rows.truncate(DEEP_CHECKS);
        rows
    }
}

fn known_live<T: Tree>(tree: &mut T, value: &[Entry<T::Key>]) -> bool {
    value.iter().flat_map(|entry| &entry.rows).take(DEEP_CHECKS).any(|row| tree.all_visible(row.block))
}
