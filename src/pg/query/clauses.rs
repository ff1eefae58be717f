//! The clauses of one query.

use pgrx::pg_sys::{self, CmdType, List, Node, NodeTag, RTEKind};

use super::{Clause, QueryLevel, Walk};
use crate::pg::nodes::{items, nth, stack_has_room, tag};

impl Walk<'_> {
    pub(super) unsafe fn query(&mut self, level: &QueryLevel) {
        let query = level.query;
        // SAFETY: each field is read as the type that parsenodes.h gives it.
        unsafe {
            for &cte in items::<pg_sys::CommonTableExpr>(query.cteList) {
                let body = (*cte).ctequery.cast::<pg_sys::Query>();
                // The planner ignores a SELECT that nothing refers to.
                if (*cte).cterefcount > 0 || (*body).commandType != CmdType::CMD_SELECT {
                    self.nested_query(level, body);
                }
            }
            for &entry in items::<pg_sys::RangeTblEntry>(query.rtable) {
                if (*entry).rtekind == RTEKind::RTE_FUNCTION {
                    self.functions.meet(entry);
                }
                if (*entry).rtekind == RTEKind::RTE_SUBQUERY {
                    self.nested_query(level, (*entry).subquery);
                }
                for &policy in items((*entry).securityQuals) {
                    self.condition(level, policy);
                }
            }
            if let Some(from) = query.jointree.as_ref() {
                self.joined(level, from);
            }
            if query.commandType != CmdType::CMD_SELECT {
                self.actions(level);
            }
            let keys = [query.groupClause, query.distinctClause, query.sortClause, query.windowClause];
            if keys.iter().any(|list| !list.is_null()) {
                self.sorts_and_groups(level);
            }
            if !query.havingQual.is_null() {
                self.condition(level, query.havingQual);
            }
            if !query.setOperations.is_null() {
                self.set_operation(level, query.setOperations);
            }
            if query.hasSubLinks {
                self.all_expressions(level);
            } else if query.hasAggs || query.hasWindowFuncs {
                self.expression(level, query.targetList.cast(), None);
            }
        }
    }

    pub(super) unsafe fn nested_query(&mut self, level: &QueryLevel, query: *const pg_sys::Query) {
        // SAFETY: the callers take `query` from this level's range table, CTEs or sublinks.
        unsafe {
            if let Some(inner) = level.nested(query)
                && stack_has_room()
                && self.first_visit(query, None)
            {
                self.query(&inner);
            }
        }
    }

    unsafe fn joined(&mut self, level: &QueryLevel, from: &pg_sys::FromExpr) {
        // SAFETY: a FROM list holds join tree nodes, and its quals are an expression or NULL.
        unsafe {
            for &item in items::<Node>(from.fromlist) {
                if tag(item) != NodeTag::T_RangeTblRef {
                    self.join_tree(level, item);
                }
            }
            self.condition(level, from.quals);
        }
    }

    unsafe fn join_tree(&mut self, level: &QueryLevel, node: *mut Node) {
        // SAFETY: the tag is checked before each cast.
        unsafe {
            match tag(node) {
                NodeTag::T_JoinExpr if stack_has_room() => {
                    let join = &*node.cast::<pg_sys::JoinExpr>();
                    self.condition(level, join.quals);
                    self.join_tree(level, join.larg);
                    self.join_tree(level, join.rarg);
                }
                NodeTag::T_FromExpr if stack_has_room() => self.joined(level, &*node.cast()),
                _ => {}
            }
        }
    }

    /// The conditions of MERGE and ON CONFLICT.
    unsafe fn actions(&mut self, level: &QueryLevel) {
        let query = level.query;
        // SAFETY: each field is read as the type that parsenodes.h gives it.
        unsafe {
            #[cfg(any(feature = "pg17", feature = "pg18"))]
            self.condition(level, query.mergeJoinCondition);
            for &action in items::<pg_sys::MergeAction>(query.mergeActionList) {
                self.condition(level, (*action).qual);
            }
            if let Some(conflict) = query.onConflict.as_ref() {
                self.condition(level, conflict.onConflictWhere);
            }
        }
    }

    unsafe fn sorts_and_groups(&mut self, level: &QueryLevel) {
        let query = level.query;
        // SAFETY: all of these lists hold SortGroupClauses that refer to the query's target list.
        unsafe {
            let mut keys = |keys, clause| {
                for target in targets(keys, query.targetList) {
                    self.output(level, target.resno, clause);
                }
            };
            keys(query.groupClause, Clause::GroupBy);
            keys(query.distinctClause, Clause::Distinct);
            keys(query.sortClause, Clause::OrderBy);
            for &window in items::<pg_sys::WindowClause>(query.windowClause) {
                keys((*window).partitionClause, Clause::Window);
                keys((*window).orderClause, Clause::Window);
            }
        }
    }

    /// Every set operation but UNION ALL compares whole rows of all the queries beneath it.
    unsafe fn set_operation(&mut self, level: &QueryLevel, mut node: *mut Node) {
        // SAFETY: the tag is checked before the cast.
        unsafe {
            while tag(node) == NodeTag::T_SetOperationStmt && stack_has_room() {
                let operation = &*node.cast::<pg_sys::SetOperationStmt>();
                if !(operation.all && operation.op == pg_sys::SetOperation::SETOP_UNION) {
                    for column in 1..=operation.colTypes.as_ref().map_or(0, |types| types.length) {
                        self.branches(level, node, column as i16, Clause::SetOperation);
                    }
                    return;
                }
                self.set_operation(level, operation.rarg);
                node = operation.larg;
            }
        }
    }

    /// Follows a column into each query of a tree of set operations.
    pub(super) unsafe fn branches(&mut self, level: &QueryLevel, mut node: *mut Node, column: i16, clause: Clause) {
        // SAFETY: the tree's inner nodes are SetOperationStmts, and its leaves refer to subqueries.
        unsafe {
            while tag(node) == NodeTag::T_SetOperationStmt {
                if !stack_has_room() {
                    return;
                }
                let operation = &*node.cast::<pg_sys::SetOperationStmt>();
                self.branches(level, operation.rarg, column, clause);
                node = operation.larg;
            }
            let index = (*node.cast::<pg_sys::RangeTblRef>()).rtindex;
            if let Some(entry) = nth::<pg_sys::RangeTblEntry>(level.query.rtable, index) {
                self.nested_output(level, entry.subquery, column, clause);
            }
        }
    }
}

/// The target entries that a list of SortGroupClauses refers to.
pub(super) unsafe fn targets<'a>(keys: *mut List, list: *mut List) -> impl Iterator<Item = &'a pg_sys::TargetEntry> {
    // SAFETY: the callers pass a list of SortGroupClauses and a target list.
    unsafe {
        items::<pg_sys::SortGroupClause>(keys).iter().filter_map(move |&key| {
            let mut entries = items::<pg_sys::TargetEntry>(list).iter().map(|&entry| &*entry);
            entries.find(|entry| entry.ressortgroupref == (*key).tleSortGroupRef)
        })
    }
}
