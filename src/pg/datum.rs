//! Rust values as SQL values, and back.

use pgrx::pg_sys::{self, Datum, Oid};

use super::{Code, Error, Timestamp, text};

/// A Rust type with an SQL type. The datum is made in the current memory context.
pub trait Encode {
    fn sql_type() -> Oid;
    fn encode(&self) -> Option<Datum>;
}

/// [`Encode`] for a list of mixed types.
pub trait ToSql {
    fn to_sql(&self) -> Raw;
}

impl<T: Encode> ToSql for T {
    fn to_sql(&self) -> Raw {
        Raw { datum: self.encode(), sql_type: T::sql_type() }
    }
}

/// A value that the server holds, with its type. It must not outlive the call or the row that it came from.
#[derive(Clone, Copy)]
pub struct Raw {
    pub(super) datum: Option<Datum>,
    pub(super) sql_type: Oid,
}

impl Raw {
    /// The bytes that a `jsonb` or `json` takes once it is unpacked, found without unpacking it. 0 for NULL.
    pub fn jsonb_size(self) -> usize {
        // SAFETY: both are varlenas, of which only the header is read.
        self.datum.map_or(0, |_| unsafe { pg_sys::toast_raw_datum_size(self.of(&[pg_sys::JSONBOID, pg_sys::JSONOID])) })
    }

    /// The datum, which must be of one of the types. Anything else means that the SQL and the library disagree.
    fn of(self, types: &[Oid]) -> Datum {
        assert!(types.contains(&self.sql_type), "unexpected value of type {:?}", self.sql_type);
        self.datum.expect("unexpected NULL")
    }
}

impl ToSql for Raw {
    fn to_sql(&self) -> Raw {
        *self
    }
}

pub trait FromSql {
    fn from_sql(raw: Raw) -> Self;
}

impl FromSql for Raw {
    fn from_sql(raw: Raw) -> Self {
        raw
    }
}

macro_rules! by_value {
    ($rust:ty, [$sql:ident $(, $also:ident)*], $encode:expr, $decode:expr) => {
        impl Encode for $rust {
            fn sql_type() -> Oid {
                pg_sys::$sql
            }

            fn encode(&self) -> Option<Datum> {
                let encode: fn($rust) -> usize = $encode;
                Some(encode(*self).into())
            }
        }

        impl FromSql for $rust {
            fn from_sql(raw: Raw) -> Self {
                let decode: fn(usize) -> $rust = $decode;
                decode(raw.of(&[pg_sys::$sql $(, pg_sys::$also)*]).value())
            }
        }
    };
}

const _: () = assert!(size_of::<usize>() == 8, "eight-byte types must be passed by value");

by_value!(bool, [BOOLOID], usize::from, |word| word as u8 != 0);
by_value!(i16, [INT2OID], |value| value as usize, |word| word as i16);
by_value!(i32, [INT4OID], |value| value as usize, |word| word as i32);
by_value!(i64, [INT8OID], |value| value as usize, |word| word as i64);
by_value!(f32, [FLOAT4OID], |value| value.to_bits() as i32 as usize, |word| f32::from_bits(word as u32));
by_value!(f64, [FLOAT8OID], |value| value.to_bits() as usize, |word| f64::from_bits(word as u64));
by_value!(Oid, [OIDOID, REGCLASSOID, REGTYPEOID, REGNAMESPACEOID], |value| value.to_u32() as usize, |word| Oid::from(
    word as u32
));
by_value!(Timestamp, [TIMESTAMPTZOID], |value| value.0 as usize, |word| Timestamp(word as i64));

fn varlena(bytes: &[u8]) -> Option<Datum> {
    let Ok(length) = i32::try_from(bytes.len()) else {
        Error::new(Code::ERRCODE_PROGRAM_LIMIT_EXCEEDED, "value is too large").raise()
    };
    // SAFETY: copies `length` bytes behind a header, whatever they are.
    Some(unsafe { pg_sys::cstring_to_text_with_len(bytes.as_ptr().cast(), length) }.into())
}

/// # Safety
/// `datum` is a live varlena.
unsafe fn with_bytes<T>(datum: Datum, read: impl FnOnce(&[u8]) -> T) -> T {
    // SAFETY: the caller's promise. A detoasted copy is ours to free.
    unsafe {
        let plain = pg_sys::pg_detoast_datum_packed(datum.cast_mut_ptr());
        let value = read(pgrx::varlena_to_byte_slice(plain));
        if plain != datum.cast_mut_ptr() {
            pg_sys::pfree(plain.cast());
        }
        value
    }
}

impl Encode for str {
    fn sql_type() -> Oid {
        pg_sys::TEXTOID
    }

    fn encode(&self) -> Option<Datum> {
        varlena(text::to_server(self).as_bytes())
    }
}

impl FromSql for String {
    fn from_sql(raw: Raw) -> Self {
        let datum = raw.of(&[pg_sys::TEXTOID, pg_sys::VARCHAROID, pg_sys::NAMEOID]);
        // SAFETY: a name is a C string, and the others are varlenas.
        unsafe {
            if raw.sql_type == pg_sys::NAMEOID {
                text::from_pointer(datum.cast_mut_ptr())
            } else {
                with_bytes(datum, text::from_server)
            }
        }
    }
}

impl Encode for [u8] {
    fn sql_type() -> Oid {
        pg_sys::BYTEAOID
    }

    fn encode(&self) -> Option<Datum> {
        varlena(self)
    }
}

impl FromSql for Vec<u8> {
    fn from_sql(raw: Raw) -> Self {
        // SAFETY: a bytea is a varlena.
        unsafe { with_bytes(raw.of(&[pg_sys::BYTEAOID]), <[u8]>::to_vec) }
    }
}

impl Encode for serde_json::Value {
    fn sql_type() -> Oid {
        pg_sys::JSONBOID
    }

    fn encode(&self) -> Option<Datum> {
        let json = text::to_server(&self.to_string());
        // SAFETY: the function takes one C string.
        unsafe { pgrx::direct_function_call_as_datum(pg_sys::jsonb_in, &[Some(json.as_ptr().into())]) }
    }
}

impl FromSql for serde_json::Value {
    fn from_sql(raw: Raw) -> Self {
        // SAFETY: the function takes one jsonb, and returns a palloc'd C string.
        let json = unsafe {
            let json = pgrx::direct_function_call_as_datum(pg_sys::jsonb_out, &[Some(raw.of(&[pg_sys::JSONBOID]))]);
            json.and_then(|json| text::take(json.cast_mut_ptr())).unwrap_or_default()
        };
        serde_json::from_str(&json).unwrap_or_else(|error| {
            Error::new(Code::ERRCODE_INVALID_PARAMETER_VALUE, format!("cannot read the JSON document: {error}")).raise()
        })
    }
}

fn layout(element: Oid) -> (i32, bool, std::ffi::c_char) {
    let (mut length, mut by_value, mut alignment) = (0, false, 0);
    // SAFETY: writes the three results, or raises an error.
    unsafe { pg_sys::get_typlenbyvalalign(element, &mut length, &mut by_value, &mut alignment) };
    (length.into(), by_value, alignment)
}

impl<T: Encode> Encode for [T] {
    fn sql_type() -> Oid {
        // SAFETY: a catalog lookup.
        unsafe { pg_sys::get_array_type(T::sql_type()) }
    }

    fn encode(&self) -> Option<Datum> {
        let (mut datums, mut nulls): (Vec<_>, Vec<_>) =
            self.iter().map(T::encode).map(|datum| (datum.unwrap_or(Datum::null()), datum.is_none())).unzip();
        let (length, by_value, alignment) = layout(T::sql_type());
        let (mut count, mut first) = (i32::try_from(self.len()).unwrap_or(i32::MAX), 1);
        let (datums, nulls) = (datums.as_mut_ptr(), nulls.as_mut_ptr());
        // SAFETY: both arrays have `count` elements, of the type described.
        let array = unsafe {
            pg_sys::construct_md_array(
                datums,
                nulls,
                1,
                &mut count,
                &mut first,
                T::sql_type(),
                length,
                by_value,
                alignment,
            )
        };
        Some(array.into())
    }
}

impl<T: FromSql> FromSql for Vec<T> {
    fn from_sql(raw: Raw) -> Self {
        // SAFETY: the type is checked to be an array, which is then taken apart as its own header describes it.
        unsafe {
            let sql_type = pg_sys::get_element_type(raw.sql_type);
            assert!(sql_type != Oid::INVALID, "unexpected value of type {:?}", raw.sql_type);
            let array = pg_sys::pg_detoast_datum(raw.of(&[raw.sql_type]).cast_mut_ptr()).cast();
            let (length, by_value, alignment) = layout(sql_type);
            let (mut datums, mut nulls, mut count) = (std::ptr::null_mut(), std::ptr::null_mut(), 0);
            pg_sys::deconstruct_array(
                array,
                sql_type,
                length,
                by_value,
                alignment,
                &mut datums,
                &mut nulls,
                &mut count,
            );
            (0..count as usize)
                .map(|at| T::from_sql(Raw { datum: (!*nulls.add(at)).then(|| *datums.add(at)), sql_type }))
                .collect()
        }
    }
}

impl<T: Encode> Encode for Option<T> {
    fn sql_type() -> Oid {
        T::sql_type()
    }

    fn encode(&self) -> Option<Datum> {
        self.as_ref()?.encode()
    }
}

impl<T: FromSql> FromSql for Option<T> {
    fn from_sql(raw: Raw) -> Self {
        raw.datum.map(|_| T::from_sql(raw))
    }
}

macro_rules! encode_as {
    ($([$($generics:tt)*] $owner:ty => $borrowed:ty),*) => {$(
        impl<$($generics)*> Encode for $owner {
            fn sql_type() -> Oid {
                <$borrowed>::sql_type()
            }

            fn encode(&self) -> Option<Datum> {
                <$borrowed>::encode(self)
            }
        }
    )*};
}

encode_as!([] String => str, [] Vec<u8> => [u8], [T: Encode] Vec<T> => [T], [T: Encode + ?Sized] &T => T);

/// What a function that returns `void` returns.
impl Encode for () {
    fn sql_type() -> Oid {
        pg_sys::VOIDOID
    }

    fn encode(&self) -> Option<Datum> {
        Some(Datum::null())
    }
}
