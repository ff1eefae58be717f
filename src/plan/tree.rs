//! A plan's description: enough to compare two plans, to say how they differ, and to get one of them again.

use std::hash::{DefaultHasher, Hash, Hasher};

use serde::{Deserialize, Serialize};

/// Names a relation of a statement, by its place in a query level and that level's relations and clauses. It is the
/// same in every planning and every plan, whatever the constants. Partitions have their parent's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct NodeKey(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum ScanMethod {
    Sequential,
    Index,
    IndexOnly,
    Bitmap,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum JoinMethod {
    NestedLoop,
    Hash,
    Merge,
}

/// Tables and indexes are given by their OIDs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Operation {
    Scan {
        method: ScanMethod,
        table: u32,
        index: Option<u32>,
    },
    BitmapIndexScan {
        index: u32,
    },
    Join(JoinMethod),
    Materialize,
    Memoize,
    Sort,
    Gather,
    /// By the server's number for it.
    Other(u32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Node {
    pub depth: u16,
    pub operation: Operation,
    /// Of the relation that it reads, be that a table, a subquery, a function or a CTE.
    pub key: Option<NodeKey>,
    pub is_parallel: bool,
    pub filters: u16,
}

/// Each node comes before its children, and the outer child before the inner. Subplans follow as trees of their own.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct PlanTree(pub Vec<Node>);

/// A step of a join order, for a machine with a stack.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum JoinStep {
    /// Pushes the member at this position.
    Member(usize),
    /// Pops the inner side, whose top node is given, and then the outer. Pushes their join.
    Join(JoinMethod, Operation),
}

impl NodeKey {
    /// Of a join of these relations, in any order.
    pub fn of_join(members: impl Iterator<Item = Self>) -> Self {
        Self(members.fold(0, |sum, member| sum.wrapping_add(member.0)))
    }
}

fn hash(parts: impl Iterator<Item = impl Hash>) -> u32 {
    let mut hasher = DefaultHasher::new();
    parts.for_each(|part| part.hash(&mut hasher));
    hasher.finish() as u32
}

impl PlanTree {
    /// The same for plans that differ only in their constants and estimates.
    pub fn shape(&self) -> u32 {
        hash(self.0.iter().map(|node| (node.operation, node.is_parallel, node.filters)))
    }

    /// The same for plans with the same scans, join order and join methods.
    pub fn access_paths(&self) -> u32 {
        use Operation::{BitmapIndexScan, Join, Scan};
        let operations = self.0.iter().map(|node| node.operation);
        hash(operations.filter(|it| matches!(it, Scan { .. } | BitmapIndexScan { .. } | Join(_))))
    }

    /// Its scans, joins and sorts in words, each once.
    pub fn steps(&self, name: impl Fn(u32) -> Option<String>) -> Vec<String> {
        let step = |node: &Node| match node.operation {
            Operation::Scan { method: ScanMethod::Sequential, table, .. } => {
                Some(format!("a sequential scan of {}", name(table)?))
            }
            Operation::Scan { index, .. } => Some(format!("a scan of the index {}", name(index?)?)),
            Operation::BitmapIndexScan { index } => Some(format!("a bitmap scan of {}", name(index)?)),
            Operation::Join(JoinMethod::NestedLoop) => Some("a nested loop".into()),
            Operation::Join(JoinMethod::Hash) => Some("a hash join".into()),
            Operation::Join(JoinMethod::Merge) => Some("a merge join".into()),
            Operation::Sort => Some("a sort".into()),
            Operation::Gather => Some("parallel workers".into()),
            _ => None,
        };
        let mut seen = std::collections::BTreeSet::new();
        self.0.iter().filter_map(step).filter(|step| seen.insert(step.clone())).collect()
    }

    /// The positions of the nodes beneath one.
    fn beneath(&self, at: usize) -> impl Iterator<Item = usize> {
        (at + 1..self.0.len()).take_while(move |other| self.0[*other].depth > self.0[at].depth)
    }

    /// How it reads one table of a relation: by which method, through which indexes, and whether in parallel.
    pub fn scan_of(&self, key: NodeKey, of: u32) -> Option<(ScanMethod, Vec<u32>, bool)> {
        self.0.iter().enumerate().find_map(|(at, node)| {
            let Operation::Scan { method, table, index } = node.operation else { return None };
            let bitmaps = self.beneath(at).filter_map(|other| match self.0[other].operation {
                Operation::BitmapIndexScan { index } => Some(index),
                _ => None,
            });
            (node.key == Some(key) && table == of)
                .then(|| (method, index.into_iter().chain(bitmaps).collect(), node.is_parallel))
        })
    }

    /// How it joins these members, each of which is given by the relations in it. None if it does not, or if they are
    /// over 64.
    pub fn join_order(&self, members: &[Vec<NodeKey>]) -> Option<Vec<JoinStep>> {
        let all = u64::MAX.checked_shr(u64::BITS.checked_sub(members.len() as u32)?)?;
        let bit = |node: &Node| members.iter().position(|keys| node.key.is_some_and(|key| keys.contains(&key)));
        // For each node, the members that it or a node beneath it reads.
        let mut masks: Vec<u64> = self.0.iter().map(|node| bit(node).map_or(0, |at| 1 << at)).collect();
        for at in (0..masks.len()).rev() {
            masks[at] = self.children(at).fold(masks[at], |mask, child| mask | masks[child]);
        }
        let mut steps = Vec::new();
        self.push_joins(masks.iter().position(|mask| *mask == all)?, &masks, &mut steps)?;
        Some(steps)
    }

    fn children(&self, at: usize) -> impl Iterator<Item = usize> {
        self.beneath(at).filter(move |other| self.0[*other].depth == self.0[at].depth + 1)
    }

    fn push_joins(&self, mut at: usize, masks: &[u64], steps: &mut Vec<JoinStep>) -> Option<()> {
        if masks[at].is_power_of_two() {
            steps.push(JoinStep::Member(masks[at].trailing_zeros() as usize));
            return Some(());
        }
        while let Some(child) = self.children(at).find(|child| masks[*child] == masks[at]) {
            at = child;
        }
        let (Operation::Join(method), &[outer, inner]) = (self.0[at].operation, &*Vec::from_iter(self.children(at)))
        else {
            return None;
        };
        (masks[outer] & masks[inner] == 0).then_some(())?;
        self.push_joins(outer, masks, steps)?;
        self.push_joins(inner, masks, steps)?;
        steps.push(JoinStep::Join(method, self.0[inner].operation));
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Appends a random join of the tables, with other nodes in between, and the steps that make it.
    fn grow(
        random: &mut fastrand::Rng,
        tables: &[u32],
        mut depth: u16,
        tree: &mut PlanTree,
        steps: &mut Vec<JoinStep>,
    ) {
        let mut push =
            |depth, operation, key| tree.0.push(Node { depth, operation, key, is_parallel: false, filters: 0 });
        while random.bool() {
            push(depth, [Operation::Sort, Operation::Memoize][random.usize(..2)], None);
            depth += 1;
        }
        if let &[table] = tables {
            push(depth, Operation::Scan { method: ScanMethod::Bitmap, table, index: None }, Some(NodeKey(table)));
            push(depth + 1, Operation::BitmapIndexScan { index: table + 100 }, None);
            return steps.push(JoinStep::Member(table as usize));
        }
        let method = [JoinMethod::NestedLoop, JoinMethod::Hash, JoinMethod::Merge][random.usize(..3)];
        push(depth, Operation::Join(method), None);
        let (outer, inner) = tables.split_at(random.usize(1..tables.len()));
        grow(random, outer, depth + 1, tree, steps);
        let top = tree.0.len();
        grow(random, inner, depth + 1, tree, steps);
        steps.push(JoinStep::Join(method, tree.0[top].operation));
    }

    #[test]
    fn a_stored_plan_gives_back_its_scans_and_its_join_order() {
        for seed in 0..500 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut tables: Vec<u32> = (0..random.u32(2..=64)).collect();
            let mut members: Vec<_> = tables.iter().map(|table| vec![NodeKey(*table)]).collect();
            random.shuffle(&mut tables);
            let (mut tree, mut steps) = (PlanTree::default(), Vec::new());
            grow(&mut random, &tables, 0, &mut tree, &mut steps);
            let stored: PlanTree = postcard::from_bytes(&postcard::to_stdvec(&tree).unwrap()).unwrap();
            assert_eq!(stored.join_order(&members), Some(steps));
            assert_eq!(stored.scan_of(NodeKey(1), 1), Some((ScanMethod::Bitmap, vec![101], false)));
            assert_eq!(stored.scan_of(NodeKey(1), 2), None, "another partition");
            members.push(vec![NodeKey(999)]);
            assert_eq!(stored.join_order(&members), None);
        }
    }
}
