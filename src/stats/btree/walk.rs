//! Reads the pages under a link, whatever was split or deleted since the link was read.

use std::cmp::Ordering;

use super::tree::{Child, Content, Entry, Tree};

/// Ends the chase of a page that splits as fast as we follow it.
const MAX_PAGES_PER_LINK: usize = 64;
/// A leaf can hold twenty times as many values as this.
const NARROW: u64 = 16;

/// A subtree as its parent describes it. A missing bound is an end of the index.
#[derive(Clone)]
pub struct Node<K> {
    pub block: u32,
    pub lower: Option<K>,
    pub upper: Option<K>,
    /// The leading columns in which the bounds agree, and so everything between them.
    pub constant: usize,
    /// Whether the bounds are so close in the next column that few of its values fit between them.
    pub narrow: bool,
    /// How many subtrees of its level it stands for. Zero if it is only kept to look for NULLs.
    pub weight: f64,
}

pub struct Walker<'a, T> {
    pub tree: &'a mut T,
    pub pages_read: u64,
}

impl<T: Tree> Walker<'_, T> {
    /// The leading columns in which a key equals a bound.
    pub fn shared(&mut self, key: &T::Key, bound: Option<&T::Key>) -> usize {
        bound.map_or(0, |bound| self.tree.compare(key, bound).shared)
    }

    /// The children of a node at `level`, in key order. They inherit its weight.
    pub fn children(&mut self, node: &Node<T::Key>, level: u32) -> Vec<Node<T::Key>> {
        let mut nodes: Vec<Node<T::Key>> = Vec::new();
        let mut start = node.lower.clone();
        for (block, content, high_key) in self.pages(node) {
            let children = match content {
                Content::Inner { level: found, children } if found == level => children,
                _ => self.tree.corrupt(block, "is not on the level that its link implies"),
            };
            let mut children = children.into_iter().peekable();
            while let Some(Child { block, .. }) = children.next() {
                let upper = children.peek().map_or_else(|| high_key.clone(), |next| next.lower.clone());
                let lower = std::mem::replace(&mut start, upper.clone());
                let bounds = lower.as_ref().zip(upper.as_ref()).map(|(lower, upper)| self.tree.compare(lower, upper));
                let constant = bounds.as_ref().map_or(0, |bounds| bounds.shared);
                let narrow = bounds.and_then(|bounds| bounds.distance).is_some_and(|distance| distance < NARROW);
                nodes.push(Node { block, lower, upper, constant, narrow, weight: node.weight });
            }
        }
        nodes
    }

    /// The entries of a leaf node, in key order.
    pub fn entries(&mut self, node: &Node<T::Key>) -> Vec<Entry<T::Key>> {
        let mut all = Vec::new();
        for (block, content, _) in self.pages(node) {
            match content {
                Content::Leaf(entries) => all.extend(entries),
                _ => self.tree.corrupt(block, "is not the leaf that its link implies"),
            }
        }
        all
    }

    /// The block, content and high key of each page that now holds a part of the node's key range.
    fn pages(&mut self, node: &Node<T::Key>) -> Vec<Part<T::Key>> {
        let mut parts = Vec::new();
        let mut seen = Vec::new();
        let mut next = Some(node.block);
        while let Some(block) = next.filter(|_| seen.len() < MAX_PAGES_PER_LINK) {
            if seen.contains(&block) {
                self.tree.corrupt(block, "is part of a cycle of sibling links");
            }
            seen.push(block);
            self.pages_read += 1;
            let page = self.tree.read(block);
            next = page.right;
            if matches!(page.content, Content::Removed) {
                continue;
            }
            let reach = match (&page.high_key, &node.upper) {
                (Some(high_key), Some(upper)) => self.tree.compare(high_key, upper).order,
                (high_key, upper) => high_key.is_none().cmp(&upper.is_none()),
            };
            // A sibling that reaches further belongs to the next node.
            if reach != Ordering::Greater || block == node.block {
                parts.push((block, page.content, page.high_key));
            }
            if reach != Ordering::Less {
                break;
            }
        }
        parts
    }
}

type Part<K> = (u32, Content<K>, Option<K>);
