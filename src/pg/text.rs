//! Text in the database's encoding as Rust strings, and back.
//!
//! Outside UTF-8 databases each byte becomes the character of the same number. That needs no catalog, cannot fail,
//! and returns every byte as it came. ASCII keeps its meaning, as it does in all server encodings.

use std::ffi::{CStr, CString, c_char};

use pgrx::pg_sys;

fn encoding() -> i32 {
    // SAFETY: reads a variable that is always set.
    unsafe { pg_sys::GetDatabaseEncoding() }
}

fn is_utf8() -> bool {
    encoding() == pg_sys::pg_enc::PG_UTF8 as i32
}

pub fn from_server(bytes: &[u8]) -> String {
    if is_utf8() { String::from_utf8_lossy(bytes).into_owned() } else { bytes.iter().map(|&b| char::from(b)).collect() }
}

/// What the database cannot hold, such as half of a character, becomes `?`.
pub fn to_server(text: &str) -> CString {
    let mut bytes: Vec<u8> =
        if is_utf8() { text.into() } else { text.chars().map(|c| u8::try_from(c).unwrap_or(b'?')).collect() };
    let mut valid = 0;
    while valid < bytes.len() {
        let rest = &bytes[valid..];
        let length = i32::try_from(rest.len()).unwrap_or(i32::MAX);
        // SAFETY: reads at most `length` bytes of `rest`. It stops at a NUL.
        valid += unsafe { pg_sys::pg_encoding_verifymbstr(encoding(), rest.as_ptr().cast(), length) } as usize;
        if let Some(byte) = bytes.get_mut(valid) {
            *byte = b'?';
        }
    }
    CString::new(bytes).expect("NULs were replaced")
}

/// # Safety
/// `pointer` is a C string.
pub(super) unsafe fn from_pointer(pointer: *const c_char) -> String {
    // SAFETY: the caller's promise.
    from_server(unsafe { CStr::from_ptr(pointer) }.to_bytes())
}

/// # Safety
/// `pointer` is null or a palloc'd C string that nobody else uses.
pub(super) unsafe fn take(pointer: *mut c_char) -> Option<String> {
    // SAFETY: the caller's promise.
    (!pointer.is_null()).then(|| unsafe {
        let text = from_pointer(pointer);
        pg_sys::pfree(pointer.cast());
        text
    })
}

pub fn quote_literal(value: &str) -> String {
    // SAFETY: returns a palloc'd C string.
    unsafe { take(pg_sys::quote_literal_cstr(to_server(value).as_ptr())) }.unwrap_or_default()
}

/// The name as SQL would need it written.
pub fn quote_identifier(name: &str) -> String {
    let name = to_server(name);
    // SAFETY: the result is `name` itself or a palloc'd copy, and is read while `name` lives.
    unsafe { from_pointer(pg_sys::quote_identifier(name.as_ptr())) }
}
