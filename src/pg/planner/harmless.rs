//! Which expressions the planner may work out on rows that the query itself might never reach.
//!
//! Only the server's own code qualifies, and of that only what is known to be quick and to change nothing.

use std::ffi::{CStr, c_void};

use pgrx::pg_sys::{self, Node, NodeTag, Oid};

use crate::pg::nodes;
use crate::pg::relation::with_cached_row;
use crate::plan::cost::PerByte;

/// Families of functions, by the start of their names in `pg_proc`, whose work is in proportion to their arguments.
#[rustfmt::skip]
const FAMILIES: &[&str] = &[
    "array_eq", "array_ne", "arraycontain", "arrayoverlap", "bpchar", "date", "enum_eq", "enum_ne", "float4", "float8",
    "int2", "int4", "int8", "interval", "json_object_field", "jsonb_array_element", "jsonb_contain", "jsonb_exists",
    "jsonb_extract_path", "jsonb_object_field", "network_", "range_contain", "range_overlaps", "texticlike",
    "texticnlike", "texticregex", "textlike", "textnlike", "textregex", "time",
];
#[rustfmt::skip]
const FUNCTIONS: &[&str] = &[
    "abs", "array_length", "bool", "btrim", "cardinality", "ceil", "char_length", "current_setting", "elem_contained_by_range",
    "extract", "floor", "jsonb_array_length", "jsonb_eq", "jsonb_ne", "jsonb_typeof", "left", "length", "lower", "ltrim",
    "mod", "now", "numeric", "numeric_abs", "numeric_add", "numeric_div", "numeric_eq", "numeric_ge", "numeric_gt",
    "numeric_le", "numeric_lt", "numeric_mod", "numeric_mul", "numeric_ne", "numeric_sub", "numeric_uminus",
    "octet_length", "position", "right", "round", "rtrim", "split_part", "statement_timestamp", "strpos", "substr",
    "substring", "text", "textcat", "transaction_timestamp", "trunc", "ts_match_qv", "ts_match_vq", "upper",
];
/// Types that may be converted by way of text.
#[rustfmt::skip]
const WRITTEN: &[Oid] = &[
    pg_sys::BOOLOID, pg_sys::INT2OID, pg_sys::INT4OID, pg_sys::INT8OID, pg_sys::FLOAT4OID, pg_sys::FLOAT8OID,
    pg_sys::NUMERICOID, pg_sys::TEXTOID, pg_sys::VARCHAROID, pg_sys::UUIDOID, pg_sys::DATEOID, pg_sys::TIMESTAMPOID,
    pg_sys::TIMESTAMPTZOID, pg_sys::JSONBOID,
];
const MOST_NODES: usize = 200;
const INTERNAL_LANGUAGE: u32 = 12;

/// What a harmless expression needs.
#[derive(Clone, Default)]
pub struct Needs {
    pub columns: Vec<i16>,
    pub types: Vec<Oid>,
    /// Whether some value could make it raise an error.
    pub may_fail: bool,
    /// The size of its longest constant, which a function may go through for each row.
    pub constant_bytes: usize,
    /// That of its costliest function, and the elements of its longest list, for each of which that may be called.
    pub per_byte: PerByte,
    pub list_length: usize,
}

struct Walk {
    table: pg_sys::Index,
    nodes: usize,
    needs: Needs,
}

/// None unless the expression is harmless, and reads only ordinary columns of that entry of the range table.
///
/// # Safety
/// `expression` is one that the planner has preprocessed.
pub unsafe fn needs(expression: *mut Node, table: pg_sys::Index) -> Option<Needs> {
    let mut walk = Walk { table, nodes: 0, needs: Needs::default() };
    // SAFETY: the caller's promise.
    (!unsafe { objects(expression, (&raw mut walk).cast()) }).then_some(walk.needs)
}

#[pgrx::pg_guard]
unsafe extern "C-unwind" fn objects(node: *mut Node, context: *mut c_void) -> bool {
    // SAFETY: the context is that of `needs`. The server's walker is guarded, as it checks the stack.
    unsafe {
        !node.is_null()
            && (!(*context.cast::<Walk>()).accepts(node)
                || pg_sys::ffi::pg_guard_ffi_boundary(|| nodes::expression_tree_walker(node, objects, context)))
    }
}

impl Walk {
    unsafe fn accepts(&mut self, node: *mut Node) -> bool {
        self.nodes += 1;
        // SAFETY: each cast follows the node's tag.
        unsafe {
            match nodes::tag(node) {
                _ if self.nodes > MOST_NODES || !nodes::stack_has_room() => false,
                NodeTag::T_Var => {
                    let var = &*node.cast::<pg_sys::Var>();
                    if !self.needs.columns.contains(&var.varattno) {
                        self.needs.columns.push(var.varattno);
                        self.needs.types.push(var.vartype);
                    }
                    var.varno as pg_sys::Index == self.table && var.varlevelsup == 0 && var.varattno > 0
                }
                NodeTag::T_OpExpr | NodeTag::T_DistinctExpr | NodeTag::T_NullIfExpr => {
                    let call = &*node.cast::<pg_sys::OpExpr>();
                    self.calls(pg_sys::get_opcode(call.opno), call.inputcollid, call.args)
                }
                NodeTag::T_ScalarArrayOpExpr => {
                    let call = &*node.cast::<pg_sys::ScalarArrayOpExpr>();
                    let length = nodes::items::<Node>(call.args).last().map_or(0, |list| list_length(*list));
                    self.needs.list_length = self.needs.list_length.max(length);
                    [call.hashfuncid, call.negfuncid].into_iter().all(is_built_in)
                        && self.calls(pg_sys::get_opcode(call.opno), call.inputcollid, call.args)
                }
                NodeTag::T_FuncExpr => {
                    let call = &*node.cast::<pg_sys::FuncExpr>();
                    self.calls(call.funcid, call.inputcollid, call.args)
                }
                NodeTag::T_CoerceViaIO => {
                    let cast = &*node.cast::<pg_sys::CoerceViaIO>();
                    self.needs.may_fail = true;
                    WRITTEN.contains(&cast.resulttype) && WRITTEN.contains(&pg_sys::exprType(cast.arg.cast()))
                }
                NodeTag::T_SubscriptingRef => {
                    let element = &*node.cast::<pg_sys::SubscriptingRef>();
                    self.needs.may_fail = true;
                    element.refassgnexpr.is_null() && is_built_in(element.refcontainertype)
                }
                NodeTag::T_MinMaxExpr => {
                    self.needs.may_fail = true;
                    WRITTEN.contains(&pg_sys::exprType(node))
                }
                NodeTag::T_ArrayExpr | NodeTag::T_SQLValueFunction => {
                    self.needs.may_fail = true;
                    true
                }
                NodeTag::T_NullTest => !(*node.cast::<pg_sys::NullTest>()).argisrow,
                NodeTag::T_Const => {
                    let constant = &*node.cast::<pg_sys::Const>();
                    if constant.constlen == -1 && !constant.constisnull {
                        let bytes = pg_sys::toast_raw_datum_size(constant.constvalue);
                        self.needs.constant_bytes = self.needs.constant_bytes.max(bytes);
                    }
                    true
                }
                NodeTag::T_List
                | NodeTag::T_BoolExpr
                | NodeTag::T_BooleanTest
                | NodeTag::T_RelabelType
                | NodeTag::T_CoalesceExpr
                | NodeTag::T_CaseExpr
                | NodeTag::T_CaseTestExpr => true,
                _ => false,
            }
        }
    }

    unsafe fn calls(&mut self, function: Oid, collation: Oid, arguments: *mut pg_sys::List) -> bool {
        // SAFETY: the row starts with that struct, and the list holds expressions.
        unsafe {
            let read = |row| {
                let open = pg_sys::heap_attisnull(row, pg_sys::Anum_pg_proc_proacl as i32, std::ptr::null_mut());
                let form = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_proc>(row);
                let name = CStr::from_ptr(form.proname.data.as_ptr()).to_str().unwrap_or_default();
                let known = FUNCTIONS.contains(&name) || FAMILIES.iter().any(|family| name.starts_with(family));
                // An array's or a range's functions call those of its elements, and an enum's only compare.
                let fits = |argument: &*mut Node| {
                    let sql_type = pg_sys::exprType(*argument);
                    (is_built_in(sql_type) && !matches!(sql_type, pg_sys::RECORDOID | pg_sys::RECORDARRAYOID))
                        || name.starts_with("enum_")
                };
                let harmless = is_built_in(function)
                    && form.prolang.to_u32() == INTERNAL_LANGUAGE
                    && form.provolatile as u8 != pg_sys::PROVOLATILE_VOLATILE
                    && !form.proretset
                    && !form.prosecdef
                    && form.procost <= 10.0
                    && (form.proleakproof || known)
                    && nodes::items::<Node>(arguments).iter().all(fits);
                let per_byte = match name {
                    _ if form.proleakproof => PerByte::Nothing,
                    _ if name.contains("regex") || name == "substring" => PerByte::RegularExpression,
                    _ if name.contains("like") => PerByte::Like,
                    _ => PerByte::Copy,
                };
                let is_quick = per_byte != PerByte::RegularExpression
                    || nodes::items::<Node>(arguments).iter().skip(1).all(|it| is_simple_pattern(*it));
                (harmless && open && is_quick).then_some((form.proleakproof, per_byte))
            };
            let Some((leakproof, per_byte)) =
                with_cached_row(pg_sys::SysCacheIdentifier::PROCOID, function, read).flatten()
            else {
                return false;
            };
            let collatable = |argument: &*mut Node| pg_sys::type_is_collatable(pg_sys::exprType(*argument));
            let undecided = collation == Oid::INVALID && nodes::items::<Node>(arguments).iter().any(collatable);
            self.needs.may_fail |= !leakproof || undecided;
            self.needs.per_byte = self.needs.per_byte.max(per_byte);
            true
        }
    }
}

pub fn is_built_in(object: Oid) -> bool {
    object.to_u32() < pg_sys::FirstGenbkiObjectId
}

/// The elements of a constant array, and 1 for anything else.
unsafe fn list_length(list: *mut Node) -> usize {
    // SAFETY: the cast follows the tag, and the second argument of ANY or ALL is an array.
    unsafe {
        let constant = (nodes::tag(list) == NodeTag::T_Const).then(|| &*list.cast::<pg_sys::Const>());
        constant.filter(|it| !it.constisnull).map_or(1, |constant| {
            let array = pg_sys::pg_detoast_datum(constant.constvalue.cast_mut_ptr()).cast::<pg_sys::ArrayType>();
            pg_sys::ArrayGetNItems((*array).ndim, array.add(1).cast()) as usize
        })
    }
}

/// Whether an argument that may be a regular expression is matched in linear time. One that varies is compiled for
/// each row, and back references, lookaround and counted repeats can take a millisecond for one value.
unsafe fn is_simple_pattern(argument: *mut Node) -> bool {
    // SAFETY: the cast follows the tag, and the constant is read only if it is text.
    unsafe {
        if pg_sys::exprType(argument) == pg_sys::INT4OID {
            return true;
        }
        let constant = (nodes::tag(argument) == NodeTag::T_Const).then(|| &*argument.cast::<pg_sys::Const>());
        constant.filter(|it| it.consttype == pg_sys::TEXTOID && !it.constisnull).is_some_and(|constant| {
            let pattern = CStr::from_ptr(pg_sys::text_to_cstring(constant.constvalue.cast_mut_ptr())).to_bytes();
            let is_slow = |part: &[u8]| {
                matches!(
                    part,
                    [b'\\', b'1'..=b'9', ..]
                        | [b'(', b'?', b'=' | b'!' | b'<', ..]
                        | [b')', b'{', ..]
                        | [b'{' | b',', b'0'..=b'9', b'0'..=b'9', b'0'..=b'9', ..]
                )
            };
            !(0..pattern.len()).any(|at| is_slow(&pattern[at..]))
        })
    }
}

/// Values of the same kind are equal exactly if their bytes are. None if there is no such kind for these.
pub fn bytewise_kind(sql_type: Oid, mut modifier: i32, collation: Oid) -> Option<(Oid, i32)> {
    // SAFETY: catalog lookups.
    unsafe {
        let sql_type = pg_sys::getBaseTypeAndTypmod(sql_type, &mut modifier);
        match sql_type {
            _ if collation != Oid::INVALID && !pg_sys::get_collation_isdeterministic(collation) => None,
            pg_sys::INT2OID | pg_sys::INT4OID | pg_sys::INT8OID => Some((pg_sys::INT8OID, -1)),
            pg_sys::TEXTOID | pg_sys::VARCHAROID => Some((pg_sys::TEXTOID, -1)),
            pg_sys::BPCHAROID | pg_sys::NUMERICOID => (modifier >= 0).then_some((sql_type, modifier)),
            pg_sys::UUIDOID
            | pg_sys::DATEOID
            | pg_sys::TIMESTAMPOID
            | pg_sys::TIMESTAMPTZOID
            | pg_sys::BYTEAOID
            | pg_sys::BOOLOID
            | pg_sys::OIDOID => Some((sql_type, -1)),
            _ => pg_sys::type_is_enum(sql_type).then_some((sql_type, -1)),
        }
    }
}
