//! A private copy of an index page, as bytes.

use pgrx::pg_sys;

pub const PAGE_SIZE: usize = pg_sys::BLCKSZ as usize;

/// What is wrong with a page, as the end of a sentence that starts with its number.
pub type Decoded<T> = Result<T, &'static str>;

/// Aligned as a buffer is, since comparison functions get pointers into it.
#[repr(C, align(8))]
pub struct Block(pub [u8; PAGE_SIZE]);

impl Block {
    pub fn u16_at(&self, at: usize) -> u16 {
        u16::from_ne_bytes([self.0[at], self.0[at + 1]])
    }

    pub fn u32_at(&self, at: usize) -> u32 {
        u32::from_ne_bytes(std::array::from_fn(|i| self.0[at + i]))
    }
}
