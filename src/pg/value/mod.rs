//! Values of any SQL type, owned by Rust, so that they outlive the tuples and memory contexts they came from.

mod derived;
mod kind;
mod scale;

use std::cmp::Ordering;
use std::fmt;
use std::rc::Rc;

use pgrx::{pg_sys, varlena};
use serde::{Deserialize, Serialize};

pub use kind::{ValueType, with_canonical_formats};

/// A detoasted, non-NULL value. It is ordered by its type's default B-tree order, in its type handle's collation;
/// comparing values of a type that has none raises an error. Clones are cheap.
#[derive(Clone)]
pub struct Value {
    kind: ValueType,
    datum: Datum,
}

#[derive(Clone)]
enum Datum {
    Word(usize),
    /// The bytes, held in words because any type may rely on their alignment, and their number.
    Bytes(Rc<[u64]>, u32),
}

/// A value as it lies in memory, for the extension's own working state. It means nothing on another server.
#[derive(Clone, Serialize, Deserialize)]
pub enum RawValue {
    Word(i64),
    Bytes(Vec<u8>),
}

impl Datum {
    fn copy_of(bytes: &[u8]) -> Self {
        let word = |chunk: &[u8]| {
            let mut word = [0; 8];
            word[..chunk.len()].copy_from_slice(chunk);
            u64::from_ne_bytes(word)
        };
        Self::Bytes(bytes.chunks(8).map(word).collect(), bytes.len() as u32)
    }
}

impl Value {
    /// Copies a datum, fetching and decompressing it if need be.
    ///
    /// # Safety
    /// `datum` must be a non-NULL value of the type. If it is stored out of line, a snapshot must be active.
    pub(in crate::pg) unsafe fn from_datum(kind: &ValueType, datum: pg_sys::Datum) -> Self {
        // SAFETY: the type's length says how many bytes the datum points to. The detoasted copy is ours to free.
        let datum = unsafe {
            let copy = |start: *const u8, length| Datum::copy_of(std::slice::from_raw_parts(start, length));
            match kind.length() {
                _ if kind.by_value() => Datum::Word(datum.value()),
                -1 => {
                    let plain = pg_sys::pg_detoast_datum(datum.cast_mut_ptr());
                    let owned = copy(plain.cast(), varlena::varsize_4b(plain));
                    if plain != datum.cast_mut_ptr() {
                        pg_sys::pfree(plain.cast());
                    }
                    owned
                }
                -2 => Datum::copy_of(std::ffi::CStr::from_ptr(datum.cast_mut_ptr()).to_bytes_with_nul()),
                length => copy(datum.cast_mut_ptr(), length as usize),
            }
        };
        Self { kind: kind.clone(), datum }
    }

    /// Valid for as long as this value or a clone of it lives.
    pub(in crate::pg) fn datum(&self) -> pg_sys::Datum {
        match &self.datum {
            Datum::Word(word) => (*word).into(),
            Datum::Bytes(words, _) => words.as_ptr().into(),
        }
    }

    pub fn kind(&self) -> &ValueType {
        &self.kind
    }

    /// The bytes of a value that is passed by reference, with its length word if it has one.
    fn bytes(&self) -> &[u8] {
        match &self.datum {
            Datum::Word(_) => &[],
            // SAFETY: the words were made from that many bytes.
            Datum::Bytes(words, length) => unsafe {
                std::slice::from_raw_parts(words.as_ptr().cast(), *length as usize)
            },
        }
    }

    /// The memory that the value takes, roughly.
    pub fn size(&self) -> usize {
        size_of::<Self>() + self.bytes().len()
    }

    /// The bytes that the value takes without compression.
    pub fn width(&self) -> usize {
        if self.kind.by_value() { self.kind.length() as usize } else { self.bytes().len() }
    }

    /// The same value, ordered in the collation of another handle of its type.
    pub fn in_order_of(&self, kind: &ValueType) -> Self {
        assert!(self.kind.base() == kind.base(), "a value is not of its column's type");
        Self { kind: kind.clone(), datum: self.datum.clone() }
    }

    pub fn to_raw(&self) -> RawValue {
        match self.datum {
            Datum::Word(word) => RawValue::Word(word as i64),
            Datum::Bytes(..) => RawValue::Bytes(self.bytes().to_vec()),
        }
    }

    /// `raw` must come from [`Self::to_raw`] of the same type, by way of storage that only a superuser can write.
    pub fn from_raw(kind: &ValueType, raw: &RawValue) -> Self {
        let datum = match raw {
            RawValue::Word(word) => Datum::Word(*word as usize),
            RawValue::Bytes(bytes) => Datum::copy_of(bytes),
        };
        assert_eq!(kind.by_value(), matches!(datum, Datum::Word(_)), "a stored value is not of its column's type");
        Self { kind: kind.clone(), datum }
    }
}

impl Ord for Value {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        self.kind.compare(self, other)
    }
}

impl PartialOrd for Value {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Value {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Value {}

/// The type's text form under the present settings. See [`with_canonical_formats`].
impl fmt::Display for Value {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&self.kind.print(self))
    }
}

/// Shows no content, which could reach someone who may not read it by way of a panic's message.
impl fmt::Debug for Value {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "a value of type {}", self.kind.oid().to_u32())
    }
}
