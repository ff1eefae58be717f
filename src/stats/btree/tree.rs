//! What the estimator needs to know of a B-tree.

use std::cmp::Ordering;

/// The address of a row in the table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct HeapTid {
    pub block: u32,
    pub offset: u16,
}

/// The key of a leaf entry, or a pivot that separates two pages. Cheap to clone.
pub trait Key: Clone {
    /// For a pivot: in how many leading columns the entries to its left may equal it.
    fn ties(&self) -> usize;
    fn leads_with_null(&self) -> bool;
}

/// How two keys relate.
pub struct Comparison {
    /// The leading columns that both have and that are equal. NULL equals NULL.
    pub shared: usize,
    /// Their order in the index. A pivot's row address breaks ties, and what is truncated sorts first.
    pub order: Ordering,
    /// How far apart they are in the first column that differs, if its type is held in a machine word.
    pub distance: Option<u64>,
}

/// A leaf entry: one key and the rows that have it.
pub struct Entry<K> {
    pub key: K,
    pub rows: Vec<HeapTid>,
}

/// A link from an inner page to the level below.
pub struct Child<K> {
    /// None for a page's first child, which starts where the page starts.
    pub lower: Option<K>,
    pub block: u32,
}

pub enum Content<K> {
    Inner {
        level: u32,
        children: Vec<Child<K>>,
    },
    /// Without the entries that are marked dead.
    Leaf(Vec<Entry<K>>),
    /// Deleted or half-dead: its key range has passed to the right.
    Removed,
}

/// A private copy of one page.
pub struct Page<K> {
    pub content: Content<K>,
    /// The page's upper bound. None on a level's last page, and on a removed one.
    pub high_key: Option<K>,
    pub right: Option<u32>,
}

/// Where descents start. Leaves are level 0.
pub struct Root {
    pub block: u32,
    pub level: u32,
}

/// A B-link tree that others may change between any two calls. Failures unwind.
pub trait Tree {
    type Key: Key;

    fn pages(&self) -> u32;
    fn key_columns(&self) -> usize;
    /// Whether the first column's NULLs lie at the left end.
    fn nulls_first(&self) -> bool;
    /// Reads the metapage. None if the index never held an entry.
    fn root(&mut self) -> Option<Root>;
    fn read(&mut self, block: u32) -> Page<Self::Key>;
    fn compare(&mut self, a: &Self::Key, b: &Self::Key) -> Comparison;
    /// Whether all rows of a table page are known to be live without reading it.
    fn all_visible(&mut self, heap_block: u32) -> bool;
    /// Reads the row's table page.
    fn is_live(&mut self, row: HeapTid) -> bool;
    fn corrupt(&self, block: u32, problem: &str) -> !;
}
