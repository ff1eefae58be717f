//! A statement's text, and the values of its parameters.

use std::ffi::{CStr, c_char, c_int};

use pgrx::pg_sys::{self, Datum};

/// Statements that agree in this many bytes count as one.
const MOST_BYTES: usize = 16 << 10;
const MOST_PARAMETERS: c_int = 256;

unsafe extern "C-unwind" {
    fn datum_image_hash(value: Datum, by_value: bool, length: c_int) -> u32;
}

/// What tells one statement from another.
pub struct Source<'a> {
    /// From the statement's start. It may run on into the next one.
    pub text: &'a [u8],
    /// Whether a backslash escapes a quote in any string.
    pub backslashes: bool,
    pub search_path: &'a [u8],
}

impl Source<'_> {
    /// # Safety
    /// `text` is NULL or a C string that outlives the result.
    pub(in crate::pg) unsafe fn new(text: *const c_char, location: c_int, length: c_int) -> Option<Self> {
        if text.is_null() {
            return None;
        }
        let start = location.max(0) as usize;
        let length = if length > 0 { MOST_BYTES.min(length as usize) } else { MOST_BYTES };
        // SAFETY: the caller's promise. The setting is a C string, and nothing changes it while the result is in use.
        unsafe {
            let whole = std::slice::from_raw_parts(text.cast::<u8>(), libc::strnlen(text, start + length));
            let path = pg_sys::namespace_search_path;
            let search_path = if path.is_null() { &[] } else { CStr::from_ptr(path).to_bytes() };
            Some(Self { text: whole.get(start..)?, backslashes: !pg_sys::standard_conforming_strings, search_path })
        }
    }
}

/// A hash of the values. A long one counts only by its size, so that none is unpacked.
///
/// # Safety
/// `list` is NULL or the parameters of a running query.
pub(in crate::pg) unsafe fn hash_parameters(list: pg_sys::ParamListInfo) -> u32 {
    // SAFETY: the caller's promise. A speculative fetch raises no error, and gives no type for what it cannot supply.
    unsafe {
        let Some(head) = list.as_ref() else { return 0 };
        let value = |at: c_int| {
            let mut spare = pg_sys::ParamExternData::default();
            let parameter = match head.paramFetch {
                Some(fetch) => *pg_sys::ffi::pg_guard_ffi_boundary(|| fetch(list, at + 1, true, &mut spare)),
                None => *head.params.as_ptr().add(at as usize),
            };
            if parameter.isnull || parameter.ptype == pg_sys::Oid::INVALID {
                return 0;
            }
            // The type may have been dropped under an open cursor.
            let (by_value, length) = (pg_sys::get_typbyval(parameter.ptype), pg_sys::get_typlen(parameter.ptype));
            if length == 0 {
                return 0;
            }
            match (length == -1).then(|| pg_sys::toast_raw_datum_size(parameter.value)) {
                Some(size @ 1024..) => size as u32,
                _ => pg_sys::ffi::pg_guard_ffi_boundary(|| datum_image_hash(parameter.value, by_value, length.into())),
            }
        };
        (0..head.numParams.min(MOST_PARAMETERS)).fold(0, |hash: u32, at| hash.rotate_left(5) ^ value(at))
    }
}
