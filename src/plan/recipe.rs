//! What a description asks of each scan, join and stage of a new planning.

use std::collections::BTreeSet;

use super::tree::{JoinKind, JoinMethod, Node, NodeKey, Operation, PlanTree, ScanMethod, Stage};

/// One way of reading a table.
#[derive(Clone, Debug, PartialEq)]
pub struct Access {
    pub method: ScanMethod,
    /// The table that it is meant for, or that table's parent.
    pub table: u32,
    pub indexes: Vec<u32>,
    pub is_backward: bool,
    /// Those that its indexes are searched by. They tell a scan for each outer row from one that runs once.
    pub conditions: usize,
    /// Those of the nearest join above it.
    pub sources: Option<NodeKey>,
    /// Zero unless it is a parallel scan.
    pub workers: u16,
}

/// A step of a join order, for a machine with a stack.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum JoinStep {
    /// Pushes the member at this position.
    Member(usize),
    /// Pops the inner side and then the outer, and pushes their join.
    Join(Join),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Join {
    pub method: JoinMethod,
    pub kind: JoinKind,
    /// The top node of the inner side.
    pub inner: Operation,
}

impl PlanTree {
    /// The positions of the nodes beneath one.
    fn beneath(&self, at: usize) -> impl Iterator<Item = usize> {
        (at + 1..self.nodes.len()).take_while(move |other| self.nodes[*other].depth > self.nodes[at].depth)
    }

    fn children(&self, at: usize) -> impl Iterator<Item = usize> {
        self.beneath(at).filter(move |other| self.nodes[*other].depth - 1 == self.nodes[at].depth)
    }

    /// Nearest first.
    fn ancestors(&self, at: usize) -> impl Iterator<Item = usize> {
        let mut depth = self.nodes[at].depth;
        (0..at).rev().filter(move |other| {
            let is_above = self.nodes[*other].depth < depth;
            depth = depth.min(self.nodes[*other].depth);
            is_above
        })
    }

    /// The ways in which it reads a table of a relation. Several are left to choose from for a partition that it does
    /// not know, and where the server reads a table twice, as for `min` and `max`.
    pub fn accesses(&self, key: NodeKey, table: u32) -> Vec<Access> {
        let own = self.partitions.get(&table).map(|at| usize::from(*at)).filter(|at| self.nodes[*at].key == Some(key));
        // A parent by inheritance has rows of its own.
        let is_parent = |node: &Node| node.key == Some(key) && !node.is_partition && node.table() == Some(table);
        let has_parent = self.nodes.iter().any(is_parent);
        let access = |(at, node): (usize, &Node)| {
            let Operation::Scan { method, table, is_backward, .. } = node.operation else { return None };
            let parts = || std::iter::once(node).chain(self.beneath(at).map(|other| &self.nodes[other]));
            let gather = self.ancestors(at).map(|other| &self.nodes[other]).find(|other| {
                matches!(other.operation, Operation::Stage(Stage::Gather | Stage::GatherMerge)) && node.is_parallel
            });
            let (indexes, conditions) = (parts().filter_map(Node::index), parts().map(|it| usize::from(it.count)));
            let join = self
                .ancestors(at)
                .map(|other| &self.nodes[other])
                .find(|it| matches!(it.operation, Operation::Join(..)));
            let workers = gather.map_or(0, |gather| gather.count);
            Some(Access {
                method,
                table,
                indexes: indexes.collect(),
                is_backward,
                conditions: conditions.sum(),
                sources: join.and_then(|join| join.sources),
                workers,
            })
        };
        let nodes = self.nodes.iter().enumerate().filter(|(_, node)| !has_parent || is_parent(node));
        nodes
            .filter(|(at, node)| node.key == Some(key) && own.is_none_or(|own| own == *at))
            .filter_map(access)
            .collect()
    }

    /// The position of the lowest node that reads all of these relations, as far as the plan has them. A relation's own
    /// node counts only if nothing of it lies beneath, since the server often leaves a Subquery Scan out.
    pub fn top_of(&self, keys: &[NodeKey]) -> Option<usize> {
        let is_own = |at: &usize| self.nodes[*at].key.is_some_and(|key| keys.contains(&key));
        let is_leaf = |at: &usize| is_own(at) && !self.beneath(*at).any(|other| is_own(&other));
        let first = (0..self.nodes.len()).find(is_leaf)?;
        let root = self.ancestors(first).last().unwrap_or(first);
        let last = self.beneath(root).filter(is_leaf).last().unwrap_or(first);
        let mut candidates = std::iter::once(first).chain(self.ancestors(first));
        let top = candidates.find(|at| *at == last || self.beneath(*at).any(|other| other == last))?;
        let append = self.ancestors(top).find(|at| self.nodes[*at].operation != Operation::Stage(Stage::Sort));
        let is_append = |at: &usize| matches!(self.nodes[*at].operation, Operation::Append | Operation::MergeAppend);
        append.filter(|at| self.nodes[top].is_partition && is_append(at)).or(Some(top))
    }

    /// The stages above a node, from the lowest up to the next join.
    pub fn stages_above(&self, at: usize) -> Vec<Stage> {
        let above = self.ancestors(at).map(|other| self.nodes[other].operation);
        let stage = |operation| if let Operation::Stage(stage) = operation { Some(stage) } else { None };
        above.take_while(|operation| !matches!(operation, Operation::Join(..))).filter_map(stage).collect()
    }

    /// Whether it only sorts the rows of one table, which a cursor might have been able to update had it not.
    pub fn only_sorts(&self) -> bool {
        let sorts = |node: &Node| {
            matches!(node.operation, Operation::Stage(Stage::Sort | Stage::IncrementalSort) | Operation::MergeAppend)
        };
        let gathers = |node: &Node| matches!(node.operation, Operation::Stage(Stage::Gather | Stage::GatherMerge));
        let combines = |node: &Node| matches!(node.operation, Operation::Join(..) | Operation::Stage(_));
        let mut main = std::iter::once(0).chain(self.beneath(0)).map(|at| &self.nodes[at]);
        let has_sort = self.nodes.iter().any(sorts);
        has_sort && main.all(|node| sorts(node) || gathers(node) || !combines(node))
    }

    /// Whether the subplan that a node is in needs values from the query around it. None in the main plan.
    pub fn is_in_correlated_subplan(&self, at: usize) -> Option<bool> {
        Some(self.ancestors(at).last().unwrap_or(at)).filter(|root| *root > 0).map(|it| self.nodes[it].is_correlated)
    }

    /// How it joins these members, each of which is given by the relations in it. None if it does not, or if they are
    /// over 64.
    pub fn join_order(&self, members: &[Vec<NodeKey>]) -> Option<Vec<JoinStep>> {
        let all = u64::MAX.checked_shr(u64::BITS.checked_sub(members.len() as u32)?)?;
        let bit = |node: &Node| members.iter().position(|keys| node.key.is_some_and(|key| keys.contains(&key)));
        // For each node, the members that it or a node beneath it reads.
        let mut masks: Vec<u64> = self.nodes.iter().map(|node| bit(node).map_or(0, |at| 1 << at)).collect();
        for at in (0..masks.len()).rev() {
            masks[at] = self.children(at).fold(masks[at], |mask, child| mask | masks[child]);
        }
        let mut steps = Vec::new();
        self.push_joins(masks.iter().position(|mask| *mask == all)?, &masks, &mut steps)?;
        Some(steps)
    }

    fn push_joins(&self, mut at: usize, masks: &[u64], steps: &mut Vec<JoinStep>) -> Option<()> {
        if masks[at].is_power_of_two() {
            steps.push(JoinStep::Member(masks[at].trailing_zeros() as usize));
            return Some(());
        }
        while let Some(child) = self.children(at).find(|child| masks[*child] == masks[at]) {
            at = child;
        }
        let (Operation::Join(method, kind), &[outer, inner]) =
            (self.nodes[at].operation, &*Vec::from_iter(self.children(at)))
        else {
            return None;
        };
        (masks[outer] & masks[inner] == 0 && masks[outer] | masks[inner] == masks[at]).then_some(())?;
        self.push_joins(outer, masks, steps)?;
        self.push_joins(inner, masks, steps)?;
        steps.push(JoinStep::Join(Join { method, kind, inner: self.nodes[inner].operation }));
        Some(())
    }

    /// Each join's method, and the tables on its two sides.
    fn joins(&self) -> impl Iterator<Item = (JoinMethod, Vec<BTreeSet<NodeKey>>)> {
        let keys = |side: usize| {
            let nodes = std::iter::once(side).chain(self.beneath(side)).map(|at| &self.nodes[at]);
            nodes.filter(|node| node.table().is_some()).filter_map(|node| node.key).collect()
        };
        self.nodes.iter().enumerate().filter_map(move |(at, node)| match node.operation {
            Operation::Join(method, _) => Some((method, self.children(at).map(keys).collect())),
            _ => None,
        })
    }

    /// Whether `other` has each of this plan's joins. Constants may have pruned parts of this one away.
    pub fn joins_as(&self, other: &Self) -> bool {
        let known: Vec<_> = other.joins().collect();
        self.joins().all(|(method, sides)| {
            let is_within = |others: &[BTreeSet<_>]| sides.iter().zip(others).all(|(own, all)| own.is_subset(all));
            known.iter().any(|(known, others)| *known == method && is_within(others))
        })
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
        let mut push = |depth, operation, key| tree.nodes.push(Node { key, ..Node::new(depth, operation) });
        while random.bool() {
            push(depth, [Operation::Stage(Stage::Sort), Operation::Memoize][random.usize(..2)], None);
            depth += 1;
        }
        if let &[table] = tables {
            let scan = Operation::Scan { method: ScanMethod::Bitmap, table, index: None, is_backward: false };
            push(depth, scan, Some(NodeKey(table)));
            push(depth + 1, Operation::BitmapIndexScan { index: table + 100 }, None);
            return steps.push(JoinStep::Member(table as usize));
        }
        let method = [JoinMethod::NestedLoop, JoinMethod::Hash, JoinMethod::Merge][random.usize(..3)];
        push(depth, Operation::Join(method, JoinKind::Inner), None);
        let (outer, inner) = tables.split_at(random.usize(1..tables.len()));
        grow(random, outer, depth + 1, tree, steps);
        let top = tree.nodes.len();
        grow(random, inner, depth + 1, tree, steps);
        steps.push(JoinStep::Join(Join { method, kind: JoinKind::Inner, inner: tree.nodes[top].operation }));
    }

    #[test]
    fn a_stored_plan_gives_back_its_scans_and_its_join_order() {
        for seed in 0..300 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut tables: Vec<u32> = (0..random.u32(2..=64)).collect();
            let mut members: Vec<_> = tables.iter().map(|table| vec![NodeKey(*table)]).collect();
            random.shuffle(&mut tables);
            let (mut tree, mut steps) = (PlanTree::default(), Vec::new());
            grow(&mut random, &tables, 0, &mut tree, &mut steps);
            let mut stored: PlanTree = serde_json::from_value(serde_json::to_value(&tree).unwrap()).unwrap();
            assert!(stored.is_well_formed() && stored.joins_as(&tree));
            assert_eq!(stored.join_order(&members), Some(steps));
            let top = stored.top_of(&members.concat()).unwrap();
            assert_eq!(top, stored.nodes.iter().position(|it| matches!(it.operation, Operation::Join(..))).unwrap());
            stored.renumber(|oid| oid + 1000);
            assert_eq!(stored.accesses(NodeKey(1), 1001)[0].indexes, [1101]);
            members.push(vec![NodeKey(999)]);
            assert_eq!(stored.join_order(&members), None);

            let swapped = stored.children(top).map(|side| stored.beneath(side).count() + 1).next().unwrap();
            stored.nodes[top + 1..].rotate_left(swapped);
            assert!(!stored.joins_as(&tree) && stored.shape() != tree.shape(), "the top join's sides were swapped");
        }
    }

    #[test]
    fn any_well_formed_description_can_be_asked() {
        for seed in 0..2000 {
            let (mut random, mut tree) = (fastrand::Rng::with_seed(seed), PlanTree::default());
            for _ in 0..random.usize(1..12) {
                let scan = Operation::Scan { method: ScanMethod::Index, table: 1, index: None, is_backward: false };
                let kinds = [scan, Operation::Append, Operation::Join(JoinMethod::Hash, JoinKind::Full)];
                let depth = tree.nodes.last().map_or(0, |last| random.u16(..=last.depth + 1));
                let key = random.bool().then(|| NodeKey(random.u32(..3)));
                tree.nodes.push(Node { key, ..Node::new(depth, kinds[random.usize(..3)]) });
            }
            let members = [0, 1, 2].map(|key| vec![NodeKey(key)]);
            assert!(tree.joins_as(&tree));
            assert!(tree.join_order(&members).is_none_or(|steps| steps.len() == 5));
            assert!(tree.top_of(&members[0]).is_none_or(|top| tree.stages_above(top).is_empty()));
        }
    }
}
