//! A statement's text as the server's lexer reads it, and the values of its parameters.

use std::ffi::{CStr, CString, c_char, c_int};

use pgrx::pg_sys::{self, Datum};

use super::unnoticed::{Quiet, in_scratch_memory};
use crate::pg::error::catch;
use crate::pg::{Code, attempt, xact};

/// A longer string is not searched for a statement whose place in it is unknown.
const MOST_SEARCHED: usize = 256 << 10;
const MOST_PARAMETERS: c_int = 256;

unsafe extern "C-unwind" {
    pub(super) fn datum_image_hash(value: Datum, by_value: bool, length: c_int) -> u32;
}

pub struct Source<'a> {
    /// It may hold other statements too, unless it `is_exact`.
    text: &'a [u8],
    is_exact: bool,
    /// Where some part of the statement stands in it.
    location: Option<usize>,
    query: Option<&'a pg_sys::Query>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum TokenKind {
    Constant,
    Keyword,
    Other,
}

#[derive(Clone, Copy)]
pub struct Token<'a> {
    pub kind: TokenKind,
    pub text: &'a [u8],
    pub start: usize,
}

impl<'a> Source<'a> {
    /// # Safety
    /// `text` is NULL or a C string that outlives the result.
    pub(in crate::pg) unsafe fn new(text: *const c_char, start: c_int, length: c_int) -> Self {
        let (start, length) = (start.max(0) as usize, length.max(0) as usize);
        // SAFETY: the caller's promise.
        let whole = unsafe {
            let most = if length > 0 { start + length } else { isize::MAX as usize };
            text.as_ref().map_or(&[][..], |_| std::slice::from_raw_parts(text.cast(), libc::strnlen(text, most)))
        };
        Self { text: whole.get(start..).unwrap_or(&[]), is_exact: start + length > 0, location: None, query: None }
    }

    pub(super) fn of_query(self, query: &'a pg_sys::Query, location: Option<usize>) -> Self {
        Self { query: Some(query), location, ..self }
    }

    /// With its constants, and perhaps with other statements.
    pub fn raw(&self) -> &[u8] {
        self.text
    }

    /// Shows `read` the statement's own tokens. One that has no text, as in `BEGIN ATOMIC`, is written out first.
    pub fn with_tokens<T>(&self, read: impl FnOnce(&[Token]) -> T) -> Option<T> {
        let all = (self.is_exact || self.text.len() <= MOST_SEARCHED).then(|| tokens(self.text)).flatten();
        let mut statements =
            all.iter().flat_map(|all| all.split(|token| token.text == b";")).filter(|it| !it.is_empty());
        let own = match self.location {
            Some(location) if !self.is_exact => statements.rfind(|it| it[0].start <= location),
            _ => statements.next().filter(|_| statements.next().is_none()),
        };
        match own {
            Some(own) => Some(read(own)),
            None => tokens(&deparse(self.query?)?).map(|all| read(&all)),
        }
    }
}

/// None if the lexer refuses the text, as it may once `standard_conforming_strings` has changed.
fn tokens(text: &[u8]) -> Option<Vec<Token<'_>>> {
    // The same in all versions, since PL/pgSQL shares them: see parser/scanner.h.
    const CONSTANTS: [c_int; 6] = [260, 261, 262, 263, 264, 266];
    const FIRST_KEYWORD: c_int = 275;

    let (terminated, _quiet) = (CString::new(text).ok()?, Quiet::new());
    // SAFETY: the lexer works on its own copy, in which it puts a zero behind the token that it has just returned. It
    // holds nothing but memory, so an error needs no rollback.
    let read = || unsafe {
        let (mut extra, mut value, mut start) = (pg_sys::core_yy_extra_type::default(), Default::default(), 0);
        let (keywords, codes) = (&raw const pg_sys::ScanKeywords, (&raw const pg_sys::ScanKeywordTokens).cast());
        let extra = &raw mut extra;
        let scanner = pg_sys::scanner_init(terminated.as_ptr(), extra, keywords, codes);
        (*extra).escape_string_warning = false;
        let next = || {
            let kind = match pg_sys::core_yylex(&mut value, &mut start, scanner) {
                0 => return None,
                code if CONSTANTS.contains(&code) => TokenKind::Constant,
                FIRST_KEYWORD.. => TokenKind::Keyword,
                _ => TokenKind::Other,
            };
            let (start, length) = (start as usize, libc::strlen((*extra).scanbuf.add(start as usize)));
            Some(Token { kind, text: text.get(start..start + length)?, start })
        };
        std::iter::from_fn(next).collect()
    };
    match in_scratch_memory(|| catch(read)) {
        Err(caught) if caught.is(Code::ERRCODE_QUERY_CANCELED) => caught.into_error().raise(),
        result => result.ok(),
    }
}

fn deparse(query: &pg_sys::Query) -> Option<Vec<u8>> {
    // SAFETY: the server writes a copy out, as it does a function's body. The statement has its tables locked.
    let write = || unsafe {
        let copy = pg_sys::copyObjectImpl(std::ptr::from_ref(query).cast());
        CStr::from_ptr(pg_sys::pg_get_querydef(copy.cast(), false)).to_bytes().to_vec()
    };
    xact::may_attempt().then(|| attempt(|| in_scratch_memory(write)).ok())?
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
