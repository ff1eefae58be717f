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

    /// Whether this is a procedure that was called outside any transaction block.
    pub fn may_commit(&self) -> bool {
        // SAFETY: the tag is checked before the cast.
        let is_free = unsafe {
            let context = (*self.info).context;
            super::nodes::tag(context) == pg_sys::NodeTag::T_CallContext
                && !(*context.cast::<pg_sys::CallContext>()).atomic
        };
        is_free && !super::in_subtransaction()
    }

    /// Commits, and begins another transaction. No relation may be open, and no argument read afterwards.
    pub fn commit(&self) {
        assert!(self.may_commit(), "only a procedure can commit");
        // SAFETY: PL/pgSQL's sequence for COMMIT. The caller's memory is its portal's, which outlasts the transaction.
        unsafe {
            pg_sys::SPI_connect_ext(pg_sys::SPI_OPT_NONATOMIC as i32);
            pg_sys::SPI_commit();
            pg_sys::SPI_finish();
            pg_sys::EnsurePortalSnapshotExists();
        }
    }

    /// The result of a procedure, with a value of the declared type for each output argument.
    pub fn record(&self, row: &[&dyn ToSql]) -> Record {
        // SAFETY: the call is live, and the values are checked against its descriptor.
        unsafe {
            let mut descriptor = std::ptr::null_mut();
            pg_sys::get_call_result_type(self.info, std::ptr::null_mut(), &mut descriptor);
            assert!(!descriptor.is_null(), "the declaration has output arguments");
            let (mut datums, mut nulls) = fields(descriptor, row);
            let row =
                pg_sys::heap_form_tuple(pg_sys::BlessTupleDesc(descriptor), datums.as_mut_ptr(), nulls.as_mut_ptr());
            Record(pg_sys::HeapTupleHeaderGetDatum((*row).t_data))
        }
    }

    /// Starts the result of a function that returns a set. Call it even if there are no rows.
    pub fn rows(&self) -> Rows<'_> {
        // SAFETY: the server checks that the caller accepts a set. The expected descriptor serves scalars too.
        unsafe { pg_sys::InitMaterializedSRF(self.info, pg_sys::MAT_SRF_USE_EXPECTED_DESC) };
        Rows { call: self }
    }
}

pub struct Record(Datum);

impl Encode for Record {
    fn sql_type() -> pg_sys::Oid {
        pg_sys::RECORDOID
    }

    fn encode(&self) -> Option<Datum> {
        Some(self.0)
    }
}

/// The datums and their NULL flags, checked against the declared types.
///
/// # Safety
/// The descriptor is valid.
unsafe fn fields(descriptor: pg_sys::TupleDesc, row: &[&dyn ToSql]) -> (Vec<Datum>, Vec<bool>) {
    // SAFETY: the caller's promise.
    unsafe {
        assert_eq!((*descriptor).natts as usize, row.len(), "the declaration has other columns");
        let field = |(at, value): (usize, &&dyn ToSql)| {
            let (raw, declared) = (value.to_sql(), super::relation::attribute(descriptor, at).atttypid);
            let declared = if declared == pg_sys::REGCLASSOID { pg_sys::OIDOID } else { declared };
            assert_eq!(declared, raw.sql_type, "column {} is declared with another type", at + 1);
            (raw.datum.unwrap_or(Datum::null()), raw.datum.is_none())
        };
        row.iter().enumerate().map(field).unzip()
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
        // SAFETY: `Call::rows` made the store and its descriptor, against which the values are checked.
        unsafe {
            let result = &*(*self.call.info).resultinfo.cast::<pg_sys::ReturnSetInfo>();
            let (mut datums, mut nulls) = fields(result.setDesc, row);
            pg_sys::tuplestore_putvalues(result.setResult, result.setDesc, datums.as_mut_ptr(), nulls.as_mut_ptr());
        }
    }
}
