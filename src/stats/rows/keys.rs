//! The distinct keys among some rows, in a hash table that other rows are looked up in.

use super::column::Narrow;
use super::part::{ABSENT, FETCHED};
use super::{Cell, Column, mix};

/// Of a row that has a NULL in its key, and so equals no other.
pub const NO_KEY: u64 = 0x8d1e_5bd3_46f0_a97c;

/// One column in each row of a [`Part`](super::Part).
#[derive(Clone, Copy)]
pub struct Values<'a> {
    rows: &'a [u32],
    sampled: Option<&'a Column>,
    fetched: &'a Column,
    /// The usual case, which takes no branch that is hard to predict.
    narrow: Narrow<'a>,
}

impl<'a> Values<'a> {
    pub fn new(rows: &'a [u32], sampled: Option<&'a Column>, fetched: &'a Column) -> Self {
        Self { rows, sampled, fetched, narrow: sampled.map(Column::narrow).unwrap_or_default() }
    }

    #[inline]
    fn find(&self, at: usize) -> Option<(&'a Column, u16)> {
        match self.rows[at] {
            ABSENT => None,
            row @ FETCHED.. => Some((self.fetched, (row - FETCHED) as u16)),
            row => Some((self.sampled?, row as u16)),
        }
    }

    #[inline]
    pub fn cell(&self, at: usize) -> Cell<'a> {
        self.find(at).map_or(Cell::Null, |(column, row)| column.cell(row))
    }

    /// Equal values have equal keys, in any table. None if the value is too wide.
    #[inline(always)]
    fn key(&self, at: usize) -> Option<u64> {
        self.narrow.word(self.rows[at] as usize).or_else(|| self.any_key(at))
    }

    #[inline(never)]
    fn any_key(&self, at: usize) -> Option<u64> {
        self.find(at).map_or(Some(NO_KEY), |(column, row)| column.key(row, NO_KEY))
    }

    /// Of several columns, for a join.
    #[inline(always)]
    pub fn join_key(columns: &[Self], at: usize) -> Option<u64> {
        let both = |a: u64, b: u64| if a == NO_KEY || b == NO_KEY { NO_KEY } else { mix(mix(0, a), b) };
        columns[1..].iter().try_fold(columns[0].key(at)?, |key, column| Some(both(key, column.key(at)?)))
    }

    /// The same for grouping, where NULL is a value like any other.
    pub fn group_key(columns: &[Self], at: usize) -> Option<u64> {
        columns.iter().try_fold(0, |key, column| Some(mix(key, column.key(at)?)))
    }
}

/// Keys are numbered from 1, and 0 stands for [`NO_KEY`].
pub struct Keys {
    /// The latest number in each bucket. Each number has its key, and the number before it in its bucket.
    buckets: Vec<u32>,
    entries: Vec<(u64, u32)>,
    /// Random, so that chosen values cannot crowd one bucket.
    seed: u64,
    /// By number: the sum of its rows' weights, and its first row.
    pub weights: Vec<f32>,
    pub firsts: Vec<u32>,
    /// Each row's number.
    pub numbers: Vec<u32>,
}

impl Keys {
    /// Of rows with these weights. None if `key` is for one of them.
    pub fn of(weights: &[f32], key: impl Fn(usize) -> Option<u64>) -> Option<Self> {
        let mut keys = Self {
            // Few keys get spare buckets, since most searches for them fail.
            buckets: vec![0; weights.len().max(8 * weights.len().min(2048)).next_power_of_two()],
            entries: vec![(NO_KEY, 0)],
            seed: fastrand::u64(..) | 1,
            weights: vec![0.0],
            firsts: vec![0],
            numbers: Vec::with_capacity(weights.len()),
        };
        for (at, weight) in weights.iter().enumerate() {
            let key = key(at)?;
            let mut number = keys.number(key);
            if number == 0 && key != NO_KEY {
                let bucket = keys.bucket(key);
                number = keys.entries.len() as u32;
                keys.entries.push((key, std::mem::replace(&mut keys.buckets[bucket], number)));
                keys.weights.push(0.0);
                keys.firsts.push(at as u32);
            }
            keys.weights[number as usize] += weight;
            keys.numbers.push(number);
        }
        Some(keys)
    }

    /// Numbers that follow each other, as generated keys do, get a bucket each.
    #[inline]
    fn bucket(&self, key: u64) -> usize {
        let high = key >> self.buckets.len().trailing_zeros();
        (key ^ high.wrapping_mul(self.seed) >> 44) as usize & (self.buckets.len() - 1)
    }

    #[inline]
    pub fn may_have(&self, key: u64) -> bool {
        self.buckets[self.bucket(key)] != 0
    }

    /// 0 if no row has the key.
    #[inline]
    pub fn number(&self, key: u64) -> u32 {
        let mut number = self.buckets[self.bucket(key)];
        while number != 0 && self.entries[number as usize].0 != key {
            number = self.entries[number as usize].1;
        }
        number
    }

    /// The distinct ones, without NULL.
    pub fn count(&self) -> usize {
        self.entries.len() - 1
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::stats::rows::KeyMap;

    #[test]
    fn keys_are_summed_and_found_again() {
        let mut random = fastrand::Rng::with_seed(7);
        for shift in [0, 7, 32, 50] {
            let all: Vec<u64> =
                (0..3000).map(|_| if random.u8(..9) == 0 { NO_KEY } else { random.u64(..2000) << shift }).collect();
            let (keys, mut counts) = (Keys::of(&[2.0; 3000], |at| Some(all[at])).unwrap(), BTreeMap::new());
            all.iter().for_each(|key| *counts.entry(*key).or_insert(0.0) += 2.0);
            assert_eq!(keys.count(), counts.len() - 1);
            assert!(counts.iter().all(|(key, weight)| keys.weights[keys.number(*key) as usize] == *weight));
            assert!(all.iter().zip(&keys.numbers).all(|(key, number)| keys.number(*key) == *number));
            assert_eq!(keys.number(2001 << shift), 0);
        }
    }

    #[test]
    fn equal_values_have_equal_keys_in_columns_of_any_width() {
        let [narrow, wide] = [&[&[9][..], &[4]][..], &[&[9, 9], &[9]]].map(|values| {
            let (mut column, mut known) = (Column::default(), KeyMap::default());
            values.iter().for_each(|words| column.push(Cell::Value(words), &mut known));
            column.push(Cell::Wide, &mut known);
            column
        });
        let values = Values::new(&[0, FETCHED + 1, FETCHED, ABSENT, 2], Some(&narrow), &wide);
        for columns in [&[values][..], &[values, values]] {
            let keys = [0, 1, 2, 3, 4].map(|at| Values::join_key(columns, at));
            assert!(keys[0] == keys[1] && keys[1] != keys[2] && keys[3..] == [Some(NO_KEY), None]);
        }
    }
}
