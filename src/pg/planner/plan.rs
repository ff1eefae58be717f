//! A finished plan.

use pgrx::pg_sys::{self, NodeTag, Oid, PlannedStmt};

use crate::pg::nodes::{items, nth};

unsafe extern "C-unwind" {
    /// Without pgrx's guard, which costs more than they do.
    fn palloc(size: usize) -> *mut std::ffi::c_void;
    fn lappend(list: *mut pg_sys::List, item: *mut std::ffi::c_void) -> *mut pg_sys::List;
}

#[derive(Clone, Copy)]
pub struct Plan<'a>(pub(in crate::pg) &'a PlannedStmt);

/// What the runs of a plan need to know of its planning.
#[derive(Clone, Copy)]
pub struct Tag {
    /// Of its statement. The top bit is always set.
    pub fingerprint: u64,
    pub shape: u32,
    /// For the caller of the planner's hook to define.
    pub origin: u16,
}

impl<'a> Plan<'a> {
    pub fn cost(self) -> f64 {
        // SAFETY: only a utility statement has no tree, and none is planned or run by the executor.
        unsafe { (*self.0.planTree).total_cost }
    }

    pub fn rows(self) -> f64 {
        // SAFETY: as above.
        unsafe { (*self.0.planTree).plan_rows }
    }

    pub fn needs_workers(self) -> bool {
        self.0.parallelModeNeeded
    }

    /// The leader, and the most workers that it asks for at a time.
    pub fn processes(self) -> f64 {
        // SAFETY: each cast follows the node's tag.
        let workers = |node: &pg_sys::Plan| unsafe {
            match node.type_ {
                NodeTag::T_Gather => cast::<pg_sys::Gather>(node).num_workers,
                NodeTag::T_GatherMerge => cast::<pg_sys::GatherMerge>(node).num_workers,
                _ => 0,
            }
        };
        1.0 + if self.needs_workers() { self.nodes().map(workers).max().unwrap_or(0).into() } else { 0.0 }
    }

    pub fn is_compiled(self) -> bool {
        self.0.jitFlags != 0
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
        self.has_cost_of(super::paths::PENALTY)
    }

    /// From 18 a node that a setting has turned off counts as having any cost.
    pub(super) fn has_cost_of(self, penalty: f64) -> bool {
        #[cfg(feature = "pg18")]
        if self.nodes().any(|node| node.disabled_nodes > 0) {
            return true;
        }
        self.nodes().any(|node| node.total_cost >= penalty)
    }

    /// As [`set_tag`] left it. None for a statement without a record.
    #[inline]
    pub fn tag(self) -> Option<Tag> {
        // SAFETY: the list holds those.
        let dependencies = unsafe { items::<pg_sys::PlanInvalItem>(self.0.invalItems).iter().map(|it| &**it) };
        let mut ours = dependencies.rev().filter(|item| item.cacheId < 0);
        let (second, first) = (ours.next()?, ours.next()?);
        let fingerprint = u64::from(first.cacheId as u32) << 32 | u64::from(first.hashValue);
        Some(Tag { fingerprint, shape: second.hashValue, origin: second.cacheId as u16 })
    }

    #[inline]
    pub fn fingerprint(self) -> Option<u64> {
        self.tag().map(|tag| tag.fingerprint)
    }

    /// Those of its subplans too.
    pub(super) fn nodes(self) -> impl Iterator<Item = &'a pg_sys::Plan> {
        // SAFETY: the list has a plan, or NULL, for each subplan.
        let subplans = unsafe { items::<pg_sys::Plan>(self.0.subplans) };
        descend(subplans.iter().copied().chain([self.0.planTree]).collect())
    }

    /// Of the relation that a node reads.
    #[inline]
    pub(super) fn entry_of(self, node: &pg_sys::Plan) -> Option<&'a pg_sys::RangeTblEntry> {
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

#[inline]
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
#[inline]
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

/// A plan has no field for an extension, so the tag is listed as two dependencies on catalog caches that do not exist.
/// The server copies those with the plan, and otherwise only compares them.
///
/// # Safety
/// The planner has just made the plan in the present memory context, and the caller is a hook whose frame owns nothing.
#[inline]
pub(super) unsafe fn set_tag(plan: *mut PlannedStmt, Tag { fingerprint, shape, origin }: Tag) {
    #[repr(C)]
    struct ListOfTwo(pg_sys::List, [pg_sys::ListCell; 2], [pg_sys::PlanInvalItem; 2]);

    let item = |cache: i32, hash| pg_sys::PlanInvalItem {
        type_: NodeTag::T_PlanInvalItem,
        cacheId: cache | i32::MIN,
        hashValue: hash,
    };
    // SAFETY: the caller's promise. The list is laid out as `new_list` does it, at the start of its allocation, and so
    // can grow. Making it with its items halves what this costs every statement.
    unsafe {
        let made = palloc(size_of::<ListOfTwo>()).cast::<ListOfTwo>();
        (&raw mut (*made).2).write([item((fingerprint >> 32) as i32, fingerprint as u32), item(origin.into(), shape)]);
        let (list, cells) = (&raw mut (*made).0, (&raw mut (*made).1).cast::<pg_sys::ListCell>());
        let [first, second] = [(&raw mut (*made).2[0]).cast(), (&raw mut (*made).2[1]).cast()];
        ((*cells).ptr_value, (*cells.add(1)).ptr_value) = (first, second);
        ((*list).type_, (*list).length, (*list).max_length, (*list).elements) = (NodeTag::T_List, 2, 2, cells);
        let known = (*plan).invalItems;
        (*plan).invalItems = if known.is_null() { list } else { lappend(lappend(known, first), second) };
    }
}
