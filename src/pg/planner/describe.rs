//! Turns a finished plan into its description.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use pgrx::pg_sys::{self, NodeTag, Oid};

use super::plan::{Plan, cast, children, index_of};
use crate::pg::list::cells;
use crate::pg::nodes::{items, nth, stack_has_room, tag};
use crate::pg::query::node_key;
use crate::pg::{Global, Relation, catalog, text};
use crate::plan::{
    Grouping, Implied, JoinKind, JoinMethod, Mixer, Node, NodeKey, Operation, PlanTree, ScanMethod, Split, Stage,
    shape_of,
};

/// Of the partitions that are read in one way, where there are several ways.
const MOST_PARTITIONS: usize = 100;

/// A node, and the partitions that it stands for.
type Described = (Node, Vec<u32>);

struct Describer<'a> {
    plan: Plan<'a>,
    /// The entry that the query itself has for each relation. Those of its partitions come later.
    named: BTreeMap<NodeKey, &'a pg_sys::RangeTblEntry>,
}

impl<'a> Plan<'a> {
    pub fn describe(self) -> PlanTree {
        let (describer, mut all) = (Describer { plan: self, named: self.named_entries() }, Vec::new());
        self.tops().for_each(|top| describer.add(top, 0, &mut all));
        let mut tree = PlanTree { is_compiled: self.0.jitFlags != 0, ..PlanTree::default() };
        let ways = |key| all.iter().filter(|(node, _)| node.is_partition && node.key == key).count();
        for ((node, partitions), at) in all.iter().zip(0..=u16::MAX) {
            if node.is_partition && ways(node.key) > 1 {
                tree.partitions.extend(partitions.iter().map(|partition| (*partition, at)));
            }
        }
        PlanTree { nodes: all.into_iter().map(|(node, _)| node).collect(), ..tree }
    }

    /// The same with the names of its relations, for a description that outlives the plan.
    pub fn describe_with_names(self) -> PlanTree {
        let mut tree = self.describe();
        let relations = tree.nodes.iter().flat_map(|node| node.table().into_iter().chain(node.index()));
        tree.names = relations.filter_map(|oid| Some((oid, catalog::entry(oid.into())?.name))).collect();
        let used: BTreeSet<_> = tree.nodes.iter().filter_map(|node| node.key).collect();
        for (key, entry) in self.named_entries().into_iter().filter(|(key, _)| used.contains(key)) {
            // SAFETY: an entry's names are NULL or an alias, whose own name is a C string.
            let alias = unsafe { entry.eref.as_ref().map(|names| text::from_pointer(names.aliasname)) };
            let alias = alias.filter(|alias| tree.names.get(&entry.relid.to_u32()) != Some(alias));
            tree.aliases.extend(alias.map(|alias| (key.0, text::quote_identifier(&alias))));
        }
        tree
    }

    /// That of its description. Every planning asks, so a plan without an Append is not described for it.
    #[inline(always)]
    pub fn shape(self) -> u32 {
        let mut mixer = Mixer::default();
        let is_simple = self.0.appendRelations.is_null() && self.tops().all(|top| self.mix(top, &mut mixer, 0));
        if is_simple { mixer.shape() } else { self.described_shape() }
    }

    #[cold]
    #[inline(never)]
    fn described_shape(self) -> u32 {
        self.describe().shape()
    }

    #[unsafe(link_section = "statkeeper_hot_text")]
    fn mix(self, node: &pg_sys::Plan, mixer: &mut Mixer, depth: u8) -> bool {
        let own = self.node(node, 0);
        mixer.add_node(&own);
        // SAFETY: the children of a node are nodes of its plan.
        let mix = |child: *mut pg_sys::Plan| self.mix(unsafe { &*child }, mixer, depth + 1);
        depth < 16 && !matches!(own.operation, Operation::Append | Operation::MergeAppend) && children(node).all(mix)
    }

    #[inline]
    fn tops(self) -> impl Iterator<Item = &'a pg_sys::Plan> {
        // SAFETY: the list has a plan, or NULL, for each subplan.
        unsafe { std::iter::once(&self.0.planTree).chain(items(self.0.subplans)).filter_map(|top| top.as_ref()) }
    }

    fn named_entries(self) -> BTreeMap<NodeKey, &'a pg_sys::RangeTblEntry> {
        // SAFETY: a range table, which lasts as long as the plan.
        let entries = unsafe { items::<pg_sys::RangeTblEntry>(self.0.rtable).iter().map(|entry| &**entry) };
        entries.rev().filter_map(|entry| Some((node_key(entry)?, entry))).collect()
    }

    #[inline(always)]
    fn node(self, node: &pg_sys::Plan, depth: u16) -> Node {
        use NodeTag::*;
        let (entry, index) = (self.entry_of(node), index_of(node).map(Oid::to_u32));
        let scan = |method, direction| {
            let is_backward = direction == pg_sys::ScanDirection::BackwardScanDirection;
            Operation::Scan { method, table: entry.map_or(0, |entry| entry.relid.to_u32()), index, is_backward }
        };
        // SAFETY: each cast follows the node's tag, and the conditions are lists.
        unsafe {
            let join = |method| (Operation::Join(method, join_kind(cast::<pg_sys::Join>(node).jointype)), 0);
            let (operation, count) = match node.type_ {
                T_SeqScan => (scan(ScanMethod::Sequential, 0), 0),
                T_IndexScan => {
                    let own = cast::<pg_sys::IndexScan>(node);
                    (scan(ScanMethod::Index, own.indexorderdir), cells(own.indexqual).len())
                }
                T_IndexOnlyScan => {
                    let own = cast::<pg_sys::IndexOnlyScan>(node);
                    (scan(ScanMethod::IndexOnly, own.indexorderdir), cells(own.indexqual).len())
                }
                T_BitmapHeapScan => (scan(ScanMethod::Bitmap, 0), 0),
                T_BitmapIndexScan => {
                    let conditions = cells(cast::<pg_sys::BitmapIndexScan>(node).indexqual).len();
                    (Operation::BitmapIndexScan { index: index.unwrap_or(0) }, conditions)
                }
                T_NestLoop => join(JoinMethod::NestedLoop),
                T_HashJoin => join(JoinMethod::Hash),
                T_MergeJoin => join(JoinMethod::Merge),
                T_Gather => (Operation::Stage(Stage::Gather), cast::<pg_sys::Gather>(node).num_workers as usize),
                T_GatherMerge => {
                    (Operation::Stage(Stage::GatherMerge), cast::<pg_sys::GatherMerge>(node).num_workers as usize)
                }
                _ => (other_operation(node), 0),
            };
            Node {
                key: entry.and_then(node_key).filter(|_| node.type_ != T_BitmapIndexScan),
                is_parallel: node.parallel_aware,
                is_correlated: !node.extParam.is_null(),
                count: count as u16,
                rows: node.plan_rows as f32,
                ..Node::new(depth, operation)
            }
        }
    }
}

impl Describer<'_> {
    /// What lies too deep for the stack is left out.
    fn add(&self, node: &pg_sys::Plan, depth: u16, all: &mut Vec<Described>) {
        let (at, own) = (all.len(), self.plan.node(node, depth));
        all.push((Node { sources: self.sources(node), ..own }, Vec::new()));
        // SAFETY: the children of a node are nodes of its plan.
        let children = children(node).take_while(|_| stack_has_room()).map(|child| unsafe { &*child });
        if !matches!(own.operation, Operation::Append | Operation::MergeAppend) {
            children.for_each(|child| self.add(child, depth.saturating_add(1), all));
            return self.credit_to_parent(&mut all[at..]);
        }
        // The order of the children follows their costs, and many partitions are read in the same way.
        let mut distinct = BTreeMap::<_, Vec<Described>>::new();
        for child in children {
            let mut part = Vec::new();
            self.add(child, depth.saturating_add(1), &mut part);
            let nodes = || part.iter().map(|(node, _)| node);
            let place = (nodes().filter_map(|node| node.key).min(), shape_of(nodes()));
            let known = distinct.entry(place).or_default();
            if known.is_empty() {
                *known = part;
                continue;
            }
            for ((node, partitions), (other, more)) in known.iter_mut().zip(part) {
                node.rows += other.rows;
                partitions.extend(more.into_iter().take(MOST_PARTITIONS.saturating_sub(partitions.len())));
            }
        }
        all.extend(distinct.into_values().flatten());
    }

    fn sources(&self, node: &pg_sys::Plan) -> Option<NodeKey> {
        // SAFETY: each cast follows the node's tag. A variable still knows the entry that the query gave it.
        unsafe {
            let parameters = (node.type_ == NodeTag::T_NestLoop).then(|| cast::<pg_sys::NestLoop>(node).nestParams)?;
            let values = items::<pg_sys::NestLoopParam>(parameters).iter().map(|it| (**it).paramval);
            let entries = values
                .filter(|it| tag(*it) == NodeTag::T_Var)
                .filter_map(|it| nth(self.plan.0.rtable, (*it).varnosyn as i32));
            let keys: BTreeSet<_> = entries.filter_map(node_key).collect();
            (!keys.is_empty()).then(|| NodeKey::of_join(keys.into_iter()))
        }
    }

    /// Describes the scan of a partition, with the nodes beneath it, by its parent's table and indexes.
    fn credit_to_parent(&self, nodes: &mut [Described]) {
        let scan = nodes[0].0;
        let parent = scan.key.and_then(|key| self.named.get(&key)).map(|entry| entry.relid.to_u32());
        let Some((own, parent)) = scan.table().zip(parent).filter(|(own, parent)| own != parent) else { return };
        (nodes[0].0.is_partition, nodes[0].1) = (true, vec![own]);
        let inherited = |index: u32| index_of_parent(index.into(), parent.into()).map(Oid::to_u32);
        if nodes.iter().filter_map(|(node, _)| node.index()).all(|index| inherited(index).is_some()) {
            for (node, _) in nodes {
                match &mut node.operation {
                    Operation::Scan { table, index, .. } => (*table, *index) = (parent, index.and_then(inherited)),
                    Operation::BitmapIndexScan { index } => *index = inherited(*index).unwrap_or(*index),
                    _ => {}
                }
            }
        }
    }
}

/// The index of the table `parent` that a partition's index is a part of. That takes a scan of a catalog, and an index
/// keeps its place for as long as its table does, so the answer is remembered.
pub(super) fn index_of_parent(index: Oid, parent: Oid) -> Option<Oid> {
    const MOST_KNOWN: usize = 20_000;
    static KNOWN: Global<RefCell<BTreeMap<(u32, u32), Oid>>> = Global::new(RefCell::new(BTreeMap::new()));

    let is_of_parent = |other: &Oid| crate::pg::IndexShape::of(*other).is_some_and(|it| it.table == parent);
    Relation::class_of(index).filter(|class| class.relispartition)?;
    let key = (index.to_u32(), parent.to_u32());
    let known = KNOWN.borrow().get(&key).copied();
    known.filter(is_of_parent).or_else(|| {
        let found = catalog::ancestors(index).into_iter().find(is_of_parent)?;
        let mut known = KNOWN.borrow_mut();
        if known.len() >= MOST_KNOWN {
            known.clear();
        }
        known.insert(key, found);
        Some(found)
    })
}

pub(super) fn join_kind(kind: pg_sys::JoinType::Type) -> JoinKind {
    use pg_sys::JoinType::*;
    match kind {
        JOIN_LEFT => JoinKind::Left,
        JOIN_FULL => JoinKind::Full,
        JOIN_RIGHT => JoinKind::Right,
        JOIN_SEMI => JoinKind::Semi,
        JOIN_ANTI => JoinKind::Anti,
        #[cfg(feature = "pg18")]
        JOIN_RIGHT_SEMI => JoinKind::RightSemi,
        #[cfg(not(feature = "pg15"))]
        JOIN_RIGHT_ANTI => JoinKind::RightAnti,
        _ => JoinKind::Inner,
    }
}

pub(super) fn aggregate(strategy: pg_sys::AggStrategy::Type, split: pg_sys::AggSplit::Type) -> Stage {
    let grouping = match strategy {
        pg_sys::AggStrategy::AGG_PLAIN => Grouping::Plain,
        pg_sys::AggStrategy::AGG_SORTED => Grouping::Sorted,
        pg_sys::AggStrategy::AGG_HASHED => Grouping::Hashed,
        _ => Grouping::Mixed,
    };
    let split = match split {
        pg_sys::AggSplit::AGGSPLIT_INITIAL_SERIAL => Split::Partial,
        pg_sys::AggSplit::AGGSPLIT_FINAL_DESERIAL => Split::Final,
        _ => Split::Whole,
    };
    Stage::Aggregate(grouping, split)
}

pub(super) fn set_operation(strategy: pg_sys::SetOpStrategy::Type) -> Stage {
    Stage::SetOp(if strategy == pg_sys::SetOpStrategy::SETOP_HASHED { Grouping::Hashed } else { Grouping::Sorted })
}

#[inline]
fn other_operation(node: &pg_sys::Plan) -> Operation {
    use NodeTag::*;
    Operation::Implied(match node.type_ {
        T_Material => return Operation::Materialize,
        T_Memoize => return Operation::Memoize,
        T_Append => return Operation::Append,
        T_MergeAppend => return Operation::MergeAppend,
        T_Sort => return Operation::Stage(Stage::Sort),
        T_IncrementalSort => return Operation::Stage(Stage::IncrementalSort),
        T_Group => return Operation::Stage(Stage::Group),
        T_Unique => return Operation::Stage(Stage::Unique),
        T_WindowAgg => return Operation::Stage(Stage::Window),
        T_Agg => {
            // SAFETY: the cast follows the node's tag.
            let own = unsafe { cast::<pg_sys::Agg>(node) };
            return Operation::Stage(aggregate(own.aggstrategy, own.aggsplit));
        }
        // SAFETY: as above.
        T_SetOp => return Operation::Stage(set_operation(unsafe { cast::<pg_sys::SetOp>(node) }.strategy)),
        T_Result => Implied::Result,
        T_ProjectSet => Implied::ProjectSet,
        T_ModifyTable => Implied::ModifyTable,
        T_RecursiveUnion => Implied::RecursiveUnion,
        T_BitmapAnd => Implied::BitmapAnd,
        T_BitmapOr => Implied::BitmapOr,
        T_SampleScan => Implied::SampleScan,
        T_TidScan | T_TidRangeScan => Implied::TidScan,
        T_SubqueryScan => Implied::SubqueryScan,
        T_FunctionScan | T_TableFuncScan => Implied::FunctionScan,
        T_ValuesScan => Implied::ValuesScan,
        T_CteScan => Implied::CteScan,
        T_WorkTableScan => Implied::WorkTableScan,
        T_ForeignScan => Implied::ForeignScan,
        T_CustomScan => Implied::CustomScan,
        T_Hash => Implied::Hash,
        T_LockRows => Implied::LockRows,
        T_Limit => Implied::Limit,
        _ => Implied::Other,
    })
}
