//! A B-tree in memory, with nbtree's posting lists, truncated pivots, splits and page deletion.
//!
//! A leaf holds a tenth of a real one, so a million rows make as many pages as ten million do on disk.

use std::cmp::Ordering;
use std::ops::Range;

use fastrand::Rng;

use crate::stats::btree::{Child, Comparison, Content, Entry, HeapTid, Key, Page, Root, Tree};

pub const NULL: u32 = u32::MAX;
const LEAF_BYTES: usize = 730;
const ENTRY_BYTES: usize = 20;
const POSTING_BYTES: usize = 6;
const FANOUT: usize = 285;

pub type Values = [u32; 3];

#[derive(Clone, Debug)]
pub struct SimulatedKey {
    values: Values,
    columns: usize,
    ties: usize,
    row: Option<usize>,
}

impl Key for SimulatedKey {
    fn ties(&self) -> usize {
        self.ties
    }

    fn leads_with_null(&self) -> bool {
        self.values[0] == NULL
    }
}

#[derive(Clone)]
struct Block {
    level: u32,
    /// The positions of the rows below it.
    span: Range<usize>,
    children: Vec<u32>,
    right: Option<u32>,
}

pub struct Simulated {
    /// In key order. A row's position is its address.
    rows: Vec<Values>,
    columns: usize,
    blocks: Vec<Block>,
    root: Option<u32>,
    pub is_dead: fn(usize, Values) -> bool,
    /// Vacuum has removed the dead entries and the leaves that they filled.
    pub vacuumed: bool,
    /// Splits every other page just before it is read, so that its parent is out of date.
    pub splitter: Option<Rng>,
    pub lookups: usize,
}

impl Simulated {
    pub fn new(columns: usize, mut rows: Vec<Values>) -> Self {
        rows.sort_unstable();
        let metapage = Block { level: 0, span: 0..0, children: Vec::new(), right: None };
        let mut blocks = vec![metapage.clone()];
        let (mut start, mut used) = (0, 0);
        for i in 0..rows.len() {
            used += if i > start && rows[i] == rows[i - 1] { POSTING_BYTES } else { ENTRY_BYTES };
            if used >= LEAF_BYTES || i + 1 == rows.len() {
                blocks.push(Block { span: start..i + 1, ..metapage.clone() });
                (start, used) = (i + 1, 0);
            }
        }
        let mut level: Vec<u32> = (1..blocks.len() as u32).collect();
        while level.len() > 1 {
            level.windows(2).for_each(|pair| blocks[pair[0] as usize].right = Some(pair[1]));
            let parents = level.chunks(FANOUT).map(|children| {
                let (first, last) = (&blocks[children[0] as usize], &blocks[children[children.len() - 1] as usize]);
                let span = first.span.start..last.span.end;
                blocks.push(Block { level: first.level + 1, span, children: children.to_vec(), right: None });
                blocks.len() as u32 - 1
            });
            level = parents.collect();
        }
        let root = level.first().copied();
        Self { rows, columns, blocks, root, is_dead: |_, _| false, vacuumed: false, splitter: None, lookups: 0 }
    }

    /// The distinct live values of each prefix.
    pub fn truth(&self) -> Vec<f64> {
        let live: Vec<_> = (0..self.rows.len()).filter(|&i| self.lives(i)).map(|i| self.rows[i]).collect();
        (1..=self.columns).map(|prefix| live.chunk_by(|a, b| a[..prefix] == b[..prefix]).count() as f64).collect()
    }

    pub fn leaves(&self) -> usize {
        self.blocks[1..].iter().filter(|block| block.level == 0).count()
    }

    /// Makes the first leaf its own right sibling, and hides its upper half there.
    pub fn tie_a_loop(&mut self) {
        self.blocks[1].span.end -= 1;
        self.blocks[1].right = Some(1);
    }

    fn lives(&self, position: usize) -> bool {
        !(self.is_dead)(position, self.rows[position])
    }

    /// The shortest key that separates the row at `position` from the one before.
    fn pivot(&self, position: usize) -> SimulatedKey {
        let (left, values) = (self.rows[position - 1], self.rows[position]);
        let ties = (0..self.columns).take_while(|&column| left[column] == values[column]).count();
        let row = (ties == self.columns).then_some(position);
        SimulatedKey { values, columns: self.columns.min(ties + 1), ties, row }
    }

    fn split(&mut self, block: usize) {
        let mut right = self.blocks[block].clone();
        let half = right.children.len() / 2;
        let middle = match right.children.get(half) {
            Some(&child) => self.blocks[child as usize].span.start,
            None => right.span.start.midpoint(right.span.end),
        };
        if middle > right.span.start {
            let new = self.blocks.len() as u32;
            let left = &mut self.blocks[block];
            (left.span.end, left.right) = (middle, Some(new));
            (right.span.start, right.children) = (middle, left.children.split_off(half));
            self.blocks.push(right);
        }
    }

    fn entries(&self, span: Range<usize>) -> Vec<Entry<SimulatedKey>> {
        let kept: Vec<usize> = span.filter(|&i| !self.vacuumed || self.lives(i)).collect();
        let entry = |same: &[usize]| Entry {
            key: SimulatedKey { values: self.rows[same[0]], columns: self.columns, ties: self.columns, row: None },
            rows: same.iter().map(|&i| HeapTid { block: i as u32, offset: 1 }).collect(),
        };
        // Posting lists are limited in size, so one value may have several on a page.
        kept.chunk_by(|&a, &b| self.rows[a] == self.rows[b]).flat_map(|same| same.chunks(40)).map(entry).collect()
    }
}

impl Tree for Simulated {
    type Key = SimulatedKey;

    fn pages(&self) -> u32 {
        self.blocks.len() as u32
    }

    fn key_columns(&self) -> usize {
        self.columns
    }

    fn nulls_first(&self) -> bool {
        false
    }

    fn root(&mut self) -> Option<Root> {
        self.root.map(|block| Root { block, level: self.blocks[block as usize].level })
    }

    fn read(&mut self, block: u32) -> Page<SimulatedKey> {
        if self.splitter.as_mut().is_some_and(Rng::bool) {
            self.split(block as usize);
        }
        let Block { level, span, children, right } = self.blocks[block as usize].clone();
        let content = if level == 0 {
            let entries = self.entries(span.clone());
            if entries.is_empty() && right.is_some() {
                return Page { content: Content::Removed, high_key: None, right };
            }
            Content::Leaf(entries)
        } else {
            let child = |(i, &block): (usize, &u32)| Child {
                lower: (i > 0).then(|| self.pivot(self.blocks[block as usize].span.start)),
                block,
            };
            Content::Inner { level, children: children.iter().enumerate().map(child).collect() }
        };
        Page { content, high_key: right.map(|_| self.pivot(span.end)), right }
    }

    fn compare(&mut self, a: &SimulatedKey, b: &SimulatedKey) -> Comparison {
        let both = a.columns.min(b.columns);
        let shared = (0..both).take_while(|&column| a.values[column] == b.values[column]).count();
        let order = if shared < both { a.values[shared].cmp(&b.values[shared]) } else { Ordering::Equal };
        let distance = (shared < both).then(|| a.values[shared].abs_diff(b.values[shared]).into());
        Comparison { shared, order: order.then((a.columns, a.row).cmp(&(b.columns, b.row))), distance }
    }

    fn all_visible(&mut self, _: u32) -> bool {
        self.vacuumed
    }

    fn is_live(&mut self, row: HeapTid) -> bool {
        self.lookups += 1;
        self.lives(row.block as usize)
    }

    fn corrupt(&self, block: u32, problem: &str) -> ! {
        panic!("page {block} {problem}")
    }
}
