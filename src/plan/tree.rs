//! A plan's description: enough to compare two plans, to show one, to store it, and to get it again.
//!
//! Pins are stored as JSON of these types, so their names are a released format.

use std::collections::BTreeMap;
use std::hash::{Hash, Hasher};

use serde::{Deserialize, Serialize};

/// Numbers a relation of a statement. It is the same in every planning, plan and server version, whatever the
/// constants. Partitions have their parent's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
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

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum JoinKind {
    Inner,
    Left,
    Full,
    Right,
    Semi,
    Anti,
    RightSemi,
    RightAnti,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Grouping {
    Plain,
    Sorted,
    Hashed,
    Mixed,
}

/// The part of an aggregation that a node does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Split {
    Whole,
    Partial,
    Final,
}

/// A step between a query level's scans and joins and its result, among which the planner chooses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Stage {
    Sort,
    IncrementalSort,
    Gather,
    GatherMerge,
    Aggregate(Grouping, Split),
    Group,
    Unique,
    SetOp(Grouping),
    Window,
}

/// A node that follows from the query and from the other nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Implied {
    Result,
    ProjectSet,
    ModifyTable,
    RecursiveUnion,
    BitmapAnd,
    BitmapOr,
    SampleScan,
    TidScan,
    SubqueryScan,
    FunctionScan,
    ValuesScan,
    CteScan,
    WorkTableScan,
    ForeignScan,
    CustomScan,
    Hash,
    LockRows,
    Limit,
    Other,
}

/// Tables and indexes are given by their OIDs, and those of a partition by its parent's where the parent has the index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Operation {
    Scan { method: ScanMethod, table: u32, index: Option<u32>, is_backward: bool },
    BitmapIndexScan { index: u32 },
    Join(JoinMethod, JoinKind),
    Materialize,
    Memoize,
    Append,
    MergeAppend,
    Stage(Stage),
    Implied(Implied),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Node {
    pub depth: u16,
    pub operation: Operation,
    /// Of the relation that it reads, be that a table, a subquery, a function or a CTE.
    pub key: Option<NodeKey>,
    pub is_parallel: bool,
    /// Whether it stands for all partitions that are read in this way.
    pub is_partition: bool,
    /// Whether it needs values from a query around it.
    pub is_correlated: bool,
    /// The conditions that an index is searched by, or the workers of a Gather.
    pub count: u16,
    /// For a nested loop: the relations whose values its inner side is given, as [`NodeKey::of_join`] names them.
    pub sources: Option<NodeKey>,
    /// The estimate, or 0 if it was not kept.
    pub rows: f32,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct PlanTree {
    /// Each comes before its children, and the outer child before the inner. Subplans follow as trees of their own.
    pub nodes: Vec<Node>,
    /// Where a table's partitions are read in several ways: some of them, each with the position of its scan.
    pub partitions: BTreeMap<u32, u16>,
    pub is_compiled: bool,
    /// These two are only filled in for a plan that is kept. Names are those of its tables and indexes at that time.
    pub names: BTreeMap<u32, String>,
    pub aliases: BTreeMap<u32, String>,
    /// Of the indexes that were renamed since it was pinned. An index's replacement often takes that name.
    #[serde(default)]
    pub earlier_names: BTreeMap<u32, String>,
}

/// A hash that is quick, and the same in every build.
#[derive(Default)]
pub struct Mixer(u64);

impl Hasher for Mixer {
    #[inline]
    fn write_u64(&mut self, word: u64) {
        self.0 = (self.0.rotate_left(26) ^ word ^ 1 << 63).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    }

    #[inline]
    fn write(&mut self, bytes: &[u8]) {
        for chunk in bytes.chunks(8) {
            let mut word = [0; 8];
            word[..chunk.len()].copy_from_slice(chunk);
            self.write_u64(u64::from_le_bytes(word));
        }
    }

    #[inline]
    fn finish(&self) -> u64 {
        self.0 ^ self.0 >> 32
    }
}

impl Mixer {
    pub fn of(value: impl Hash) -> u64 {
        let mut mixer = Self::default();
        value.hash(&mut mixer);
        mixer.finish()
    }

    /// Adds a node to a plan's shape. The server leaves an Append out when one partition is left, so none counts.
    #[inline]
    pub fn add_node(&mut self, node: &Node) {
        if node.operation != Operation::Append {
            node.operation.hash(self);
            let key = node.key.map_or(0, |key| key.0);
            self.write_u64(u64::from(key) << 32 | u64::from(node.count) << 16 | u64::from(node.is_parallel));
        }
    }

    /// Never zero.
    #[inline]
    pub fn shape(&self) -> u32 {
        (self.finish() as u32).max(1)
    }
}

impl NodeKey {
    /// Of a join of these relations, in any order.
    pub fn of_join(members: impl Iterator<Item = Self>) -> Self {
        Self(members.fold(0, |sum, member| sum.wrapping_add(Mixer::of((member, member)) as u32)))
    }
}

impl Node {
    pub fn new(depth: u16, operation: Operation) -> Self {
        let (is_parallel, is_partition, is_correlated) = (false, false, false);
        let (key, sources) = (None, None);
        Self { depth, operation, key, is_parallel, is_partition, is_correlated, count: 0, sources, rows: 0.0 }
    }

    pub fn index(&self) -> Option<u32> {
        match self.operation {
            Operation::Scan { index, .. } => index,
            Operation::BitmapIndexScan { index } => Some(index),
            _ => None,
        }
    }

    pub fn table(&self) -> Option<u32> {
        if let Operation::Scan { table, .. } = self.operation { Some(table) } else { None }
    }
}

pub fn shape_of<'a>(nodes: impl IntoIterator<Item = &'a Node>) -> u32 {
    let mut mixer = Mixer::default();
    nodes.into_iter().for_each(|node| mixer.add_node(node));
    mixer.shape()
}

impl PlanTree {
    /// The same for plans that differ only in their constants, their estimates and the partitions that they read.
    pub fn shape(&self) -> u32 {
        shape_of(&self.nodes)
    }

    /// The same for plans with the same scans, join order and join methods.
    pub fn access_paths(&self) -> u32 {
        use Operation::{BitmapIndexScan, Join, Scan};
        shape_of(self.nodes.iter().filter(|it| matches!(it.operation, Scan { .. } | BitmapIndexScan { .. } | Join(..))))
    }

    /// Each index that it uses, with the node that scans the index's table.
    pub fn indexes(&self) -> impl Iterator<Item = (u32, &Node)> {
        let mut scan = None;
        self.nodes.iter().filter_map(move |node| {
            scan = node.table().map(|_| node).or(scan);
            node.index().zip(scan)
        })
    }

    /// Replaces the OIDs of its tables, indexes and partitions.
    pub fn renumber(&mut self, new: impl Fn(u32) -> u32) {
        for node in &mut self.nodes {
            match &mut node.operation {
                Operation::Scan { table, index, .. } => (*table, *index) = (new(*table), index.map(&new)),
                Operation::BitmapIndexScan { index } => *index = new(*index),
                _ => {}
            }
        }
        self.partitions = std::mem::take(&mut self.partitions).into_iter().map(|(oid, at)| (new(oid), at)).collect();
        for names in [&mut self.names, &mut self.earlier_names] {
            *names = std::mem::take(names).into_iter().map(|(oid, name)| (new(oid), name)).collect();
        }
    }

    /// Whether each node lies at most one level below the one before it, as in any description that we made.
    pub fn is_well_formed(&self) -> bool {
        self.nodes.first().is_some_and(|top| top.depth == 0)
            && self.nodes.windows(2).all(|pair| pair[1].depth <= pair[0].depth.saturating_add(1))
            && self.partitions.values().all(|at| usize::from(*at) < self.nodes.len())
    }
}
