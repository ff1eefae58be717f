//! Counts the rows of an equality join of samples, without making them.

use super::{Cell, Column, KeyMap, hash, mix};

/// Values below this, as most generated keys are, are looked up without hashing.
const SMALL: u64 = 1 << 18;

/// Numbers the keys of one class from 1, across its tables.
#[derive(Default)]
pub struct Numbers {
    small: Vec<u32>,
    others: KeyMap<u32>,
    last: u32,
}

impl Numbers {
    /// All numbers are below this.
    pub fn size(&self) -> usize {
        self.last as usize + 1
    }

    /// Each row's key, or 0 if a part of it is NULL. None if one is too wide.
    pub fn of(&mut self, columns: &[&Column], rows: &[u16]) -> Option<Vec<u32>> {
        if let [column] = columns
            && let Some(values) = column.words().filter(|values| rows.len() >= values.len() / 4)
            && let Some(largest) = values.iter().copied().max().filter(|largest| *largest < SMALL)
        {
            return Some(self.of_small(column, values, largest as usize, rows));
        }
        let mut known = vec![0; if let [column] = columns { column.codes() } else { 0 }];
        let mut numbers = Vec::with_capacity(rows.len());
        for &row in rows {
            numbers.push(match (columns[0].cell(row), known.get_mut(columns[0].code(row))) {
                (Cell::Value(&[value]), Some(_)) if value < SMALL => self.small(value as usize),
                (_, Some(known)) => {
                    if *known == 0 {
                        *known = self.hashed(columns, row)?;
                    }
                    *known
                }
                (_, None) => self.hashed(columns, row)?,
            });
        }
        Some(numbers)
    }

    /// The usual case, in one tight loop.
    fn of_small(&mut self, column: &Column, values: &[u64], largest: usize, rows: &[u16]) -> Vec<u32> {
        self.small.resize(self.small.len().max(largest + 1), 0);
        let (small, mut last) = (&mut self.small[..], self.last);
        let number = |row: &u16| {
            let Some(value) = values.get(column.place(*row)) else { return 0 };
            let number = &mut small[*value as usize];
            let is_new = u32::from(*number == 0);
            last += is_new;
            *number += is_new * last;
            *number
        };
        let numbers = rows.iter().map(number).collect();
        self.last = last;
        numbers
    }

    #[inline]
    fn small(&mut self, value: usize) -> u32 {
        if value >= self.small.len() {
            self.small.resize((value + 1).next_multiple_of(4096), 0);
        }
        // Without a branch, since there is no telling whether a key is new.
        let (number, is_new) = (self.small[value], u32::from(self.small[value] == 0));
        self.last += is_new;
        self.small[value] = number + is_new * self.last;
        self.small[value]
    }

    fn hashed(&mut self, columns: &[&Column], row: u16) -> Option<u32> {
        let mut key = 0;
        for column in columns {
            match column.cell(row) {
                Cell::Null => return Some(0),
                Cell::Wide => return None,
                Cell::Value(words) => key = mix(key, hash(words)),
            }
        }
        Some(*self.others.entry(key).or_insert_with(|| {
            self.last += 1;
            self.last
        }))
    }
}

/// A table's matching rows.
pub struct Side {
    pub rows: usize,
    /// For each class of equal columns that the table has a part in, each row's key. Key 0 equals nothing.
    pub keys: Vec<(usize, Vec<u32>)>,
}

impl Side {
    fn keys_of(&self, class: usize) -> Option<&[u32]> {
        self.keys.iter().find(|(own, _)| *own == class).map(|(_, keys)| keys.as_slice())
    }
}

/// The rows of a join that each row of one side is part of. Narrow numbers, since fresh memory is most of the cost.
#[derive(Debug, PartialEq)]
pub struct Contributions {
    pub rows: Vec<f32>,
    /// The most that a row of that side could have, also one that is not in the sample.
    pub heaviest: f32,
}

/// `sizes` has each class's number of keys. None unless the classes link the sides into a tree.
pub fn contributions(sides: &[&Side], sizes: &[usize], side: usize) -> Option<Contributions> {
    let mut reached = vec![false; sides.len()];
    weights(sides, sizes, side, None, &mut reached).filter(|_| reached.iter().all(|reached| *reached))
}

/// The same for the part of the tree that lies away from the class `from`. A leaf has no rows there, for all ones.
fn weights(
    sides: &[&Side],
    sizes: &[usize],
    at: usize,
    from: Option<usize>,
    reached: &mut [bool],
) -> Option<Contributions> {
    if std::mem::replace(&mut reached[at], true) {
        return None;
    }
    let (mut own, mut heaviest) = (Vec::new(), 1.0);
    for (class, keys) in sides[at].keys.iter().filter(|(class, _)| Some(*class) != from) {
        for other in (0..sides.len()).filter(|other| *other != at) {
            let Some(other_keys) = sides[other].keys_of(*class) else { continue };
            let further = weights(sides, sizes, other, Some(*class), reached)?.rows;
            let mut sums = vec![0f32; sizes[*class]];
            match further.is_empty() {
                true => other_keys.iter().for_each(|key| sums[*key as usize] += 1.0),
                false => other_keys.iter().zip(further).for_each(|(key, weight)| sums[*key as usize] += weight),
            }
            sums[0] = 0.0;
            if from.is_none() {
                // Floats that are not negative are ordered as their bits are, which is quicker.
                heaviest *= f32::from_bits(sums.iter().fold(0, |most, sum| most.max(sum.to_bits() as i32)) as u32);
            }
            match own.is_empty() {
                true => own = keys.iter().map(|key| sums[*key as usize]).collect(),
                false => own.iter_mut().zip(keys).for_each(|(weight, key)| *weight *= sums[*key as usize]),
            }
        }
    }
    Some(Contributions { rows: own, heaviest })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn any(classes: &[&[usize]], random: &mut fastrand::Rng) -> Vec<Side> {
        let mut side = |classes: &&[usize]| {
            let rows = random.usize(..7);
            Side {
                rows,
                keys: classes.iter().map(|class| (*class, (0..rows).map(|_| random.u32(..3)).collect())).collect(),
            }
        };
        classes.iter().map(&mut side).collect()
    }

    fn by_trying_all(sides: &[&Side], chosen: &[usize]) -> usize {
        let Some(side) = sides.get(chosen.len()) else { return 1 };
        let fits = |row: &usize| {
            let agrees = |(other, at): (&&Side, &usize)| {
                let equal = |(class, keys): &(usize, Vec<u32>)| {
                    other.keys_of(*class).is_none_or(|theirs| keys[*row] != 0 && keys[*row] == theirs[*at])
                };
                side.keys.iter().all(equal)
            };
            sides.iter().zip(chosen).all(agrees)
        };
        (0..side.rows).filter(fits).map(|row| by_trying_all(sides, &[chosen, &[row]].concat())).sum()
    }

    #[test]
    fn chains_and_stars_are_counted_exactly_from_any_side() {
        let mut random = fastrand::Rng::with_seed(2);
        let shapes: [&[&[usize]]; 3] =
            [&[&[0, 2], &[0]], &[&[0], &[0], &[0, 1], &[1]], &[&[0, 1, 2], &[0], &[1], &[2]]];
        for shape in shapes.iter().cycle().take(300) {
            let sides = any(shape, &mut random);
            let sides: Vec<&Side> = sides.iter().collect();
            let counted: f32 = contributions(&sides, &[3; 3], random.usize(..sides.len())).unwrap().rows.iter().sum();
            assert_eq!(counted, by_trying_all(&sides, &[]) as f32);
        }
    }

    #[test]
    fn equal_keys_get_equal_numbers_in_every_table() {
        let cells = [Cell::Value(&[0]), Cell::Value(&[9]), Cell::Value(&[1 << 40]), Cell::Value(&[9, 9]), Cell::Null];
        let [forwards, backwards] = [[0, 1, 2, 3, 4, 2], [4, 3, 2, 1, 0, 0]].map(|order| {
            let (mut column, mut known) = (Column::default(), KeyMap::default());
            order.into_iter().for_each(|at| column.push(cells[at], &mut known));
            column
        });
        let (mut numbers, rows) = (Numbers::default(), [0, 1, 2, 3, 4, 5]);
        assert_eq!(numbers.of(&[&forwards], &rows).unwrap(), [1, 2, 3, 4, 0, 3]);
        assert_eq!(numbers.of(&[&backwards], &rows).unwrap(), [0, 4, 3, 2, 1, 1]);
        assert_eq!(Numbers::default().of(&[&forwards, &backwards], &rows).unwrap(), [0, 1, 2, 3, 0, 4]);
    }

    #[test]
    fn cycles_and_products_are_refused() {
        let shapes: [&[&[usize]]; 3] = [&[&[0, 1], &[1, 2], &[2, 0]], &[&[0, 1], &[0, 1]], &[&[0], &[1]]];
        for shape in shapes {
            let sides = any(shape, &mut fastrand::Rng::with_seed(2));
            assert_eq!(contributions(&sides.iter().collect::<Vec<_>>(), &[3; 3], 0), None);
        }
    }
}
