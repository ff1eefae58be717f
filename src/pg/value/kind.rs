//! A type's handle: how its values are stored, ordered, read and written.

use std::cmp::Ordering;
use std::rc::Rc;

use pgrx::pg_sys::{self, Oid};

use super::Value;
use crate::pg::security::Owner;
use crate::pg::{Code, Encode, Error, clock, guc, text};

/// A type, the collation in which its values compare, and the role as which its code runs. Clones are cheap.
#[derive(Clone)]
pub struct ValueType(Rc<Facts>);

struct Facts {
    oid: Oid,
    base: Oid,
    collation: Oid,
    length: i16,
    by_value: bool,
    alignment: std::ffi::c_char,
    equal: Oid,
    less: Oid,
    order: Order,
    owner: Option<Owner>,
}

enum Order {
    None,
    /// The commonest types compare as signed integers of this many bits, with no call to the server.
    Integer(u32),
    /// Points into the type cache, whose entries last as long as the process.
    Function(*mut pg_sys::FmgrInfo),
}

impl ValueType {
    /// Raises an error if there is no such type. `collation` is invalid for a type that has none.
    ///
    /// Its code runs as the [`Owner`] whose context is in force now, wherever it is used later. If there is none, its
    /// values can only be copied.
    pub fn new(oid: Oid, collation: Oid) -> Self {
        Self::owned_by(Owner::in_force(), oid, collation)
    }

    pub(in crate::pg) fn owned_by(owner: Option<Owner>, oid: Oid, collation: Oid) -> Self {
        let wanted = pg_sys::TYPECACHE_EQ_OPR | pg_sys::TYPECACHE_LT_OPR | pg_sys::TYPECACHE_CMP_PROC_FINFO;
        // SAFETY: the lookup returns an entry, with the wanted fields filled in, or raises an error.
        let facts = unsafe {
            let entry = pg_sys::lookup_type_cache(oid, wanted as i32);
            let base = if (*entry).typtype as u8 == pg_sys::TYPTYPE_DOMAIN { pg_sys::getBaseType(oid) } else { oid };
            let by_value = (*entry).typbyval;
            let order = match base {
                pg_sys::INT2OID => Order::Integer(16),
                pg_sys::INT4OID | pg_sys::DATEOID => Order::Integer(32),
                pg_sys::INT8OID | pg_sys::TIMEOID | pg_sys::TIMESTAMPOID | pg_sys::TIMESTAMPTZOID if by_value => {
                    Order::Integer(64)
                }
                _ if (*entry).cmp_proc_finfo.fn_oid == Oid::INVALID || (*entry).lt_opr == Oid::INVALID => Order::None,
                _ => Order::Function(&raw mut (*entry).cmp_proc_finfo),
            };
            let (length, alignment) = ((*entry).typlen, (*entry).typalign);
            let (equal, less) = ((*entry).eq_opr, (*entry).lt_opr);
            Facts { oid, base, collation, length, by_value, alignment, equal, less, order, owner }
        };
        Self(Rc::new(facts))
    }

    /// Another type that belongs to the same column.
    pub(in crate::pg) fn related(&self, oid: Oid, collation: Oid) -> Self {
        Self::owned_by(self.0.owner, oid, collation)
    }

    /// The only way in which the type's functions are called. They may call a domain's check or a range's difference.
    #[inline]
    pub(in crate::pg) fn run<T>(&self, code: impl FnOnce() -> T) -> T {
        self.0.owner.expect("a type's code runs only as a table's owner").run(code)
    }

    /// The type's handle in the collation that a column of it gets by default.
    pub fn in_own_collation(oid: Oid) -> Self {
        // SAFETY: a catalog lookup.
        Self::new(oid, unsafe { pg_sys::get_typcollation(oid) })
    }

    /// Finds a type by its SQL name, with the caller's search path and rights.
    pub fn look_up(name: &str) -> Option<Oid> {
        // SAFETY: the function takes one text, and returns an OID or NULL.
        unsafe { pgrx::direct_function_call(pg_sys::to_regtype, &[name.encode()]) }
    }

    pub fn oid(&self) -> Oid {
        self.0.oid
    }

    /// The type under any domains.
    pub fn base(&self) -> Oid {
        self.0.base
    }

    pub fn collation(&self) -> Oid {
        self.0.collation
    }

    /// The default `=`, which ANALYZE names beside common values. Invalid if there is none.
    pub fn equal_operator(&self) -> Oid {
        self.0.equal
    }

    /// The default `<`, which ANALYZE names beside a histogram. Invalid if there is none.
    pub fn less_operator(&self) -> Oid {
        self.0.less
    }

    pub fn is_ordered(&self) -> bool {
        !matches!(self.0.order, Order::None)
    }

    /// The name as SQL spells it.
    pub fn name(&self) -> String {
        // SAFETY: the server returns a C string or raises an error.
        unsafe { text::take(pg_sys::format_type_be(self.0.oid)) }.unwrap_or_default()
    }

    pub(in crate::pg) fn length(&self) -> i16 {
        self.0.length
    }

    pub(in crate::pg) fn by_value(&self) -> bool {
        self.0.by_value
    }

    pub(in crate::pg) fn alignment(&self) -> std::ffi::c_char {
        self.0.alignment
    }

    /// Reads a value's text form under the present settings, and raises the type's own error if it is none.
    ///
    /// Statistics hold bounds rather than data, so a domain's checks and a column's length limit are not applied.
    pub fn parse(&self, input: &str) -> Value {
        let input = text::to_server(input);
        let (mut function, mut parameter) = (Oid::INVALID, Oid::INVALID);
        // SAFETY: given a string, an input function returns a value of its type, as which a domain is stored too.
        self.run(|| unsafe {
            pg_sys::getTypeInputInfo(self.0.base, &mut function, &mut parameter);
            Value::from_datum(self, pg_sys::OidInputFunctionCall(function, input.as_ptr().cast_mut(), parameter, -1))
        })
    }

    pub(super) fn print(&self, value: &Value) -> String {
        let (mut function, mut is_varlena) = (Oid::INVALID, false);
        // SAFETY: the value is of this type, and an output function returns a C string that it has allocated.
        self.run(|| unsafe {
            pg_sys::getTypeOutputInfo(self.0.base, &mut function, &mut is_varlena);
            text::take(pg_sys::OidOutputFunctionCall(function, value.datum())).unwrap_or_default()
        })
    }

    /// The value as a number, if the type is stored as an integer.
    #[inline]
    pub(super) fn integer(&self, value: &Value) -> Option<i64> {
        let Order::Integer(bits) = self.0.order else { return None };
        Some((value.datum().value() as i64) << (64 - bits) >> (64 - bits))
    }

    #[inline]
    pub(super) fn compare(&self, a: &Value, b: &Value) -> Ordering {
        assert!(self.0.base == b.kind().base(), "values of different types were compared");
        match self.0.order {
            Order::Integer(_) => self.integer(a).cmp(&self.integer(b)),
            Order::Function(_) if !self.0.by_value && a.bytes() == b.bytes() => Ordering::Equal,
            Order::Function(function) => {
                clock::check_deadline(1);
                // SAFETY: both are values of the function's type, and it returns an int4.
                let call = || unsafe { pg_sys::FunctionCall2Coll(function, self.0.collation, a.datum(), b.datum()) };
                (self.run(call).value() as i32).cmp(&0)
            }
            Order::None => self.refuse_order(),
        }
    }

    #[cold]
    fn refuse_order(&self) -> ! {
        Error::new(Code::ERRCODE_UNDEFINED_FUNCTION, format!("type {} has no B-tree order", self.name())).raise()
    }
}

/// Runs `work` with the settings that shape text forms fixed, so that any server reads back what it writes.
pub fn with_canonical_formats<T>(work: impl FnOnce() -> T) -> T {
    let formats = [
        (c"DateStyle", "ISO, YMD"),
        (c"IntervalStyle", "postgres"),
        (c"TimeZone", "UTC"),
        (c"extra_float_digits", "3"),
        (c"bytea_output", "hex"),
        (c"lc_monetary", "C"),
        (c"array_nulls", "on"),
    ];
    guc::with(&formats, work)
}
