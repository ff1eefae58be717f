//! Decodes index tuples: plain entries, posting lists and pivots.
//!
//! The server's `index_deform_tuple` trusts the lengths it finds and cannot stop at a truncated column, so columns
//! are located here, with bounds checks.

use std::ops::Range;
use std::rc::Rc;

use pgrx::pg_sys;

use super::block::{Block, Decoded};
use crate::stats::btree::{HeapTid, Key};

const ROW_SIZE: usize = 6;
const HEADER_SIZE: usize = 8;
const NULL_BITMAP_SIZE: usize = (pg_sys::INDEX_MAX_KEYS as usize).div_ceil(8);

// Bits of t_info, which follows t_tid.
const SIZE_MASK: u16 = 0x1FFF;
const REPURPOSED_TID: u16 = 0x2000;
const HAS_NULLS: u16 = 0x8000;

// Bits of a repurposed t_tid's offset.
const COUNT_MASK: u16 = 0x0FFF;
const PIVOT_HAS_ROW: u16 = 0x1000;
const IS_POSTING: u16 = 0x2000;

/// How a key column is stored.
pub struct Storage {
    /// As `attlen`: -1 for a varlena, -2 for a C string.
    pub length: i16,
    pub alignment: usize,
}

pub struct Layout {
    /// Key columns only. INCLUDE columns come after them and are never looked at.
    pub columns: Vec<Storage>,
    pub truncates_pivots: bool,
}

/// A tuple whose key columns are known to lie within it.
#[derive(Clone)]
pub struct Tuple {
    block: Rc<Block>,
    at: u16,
    /// Where the space for columns ends.
    end: u16,
    columns: u8,
    ties: u8,
    /// A pivot between equal keys ends in a row address.
    has_row: bool,
}

impl Block {
    pub fn row_at(&self, at: usize) -> HeapTid {
        HeapTid {
            block: u32::from(self.u16_at(at)) << 16 | u32::from(self.u16_at(at + 2)),
            offset: self.u16_at(at + 4),
        }
    }

    pub fn tuple_size(&self, at: usize) -> usize {
        usize::from(self.tuple_info(at) & SIZE_MASK)
    }

    fn tuple_info(&self, at: usize) -> u16 {
        self.u16_at(at + ROW_SIZE)
    }
}

impl Tuple {
    pub fn entry(block: &Rc<Block>, at: usize, layout: &Layout) -> Decoded<(Self, Vec<HeapTid>)> {
        let (tid, size) = (block.row_at(at), block.tuple_size(at));
        let mut key = Self::whole(block, at, layout);
        if block.tuple_info(at) & REPURPOSED_TID == 0 {
            return Ok((key.checked(layout)?, vec![tid]));
        }
        let (list, count) = (tid.block as usize, usize::from(tid.offset & COUNT_MASK));
        if tid.offset & IS_POSTING == 0 || count == 0 || list.saturating_add(count * ROW_SIZE) > size {
            return Err("has an invalid posting list");
        }
        key.end = (at + list) as u16;
        Ok((key.checked(layout)?, (0..count).map(|i| block.row_at(at + list + i * ROW_SIZE)).collect()))
    }

    pub fn pivot(block: &Rc<Block>, at: usize, layout: &Layout) -> Decoded<Self> {
        let mut key = Self::whole(block, at, layout);
        if block.tuple_info(at) & REPURPOSED_TID != 0 {
            let bits = block.row_at(at).offset;
            if bits & IS_POSTING != 0 || !(1..=u16::from(key.columns)).contains(&(bits & COUNT_MASK)) {
                return Err("has an invalid pivot key");
            }
            key.columns = (bits & COUNT_MASK) as u8;
            key.has_row = bits & PIVOT_HAS_ROW != 0;
        }
        if key.has_row {
            key.end -= ROW_SIZE as u16;
        } else if layout.truncates_pivots {
            // The last column kept is the first that tells the two sides apart.
            key.ties = key.columns - 1;
        }
        key.checked(layout)
    }

    pub fn row(&self) -> Option<HeapTid> {
        self.has_row.then(|| self.block.row_at(usize::from(self.end)))
    }

    pub fn columns(&self) -> usize {
        usize::from(self.columns)
    }

    /// The bytes of each key column that was not truncated away, or None for a NULL.
    pub fn values<'a>(&'a self, layout: &'a Layout) -> impl Iterator<Item = Decoded<Option<&'a [u8]>>> {
        let bytes = &self.block.0[..usize::from(self.end)];
        let mut next = self.data_start();
        layout.columns[..self.columns()].iter().enumerate().map(move |(column, storage)| {
            if self.is_null(column) {
                return Ok(None);
            }
            let range = locate(bytes, next, storage).ok_or("has a key that does not fit its tuple")?;
            next = range.end;
            Ok(Some(&bytes[range]))
        })
    }

    fn whole(block: &Rc<Block>, at: usize, layout: &Layout) -> Self {
        let (end, columns) = ((at + block.tuple_size(at)) as u16, layout.columns.len() as u8);
        Self { block: Rc::clone(block), at: at as u16, end, columns, ties: columns, has_row: false }
    }

    fn checked(self, layout: &Layout) -> Decoded<Self> {
        if self.data_start() > usize::from(self.end) {
            return Err("has a tuple shorter than its header");
        }
        self.values(layout).try_for_each(|value| value.map(drop))?;
        Ok(self)
    }

    fn has_nulls(&self) -> bool {
        self.block.tuple_info(usize::from(self.at)) & HAS_NULLS != 0
    }

    fn is_null(&self, column: usize) -> bool {
        self.has_nulls() && self.block.0[usize::from(self.at) + HEADER_SIZE + column / 8] & (1 << (column % 8)) == 0
    }

    fn data_start(&self) -> usize {
        let header = HEADER_SIZE + if self.has_nulls() { NULL_BITMAP_SIZE } else { 0 };
        usize::from(self.at) + header.next_multiple_of(pg_sys::MAXIMUM_ALIGNOF as usize)
    }
}

impl Key for Tuple {
    fn ties(&self) -> usize {
        usize::from(self.ties)
    }

    fn leads_with_null(&self) -> bool {
        self.is_null(0)
    }
}

/// Where in `bytes` the value that follows `at` lies, if it fits.
fn locate(bytes: &[u8], at: usize, storage: &Storage) -> Option<Range<usize>> {
    let aligned = at.next_multiple_of(storage.alignment);
    let (start, length) = match storage.length {
        // A varlena with a one-byte header is not aligned. That header is never zero, and padding always is.
        -1 => match short_varlena_length(*bytes.get(at)?) {
            // A length below 1 marks a TOAST pointer, which no index holds.
            Some(length) => (at, Some(length).filter(|&length| length >= 1)?),
            None => (aligned, long_varlena_length(*bytes.get(aligned..)?.first_chunk()?)?),
        },
        -2 => (aligned, bytes.get(aligned..)?.iter().position(|&byte| byte == 0)? + 1),
        fixed => (aligned, usize::try_from(fixed).ok()?),
    };
    (start + length <= bytes.len()).then_some(start..start + length)
}

fn short_varlena_length(header: u8) -> Option<usize> {
    let (short, length) =
        if cfg!(target_endian = "little") { (header & 1, header >> 1) } else { (header >> 7, header & 0x7F) };
    (short == 1).then_some(usize::from(length))
}

fn long_varlena_length(header: [u8; 4]) -> Option<usize> {
    let word = u32::from_ne_bytes(header);
    let (compressed, length) =
        if cfg!(target_endian = "little") { (word & 2, word >> 2) } else { (word & 1 << 30, word & 0x3FFF_FFFF) };
    // A compressed value has a second header word.
    let least = if compressed == 0 { 4 } else { 8 };
    (short_varlena_length(header[0]).is_none() && length >= least).then_some(length as usize)
}
