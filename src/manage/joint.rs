//! A document's extended statistics as a row of `pg_statistic_ext_data`, and back.

use super::slots::{self, Unsorted};
use super::texts;
use crate::document::{Dependency, DistinctCount, Extended, JointStats};
use crate::pg;
use crate::pg::statistic::extended::{Combination, Data, Object};
use crate::pg::value::{Value, ValueType};

/// Fills in an entry's statistics, and those of its expressions. Prints the values under the present settings.
pub fn capture(entry: &mut Extended, object: &Object) {
    let rows = [false, true].map(|inherited| object.read(inherited));
    [entry.stats, entry.inherited_stats] = rows.each_ref().map(|row| row.as_ref().map(to_stats));
    for (at, key) in entry.expressions.iter_mut().enumerate() {
        [key.stats, key.inherited_stats] =
            rows.each_ref().map(|row| row.as_ref()?.expressions.get(at).map(slots::to_stats));
    }
}

fn to_stats(data: &Data) -> JointStats {
    let numbers = |keys: &[usize]| keys.iter().map(|key| *key as u8 + 1).collect::<Vec<_>>();
    let count = |(keys, count): &(Vec<usize>, f64)| DistinctCount { keys: numbers(keys), count: *count };
    let dependency = |(keys, degree): &(Vec<usize>, f64)| {
        let mut keys = numbers(keys);
        Some(Dependency { dependent: keys.pop()?, keys, degree: *degree })
    };
    let texts = |it: &Combination| it.values.iter().map(|value| value.as_ref().map(Value::to_string)).collect();
    JointStats {
        n_distinct: data.n_distinct.iter().map(count).collect(),
        dependencies: data.dependencies.iter().filter_map(dependency).collect(),
        most_common_vals: data.common.iter().map(texts).collect(),
        most_common_freqs: data.common.iter().map(|it| it.frequency).collect(),
        most_common_base_freqs: data.common.iter().map(|it| it.base_frequency).collect(),
    }
}

/// A document's entry, and the table's object that it is for.
pub struct Pair<'a> {
    pub entry: &'a Extended,
    /// The object as a document would give it.
    pub own: &'a Extended,
    pub object: &'a Object,
    /// Where the object has each of the entry's keys.
    pub places: Vec<usize>,
}

impl Pair<'_> {
    /// One of the entry's rows, with the kinds that the object has. Checks everything that the planner relies on.
    pub fn to_row(&self, inherited: bool, imported: bool) -> Result<Option<Data>, String> {
        let Some(stats) = self.entry.row(inherited) else { return Ok(None) };
        self.entry.check()?;
        let has = |kind: &str| self.own.kinds.iter().any(|it| it == kind);
        let place = |key: &u8| self.places[usize::from(*key) - 1];
        let sorted = |keys: &[u8]| {
            let mut places: Vec<usize> = keys.iter().map(place).collect();
            places.sort_unstable();
            places
        };
        let counts = stats.n_distinct.iter().filter(|_| has("ndistinct"));
        let dependencies = stats.dependencies.iter().filter(|_| has("dependencies"));
        Ok(Some(Data {
            n_distinct: counts.map(|it| (sorted(&it.keys), it.count)).collect(),
            dependencies: dependencies
                .map(|it| ([sorted(&it.keys), vec![place(&it.dependent)]].concat(), it.degree))
                .collect(),
            common: if has("mcv") { self.common(stats, imported)? } else { Vec::new() },
            expressions: self.expressions(inherited, imported)?,
        }))
    }

    /// The entry's keys, in the object's order.
    fn sources(&self) -> impl Iterator<Item = (usize, &ValueType)> {
        let source = |place| self.places.iter().position(|it| *it == place).expect("each key has its place");
        self.object.keys.iter().enumerate().map(move |(place, kind)| (source(place), kind))
    }

    fn common(&self, stats: &JointStats, imported: bool) -> Result<Vec<Combination>, String> {
        let rows = &stats.most_common_vals;
        for (key, kind) in self.sources().filter(|_| imported) {
            let name = format!("most_common_vals, key {}", key + 1);
            texts::check_list(&name, rows.iter().map(|row| row[key].as_ref()), kind)?;
        }
        let combination = |(at, row): (usize, &Vec<Option<String>>)| {
            pg::check_for_interrupts!();
            let values = self.sources().map(|(key, kind)| row[key].as_ref().map(|text| kind.parse(text))).collect();
            Combination {
                values,
                frequency: stats.most_common_freqs[at],
                base_frequency: stats.most_common_base_freqs[at],
            }
        };
        pg::attempt(|| {
            let common: Vec<Combination> = rows.iter().enumerate().map(combination).collect();
            let mut sorted: Vec<_> = common.iter().map(|it| &it.values).collect();
            sorted.sort();
            let repeats = imported && sorted.windows(2).any(|pair| pair[0] == pair[1]);
            if repeats { Err("most_common_vals holds a combination twice".into()) } else { Ok(common) }
        })
        .unwrap_or_else(|caught| Err(caught.message))
    }

    fn expressions(&self, inherited: bool, imported: bool) -> Result<Vec<pg::statistic::Statistic>, String> {
        let first = self.entry.columns().len();
        let rows = self.sources().skip(first).zip(&self.own.expressions).filter_map(|((key, kind), own)| {
            let given = &self.entry.expressions[key - first];
            let stats = given.row(inherited)?;
            let unsorted = if imported && given.collation == own.collation { Unsorted::Refuse } else { Unsorted::Sort };
            let checked = if imported { texts::check(stats, kind) } else { Ok(()) };
            Some(checked.and_then(|()| slots::to_row(stats, kind, unsorted, None)))
        });
        rows.collect()
    }
}
