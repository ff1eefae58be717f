//! The columns and subqueries inside an expression.

use std::ffi::{c_int, c_void};

use pgrx::pg_sys::{self, Node, NodeTag, SubLinkType};

use super::clauses::targets;
use super::{Clause, QueryLevel, Walk};
use crate::pg::nodes::{expression_tree_walker, items, query_tree_walker, stack_has_room, tag};

impl Walk<'_> {
    /// A WHERE, ON or HAVING clause. Each of its conjuncts is a join if it spans two relations, and else a filter.
    pub(super) unsafe fn condition(&mut self, level: &QueryLevel, node: *mut Node) {
        // SAFETY: the tag is checked before the cast.
        unsafe {
            if node.is_null() {
                return;
            }
            if tag(node) == NodeTag::T_BoolExpr {
                let boolean = &*node.cast::<pg_sys::BoolExpr>();
                if boolean.boolop == pg_sys::BoolExprType::AND_EXPR && stack_has_room() {
                    return items(boolean.args).iter().for_each(|&conjunct| self.condition(level, conjunct));
                }
            }
            let alone = level.outer.is_none() && items::<Node>(level.query.rtable).len() == 1;
            let clause = if !alone && spans_relations(node) { Clause::Join } else { Clause::Filter };
            self.expression(level, node, Some(clause));
        }
    }

    /// Without a clause the expression is only output, though an aggregate or subquery in it may have clauses.
    #[inline]
    pub(super) unsafe fn expression(&mut self, level: &QueryLevel, node: *mut Node, clause: Option<Clause>) {
        // SAFETY: the tag is checked before each cast.
        unsafe {
            match tag(node) {
                NodeTag::T_Invalid | NodeTag::T_Const | NodeTag::T_Param => {}
                NodeTag::T_Var => clause.into_iter().for_each(|clause| self.column(level, &*node.cast(), clause)),
                _ => self.compound(level, node, clause),
            }
        }
    }

    unsafe fn compound(&mut self, level: &QueryLevel, node: *mut Node, clause: Option<Clause>) {
        if !stack_has_room() {
            return;
        }
        // SAFETY: the tag is checked before each cast, and the stack has room for the server's walker.
        unsafe {
            let mut each = |list| items(list).iter().for_each(|&item| self.expression(level, item, clause));
            match tag(node) {
                NodeTag::T_OpExpr => each((*node.cast::<pg_sys::OpExpr>()).args),
                NodeTag::T_List => each(node.cast()),
                NodeTag::T_TargetEntry => {
                    self.expression(level, (*node.cast::<pg_sys::TargetEntry>()).expr.cast(), clause)
                }
                NodeTag::T_SubLink => self.sublink(level, &*node.cast(), clause),
                NodeTag::T_Aggref => self.aggregate(level, &*node.cast(), clause),
                NodeTag::T_WindowFunc => {
                    let call = &*node.cast::<pg_sys::WindowFunc>();
                    each(call.args);
                    self.condition(level, call.aggfilter.cast());
                }
                _ => self.descend(level, clause, |context| expression_tree_walker(node, visit, context)),
            }
        }
    }

    /// Looks for sublinks and aggregates wherever the query can hold an expression.
    pub(super) unsafe fn all_expressions(&mut self, level: &QueryLevel) {
        let flags = pg_sys::QTW_IGNORE_RC_SUBQUERIES | pg_sys::QTW_IGNORE_JOINALIASES;
        let query = std::ptr::from_ref(level.query).cast_mut();
        // SAFETY: the server's walker only reads the query.
        self.descend(level, None, |context| unsafe { query_tree_walker(query, visit, context, flags as c_int) });
    }

    /// Runs one of the server's walkers with the context that [`visit`] expects.
    fn descend(&mut self, level: &QueryLevel, clause: Option<Clause>, walker: impl FnOnce(*mut c_void) -> bool) {
        let mut context = Visit { walk: self, level, clause };
        walker((&raw mut context).cast());
    }

    unsafe fn aggregate(&mut self, level: &QueryLevel, call: &pg_sys::Aggref, clause: Option<Clause>) {
        // SAFETY: an aggregate's arguments are a target list, to which its DISTINCT and ORDER BY refer.
        unsafe {
            self.expression(level, call.args.cast(), clause);
            self.expression(level, call.aggdirectargs.cast(), clause);
            self.condition(level, call.aggfilter.cast());
            for (keys, clause) in [(call.aggdistinct, Clause::Distinct), (call.aggorder, Clause::OrderBy)] {
                for target in targets(keys, call.args) {
                    self.expression(level, target.expr.cast(), Some(clause));
                }
            }
        }
    }

    unsafe fn sublink(&mut self, level: &QueryLevel, link: &pg_sys::SubLink, clause: Option<Clause>) {
        let query = link.subselect.cast::<pg_sys::Query>();
        // SAFETY: after parse analysis a sublink's subselect is a Query.
        unsafe {
            self.nested_query(level, query);
            let compares_sets = matches!(link.subLinkType, SubLinkType::ANY_SUBLINK | SubLinkType::ALL_SUBLINK);
            let clause = match clause {
                Some(Clause::Filter) if compares_sets => Some(Clause::Join),
                other => other,
            };
            self.expression(level, link.testexpr, clause);
            if let Some(clause) = clause.filter(|_| link.subLinkType != SubLinkType::EXISTS_SUBLINK) {
                for &target in items::<pg_sys::TargetEntry>((*query).targetList) {
                    if !(*target).resjunk {
                        self.nested_output(level, query, (*target).resno, clause);
                    }
                }
            }
        }
    }
}

struct Visit<'a, 'w> {
    walk: &'a mut Walk<'w>,
    level: &'a QueryLevel<'a>,
    clause: Option<Clause>,
}

unsafe extern "C-unwind" fn visit(node: *mut Node, context: *mut c_void) -> bool {
    // SAFETY: `descend` made the context, and outlives this call.
    unsafe {
        let visit = &mut *context.cast::<Visit>();
        visit.walk.expression(visit.level, node, visit.clause);
    }
    false
}

/// Whether the expression has columns of two relations, one of an outer query included, outside its subqueries.
unsafe fn spans_relations(node: *mut Node) -> bool {
    type First = Option<(pg_sys::Index, c_int)>;

    unsafe extern "C-unwind" fn differs(node: *mut Node, first: *mut c_void) -> bool {
        // SAFETY: the tag is checked before the cast, the context is the `First` below, and the stack has room.
        unsafe {
            match tag(node) {
                NodeTag::T_Invalid | NodeTag::T_Const | NodeTag::T_Query => false,
                NodeTag::T_Var => {
                    let var = &*node.cast::<pg_sys::Var>();
                    let relation = (var.varlevelsup, var.varno);
                    *(*first.cast::<First>()).get_or_insert(relation) != relation
                }
                _ => stack_has_room() && expression_tree_walker(node, differs, first),
            }
        }
    }

    let mut first: First = None;
    // SAFETY: the caller passes an expression.
    unsafe { differs(node, (&raw mut first).cast()) }
}
