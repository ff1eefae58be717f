//! Whether anybody could tell that a query was planned or run a second time.
//!
//! Users mark functions STABLE that have side effects, so only the server's own are believed.

use std::ffi::{CStr, c_void};

use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, Node, NodeTag, Oid, Query, RTEKind};

use super::Request;
use crate::pg::list::cells;
use crate::pg::nodes::{expression_tree_walker, items, nth, query_tree_walker, stack_has_room, tag};
use crate::pg::relation::with_cached_row;

/// Functions that no value makes fail, though they are not marked leakproof, by the start of their names.
#[rustfmt::skip]
const INFALLIBLE: &[&str] = &[
    "arraycontain", "arrayoverlap", "date_eq_", "date_ge_", "date_gt_", "date_le_", "date_lt_", "enum_eq", "enum_ne",
    "jsonb_array_element", "jsonb_contain", "jsonb_eq", "jsonb_exists", "jsonb_extract_path", "jsonb_object_field",
    "lower", "numeric_eq", "numeric_ge", "numeric_gt", "numeric_le", "numeric_lt", "numeric_ne",
    "timestamp_eq_", "timestamp_ge_", "timestamp_gt_", "timestamp_le_",
    "timestamp_lt_", "timestamptz_eq_", "timestamptz_ge_", "timestamptz_gt_", "timestamptz_le_", "timestamptz_lt_", "upper",
];

/// The same for aggregates and window functions, by their whole names.
#[rustfmt::skip]
const INFALLIBLE_AGGREGATES: &[&str] = &[
    "avg", "bool_and", "bool_or", "count", "cume_dist", "dense_rank", "every", "first_value", "json_agg", "jsonb_agg",
    "lag", "last_value", "lead", "max", "min", "percent_rank", "rank", "row_number", "stddev", "stddev_pop",
    "stddev_samp", "string_agg", "sum", "var_pop", "var_samp", "variance",
];
/// These fail only on a pattern that ends in its escape character, which a column may hold.
const LIKES: &[&str] = &["texticlike", "texticnlike", "textlike", "textnlike"];
/// The catalog's views call these. They are kept from workers, but only read the catalogs.
const CATALOG_READERS: &[&str] = &["_pg_index_position", "pg_get_viewdef", "pg_my_temp_schema"];
/// A rival runs under other values of these settings.
const CHANGED_SETTINGS: &[&str] = &["client_min_messages", "exit_on_error", "lock_timeout"];

#[derive(Clone, Copy)]
pub struct Repeatable {
    /// Planning it calls none of a user's code.
    pub planning: bool,
    /// Nor does running it, which changes and locks nothing, and gives the same rows each time.
    pub running: bool,
    /// No row can make an expression fail that one plan works out and another spares.
    pub in_any_order: bool,
    /// The same if only its first rows are fetched, for which one plan works out the results of all and another does not.
    pub in_part: bool,
    /// The rows that it sees may depend on more than its role, by a policy or a security-barrier view.
    pub has_row_security: bool,
}

impl Repeatable {
    pub fn read_in_part(self, is_so: bool) -> Self {
        Self { in_any_order: self.in_any_order && (self.in_part || !is_so), ..self }
    }
}

struct Walk {
    found: Repeatable,
    /// Whether every plan works the present expression out on the same rows.
    is_unavoidable: bool,
    /// Whether the statement is an aggregate without groups.
    has_one_row: bool,
    /// The range tables of the present query and those around it.
    levels: Vec<*mut pg_sys::List>,
    /// Whether a subquery's row is used whole, and whether any passes on a column whose type is not ordinary.
    uses_whole_row: bool,
    passes_odd_column: bool,
    /// Whether the node whose functions are being checked reads a row.
    reads_row: bool,
    /// That node's arguments, if it is a plain call or an operator.
    arguments: *mut pg_sys::List,
}

impl Request {
    pub fn repeatable(&self) -> Repeatable {
        let found =
            Repeatable { planning: true, running: true, in_any_order: true, in_part: true, has_row_security: false };
        let mut walk = Walk {
            found,
            is_unavoidable: false,
            has_one_row: false,
            levels: Vec::new(),
            uses_whole_row: false,
            passes_odd_column: false,
            reads_row: false,
            arguments: std::ptr::null_mut(),
        };
        // SAFETY: the query is a rewritten one, which the walk only reads.
        unsafe { walk.query(self.query(), true) };
        if walk.uses_whole_row && walk.passes_odd_column {
            walk.meets_users_code();
        }
        walk.found
    }
}

fn is_from_initdb(object: Oid) -> bool {
    object.to_u32() < pg_sys::FirstNormalObjectId
}

/// Or any other of the server's own types, but the one that stands for any row.
fn is_catalog_row(sql_type: Oid) -> bool {
    is_from_initdb(sql_type) && sql_type != pg_sys::RECORDOID
}

/// Whether the server's functions can handle its values without a user's: no cast, order or input is looked up for it.
unsafe fn is_ordinary(sql_type: Oid) -> bool {
    // SAFETY: catalog lookups of a type that the query uses.
    is_from_initdb(sql_type)
        || unsafe {
            let base = pg_sys::getBaseType(sql_type);
            is_from_initdb(base) || is_plain_enum(base) || is_plain_enum(pg_sys::get_element_type(base))
        }
}

/// The functions that make JSON or text of any value use its cast, if it has one.
unsafe fn is_plain_enum(sql_type: Oid) -> bool {
    // SAFETY: catalog lookups, which find nothing for an OID that is no type's.
    unsafe {
        let has_cast = |to| pg_sys::get_cast_oid(sql_type, to, true) != Oid::INVALID;
        pg_sys::type_is_enum(sql_type) && !has_cast(pg_sys::JSONOID) && !has_cast(pg_sys::TEXTOID)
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
        let walk = &mut *walk.cast::<Walk>();
        let (reads_row, arguments) = (walk.reads_row, items::<Node>(walk.arguments));
        let read = |row| {
            let form = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_proc>(row);
            let name = CStr::from_ptr(form.proname.data.as_ptr()).to_str().unwrap_or_default();
            let is_volatile = form.provolatile as u8 == pg_sys::PROVOLATILE_VOLATILE;
            // What is not safe in a worker runs queries, or reads or changes the session. Text search sends notices.
            let is_pure = (form.proparallel as u8 == pg_sys::PROPARALLEL_SAFE || CATALOG_READERS.contains(&name))
                && !(reads_row && ["to_tsvector", "to_tsquery"].iter().any(|end| name.ends_with(end)))
                && name != "pg_show_all_settings"
                && (name != "current_setting" || arguments.first().is_some_and(|it| names_unchanged_setting(*it)));
            let is_infallible = form.proleakproof
                || INFALLIBLE.iter().any(|start| name.starts_with(start))
                || LIKES.contains(&name) && arguments.last().is_some_and(|it| is_sound_pattern(*it))
                || form.prokind as u8 != pg_sys::PROKIND_FUNCTION && INFALLIBLE_AGGREGATES.contains(&name)
                || name == "array_agg" && *form.proargtypes.values.as_ptr() != pg_sys::ANYARRAYOID;
            (is_volatile, is_pure, is_infallible && is_from_initdb(function))
        };
        let (is_volatile, is_pure, is_infallible) =
            with_cached_row(pg_sys::SysCacheIdentifier::PROCOID, function, read).unwrap_or_default();
        // The planner calls no volatile function, but may inline a user's.
        walk.found.planning &= is_from_initdb(function) && (is_pure || is_volatile);
        walk.found.running &= is_from_initdb(function) && is_pure && !is_volatile;
        if reads_row && !is_infallible {
            walk.may_fail();
        }
        false
    }
}

unsafe fn constant_text<'a>(argument: *mut Node) -> Option<&'a [u8]> {
    // SAFETY: the cast follows the node's tag, and the constant's type is checked. The copy lasts for the planning.
    unsafe {
        let constant = (tag(argument) == NodeTag::T_Const).then(|| &*argument.cast::<pg_sys::Const>());
        let text = constant.filter(|it| it.consttype == pg_sys::TEXTOID && !it.constisnull)?;
        Some(CStr::from_ptr(pg_sys::text_to_cstring(text.constvalue.cast_mut_ptr())).to_bytes())
    }
}

unsafe fn names_unchanged_setting(argument: *mut Node) -> bool {
    // SAFETY: the argument is an expression.
    let name = unsafe { constant_text(argument) };
    name.is_some_and(|name| !CHANGED_SETTINGS.iter().any(|changed| name.eq_ignore_ascii_case(changed.as_bytes())))
}

unsafe fn is_sound_pattern(pattern: *mut Node) -> bool {
    // SAFETY: the pattern is an expression.
    unsafe {
        !reads_row(pattern, std::ptr::null_mut()) && !constant_text(pattern).is_some_and(|it| it.ends_with(b"\\"))
    }
}

impl Walk {
    fn meets_users_code(&mut self) {
        (self.found.planning, self.found.running) = (false, false);
    }

    fn may_fail(&mut self) {
        self.found.in_any_order &= self.is_unavoidable;
        self.found.in_part &= self.has_one_row;
    }

    /// Whether a whole row is made of targets that the walk meets.
    unsafe fn is_of_subquery(&self, row: &pg_sys::Var) -> bool {
        let level = self.levels.iter().rev().nth(row.varlevelsup as usize);
        // SAFETY: the list is a range table.
        let entry = level.and_then(|entries| unsafe { nth::<pg_sys::RangeTblEntry>(*entries, row.varno) });
        row.vartype == pg_sys::RECORDOID
            && entry.is_some_and(|it| matches!(it.rtekind, RTEKind::RTE_SUBQUERY | RTEKind::RTE_CTE))
    }

    unsafe fn query(&mut self, query: &Query, is_top: bool) {
        self.found.running &= query.commandType == pg_sys::CmdType::CMD_SELECT && query.rowMarks.is_null();
        self.found.has_row_security |= query.hasRowSecurity;
        self.has_one_row |= is_top && query.hasAggs && query.groupClause.is_null() && query.groupingSets.is_null();
        self.levels.push(query.rtable);
        let outer = std::mem::replace(&mut self.is_unavoidable, false);
        // SAFETY: the lists hold what their names say. The server's walker gets a shallow copy, which it only reads.
        unsafe {
            for entry in items::<pg_sys::RangeTblEntry>(query.rtable).iter().map(|entry| &**entry) {
                // XMLTABLE catches errors, and so must not be jumped over.
                let is_odd = matches!(entry.rtekind, RTEKind::RTE_TABLEFUNC | RTEKind::RTE_NAMEDTUPLESTORE);
                self.found.running &= !is_odd && entry.tablesample.is_null();
                self.found.has_row_security |= entry.security_barrier;
                // The planner puts a virtual column's expression in its place.
                #[cfg(feature = "pg18")]
                if entry.rtekind == RTEKind::RTE_RELATION {
                    let table = crate::pg::Relation::locked_already(entry.relid);
                    let constraints = (*(*table.raw()).rd_att).constr.as_ref();
                    self.found.in_any_order &= !constraints.is_some_and(|it| it.has_generated_virtual);
                }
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
        self.levels.pop();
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
                    let column = (tag(target.expr) == T_Var).then(|| &*target.expr.cast::<pg_sys::Var>());
                    if let Some(column) = column.filter(|it| it.varattno != 0 && target.ressortgroupref == 0) {
                        self.passes_odd_column |= !is_ordinary(column.vartype);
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
                T_Var if is_catalog_row(pg_sys::exprType(node)) => true,
                // A subquery's whole row has the type `record`, whatever is in it.
                T_Var if (*node.cast::<pg_sys::Var>()).varattno == 0 => {
                    self.uses_whole_row = true;
                    self.is_of_subquery(&*node.cast())
                }
                T_Var | T_Const | T_Param => is_ordinary(pg_sys::exprType(node)),
                // Reading a domain's value runs its checks.
                T_FuncExpr | T_CoerceViaIO | T_ArrayCoerceExpr | T_RowExpr | T_CoerceToDomain => {
                    let result = pg_sys::exprType(node);
                    is_from_initdb(result) || is_plain_enum(result)
                }
                T_SubLink => {
                    // It fails if it finds two rows.
                    let kind = (*node.cast::<pg_sys::SubLink>()).subLinkType;
                    let may_fail =
                        matches!(kind, pg_sys::SubLinkType::EXPR_SUBLINK | pg_sys::SubLinkType::ROWCOMPARE_SUBLINK);
                    let inner = &*(*node.cast::<pg_sys::SubLink>()).subselect.cast::<Query>();
                    if may_fail && !(inner.hasAggs && inner.groupClause.is_null()) {
                        self.may_fail();
                    }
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
                if !matches!(tag(node), T_Var | T_Const | T_Param | T_FuncExpr | T_SortGroupClause) {
                    self.may_fail();
                }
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
                    | T_Aggref
                    | T_WindowFunc
            );
            self.reads_row = is_call && reads_row(node, std::ptr::null_mut());
            self.arguments = match tag(node) {
                T_FuncExpr => (*node.cast::<pg_sys::FuncExpr>()).args,
                T_OpExpr => (*node.cast::<pg_sys::OpExpr>()).args,
                T_ScalarArrayOpExpr => (*node.cast::<pg_sys::ScalarArrayOpExpr>()).args,
                _ => std::ptr::null_mut(),
            };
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
