//! What the query that is being planned wants of a table, read before the planner has sorted its conditions.

use std::cell::Cell;
use std::ffi::c_void;

use pgrx::pg_sys::{self, AppendRelInfo, Index, Node, NodeTag, Oid, PlannerInfo};

use super::Planned;
use crate::pg::Global;
use crate::pg::nodes::{expression_tree_walker, items, nth, stack_has_room, tag, unlabeled};

impl Planned {
    /// False if the planner is only borrowed, as by CLUSTER, with a query that has nothing but the table.
    pub fn is_queried(&self) -> bool {
        // SAFETY: the planner's state is valid during the hook.
        unsafe { (*self.root).parse.as_ref().is_some_and(|query| !query.jointree.is_null()) }
    }

    /// The columns in its conditions, joins, grouping and sorting. In a subquery also those that are passed on.
    pub fn used_columns(&self) -> Vec<i16> {
        // SAFETY: the planner's state is valid during the hook, and its query is preprocessed.
        unsafe {
            let (query, is_top) = (&*(*self.root).parse, (*self.root).query_level == 1);
            let outputs = items::<pg_sys::TargetEntry>(query.targetList).iter();
            let outputs = outputs.filter(|output| !is_top || (***output).ressortgroupref != 0);
            let Some(from) = query.jointree.as_ref() else { return Vec::new() };
            let parts = items::<Node>(from.fromlist).iter().chain(items(from.quals.cast())).copied();
            let nodes = outputs.map(|output| output.cast::<Node>()).chain(parts);
            let of_top = |entry: Index| {
                let policies = (**(*self.root).simple_rte_array.add(entry as usize)).securityQuals;
                columns_in(nodes.clone().chain([policies.cast()]), entry)
            };
            inherited(self.root, (*self.rel).relid, &of_top, &|node, entry| columns_in([node], entry))
        }
    }

    /// Whether its conditions name each key of a unique index, so that no statistic could change its estimate.
    pub fn is_unique_lookup(&self) -> bool {
        // SAFETY: as above, and an index's entry has a number for each key.
        unsafe {
            let indexes = items::<pg_sys::IndexOptInfo>((*self.rel).indexlist).iter().map(|index| &**index);
            let mut unique = indexes.filter(|index| index.unique && index.indpred.is_null()).peekable();
            if unique.peek().is_none() {
                return false;
            }
            let of_top = |entry: Index| {
                let mut columns = Vec::new();
                pinned((*(*self.root).parse).jointree.cast(), entry, &mut columns);
                columns
            };
            let pinned =
                inherited(self.root, (*self.rel).relid, &of_top, &|node, entry| Vec::from_iter(column(node, entry)));
            unique.any(|index| {
                let keys = std::slice::from_raw_parts(index.indexkeys, index.nkeycolumns as usize);
                keys.iter().all(|key| pinned.contains(&(*key as i16)))
            })
        }
    }
}

/// Columns of the range table's entry. The query names only a topmost parent, so a child's are translated from that.
unsafe fn inherited(
    root: *mut PlannerInfo,
    entry: Index,
    of_top: &dyn Fn(Index) -> Vec<i16>,
    translate: &dyn Fn(*mut Node, Index) -> Vec<i16>,
) -> Vec<i16> {
    // SAFETY: the array is null, or has a place for each entry. A link lists an expression for each column of the parent.
    unsafe {
        let links = (*root).append_rel_array;
        let link: Option<&AppendRelInfo> = if links.is_null() { None } else { (*links.add(entry as usize)).as_ref() };
        let Some(link) = link.filter(|_| stack_has_room()) else { return of_top(entry) };
        let above = inherited(root, link.parent_relid, of_top, translate).into_iter();
        let own = above.filter_map(|number| nth::<Node>(link.translated_vars, number.into()));
        own.flat_map(|node| translate(std::ptr::from_ref(node).cast_mut(), entry)).collect()
    }
}

unsafe fn columns_in(nodes: impl IntoIterator<Item = *mut Node>, entry: Index) -> Vec<i16> {
    unsafe extern "C-unwind" fn visit(node: *mut Node, found: *mut c_void) -> bool {
        // SAFETY: the tag is checked before each cast, the context is the pair below, and the stack has room.
        unsafe {
            match tag(node) {
                NodeTag::T_Invalid | NodeTag::T_Const | NodeTag::T_Param | NodeTag::T_RangeTblRef => {}
                NodeTag::T_Var => {
                    let (entry, columns) = &mut *found.cast::<(Index, Vec<i16>)>();
                    columns.extend(column(node, *entry).filter(|number| *number > 0 && !columns.contains(number)));
                }
                NodeTag::T_TargetEntry => _ = visit((*node.cast::<pg_sys::TargetEntry>()).expr.cast(), found),
                NodeTag::T_OpExpr
                    if let &[left, right] = items::<Node>((*node.cast::<pg_sys::OpExpr>()).args)
                        && (tag(left), tag(right)) == (NodeTag::T_Var, NodeTag::T_Const) =>
                {
                    _ = visit(left, found)
                }
                _ => return stack_has_room() && expression_tree_walker(node, visit, found),
            }
        }
        false
    }
    let mut found = (entry, Vec::<i16>::new());
    // SAFETY: the callers pass expressions whose subqueries are planned already.
    nodes.into_iter().for_each(|node| _ = unsafe { visit(node, (&raw mut found).cast()) });
    found.1
}

unsafe fn column(node: *mut Node, entry: Index) -> Option<i16> {
    // SAFETY: the tag is checked before the cast.
    unsafe {
        let node = unlabeled(node);
        let var = (tag(node) == NodeTag::T_Var).then(|| &*node.cast::<pg_sys::Var>())?;
        (var.varno as Index == entry && var.varlevelsup == 0).then_some(var.varattno)
    }
}

/// Adds the columns that a WHERE clause sets equal to something that no row of this query has a part in.
unsafe fn pinned(node: *mut Node, entry: Index, columns: &mut Vec<i16>) {
    // SAFETY: the tag is checked before each cast. The conditions of a preprocessed query are lists.
    unsafe {
        let (operator, arguments) = match tag(node) {
            NodeTag::T_FromExpr if stack_has_room() => {
                let from = &*node.cast::<pg_sys::FromExpr>();
                let parts = items(from.fromlist).iter().chain(items::<Node>(from.quals.cast()));
                return parts.for_each(|part| pinned(*part, entry, columns));
            }
            NodeTag::T_JoinExpr if stack_has_room() => {
                let join = &*node.cast::<pg_sys::JoinExpr>();
                return [join.larg, join.rarg].into_iter().for_each(|side| pinned(side, entry, columns));
            }
            NodeTag::T_OpExpr => node.cast::<pg_sys::OpExpr>().as_ref().map(|call| (call.opno, call.args)).unzip(),
            NodeTag::T_ScalarArrayOpExpr => {
                let call = node.cast::<pg_sys::ScalarArrayOpExpr>().as_ref().filter(|call| call.useOr);
                call.map(|call| (call.opno, call.args)).unzip()
            }
            _ => return,
        };
        let Some((operator, &[left, right])) = operator.zip(arguments.map(|list| items::<Node>(list))) else { return };
        let is_fixed = |other: *mut Node| {
            matches!(tag(other), NodeTag::T_Const | NodeTag::T_Param) || !pg_sys::contain_var_clause(other)
        };
        let found = [(left, right), (right, left)]
            .into_iter()
            .find_map(|(own, other)| column(own, entry).filter(|_| is_fixed(other)));
        columns.extend(found.filter(|_| is_equality(operator)));
    }
}

/// Going by its estimator. The answers are remembered, since a wrong one costs only a sample.
fn is_equality(operator: Oid) -> bool {
    static KNOWN: Global<[Cell<(Oid, bool)>; 64]> = Global::new([const { Cell::new((Oid::INVALID, false)) }; 64]);
    let slot = &KNOWN[operator.to_u32() as usize % KNOWN.len()];
    if slot.get().0 != operator {
        // SAFETY: a catalog lookup.
        slot.set((operator, unsafe { pg_sys::get_oprrest(operator) }.to_u32() == pg_sys::F_EQSEL));
    }
    slot.get().1
}
