//! What a query compared a column with. The query's backend only copies it, and the worker makes sense of it, so that
//! no error on the way can become the query's.

use pgrx::pg_sys::{self, Datum, Node, NodeTag, Oid};
use serde::{Deserialize, Serialize};

use crate::pg::nodes::{items, stack_has_room, tag, unlabeled};
use crate::pg::text;
use crate::pg::value::{RawValue, Value, ValueType};

/// In bytes. For a longer value or list the whole column is measured.
const LONGEST: usize = 1600;

/// It holds values as they lie in memory, so it must not leave this server's shared memory.
#[derive(Serialize, Deserialize)]
pub enum Operand {
    Value {
        sql_type: u32,
        value: Option<RawValue>,
    },
    TooLong,
    List(Vec<Operand>),
    Call {
        function: u32,
        arguments: Vec<Operand>,
    },
    /// `CURRENT_DATE` and its kin.
    Clock {
        which: u32,
        sql_type: u32,
    },
}

impl Operand {
    /// None if it is not the same for all rows, or cannot safely be worked out again.
    ///
    /// # Safety
    /// `node` is an expression of a running query, and `parameters` are that query's.
    pub(super) unsafe fn capture(node: *mut Node, parameters: pg_sys::ParamListInfo) -> Option<Self> {
        // SAFETY: the caller's promise, and the tag is checked before each cast.
        unsafe {
            let node = Some(unlabeled(node)).filter(|_| stack_has_room())?;
            let all = |list| items(list).iter().map(|&item| Self::capture(item, parameters)).collect::<Option<_>>();
            let call = |function: Oid, list| {
                // A predicate as the catalog has it leaves default arguments out.
                (is_harmless(function) && pg_sys::get_func_nargs(function) as usize == items::<Node>(list).len())
                    .then(|| Some(Self::Call { function: function.to_u32(), arguments: all(list)? }))?
            };
            match tag(node) {
                NodeTag::T_Const => {
                    let constant = &*node.cast::<pg_sys::Const>();
                    Self::value(constant.consttype, (!constant.constisnull).then_some(constant.constvalue))
                }
                NodeTag::T_Param => Self::parameter(&*node.cast(), parameters),
                NodeTag::T_ArrayExpr => all((*node.cast::<pg_sys::ArrayExpr>()).elements).map(Self::List),
                NodeTag::T_ArrayCoerceExpr => {
                    let cast = &*node.cast::<pg_sys::ArrayCoerceExpr>();
                    let relabels = tag(unlabeled(cast.elemexpr.cast())) == NodeTag::T_CaseTestExpr;
                    relabels.then(|| Self::capture(cast.arg.cast(), parameters))?
                }
                NodeTag::T_OpExpr => node.cast::<pg_sys::OpExpr>().as_ref().and_then(|op| call(op.opfuncid, op.args)),
                NodeTag::T_FuncExpr => node.cast::<pg_sys::FuncExpr>().as_ref().and_then(|f| call(f.funcid, f.args)),
                NodeTag::T_SQLValueFunction => {
                    let clock = &*node.cast::<pg_sys::SQLValueFunction>();
                    is_time(clock.type_).then_some(Self::Clock { which: clock.op, sql_type: clock.type_.to_u32() })
                }
                _ => None,
            }
        }
    }

    unsafe fn parameter(parameter: &pg_sys::Param, list: pg_sys::ParamListInfo) -> Option<Self> {
        // SAFETY: as the planner reads a parameter. A speculative fetch raises no error.
        unsafe {
            let (number, count) = (parameter.paramid, list.as_ref()?.numParams);
            if parameter.paramkind != pg_sys::ParamKind::PARAM_EXTERN || !(1..=count).contains(&number) {
                return None;
            }
            let mut space = pg_sys::ParamExternData::default();
            let given = match (*list).paramFetch {
                Some(fetch) => *pg_sys::ffi::pg_guard_ffi_boundary(|| fetch(list, number, true, &raw mut space)),
                None => *(*list).params.as_ptr().add(number as usize - 1),
            };
            (given.ptype == parameter.paramtype)
                .then(|| Self::value(given.ptype, (!given.isnull).then_some(given.value)))?
        }
    }

    unsafe fn value(sql_type: Oid, datum: Option<Datum>) -> Option<Self> {
        // SAFETY: the datum is of the type. One that lies in a TOAST table is not fetched.
        unsafe {
            let base = crate::pg::catalog::is_plain_type(sql_type).then(|| pg_sys::getBaseType(sql_type))?;
            let kind = ValueType::new(base, Oid::INVALID);
            if let Some(datum) = datum.filter(|_| kind.length() == -1) {
                let on_disk = pgrx::varatt_is_1b_e(datum.cast_mut_ptr())
                    && u32::from(pgrx::vartag_external(datum.cast_mut_ptr())) == pg_sys::vartag_external::VARTAG_ONDISK;
                if on_disk || pg_sys::toast_raw_datum_size(datum) > LONGEST {
                    return Some(Self::TooLong);
                }
            }
            Some(Self::Value {
                sql_type: base.to_u32(),
                value: datum.map(|datum| Value::from_datum(&kind, datum).to_raw()),
            })
        }
    }

    /// Its type and its value. None if some part of it was not copied.
    fn evaluate(&self) -> Option<(ValueType, Option<Value>)> {
        // SAFETY: the nodes are those that `capture` read, built again, and the values outlive their evaluation.
        unsafe {
            let mut values = Vec::new();
            let (expression, sql_type) = match self {
                Self::Value { sql_type, value } => {
                    let kind = ValueType::new((*sql_type).into(), Oid::INVALID);
                    return Some((kind.clone(), value.as_ref().map(|raw| Value::from_raw(&kind, raw))));
                }
                Self::TooLong | Self::List(_) => return None,
                Self::Clock { which, sql_type } => {
                    let clock =
                        pg_sys::palloc0(size_of::<pg_sys::SQLValueFunction>()).cast::<pg_sys::SQLValueFunction>();
                    (*clock).xpr.type_ = NodeTag::T_SQLValueFunction;
                    ((*clock).op, (*clock).type_, (*clock).typmod) = (*which, (*sql_type).into(), -1);
                    (clock.cast(), (*clock).type_)
                }
                Self::Call { function, arguments } => {
                    let (function, mut list) = (Oid::from(*function), std::ptr::null_mut());
                    for argument in arguments {
                        // A polymorphic function would call the code of a type that the query chose.
                        let (kind, value) = argument.evaluate().filter(|(kind, _)| is_built_in(kind.oid()))?;
                        let (datum, length) =
                            (value.as_ref().map_or(Datum::null(), Value::datum), kind.length().into());
                        let constant = pg_sys::makeConst(
                            kind.oid(),
                            -1,
                            Oid::INVALID,
                            length,
                            datum,
                            value.is_none(),
                            kind.by_value(),
                        );
                        list = pg_sys::lappend(list, constant.cast());
                        values.push(value);
                    }
                    let (result, form) =
                        (pg_sys::get_func_rettype(function), pg_sys::CoercionForm::COERCE_EXPLICIT_CALL);
                    (pg_sys::makeFuncExpr(function, result, list, Oid::INVALID, Oid::INVALID, form).cast(), result)
                }
            };
            let result = &*pg_sys::evaluate_expr(expression, sql_type, -1, Oid::INVALID).cast::<pg_sys::Const>();
            let kind = ValueType::new(sql_type, Oid::INVALID);
            Some((kind.clone(), (!result.constisnull).then(|| Value::from_datum(&kind, result.constvalue))))
        }
    }

    /// The non-NULL values that it stands for.
    pub(super) fn values(&self, is_array: bool) -> Option<Vec<Value>> {
        if let Self::List(items) = self {
            let values = items.iter().map(|item| item.values(false)).collect::<Option<Vec<_>>>()?;
            return is_array.then(|| values.concat());
        }
        match self.evaluate()? {
            (_, Some(array)) if is_array => Some(elements(&array)),
            (_, value) => Some(value.into_iter().collect()),
        }
    }
}

fn elements(array: &Value) -> Vec<Value> {
    // SAFETY: the value is checked to be an array, and is detoasted. The iterator points into it.
    unsafe {
        let kind = ValueType::new(pg_sys::get_element_type(array.kind().base()), Oid::INVALID);
        let iterator = pg_sys::array_create_iterator(array.datum().cast_mut_ptr(), 0, std::ptr::null_mut());
        let (mut datum, mut null, mut values) = (Datum::null(), false, Vec::new());
        while pg_sys::array_iterate(iterator, &mut datum, &mut null) {
            values.extend((!null).then(|| Value::from_datum(&kind, datum)));
        }
        values
    }
}

pub(super) fn is_built_in(object: Oid) -> bool {
    object.to_u32() < pg_sys::FirstGenbkiObjectId
}

pub(super) fn is_time(sql_type: Oid) -> bool {
    use pg_sys::{DATEOID, INTERVALOID, TIMEOID, TIMESTAMPOID, TIMESTAMPTZOID};
    matches!(sql_type, DATEOID | TIMEOID | TIMESTAMPOID | TIMESTAMPTZOID | INTERVALOID)
}

/// Built-in arithmetic on times and numbers, such as `now() - $1`: what the worker may run whoever wrote it.
fn is_harmless(function: Oid) -> bool {
    use pg_sys::{FLOAT4OID, FLOAT8OID, INT2OID, INT4OID, INT8OID, NUMERICOID};
    if !is_built_in(function) {
        return false;
    }
    // SAFETY: catalog lookups of a function that a running plan calls.
    unsafe {
        let result = pg_sys::get_func_rettype(function);
        let is_number = matches!(result, INT2OID | INT4OID | INT8OID | FLOAT4OID | FLOAT8OID | NUMERICOID);
        // The server's monitoring functions return times that not everyone may see.
        let reports = text::take(pg_sys::get_func_name(function)).is_none_or(|name| name.starts_with("pg_"));
        match pg_sys::func_volatile(function) as u8 {
            pg_sys::PROVOLATILE_IMMUTABLE => !reports && (is_number || is_time(result)),
            pg_sys::PROVOLATILE_STABLE => !reports && is_time(result),
            _ => false,
        }
    }
}
