//! Estimates the distinct values of each key prefix of a B-tree. The design is in docs/design/refreshes.md.

mod choose;
mod count;
mod live;
#[cfg(test)]
mod tests;
mod tree;
mod walk;

use fastrand::Rng;

use count::Counter;
use live::Heap;
pub use tree::{Child, Comparison, Content, Entry, HeapTid, Key, Page, Root, Tree};
use walk::{Node, Walker};

/// With the inner pages, under 2% of the smallest index that ten million rows can make (8,400 pages).
pub const DEFAULT_SAMPLE_PAGES: u32 = 120;
/// With short keys an inner page has more children than this, so that share of an index covers its inner pages.
const PAGES_PER_INNER_PAGE: usize = 150;
/// The most pages drawn from one inner level. Their links stay in memory.
const MAX_INNER_PAGES: usize = 512;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct IndexSample {
    pub pages: u32,
    /// An estimate, unless the level above the leaves was read whole.
    pub leaf_pages: u32,
    pub leaves_sampled: u32,
    /// Index pages only.
    pub pages_read: u64,
    /// For each key prefix, the values that have a live row. NULL counts as one.
    pub distinct: Vec<f64>,
    /// Whether every leaf was read.
    pub exact: bool,
    /// Whether a live row has NULL in the first column.
    pub leads_with_null: bool,
}

impl IndexSample {
    /// The total over partitions. Where they may share a prefix's values, the largest count is all that is certain.
    pub fn total(parts: &[Self], columns: usize, disjoint: impl Fn(usize) -> bool) -> Self {
        let mut total = Self { distinct: vec![0.0; columns], exact: true, ..Self::default() };
        for part in parts {
            total.pages = total.pages.saturating_add(part.pages);
            total.leaf_pages = total.leaf_pages.saturating_add(part.leaf_pages);
            total.leaves_sampled = total.leaves_sampled.saturating_add(part.leaves_sampled);
            total.pages_read += part.pages_read;
            total.exact &= part.exact;
            total.leads_with_null |= part.leads_with_null;
            for (at, (sum, &count)) in total.distinct.iter_mut().zip(&part.distinct).enumerate() {
                *sum = if disjoint(at + 1) { *sum + count } else { sum.max(count) };
            }
        }
        total
    }
}

/// Samples up to `sample_pages` leaves, and at least one. An index with no more leaves than that is counted exactly.
pub fn sample(tree: &mut impl Tree, sample_pages: u32, seed: u64) -> IndexSample {
    let budget = sample_pages.max(1) as usize;
    let mut rng = Rng::with_seed(seed);
    let mut walker = Walker { tree, pages_read: 0 };
    let (leaves, complete) = descend(&mut walker, budget, &mut rng);
    let exact = complete && leaves.len() <= budget;
    let mut counter = Counter { walker, heap: Heap { rng: rng.fork() }, rng, leaves: &leaves };
    let counts = if exact { counter.whole() } else { counter.sampled(budget) };

    let pages = counter.walker.tree.pages();
    let leaf_pages = leaves.iter().fold(0.0, |sum, leaf| sum + leaf.weight).round() as u32;
    IndexSample {
        pages,
        leaf_pages: leaf_pages.min(pages.saturating_sub(1)),
        leaves_sampled: counts.leaves_sampled as u32,
        pages_read: counter.walker.pages_read,
        distinct: counts.distinct,
        exact,
        leads_with_null: counts.leads_with_null,
    }
}

/// Reads the inner levels. Returns the leaves they link to, and whether those are all there are.
fn descend<T: Tree>(walker: &mut Walker<T>, leaf_budget: usize, rng: &mut Rng) -> (Vec<Node<T::Key>>, bool) {
    walker.pages_read += 1;
    let Some(root) = walker.tree.root() else { return (Vec::new(), true) };
    let budget = (walker.tree.pages() as usize / PAGES_PER_INNER_PAGE)
        .clamp(leaf_budget.div_ceil(2), leaf_budget.saturating_mul(8))
        .min(MAX_INNER_PAGES);
    let mut nodes = vec![Node { block: root.block, lower: None, upper: None, constant: 0, narrow: false, weight: 1.0 }];
    let mut complete = true;
    for level in (1..=root.level).rev() {
        // Subtrees of a single value get a chance too, since they count toward the number of leaves.
        let mut chosen = choose::choose(&nodes, walker.tree.key_columns(), budget, true, rng);
        complete &= chosen.len() == nodes.len();
        let null_end = if walker.tree.nulls_first() { 0 } else { nodes.len().saturating_sub(1) };
        if let Err(at) = chosen.binary_search_by_key(&null_end, |&(position, _)| position)
            && !nodes.is_empty()
        {
            chosen.insert(at, (null_end, 0.0));
        }
        nodes = chosen
            .into_iter()
            .flat_map(|(position, weight)| walker.children(&Node { weight, ..nodes[position].clone() }, level))
            .collect();
    }
    (nodes, complete)
}
