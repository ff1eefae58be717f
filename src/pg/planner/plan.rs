//! A finished plan.

use pgrx::pg_sys::{self, NodeTag, Oid, PlannedStmt};

use crate::pg::list::cells;
use crate::pg::nodes::{items, nth};
use crate::pg::query::node_key;
use crate::plan::{JoinMethod, Node, Operation, PlanTree, ScanMethod};

unsafe extern "C-unwind" {
    /// Without pgrx's guard, which costs more than they do.
    fn palloc(size: usize) -> *mut std::ffi::c_void;
    fn lappend(list: *mut pg_sys::List, item: *mut std::ffi::c_void) -> *mut pg_sys::List;
}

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

    /// Whether it has a node that was to be left out, or that a setting has turned off.
    pub fn is_penalized(self) -> bool {
        #[cfg(feature = "pg18")]
        if self.nodes().any(|node| node.disabled_nodes > 0) {
            return true;
        }
        self.nodes().any(|node| node.total_cost >= super::paths::PENALTY)
    }

    pub fn describe(self) -> PlanTree {
        // SAFETY: the list has a plan, or NULL, for each subplan.
        let subplans = unsafe { items::<pg_sys::Plan>(self.0.subplans) }.iter().rev().copied();
        let mut pending: Vec<_> = subplans.chain([self.0.planTree]).map(|top| (top, 0u16)).collect();
        let mut tree = PlanTree::default();
        while let Some((node, depth)) = pending.pop() {
            // SAFETY: it is NULL or a node of this plan, whose conditions are a list.
            let Some((node, filters)) = (unsafe { node.as_ref().map(|it| (it, cells(it.qual).len() as u16)) }) else {
                continue;
            };
            let (operation, key) = (self.operation(node), self.entry_of(node).and_then(node_key));
            tree.0.push(Node { depth, operation, key, is_parallel: node.parallel_aware, filters });
            pending.extend(children(node).rev().map(|child| (child, depth.saturating_add(1))));
        }
        tree
    }

    fn operation(self, node: &pg_sys::Plan) -> Operation {
        let index = index_of(node).map(Oid::to_u32);
        let scan = |method| Operation::Scan { method, table: self.table_of(node).map_or(0, Oid::to_u32), index };
        match node.type_ {
            NodeTag::T_SeqScan => scan(ScanMethod::Sequential),
            NodeTag::T_IndexScan => scan(ScanMethod::Index),
            NodeTag::T_IndexOnlyScan => scan(ScanMethod::IndexOnly),
            NodeTag::T_BitmapHeapScan => scan(ScanMethod::Bitmap),
            NodeTag::T_BitmapIndexScan => Operation::BitmapIndexScan { index: index.unwrap_or(0) },
            NodeTag::T_NestLoop => Operation::Join(JoinMethod::NestedLoop),
            NodeTag::T_HashJoin => Operation::Join(JoinMethod::Hash),
            NodeTag::T_MergeJoin => Operation::Join(JoinMethod::Merge),
            NodeTag::T_Material => Operation::Materialize,
            NodeTag::T_Memoize => Operation::Memoize,
            NodeTag::T_Sort => Operation::Sort,
            NodeTag::T_Gather | NodeTag::T_GatherMerge => Operation::Gather,
            other => Operation::Other(other as u32),
        }
    }

    /// The fingerprint of its statement, as [`set_fingerprint`] left it.
    #[inline]
    pub fn fingerprint(self) -> Option<u64> {
        // SAFETY: the list holds those.
        let mut dependencies = unsafe { items::<pg_sys::PlanInvalItem>(self.0.invalItems).iter().map(|it| &**it) };
        let ours = dependencies.rfind(|item| item.cacheId < 0)?;
        Some(u64::from(ours.cacheId as u32) << 32 | u64::from(ours.hashValue))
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
        self.entry_of(node).filter(|_| scans).map(|entry| entry.relid)
    }

    /// Of the relation that a node reads.
    fn entry_of(self, node: &pg_sys::Plan) -> Option<&'a pg_sys::RangeTblEntry> {
        // Each version numbers its kinds of scan in one run.
        let is_scan = (NodeTag::T_SeqScan as u32..=NodeTag::T_CustomScan as u32).contains(&(node.type_ as u32));
        // SAFETY: the tag was checked, and a scan's number is 0 or a place in the range table.
        is_scan.then(|| unsafe { nth(self.0.rtable, cast::<pg_sys::Scan>(node).scanrelid as i32) })?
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
pub(super) fn children(node: &pg_sys::Plan) -> impl DoubleEndedIterator<Item = *mut pg_sys::Plan> {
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

/// The top bit is always set. A plan has no field for an extension, so the number is listed as a dependency on a
/// catalog cache that does not exist. The server copies those with the plan, and otherwise only compares them.
///
/// # Safety
/// The planner has just made the plan in the present memory context, and the caller is a hook whose frame owns nothing.
#[inline]
pub(super) unsafe fn set_fingerprint(plan: *mut PlannedStmt, fingerprint: u64) {
    #[repr(C)]
    struct ListOfOne(pg_sys::List, pg_sys::ListCell, pg_sys::PlanInvalItem);

    let (cache, hash) = ((fingerprint >> 32) as i32 | i32::MIN, fingerprint as u32);
    // SAFETY: the caller's promise. The list is laid out as `new_list` does it, at the start of its allocation, and so
    // can grow. Making it with its item halves what this costs every statement.
    unsafe {
        let made = palloc(size_of::<ListOfOne>()).cast::<ListOfOne>();
        let (list, cell, item) = (&raw mut (*made).0, &raw mut (*made).1, &raw mut (*made).2);
        item.write(pg_sys::PlanInvalItem { type_: NodeTag::T_PlanInvalItem, cacheId: cache, hashValue: hash });
        (*cell).ptr_value = item.cast();
        ((*list).type_, (*list).length, (*list).max_length, (*list).elements) = (NodeTag::T_List, 1, 1, cell);
        (*plan).invalItems = if (*plan).invalItems.is_null() { list } else { lappend((*plan).invalItems, item.cast()) };
    }
}
