//! What makes no sense in a document, as far as that shows without knowing the columns' types.
//!
//! The planner trusts statistics blindly, and reads past the end of a list that is shorter than its partner.

use std::collections::HashSet;
use std::fmt::Display;

use super::{Column, Document, Extended, FORMAT_VERSION, Index, JointStats, MAX_ROWS, Stats};

/// Ten times what ANALYZE collects at the largest statistics target, as it does for an array's elements.
const MAX_ENTRIES: usize = 100_003;
/// What the server allows in extended statistics.
const MAX_KEYS: usize = 8;
const MAX_COMBINATIONS: usize = 10_000;
/// A row of 1,600 such columns still has a width that fits the planner's integers.
const MAX_WIDTH: i32 = 1_000_000;
/// Sums of single-precision shares may pass 1 by this much.
const ROUNDING: f64 = 1e-4;

type Checked = Result<(), String>;

fn require(holds: bool, otherwise: impl FnOnce() -> String) -> Checked {
    if holds { Ok(()) } else { Err(otherwise()) }
}

fn within(place: &str, name: &str, checked: Checked) -> Checked {
    checked.map_err(|cause| format!("{place} \"{}\": {cause}", super::shortened(name.into())))
}

fn distinct<'a>(what: &str, mut names: impl Iterator<Item = &'a String>) -> Checked {
    let mut seen = HashSet::new();
    names.try_for_each(|name| within(what, name, require(seen.insert(name), || "it appears twice".into())))
}

fn shares<'a, N: Copy + Display + Into<f64> + 'a>(name: &str, shares: impl IntoIterator<Item = &'a N>) -> Checked {
    shares.into_iter().try_for_each(|&share| {
        require((0.0..=1.0).contains(&share.into()), || format!("{name} must be between 0 and 1, but is {share}"))
    })
}

impl Document {
    pub fn check(&self) -> Checked {
        self.check_table()?;
        self.partitions.iter().try_for_each(|partition| {
            let plain = partition.format_version == FORMAT_VERSION && partition.partitions.is_empty();
            let checked = require(plain, || "it must have the same format_version, and no partitions".into());
            within("partition", &partition.table, checked.and_then(|()| partition.check_table()))
        })
    }

    fn check_table(&self) -> Checked {
        self.size.check()?;
        distinct("column", self.columns.iter().map(|column| &column.name))?;
        distinct("index", self.indexes.iter().map(|index| &index.name))?;
        self.columns.iter().try_for_each(Column::check)?;
        self.extended.iter().try_for_each(|object| within("statistics object", &object.name, object.check()))?;
        self.indexes.iter().try_for_each(|index| within("index", &index.name, index.check()))
    }
}

impl Index {
    fn check(&self) -> Checked {
        self.size.check()?;
        self.expressions.iter().try_for_each(Column::check)?;
        distinct("count", self.counts.iter().map(|count| &count.stat_name))?;
        self.counts.iter().try_for_each(|count| {
            let known = ["size", "n_leaf_pages"].contains(&count.stat_name.as_str()) || count.prefix().is_some();
            let sound = known && count.stat_value >= 0 && count.sample_size.unwrap_or(0) >= 0;
            let cause = || "it must be size, n_leaf_pages or n_diff_pfxNN, and not negative".into();
            within("count", &count.stat_name, require(sound, cause))
        })
    }
}

impl Extended {
    /// The cause never quotes a column's value.
    pub fn check(&self) -> Checked {
        let (keys, expressions) = (self.keys.len(), self.expressions.len());
        require((1..=MAX_KEYS).contains(&keys) && expressions <= keys, || {
            format!("it must have 1 to {MAX_KEYS} keys, and no more expressions than keys")
        })?;
        distinct("key", self.columns().iter())?;
        require(self.kinds.iter().all(|kind| ["ndistinct", "dependencies", "mcv"].contains(&kind.as_str())), || {
            "its kinds must be among ndistinct, dependencies and mcv".into()
        })?;
        self.expressions.iter().try_for_each(Column::check)?;
        [false, true].into_iter().try_for_each(|inherited| {
            let (row, described) =
                (self.row(inherited), self.expressions.iter().filter_map(|it| it.row(inherited)).count());
            require(described == 0 || described == expressions && row.is_some(), || {
                "either it and all of its expressions must have statistics, or none of its expressions".into()
            })?;
            row.map_or(Ok(()), |stats| stats.check_groups(keys).and_then(|()| stats.check_common_values(keys)))
        })
    }
}

/// A bit for each key. None unless they are different ones of an object's `keys`.
fn key_set<'a>(numbers: impl IntoIterator<Item = &'a u8>, keys: usize) -> Option<u32> {
    numbers.into_iter().try_fold(0, |set, &number| {
        let bit = (1..=keys).contains(&number.into()).then(|| 1 << number)?;
        (set & bit == 0).then_some(set | bit)
    })
}

impl JointStats {
    fn check_groups(&self, keys: usize) -> Checked {
        let group = |set: Option<u32>| set.filter(|set| set.count_ones() >= 2);
        let counted: HashSet<u32> = self.n_distinct.iter().filter_map(|it| group(key_set(&it.keys, keys))).collect();
        // The planner raises an error for a set of keys that it does not find.
        let all = (1 << keys) - keys - 1;
        require(self.n_distinct.is_empty() || (self.n_distinct.len(), counted.len()) == (all, all), || {
            format!("n_distinct must have one entry for each set of two or more of the keys 1 to {keys}")
        })?;
        require(self.n_distinct.iter().all(|it| (0.0..=MAX_ROWS).contains(&it.count)), || {
            format!("each count of n_distinct must be between 0 and {MAX_ROWS:e}")
        })?;
        let sets = self
            .dependencies
            .iter()
            .map(|it| (group(key_set(it.keys.iter().chain([&it.dependent]), keys)), it.dependent));
        let sets: HashSet<_> = sets.filter(|(set, _)| set.is_some()).collect();
        require(sets.len() == self.dependencies.len(), || {
            format!("each of dependencies must appear once, and name different ones of the keys 1 to {keys}")
        })?;
        shares("each degree of dependencies", self.dependencies.iter().map(|it| &it.degree))
    }

    fn check_common_values(&self, keys: usize) -> Checked {
        let count = self.most_common_vals.len();
        require(count <= MAX_COMBINATIONS, || {
            format!("most_common_vals must have at most {MAX_COMBINATIONS} entries, but has {count}")
        })?;
        require(self.most_common_vals.iter().all(|values| values.len() == keys), || {
            format!("each of most_common_vals must have a value or null for each of the {keys} keys")
        })?;
        let lists =
            [("most_common_freqs", &self.most_common_freqs), ("most_common_base_freqs", &self.most_common_base_freqs)];
        lists.into_iter().try_for_each(|(name, list)| {
            require(list.len() == count, || {
                format!("most_common_vals has {count} entries, but {name} has {}", list.len())
            })?;
            shares(&format!("each of {name}"), list)?;
            let sum: f64 = list.iter().sum();
            require(sum <= 1.0 + ROUNDING, || format!("{name} must add up to at most 1, but add up to {sum:.4}"))
        })
    }
}

impl Column {
    fn check(&self) -> Checked {
        within("column", &self.name, self.stats.iter().chain(&self.inherited_stats).try_for_each(Stats::check))
    }
}

impl Stats {
    /// The cause never quotes a column's value.
    pub fn check(&self) -> Checked {
        shares("null_frac", [&self.null_frac])?;
        require((0..=MAX_WIDTH).contains(&self.avg_width), || {
            format!("avg_width must be between 0 and {MAX_WIDTH}, but is {}", self.avg_width)
        })?;
        require((-1.0..=f32::MAX).contains(&self.n_distinct), || {
            format!("n_distinct must be a count, or a share of the rows from -1 to 0, but is {}", self.n_distinct)
        })?;
        if let Some(correlation) = self.correlation {
            require(f64::from(correlation.abs()) <= 1.0 + ROUNDING, || {
                format!("correlation must be between -1 and 1, but is {correlation}")
            })?;
        }
        self.check_lengths()?;
        self.check_common_values()?;
        self.check_elements()?;
        self.check_ranges()
    }

    /// The share of the rows that the common values account for.
    pub fn common_share(&self) -> f64 {
        self.most_common_freqs.iter().copied().map(f64::from).sum()
    }

    /// Whether the NULLs and the common values together are more than all rows.
    pub fn is_overfull(&self) -> bool {
        self.common_share() + f64::from(self.null_frac) > 1.0 + ROUNDING
    }

    fn check_lengths(&self) -> Checked {
        let lists = [
            ("most_common_vals", self.most_common_vals.len(), 1),
            ("histogram_bounds", self.histogram_bounds.len(), 2),
            ("most_common_elems", self.most_common_elems.len(), 1),
            ("elem_count_histogram", self.elem_count_histogram.len(), 3),
            ("range_length_histogram", self.range_length_histogram.len(), 2),
            ("range_bounds_histogram", self.range_bounds_histogram.len(), 2),
        ];
        lists.into_iter().try_for_each(|(name, length, least)| {
            require(length == 0 || (least..=MAX_ENTRIES).contains(&length), || {
                format!("{name} must have {least} to {MAX_ENTRIES} entries, but has {length}")
            })
        })
    }

    fn check_common_values(&self) -> Checked {
        let (values, frequencies) = (self.most_common_vals.len(), self.most_common_freqs.len());
        require(values == frequencies, || {
            format!("most_common_vals has {values} entries, but most_common_freqs has {frequencies}")
        })?;
        shares("each of most_common_freqs", &self.most_common_freqs)?;
        require(!self.is_overfull(), || {
            let sum = self.common_share() + f64::from(self.null_frac);
            format!("most_common_freqs and null_frac must add up to at most 1, but add up to {sum:.4}")
        })
    }

    fn check_elements(&self) -> Checked {
        // After the elements' own frequencies come the least, the greatest, and for an array that of NULL.
        let (elements, frequencies) = (self.most_common_elems.len(), self.most_common_elem_freqs.len());
        let paired =
            if elements == 0 { frequencies == 0 } else { (elements + 2..=elements + 3).contains(&frequencies) };
        require(paired, || "most_common_elem_freqs must have 2 or 3 entries more than most_common_elems".into())?;
        shares("each of most_common_elem_freqs", &self.most_common_elem_freqs)?;
        // The last entry is the mean.
        let counts = &self.elem_count_histogram;
        let sound = counts.iter().all(|count| (0.0..=f32::MAX).contains(count))
            && counts[..counts.len().saturating_sub(1)].is_sorted();
        require(sound, || "elem_count_histogram must hold counts in ascending order, and then their mean".into())
    }

    fn check_ranges(&self) -> Checked {
        shares("range_empty_frac", &self.range_empty_frac)?;
        let (lengths, bounds) = (!self.range_length_histogram.is_empty(), !self.range_bounds_histogram.is_empty());
        require(lengths == bounds && (!bounds || self.range_empty_frac.is_some()), || {
            "range_bounds_histogram and range_length_histogram need each other, and range_empty_frac".into()
        })
    }
}
