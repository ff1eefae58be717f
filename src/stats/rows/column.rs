//! One column of a sample: its distinct values, and for each row the number of its value.
//!
//! A condition on one column is thus evaluated once for each value, however many rows hold it.

use std::collections::HashMap;
use std::hash::{BuildHasher, Hasher};
use std::ops::Range;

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

/// The rows of a column whose values are one word each. Of any other it has none.
#[derive(Clone, Copy, Default)]
pub(super) struct Narrow<'a> {
    codes: &'a [u16],
    words: &'a [u64],
}

impl Narrow<'_> {
    #[inline(always)]
    pub(super) fn word(&self, row: usize) -> Option<u64> {
        self.words.get(usize::from(*self.codes.get(row)?).wrapping_sub(FIRST)).copied()
    }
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

    /// Equal values have equal keys, in any column. None if the row's value is too wide.
    #[inline]
    pub fn key(&self, row: u16, for_null: u64) -> Option<u64> {
        match self.cell(row) {
            Cell::Null => Some(for_null),
            Cell::Wide => None,
            Cell::Value(&[word]) => Some(word),
            Cell::Value(words) => Some(hash(words)),
        }
    }

    pub(super) fn narrow(&self) -> Narrow<'_> {
        if self.ends.is_empty() { Narrow { codes: &self.codes, words: &self.words } } else { Narrow::default() }
    }

    pub fn rows(&self) -> usize {
        self.codes.len()
    }

    /// The memory that it takes.
    pub fn bytes(&self) -> usize {
        size_of_val(&*self.codes) + size_of_val(&*self.ends) + size_of_val(&*self.words)
    }

    #[inline]
    fn start(&self, value: usize) -> usize {
        self.ends.get(value.wrapping_sub(1)).map_or(value, |end| *end as usize)
    }

    /// Appends a run of its rows, with the values that appear there first. Numbers take only the bytes that the
    /// largest needs, and rows that each bring a new value need no codes.
    pub fn write(&self, rows: Range<usize>, bytes: &mut Vec<u8>) {
        let values_up_to = |end: usize| {
            self.codes[..end].iter().max().map_or(0, |code| (usize::from(*code) + 1).saturating_sub(FIRST))
        };
        let (values, codes) = (values_up_to(rows.start)..values_up_to(rows.end), &self.codes[rows]);
        let words = &self.words[self.start(values.start)..self.start(values.end)];
        let code_width = match () {
            _ if values.len() == codes.len() => 0,
            _ if FIRST + values.end <= 1 << 8 => 1,
            _ => 2,
        };
        let fits = |width: &usize| words.iter().all(|word| widened(*word, *width) == *word);
        let value_width = [1, 2, 4, 8].into_iter().find(fits).filter(|_| words.len() == values.len()).unwrap_or(0);
        let head = [codes.len(), values.len(), code_width, value_width];
        bytes.extend(head.map(|number| (number as u16).to_le_bytes()).as_flattened());
        codes.iter().for_each(|code| bytes.extend(&code.to_le_bytes()[..code_width]));
        if value_width > 0 {
            return words.iter().for_each(|word| bytes.extend(&word.to_le_bytes()[..value_width]));
        }
        for value in values.map(|at| &self.words[self.start(at)..self.start(at + 1)]) {
            let padding = value.last().map_or(0, |last| (last.leading_zeros() as usize / 8).min(7));
            let length = 8 * value.len() - padding;
            bytes.extend((length as u16).to_le_bytes());
            bytes.extend(value.iter().flat_map(|word| word.to_le_bytes()).take(length));
        }
    }

    /// Adds the run that follows its rows, as [`Self::write`] wrote it.
    pub fn read(&mut self, mut bytes: &[u8]) -> Option<()> {
        fn numbers<const N: usize>(bytes: &[u8]) -> impl Iterator<Item = u64> {
            let word = |chunk: &[u8; N]| u64::from_le_bytes(std::array::from_fn(|at| *chunk.get(at).unwrap_or(&0)));
            bytes.as_chunks().0.iter().map(word)
        }
        let head: Vec<usize> = numbers::<2>(bytes.split_off(..8)?).map(|number| number as usize).collect();
        let (rows, values, code_width, value_width, known) = (head[0], head[1], head[2], head[3], self.values());
        let codes = bytes.split_off(..rows * code_width)?;
        match code_width {
            0 => self.codes.extend((FIRST + known..FIRST + known + rows).map(|code| code as u16)),
            1 => self.codes.extend(numbers::<1>(codes).map(|code| code as u16)),
            _ => self.codes.extend(numbers::<2>(codes).map(|code| code as u16)),
        }
        let words = bytes.split_off(..values * value_width)?;
        match value_width {
            0 => self.ends.extend(self.ends.len() as u32 + 1..=known as u32),
            1 => self.words.extend(numbers::<1>(words).map(|word| widened(word, 1))),
            2 => self.words.extend(numbers::<2>(words).map(|word| widened(word, 2))),
            4 => self.words.extend(numbers::<4>(words).map(|word| widened(word, 4))),
            _ => self.words.extend(numbers::<8>(words)),
        }
        if value_width > 0 && !self.ends.is_empty() {
            self.ends.extend((self.words.len() - values + 1..=self.words.len()).map(|end| end as u32));
        }
        for _ in 0..if value_width == 0 { values } else { 0 } {
            let length = numbers::<2>(bytes.split_off(..2)?).next()? as usize;
            let (whole, rest) = bytes.split_off(..length)?.split_at(length / 8 * 8);
            self.words.extend(numbers::<8>(whole));
            self.words.extend(rest.iter().rev().map(|byte| u64::from(*byte)).reduce(|word, byte| word << 8 | byte));
            self.ends.push(self.words.len() as u32);
        }
        Some(())
    }
}

/// The signed number in the lowest bytes of a word.
#[inline]
fn widened(word: u64, bytes: usize) -> u64 {
    ((word << (64 - 8 * bytes)) as i64 >> (64 - 8 * bytes)) as u64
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

    fn column(cells: &[Cell]) -> Column {
        let (mut column, mut known) = (Column::default(), KeyMap::default());
        cells.iter().for_each(|cell| column.push(*cell, &mut known));
        column
    }

    #[test]
    fn any_runs_of_rows_come_back_as_they_were_written() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..1000 {
            let (count, bits, longer) = (random.usize(1..600), random.u32(..64), random.f64().powi(9));
            let mut value = |_| {
                let length = if random.f64() < longer { random.usize(1..4) } else { 1 };
                (0..length).map(|_| (random.i64(..) >> bits) as u64).collect()
            };
            let values: Vec<Vec<u64>> = (0..count).map(&mut value).collect();
            let cell = |at: usize| values.get(at).map_or([Cell::Null, Cell::Wide][at % 2], |words| Cell::Value(words));
            let is_in_turn = random.bool();
            let cells: Vec<Cell> = (0..random.usize(..700))
                .map(|at| cell(if is_in_turn { at } else { random.usize(..count + 2) }))
                .collect();
            let (column, mut read) = (column(&cells), Column::default());
            while read.rows() < cells.len() {
                let mut bytes = Vec::new();
                column.write(read.rows()..random.usize(read.rows()..=cells.len()), &mut bytes);
                assert_eq!(read.clone().read(&bytes[..bytes.len() - 1]), None);
                read.read(&bytes).unwrap();
                assert!((0..read.rows()).all(|row| read.cell(row as u16) == cells[row]));
            }
        }
    }

    #[test]
    fn a_key_takes_its_own_width_and_a_flag_one_byte() {
        let words: Vec<[u64; 1]> = (0..1000).map(|at| [100_000 + at]).collect();
        for (modulus, most) in [(1000, 4010), (2, 1020)] {
            let (cells, mut bytes): (Vec<_>, _) =
                ((0..1000).map(|at| Cell::Value(&words[at % modulus])).collect(), vec![]);
            column(&cells).write(0..1000, &mut bytes);
            assert!(bytes.len() < most, "{}", bytes.len());
        }
    }
}
