//! What differs between two documents of one table, on one scale from 0 (nothing) to 1 (everything).

use std::collections::BTreeMap;

use super::{Column, Document, Extended, JointStats, Stats};

/// How many values stand for a list of common values.
const SHOWN_VALUES: usize = 3;
const SHOWN_CHARACTERS: usize = 40;

/// What a change is about.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Subject<'a> {
    Table,
    Column(&'a str),
    /// An index of the later document, and the place among its expressions.
    Expression(&'a str, usize),
    /// Extended statistics of the later document, and with a place one of their expressions.
    Extended(&'a str, Option<usize>),
}

#[derive(Debug, PartialEq)]
pub struct Change<'a> {
    pub subject: Subject<'a>,
    pub inherited: bool,
    pub statistic: &'static str,
    pub old: Option<String>,
    pub new: Option<String>,
    /// Whether `old` and `new` quote the column's values.
    pub shows_values: bool,
    pub amount: f64,
}

/// Gives the [`distance`] between two histograms of a subject, if their bounds can still be read.
pub type Measure<'a> = &'a dyn Fn(Subject, &[String], &[String]) -> Option<f64>;

/// Largest first.
pub fn changes<'a>(from: &Document, to: &'a Document, measure: Measure) -> Vec<Change<'a>> {
    let mut diff = Diff { from, to, measure, subject: Subject::Table, inherited: false, changes: Vec::new() };
    diff.number("n_rows", from.size.n_rows, to.size.n_rows, ratio);
    diff.number("heap_pages", Some(from.size.pages), Some(to.size.pages), |a, b| ratio(a.into(), b.into()));
    for column in &to.columns {
        let old = from.column(&column.name).filter(|old| old.type_name == column.type_name);
        diff.column(Subject::Column(&column.name), old, column);
    }
    for index in &to.indexes {
        let old = from.entry_for(index, to.server_version);
        for (place, key) in index.expressions.iter().enumerate() {
            diff.column(Subject::Expression(&index.name, place), old.map(|old| &old.expressions[place]), key);
        }
    }
    to.extended.iter().for_each(|object| diff.extended(object));
    diff.changes.sort_by(|a, b| b.amount.total_cmp(&a.amount));
    diff.changes
}

/// The largest share of a histogram that has crossed any one value.
pub fn distance<V: Ord>(a: &[V], b: &[V]) -> f64 {
    let up_to = |bounds: &[V], value: &V| bounds.partition_point(|bound| bound <= value) as f64 / bounds.len() as f64;
    a.iter().chain(b).map(|value| (up_to(a, value) - up_to(b, value)).abs()).fold(0.0, f64::max)
}

/// 0.5 for twice or half as much, 0.9 for ten times.
fn ratio(a: f64, b: f64) -> f64 {
    if a == b { 0.0 } else { 1.0 - a.min(b) / a.max(b) }
}

fn shown(value: &str) -> String {
    match value.char_indices().nth(SHOWN_CHARACTERS) {
        Some((end, _)) => format!("{}...", &value[..end]),
        None => value.into(),
    }
}

struct Diff<'a, 'b> {
    from: &'b Document,
    to: &'a Document,
    measure: Measure<'b>,
    subject: Subject<'a>,
    inherited: bool,
    changes: Vec<Change<'a>>,
}

impl<'a> Diff<'a, '_> {
    fn push(&mut self, statistic: &'static str, [old, new]: [Option<String>; 2], shows_values: bool, amount: f64) {
        let (subject, inherited, amount) = (self.subject, self.inherited, (amount.min(1.0) * 1e6).round() / 1e6);
        self.changes.push(Change { subject, inherited, statistic, old, new, shows_values, amount });
    }

    fn number<N>(&mut self, statistic: &'static str, old: Option<N>, new: Option<N>, amount: impl Fn(N, N) -> f64)
    where
        N: Copy + PartialEq + ToString,
    {
        if old != new {
            let amount = old.zip(new).map_or(1.0, |(old, new)| amount(old, new));
            self.push(statistic, [old, new].map(|number| number.map(|number| number.to_string())), false, amount);
        }
    }

    /// Both rows, if both are there. A row that only one side has is a change in itself.
    fn both<'r, T>(&mut self, old: Option<&'r T>, new: Option<&'r T>) -> Option<(&'r T, &'r T)> {
        if old.is_some() != new.is_some() {
            let state = |row: Option<&T>| Some(if row.is_some() { "present" } else { "missing" }.into());
            self.push("all", [old, new].map(state), false, 1.0);
        }
        old.zip(new)
    }

    fn column(&mut self, subject: Subject<'a>, old: Option<&Column>, new: &Column) {
        for inherited in [false, true] {
            (self.subject, self.inherited) = (subject, inherited);
            if let Some((old, new)) = self.both(old.and_then(|old| old.row(inherited)), new.row(inherited)) {
                self.stats(old, new);
            }
        }
    }

    fn extended(&mut self, object: &'a Extended) {
        let found = self.from.extended_for(object, self.to.server_version);
        let old = found.filter(|(_, places)| places.is_sorted()).map(|(old, _)| old);
        for inherited in [false, true] {
            (self.subject, self.inherited) = (Subject::Extended(&object.name, None), inherited);
            if let Some((old, new)) = self.both(old.and_then(|old| old.row(inherited)), object.row(inherited)) {
                self.joint_stats([old, new]);
            }
        }
        for (place, key) in object.expressions.iter().enumerate() {
            self.column(Subject::Extended(&object.name, Some(place)), old.map(|old| &old.expressions[place]), key);
        }
    }

    /// Of the counts and the dependencies, the one that moved most stands for all.
    fn joint_stats(&mut self, both: [&JointStats; 2]) {
        let mut largest = |statistic, lists: [BTreeMap<(&Vec<u8>, u8), f64>; 2], amount: fn(f64, f64) -> f64| {
            let pairs = lists
                .iter()
                .flat_map(BTreeMap::keys)
                .map(|keys| lists.each_ref().map(|it| *it.get(keys).unwrap_or(&0.0)));
            if let Some([old, new]) = pairs.max_by(|a, b| amount(a[0], a[1]).total_cmp(&amount(b[0], b[1]))) {
                self.number(statistic, Some(old), Some(new), amount);
            }
        };
        largest("n_distinct", both.map(|it| it.n_distinct.iter().map(|it| ((&it.keys, 0), it.count)).collect()), ratio);
        let degrees = both.map(|it| it.dependencies.iter().map(|it| ((&it.keys, it.dependent), it.degree)).collect());
        largest("dependencies", degrees, |a, b| (a - b).abs());
        let row = |values: &Vec<Option<String>>| {
            format!("({})", values.iter().map(|it| it.as_deref().unwrap_or("NULL")).collect::<Vec<_>>().join(", "))
        };
        let lists: [(Vec<String>, Vec<f32>); 2] = both.map(|it| {
            (it.most_common_vals.iter().map(row).collect(), it.most_common_freqs.iter().map(|it| *it as f32).collect())
        });
        self.common("most_common_vals", lists.each_ref().map(|(values, shares)| (values, shares)));
    }

    fn stats(&mut self, old: &Stats, new: &Stats) {
        let gap = |a: f32, b: f32| f64::from((a - b).abs());
        let (old_rows, new_rows) = (self.from.size.n_rows, self.to.size.n_rows);
        let count = |n: f32, rows: Option<f64>| f64::from(n) * if n < 0.0 { -rows.unwrap_or(1.0) } else { 1.0 };
        self.number("null_frac", Some(old.null_frac), Some(new.null_frac), gap);
        self.number("avg_width", Some(old.avg_width), Some(new.avg_width), |a, b| ratio(a.into(), b.into()));
        self.number("n_distinct", Some(old.n_distinct), Some(new.n_distinct), |a, b| {
            ratio(count(a, old_rows), count(b, new_rows))
        });
        self.number("correlation", old.correlation, new.correlation, |a, b| gap(a, b) / 2.0);
        self.number("range_empty_frac", old.range_empty_frac, new.range_empty_frac, gap);
        let both = [old, new];
        self.common("most_common_vals", both.map(|stats| (&stats.most_common_vals, &stats.most_common_freqs)));
        self.common("most_common_elems", both.map(|stats| (&stats.most_common_elems, &stats.most_common_elem_freqs)));
        let share = both.map(|stats| (1.0 - stats.common_share() - f64::from(stats.null_frac)).max(0.0));
        let share = share[0].max(share[1]);
        self.histogram("histogram_bounds", &old.histogram_bounds, &new.histogram_bounds, share);
        self.histogram("range_bounds_histogram", &old.range_bounds_histogram, &new.range_bounds_histogram, share);
    }

    /// The amount is the share of rows that changed value. The values shown are those that moved most.
    fn common(&mut self, statistic: &'static str, lists: [(&Vec<String>, &Vec<f32>); 2]) {
        let mut shares: BTreeMap<&str, [Option<f32>; 2]> = BTreeMap::new();
        for (side, (values, frequencies)) in lists.into_iter().enumerate() {
            for (value, frequency) in values.iter().zip(frequencies) {
                shares.entry(value).or_default()[side] = Some(*frequency);
            }
        }
        let gain = |[old, new]: [Option<f32>; 2]| f64::from(new.unwrap_or(0.0) - old.unwrap_or(0.0));
        let mut moved: Vec<_> = shares.into_iter().filter(|(_, [old, new])| old != new).collect();
        if moved.is_empty() {
            return;
        }
        moved.sort_by(|a, b| gain(b.1).abs().total_cmp(&gain(a.1).abs()));
        let total = |sign: f64| moved.iter().map(|(_, pair)| (sign * gain(*pair)).max(0.0)).sum::<f64>();
        let describe = |side: usize| {
            let entries = moved.iter().take(SHOWN_VALUES).map(|(value, pair)| match pair[side] {
                Some(share) => format!("{}: {:.2}%", shown(value), share * 100.0),
                None => format!("{}: not listed", shown(value)),
            });
            Some(entries.collect::<Vec<_>>().join(", "))
        };
        self.push(statistic, [0, 1].map(describe), true, total(1.0).max(total(-1.0)));
    }

    /// `share` is that of the rows which the histogram describes.
    fn histogram(&mut self, statistic: &'static str, old: &[String], new: &[String], share: f64) {
        if old != new {
            let both = !old.is_empty() && !new.is_empty();
            let distance = both.then(|| (self.measure)(self.subject, old, new)).flatten().unwrap_or(1.0);
            let describe = |bounds: &[String]| {
                let [first, middle, last] =
                    [bounds.first()?, &bounds[bounds.len() / 2], bounds.last()?].map(|b| shown(b));
                Some(format!("{first} .. {middle} .. {last} ({} buckets)", bounds.len() - 1))
            };
            self.push(statistic, [old, new].map(describe), true, distance * share);
        }
    }
}
