//! A finished plan.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash, Hasher};

use pgrx::pg_sys::{self, NodeTag, Oid, PlannedStmt};

use crate::pg::list::cells;
use crate::pg::nodes::{items, nth};
use crate::pg::{catalog, text};

#[derive(Clone, Copy)]
pub struct Plan<'a>(pub(in crate::pg) &'a PlannedStmt);

impl<'a> Plan<'a> {
    pub fn cost(self) -> f64 {
        // SAFETY: only a utility statement has no tree, and none is planned or run by the executor.
        unsafe { (*self.0.planTree).total_cost }
    }

    pub fn rows(self) -> f64 {
        // SAFETY: as above.
        unsafe { (*self.0.planTree).plan_rows }
    }

    /// As `pg_stat_statements` shows it, or 0 if the server computes none.
    pub fn query_id(self) -> i64 {
        i64::from_ne_bytes(self.0.queryId.to_ne_bytes())
    }

    pub fn has_foreign_table(self) -> bool {
        // SAFETY: a range table, which lasts as long as the plan.
        unsafe { items::<pg_sys::RangeTblEntry>(self.0.rtable).iter().any(|entry| (**entry).relkind as u8 == b'f') }
    }

    /// What its sorts and whole sequential scans cost, which hardly hangs on what is in memory.
    pub fn firm_cost(self) -> f64 {
        let own = |node: &pg_sys::Plan| match node.type_ {
            NodeTag::T_SeqScan => node.total_cost,
            // SAFETY: a sort has an input.
            NodeTag::T_Sort => node.startup_cost - unsafe { (*node.lefttree).total_cost },
            _ => 0.0,
        };
        self.nodes().map(own).sum()
    }

    /// The user's tables that it names, outermost first, on which the statement has locks. One may come twice.
    pub fn tables(self) -> impl Iterator<Item = Oid> + 'a {
        // SAFETY: a range table, which lasts as long as the plan.
        let entries = unsafe { items::<pg_sys::RangeTblEntry>(self.0.rtable) }.iter().map(|entry| unsafe { &**entry });
        entries.filter_map(users_table)
    }

    /// The same for plans that differ only in their constants and estimates.
    pub fn shape(self) -> u32 {
        let mut hasher = DefaultHasher::new();
        for node in self.nodes() {
            (node.type_ as u32, node.parallel_aware, self.table_of(node), index_of(node)).hash(&mut hasher);
            // SAFETY: a plan's conditions are a list.
            unsafe { cells(node.qual) }.len().hash(&mut hasher);
        }
        hasher.finish() as u32
    }

    /// The same for plans that read the same indexes and whole tables, and have the same kinds of join.
    pub fn route(self) -> u32 {
        let step = |node: &pg_sys::Plan| match node.type_ {
            NodeTag::T_SeqScan => self.table_of(node).map(Oid::to_u32),
            NodeTag::T_NestLoop | NodeTag::T_HashJoin | NodeTag::T_MergeJoin => Some(node.type_ as u32),
            _ => index_of(node).map(Oid::to_u32),
        };
        let hash = |step: u32| BuildHasherDefault::<DefaultHasher>::new().hash_one(step) as u32;
        self.nodes().filter_map(step).map(hash).fold(0, u32::wrapping_add)
    }

    /// Its scans, joins and sorts in words, each once.
    pub fn steps(self) -> Vec<String> {
        let name = |relation: Option<Oid>| Some(text::quote_identifier(&catalog::entry(relation?)?.name));
        let step = |node: &pg_sys::Plan| match node.type_ {
            NodeTag::T_SeqScan => Some(format!("a sequential scan of {}", name(self.table_of(node))?)),
            NodeTag::T_BitmapIndexScan => Some(format!("a bitmap scan of {}", name(index_of(node))?)),
            NodeTag::T_NestLoop => Some("a nested loop".into()),
            NodeTag::T_HashJoin => Some("a hash join".into()),
            NodeTag::T_MergeJoin => Some("a merge join".into()),
            NodeTag::T_Sort => Some("a sort".into()),
            NodeTag::T_Gather | NodeTag::T_GatherMerge => Some("parallel workers".into()),
            _ => Some(format!("a scan of the index {}", name(index_of(node))?)),
        };
        let mut seen = std::collections::BTreeSet::new();
        self.nodes().filter_map(step).filter(|step| seen.insert(step.clone())).collect()
    }

    /// Those of its subplans too.
    pub(super) fn nodes(self) -> impl Iterator<Item = &'a pg_sys::Plan> {
        // SAFETY: the list has a plan, or NULL, for each subplan.
        let subplans = unsafe { items::<pg_sys::Plan>(self.0.subplans) };
        descend(subplans.iter().copied().chain([self.0.planTree]).collect())
    }

    /// The table that a node reads, if it is a scan of the usual kinds.
    pub(super) fn table_of(self, node: &pg_sys::Plan) -> Option<Oid> {
        use NodeTag::*;
        let scans = matches!(node.type_, T_SeqScan | T_IndexScan | T_IndexOnlyScan | T_BitmapHeapScan);
        // SAFETY: the tag was checked, and a scan's number is a place in the range table.
        let entry = || unsafe {
            nth::<pg_sys::RangeTblEntry>(self.0.rtable, cast::<pg_sys::Scan>(node).scanrelid as i32).map(|it| it.relid)
        };
        scans.then(entry).flatten()
    }
}

#[inline]
pub(super) fn users_table(entry: &pg_sys::RangeTblEntry) -> Option<Oid> {
    let is_table = entry.rtekind == pg_sys::RTEKind::RTE_RELATION && !b"vS".contains(&(entry.relkind as u8));
    (is_table && entry.relid.to_u32() >= pg_sys::FirstNormalObjectId).then_some(entry.relid)
}

/// # Safety
/// The node is of that type.
pub(super) unsafe fn cast<T>(node: &pg_sys::Plan) -> &T {
    // SAFETY: the caller's promise.
    unsafe { &*std::ptr::from_ref(node).cast() }
}

pub(super) fn index_of(node: &pg_sys::Plan) -> Option<Oid> {
    // SAFETY: the tag is checked before each cast.
    unsafe {
        match node.type_ {
            NodeTag::T_IndexScan => Some(cast::<pg_sys::IndexScan>(node).indexid),
            NodeTag::T_IndexOnlyScan => Some(cast::<pg_sys::IndexOnlyScan>(node).indexid),
            NodeTag::T_BitmapIndexScan => Some(cast::<pg_sys::BitmapIndexScan>(node).indexid),
            _ => None,
        }
    }
}

/// The outer one comes first.
pub(super) fn children(node: &pg_sys::Plan) -> impl Iterator<Item = *mut pg_sys::Plan> {
    // SAFETY: the tag is checked before each cast, and the lists hold plans.
    let others = unsafe {
        match node.type_ {
            NodeTag::T_Append => items(cast::<pg_sys::Append>(node).appendplans),
            NodeTag::T_MergeAppend => items(cast::<pg_sys::MergeAppend>(node).mergeplans),
            NodeTag::T_BitmapAnd => items(cast::<pg_sys::BitmapAnd>(node).bitmapplans),
            NodeTag::T_BitmapOr => items(cast::<pg_sys::BitmapOr>(node).bitmapplans),
            NodeTag::T_CustomScan => items(cast::<pg_sys::CustomScan>(node).custom_plans),
            NodeTag::T_SubqueryScan => std::slice::from_ref(&cast::<pg_sys::SubqueryScan>(node).subplan),
            _ => &[],
        }
    };
    [node.lefttree, node.righttree].into_iter().chain(others.iter().copied()).filter(|child| !child.is_null())
}

/// These nodes of one plan, and all beneath them.
pub(super) fn descend<'a>(mut pending: Vec<*mut pg_sys::Plan>) -> impl Iterator<Item = &'a pg_sys::Plan> {
    pending.retain(|node| !node.is_null());
    std::iter::from_fn(move || {
        // SAFETY: the callers pass nodes of a live plan.
        let node = unsafe { &*pending.pop()? };
        pending.extend(children(node));
        Some(node)
    })
}
