//! One column of a sample: its distinct values, and for each row the number of its value.
//!
//! A condition on one column is thus evaluated once for each value, however many rows hold it.

use std::collections::HashMap;
use std::hash::{BuildHasher, Hasher};

/// As many as there are numbers for values.
pub const MOST_ROWS: usize = 65_000;
const NULL: u16 = 0;
const WIDE: u16 = 1;
const FIRST: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cell<'a> {
    Null,
    /// Not kept.
    Wide,
    /// Its bytes as the server stores them, padded with zeros.
    Value(&'a [u64]),
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Column {
    codes: Vec<u16>,
    /// Where each value ends among the words. Empty while each is one word.
    ends: Vec<u32>,
    words: Vec<u64>,
}

impl Column {
    /// Adds a row. `known` holds the values so far, by their hashes.
    pub fn push(&mut self, cell: Cell, known: &mut KeyMap<u16>) {
        assert!(self.codes.len() < MOST_ROWS, "a sample has too many rows");
        let code = match cell {
            Cell::Null => NULL,
            Cell::Wide => WIDE,
            Cell::Value(words) => *known.entry(hash(words)).or_insert_with(|| {
                let code = self.codes() as u16;
                if words.len() != 1 || !self.ends.is_empty() {
                    let values = self.values();
                    self.ends.extend(self.ends.len() as u32 + 1..=values as u32);
                    self.ends.push((self.words.len() + words.len()) as u32);
                }
                self.words.extend_from_slice(words);
                code
            }),
        };
        self.codes.push(code);
    }

    /// Adds the first rows of another, as [`Self::push`] would.
    pub fn append(&mut self, other: &Self, rows: usize, known: &mut KeyMap<u16>) {
        let mut codes = vec![None; other.codes()];
        for row in 0..rows as u16 {
            match &mut codes[other.code(row)] {
                Some(code) => self.codes.push(*code),
                code => {
                    self.push(other.cell(row), known);
                    *code = self.codes.last().copied();
                }
            }
        }
    }

    /// Rows that hold the same value have the same code.
    #[inline]
    pub fn code(&self, row: u16) -> usize {
        self.codes[usize::from(row)].into()
    }

    /// The distinct ones.
    pub fn values(&self) -> usize {
        if self.ends.is_empty() { self.words.len() } else { self.ends.len() }
    }

    /// All codes are below this.
    pub fn codes(&self) -> usize {
        FIRST + self.values()
    }

    #[inline]
    pub fn cell(&self, row: u16) -> Cell<'_> {
        match self.codes[usize::from(row)] {
            NULL => Cell::Null,
            WIDE => Cell::Wide,
            code => {
                let at = usize::from(code) - FIRST;
                Cell::Value(&self.words[self.start(at)..self.start(at + 1)])
            }
        }
    }

    /// Its values, if each is one word and none was too wide.
    pub fn words(&self) -> Option<&[u64]> {
        (self.ends.is_empty() && !self.codes.contains(&WIDE)).then_some(&self.words)
    }

    /// What `work` makes of each of those, at its code.
    pub fn by_code<T: Copy>(&self, for_null: T, work: impl Fn(u64) -> T) -> Option<Vec<T>> {
        Some([for_null; FIRST].into_iter().chain(self.words()?.iter().map(|word| work(*word))).collect())
    }

    /// Of the row's value among those. For NULL it lies beyond them.
    #[inline]
    pub fn place(&self, row: u16) -> usize {
        self.code(row).wrapping_sub(FIRST)
    }

    #[inline]
    fn start(&self, value: usize) -> usize {
        self.ends.get(value.wrapping_sub(1)).map_or(value, |end| *end as usize)
    }

    /// Appends the column's first rows. Values are numbered as they appear, so those need only the first values.
    pub fn write(&self, rows: usize, bytes: &mut Vec<u8>) {
        let codes = &self.codes[..rows.min(self.codes.len())];
        let values = codes.iter().max().map_or(0, |code| (usize::from(*code) + 1).saturating_sub(FIRST));
        let (ends, words) = (&self.ends[..values.min(self.ends.len())], &self.words[..self.start(values)]);
        bytes.extend([codes.len(), ends.len(), words.len()].map(|count| (count as u32).to_ne_bytes()).as_flattened());
        bytes.extend(codes.iter().flat_map(|code| code.to_ne_bytes()));
        bytes.extend(ends.iter().flat_map(|end| end.to_ne_bytes()));
        bytes.extend(words.iter().flat_map(|word| word.to_ne_bytes()));
    }

    /// The reverse of [`Self::write`].
    pub fn read(mut bytes: &[u8]) -> Option<Self> {
        fn take<T, const N: usize>(bytes: &mut &[u8], count: usize, from: impl Fn([u8; N]) -> T) -> Option<Vec<T>> {
            Some(bytes.split_off(..count * N)?.as_chunks().0.iter().map(|chunk| from(*chunk)).collect())
        }
        let counts = take(&mut bytes, 3, u32::from_ne_bytes)?;
        let codes = take(&mut bytes, counts[0] as usize, u16::from_ne_bytes)?;
        let ends = take(&mut bytes, counts[1] as usize, u32::from_ne_bytes)?;
        let words = take(&mut bytes, counts[2] as usize, u64::from_ne_bytes)?;
        Some(Self { codes, ends, words })
    }
}

#[inline]
pub fn mix(state: u64, word: u64) -> u64 {
    let spread = (state.rotate_left(23) ^ word ^ 0x2545_f491_4f6c_dd1d).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (spread ^ (spread >> 29)).wrapping_mul(0xbf58_476d_1ce4_e5b9)
}

#[inline]
pub fn hash(words: &[u64]) -> u64 {
    words.iter().fold(0, |state, word| mix(state, *word))
}

/// A map from hashes. Its random seed keeps chosen values from crowding one bucket.
pub type KeyMap<T> = HashMap<u64, T, Seeded>;

#[derive(Clone, Copy)]
pub struct Seeded(u64);

impl Default for Seeded {
    fn default() -> Self {
        Self(fastrand::u64(..))
    }
}

impl BuildHasher for Seeded {
    type Hasher = Self;

    #[inline]
    fn build_hasher(&self) -> Self {
        *self
    }
}

impl Hasher for Seeded {
    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|byte| self.write_u64((*byte).into()));
    }

    #[inline]
    fn write_u64(&mut self, word: u64) {
        self.0 = mix(self.0, word);
    }

    #[inline]
    fn finish(&self) -> u64 {
        self.0.rotate_left(26)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_first_rows_come_back_as_they_were_written() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let values: Vec<Vec<u64>> =
                (0..20).map(|_| (0..random.usize(1..4)).map(|_| random.u64(..3)).collect()).collect();
            let cell = |at: usize| values.get(at).map_or([Cell::Null, Cell::Wide][at % 2], |words| Cell::Value(words));
            let cells: Vec<Cell> = (0..random.usize(..60)).map(|_| cell(random.usize(..24))).collect();
            let (mut column, mut known, mut bytes) = (Column::default(), KeyMap::default(), Vec::new());
            cells.iter().for_each(|cell| column.push(*cell, &mut known));
            let rows = random.usize(..=cells.len());
            column.write(rows, &mut bytes);
            let read = Column::read(&bytes).unwrap();
            assert!((0..rows).all(|row| read.cell(row as u16) == cells[row]));
            assert_eq!(Column::read(&bytes[..bytes.len() - 1]), None);
        }
    }
}
