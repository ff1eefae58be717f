//! Whether anybody could tell that a query was planned or run a second time.
//!
//! Users mark functions STABLE that have side effects, so only the server's own are believed.

use std::ffi::{CStr, c_void};

use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, Node, NodeTag, Oid, Query, RTEKind};

use super::Request;
use crate::pg::list::cells;
use crate::pg::nodes::{expression_tree_walker, items, query_tree_walker, stack_has_room, tag};
use crate::pg::relation::with_cached_row;

/// Functions that no value makes fail, though they are not marked leakproof, by the start of their names.
#[rustfmt::skip]
const INFALLIBLE: &[&str] = &[
    "arraycontain", "arrayoverlap", "date_eq_", "date_ge_", "date_gt_", "date_le_", "date_lt_", "enum_eq", "enum_ne",
    "jsonb_array_element", "jsonb_contain", "jsonb_eq", "jsonb_exists", "jsonb_extract_path", "jsonb_object_field",
    "lower", "numeric_eq", "numeric_ge", "numeric_gt", "numeric_le", "numeric_lt", "numeric_ne", "texticlike",
    "texticnlike", "textlike", "textnlike", "timestamp_eq_", "timestamp_ge_", "timestamp_gt_", "timestamp_le_",
    "timestamp_lt_", "timestamptz_eq_", "timestamptz_ge_", "timestamptz_gt_", "timestamptz_le_", "timestamptz_lt_", "upper",
];

#[derive(Clone, Copy)]
pub struct Repeatable {
    /// Planning it calls none of a user's code.
    pub planning: bool,
    /// Nor does running it, which changes and locks nothing, and gives the same rows each time.
    pub running: bool,
    /// No row can make an expression fail that one plan works out and another spares.
    pub in_any_order: bool,
    /// The rows that it sees may depend on more than its role.
    pub has_row_security: bool,
}

struct Walk {
    found: Repeatable,
    /// Whether every plan works the present expression out on the same rows.
    is_unavoidable: bool,
    /// Whether the node whose functions are being checked reads a row.
    reads_row: bool,
}

impl Request {
    pub fn repeatable(&self) -> Repeatable {
        let found = Repeatable { planning: true, running: true, in_any_order: true, has_row_security: false };
        let mut walk = Walk { found, is_unavoidable: false, reads_row: false };
        // SAFETY: the query is a rewritten one, which the walk only reads.
        unsafe { walk.query(self.query(), true) };
        walk.found
    }
}

fn is_from_initdb(object: Oid) -> bool {
    object.to_u32() < pg_sys::FirstNormalObjectId
}

/// Whether the server's functions can handle its values without a user's: no cast, order or input is looked up for it.
unsafe fn is_ordinary(sql_type: Oid) -> bool {
    // SAFETY: catalog lookups of a type that the query uses.
    is_from_initdb(sql_type)
        || unsafe {
            let base = pg_sys::getBaseType(sql_type);
            is_from_initdb(base) || pg_sys::type_is_enum(base) || pg_sys::type_is_enum(pg_sys::get_element_type(base))
        }
}

#[pgrx::pg_guard]
unsafe extern "C-unwind" fn visit(node: *mut Node, walk: *mut c_void) -> bool {
    // SAFETY: the context is the walk.
    unsafe { (*walk.cast::<Walk>()).node(node) };
    false
}

#[pgrx::pg_guard]
unsafe extern "C-unwind" fn check_function(function: Oid, walk: *mut c_void) -> bool {
    // SAFETY: the context is the walk, and the row starts with that struct.
    unsafe {
        let Walk { found, is_unavoidable, reads_row } = &mut *walk.cast::<Walk>();
        let read = |row| {
            let form = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_proc>(row);
            let name = CStr::from_ptr(form.proname.data.as_ptr()).to_str().unwrap_or_default();
            let is_volatile = form.provolatile as u8 == pg_sys::PROVOLATILE_VOLATILE;
            // What is not safe in a worker runs queries, or reads or changes the session. Text search sends notices.
            let is_pure = form.proparallel as u8 == pg_sys::PROPARALLEL_SAFE
                && !(*reads_row && ["to_tsvector", "to_tsquery"].iter().any(|end| name.ends_with(end)));
            let is_infallible = form.proleakproof || INFALLIBLE.iter().any(|start| name.starts_with(start));
            (is_volatile, is_pure, is_infallible && is_from_initdb(function))
        };
        let (is_volatile, is_pure, is_infallible) =
            with_cached_row(pg_sys::SysCacheIdentifier::PROCOID, function, read).unwrap_or_default();
        // The planner calls no volatile function, but may inline a user's.
        found.planning &= is_from_initdb(function) && (is_pure || is_volatile);
        found.running &= is_from_initdb(function) && is_pure && !is_volatile;
        found.in_any_order &= is_infallible || *is_unavoidable || !*reads_row;
        false
    }
}

impl Walk {
    fn meets_users_code(&mut self) {
        (self.found.planning, self.found.running) = (false, false);
    }

    unsafe fn query(&mut self, query: &Query, is_top: bool) {
        self.found.running &= query.commandType == pg_sys::CmdType::CMD_SELECT && query.rowMarks.is_null();
        self.found.has_row_security |= query.hasRowSecurity;
        let outer = std::mem::replace(&mut self.is_unavoidable, false);
        // SAFETY: the lists hold what their names say. The server's walker gets a shallow copy, which it only reads.
        unsafe {
            for entry in items::<pg_sys::RangeTblEntry>(query.rtable).iter().map(|entry| &**entry) {
                // XMLTABLE catches errors, and so must not be jumped over.
                let is_odd = matches!(entry.rtekind, RTEKind::RTE_TABLEFUNC | RTEKind::RTE_NAMEDTUPLESTORE);
                self.found.running &= !is_odd && entry.tablesample.is_null();
                if !entry.tablesample.is_null() || entry.relkind as u8 == b'f' {
                    self.meets_users_code();
                }
            }
            // Without a LIMIT each plan works out the results of the same rows.
            self.is_unavoidable = is_top && query.limitCount.is_null();
            self.node(query.targetList.cast());
            self.node(query.returningList.cast());
            self.is_unavoidable = false;
            let mut rest = Query { targetList: std::ptr::null_mut(), returningList: std::ptr::null_mut(), ..*query };
            let (walk, flags) =
                (std::ptr::from_mut(self).cast(), pg_sys::QTW_EXAMINE_SORTGROUP | pg_sys::QTW_IGNORE_JOINALIASES);
            pg_guard_ffi_boundary(|| query_tree_walker(&raw mut rest, visit, walk, flags as i32));
        }
        self.is_unavoidable = outer;
    }

    unsafe fn node(&mut self, node: *mut Node) {
        use NodeTag::*;
        let walk = std::ptr::from_mut(self).cast();
        // SAFETY: each cast follows the node's tag. The server's walker has stack.
        unsafe {
            let is_ordinary = match tag(node) {
                T_Invalid => return,
                _ if !stack_has_room() => {
                    self.found.in_any_order = false;
                    return self.meets_users_code();
                }
                T_Query => return self.query(&*node.cast(), false),
                T_TargetEntry => {
                    // A column that is only passed on may have any type.
                    let target = &*node.cast::<pg_sys::TargetEntry>();
                    if tag(target.expr) == T_Var && target.ressortgroupref == 0 {
                        return;
                    }
                    true
                }
                T_SortGroupClause => {
                    let clause = &*node.cast::<pg_sys::SortGroupClause>();
                    is_from_initdb(clause.sortop) && is_from_initdb(clause.eqop)
                }
                // Its rows are compared column by column, in whatever order each type has.
                T_SetOperationStmt => {
                    let operation = &*node.cast::<pg_sys::SetOperationStmt>();
                    operation.groupClauses.is_null()
                        || cells(operation.colTypes).iter().all(|it| is_ordinary(it.oid_value))
                }
                T_RangeTblFunction => {
                    let columns = (*node.cast::<pg_sys::RangeTblFunction>()).funccoltypes;
                    cells(columns).iter().all(|column| is_from_initdb(column.oid_value))
                }
                T_Aggref => {
                    // Its arguments are targets, but are not only passed on.
                    let call = &*node.cast::<pg_sys::Aggref>();
                    [call.aggorder, call.aggdistinct].into_iter().for_each(|clauses| self.node(clauses.cast()));
                    cells(call.aggargtypes).iter().all(|it| is_ordinary(it.oid_value))
                }
                // A subquery's whole row has the type `record`, whatever is in it.
                T_Var if (*node.cast::<pg_sys::Var>()).varattno == 0 => false,
                T_Var | T_Const | T_Param => is_ordinary(pg_sys::exprType(node)),
                // Reading a domain's value runs its checks.
                T_FuncExpr | T_CoerceViaIO | T_ArrayCoerceExpr | T_RowExpr | T_CoerceToDomain => {
                    let result = pg_sys::exprType(node);
                    is_from_initdb(result) || pg_sys::type_is_enum(result)
                }
                T_SubLink => {
                    // It fails if it finds two rows.
                    let kind = (*node.cast::<pg_sys::SubLink>()).subLinkType;
                    let may_fail =
                        matches!(kind, pg_sys::SubLinkType::EXPR_SUBLINK | pg_sys::SubLinkType::ROWCOMPARE_SUBLINK);
                    let inner = &*(*node.cast::<pg_sys::SubLink>()).subselect.cast::<Query>();
                    self.found.in_any_order &=
                        !may_fail || self.is_unavoidable || inner.hasAggs && inner.groupClause.is_null();
                    is_ordinary(pg_sys::exprType(node))
                }
                T_NextValueExpr | T_CurrentOfExpr => {
                    self.found.running = false;
                    true
                }
                T_XmlExpr => false,
                #[cfg(not(feature = "pg15"))]
                T_JsonConstructorExpr => is_from_initdb(pg_sys::exprType(node)),
                #[cfg(not(any(feature = "pg15", feature = "pg16")))]
                T_JsonExpr => false,
                _ => true,
            };
            if !is_ordinary {
                self.meets_users_code();
                self.found.in_any_order &= self.is_unavoidable
                    || matches!(tag(node), T_Var | T_Const | T_Param | T_FuncExpr | T_SortGroupClause);
            }
            if tag(node) == T_SortGroupClause {
                return;
            }
            let is_call = matches!(
                tag(node),
                T_FuncExpr
                    | T_OpExpr
                    | T_DistinctExpr
                    | T_NullIfExpr
                    | T_ScalarArrayOpExpr
                    | T_CoerceViaIO
                    | T_RowCompareExpr
            );
            self.reads_row = is_call && reads_row(node, std::ptr::null_mut());
            pg_sys::check_functions_in_node(node, Some(check_function), walk);
            pg_guard_ffi_boundary(|| expression_tree_walker(node, visit, walk));
        }
    }
}

#[pgrx::pg_guard]
unsafe extern "C-unwind" fn reads_row(node: *mut Node, context: *mut c_void) -> bool {
    // SAFETY: the node is NULL or an expression. The server's walker has stack.
    unsafe {
        match tag(node) {
            NodeTag::T_Invalid => false,
            _ if !stack_has_room() => true,
            NodeTag::T_Var
            | NodeTag::T_SubLink
            | NodeTag::T_CaseTestExpr
            | NodeTag::T_Aggref
            | NodeTag::T_WindowFunc => true,
            _ => pg_guard_ffi_boundary(|| expression_tree_walker(node, reads_row, context)),
        }
    }
}
