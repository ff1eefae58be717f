//! Functions that SQL calls. Their declarations are written by hand, in sql/.

use pgrx::pg_sys::{self, Datum};

use super::{Code, Encode, Error, FromSql, Raw, ToSql};

/// Defines the C function `$name`, which first checks that the extension is usable.
///
/// The body returns anything that is [`Encode`]: `()` for `void`, and after [`Call::rows`].
#[macro_export]
macro_rules! sql_function {
    ($name:ident, $body:expr) => {
        #[allow(unsafe_code)]
        const _: () = {
            #[unsafe(export_name = concat!("pg_finfo_", stringify!($name)))]
            extern "C" fn info() -> &'static ::pgrx::pg_sys::Pg_finfo_record {
                &::pgrx::pg_sys::Pg_finfo_record { api_version: 1 }
            }

            #[unsafe(export_name = stringify!($name))]
            unsafe extern "C-unwind" fn entry(info: ::pgrx::pg_sys::FunctionCallInfo) -> ::pgrx::pg_sys::Datum {
                let body: fn(&$crate::pg::Call) -> _ = $body;
                // SAFETY: the function manager passes a valid call.
                unsafe { $crate::pg::call::dispatch(info, body) }
            }
        };
    };
}

/// # Safety
/// `info` comes from the function manager, and the caller's frame has no destructors.
pub unsafe fn dispatch<T: Encode>(info: pg_sys::FunctionCallInfo, body: fn(&Call) -> T) -> Datum {
    // SAFETY: the caller's promise. The guard turns a panic back into the server's error.
    unsafe {
        pg_sys::panic::pgrx_extern_c_guard(|| {
            super::extension::require();
            let result = body(&Call { info }).encode();
            (*info).isnull = result.is_none();
            result.unwrap_or(Datum::null())
        })
    }
}

pub struct Call {
    pub(super) info: pg_sys::FunctionCallInfo,
}

impl Call {
    /// The argument at a position from 0. Ask for an `Option` unless the function is strict.
    pub fn arg<T: FromSql>(&self, position: usize) -> T {
        // SAFETY: the call is live, and the position is checked against its arguments and its declaration.
        let raw = unsafe {
            let arguments = (*self.info).args.as_slice((*self.info).nargs as usize);
            let (mut types, mut count) = (std::ptr::null_mut(), 0);
            pg_sys::get_func_signature((*(*self.info).flinfo).fn_oid, &mut types, &mut count);
            let sql_type = std::slice::from_raw_parts(types, count as usize)[position];
            pg_sys::pfree(types.cast());
            Raw { datum: (!arguments[position].isnull).then_some(arguments[position].value), sql_type }
        };
        T::from_sql(raw)
    }

    pub fn required<T: FromSql>(&self, position: usize, name: &str) -> T {
        self.arg::<Option<T>>(position).unwrap_or_else(|| {
            Error::new(Code::ERRCODE_NULL_VALUE_NOT_ALLOWED, format!("argument \"{name}\" must not be null")).raise()
        })
    }

    /// The bytes that a `jsonb` argument takes once it is unpacked, found without unpacking it. 0 for NULL.
    pub fn jsonb_size(&self, position: usize) -> usize {
        self.arg::<Raw>(position).jsonb_size()
    }

    /// Starts the result of a function that returns a set. Call it even if there are no rows.
    pub fn rows(&self) -> Rows<'_> {
        // SAFETY: the server checks that the caller accepts a set. The expected descriptor serves scalars too.
        unsafe { pg_sys::InitMaterializedSRF(self.info, pg_sys::MAT_SRF_USE_EXPECTED_DESC) };
        Rows { call: self }
    }
}

pub struct Rows<'a> {
    call: &'a Call,
}

impl Rows<'_> {
    /// Adds what a statement of ours shows to the caller. Its columns must have the declared types.
    pub fn push_query(&mut self, statement: &'static str, arguments: &[&dyn ToSql]) {
        // SAFETY: `Call::rows` made the store and its descriptor, against which each row's is checked. The store
        // copies the row into its own memory.
        super::sql::query_as_caller(statement, arguments, |row| unsafe {
            let result = &*(*self.call.info).resultinfo.cast::<pg_sys::ReturnSetInfo>();
            let types = |descriptor: pg_sys::TupleDesc| {
                (0..(*descriptor).natts as usize).map(move |at| super::relation::attribute(descriptor, at).atttypid)
            };
            assert!(types(row.descriptor).eq(types(result.setDesc)), "the declaration has other columns");
            pg_sys::tuplestore_puttuple(result.setResult, row.tuple);
        });
    }

    /// The values must have the declared types, except that an `Oid` serves as a `regclass`.
    pub fn push(&mut self, row: &[&dyn ToSql]) {
        let row: Vec<Raw> = row.iter().map(|value| value.to_sql()).collect();
        let mut datums: Vec<Datum> = row.iter().map(|raw| raw.datum.unwrap_or(Datum::null())).collect();
        let mut nulls: Vec<bool> = row.iter().map(|raw| raw.datum.is_none()).collect();
        // SAFETY: `Call::rows` made the store and its descriptor, against which the values are checked.
        unsafe {
            let result = &*(*self.call.info).resultinfo.cast::<pg_sys::ReturnSetInfo>();
            assert_eq!((*result.setDesc).natts as usize, row.len(), "the declaration has other columns");
            for (at, raw) in row.iter().enumerate() {
                let declared = super::relation::attribute(result.setDesc, at).atttypid;
                let declared = if declared == pg_sys::REGCLASSOID { pg_sys::OIDOID } else { declared };
                assert_eq!(declared, raw.sql_type, "column {} is declared with another type", at + 1);
            }
            pg_sys::tuplestore_putvalues(result.setResult, result.setDesc, datums.as_mut_ptr(), nulls.as_mut_ptr());
        }
    }
}
