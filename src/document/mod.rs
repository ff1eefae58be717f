//! A table's statistics as one JSON document: the form of exports, versions, locks and dumps.
//!
//! Pure: it knows neither the server nor the extension's tables.
//!
//! Every later version must read what this one writes. A change that an older reader would get wrong needs a new
//! [`FORMAT_VERSION`]. Values are in their type's text form, under `pg::value::with_canonical_formats`.

mod check;
pub mod diff;
mod extended;
mod size;
#[cfg(test)]
mod tests;

use std::collections::HashMap;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub use extended::{Dependency, DistinctCount, Extended, JointStats};
pub use size::{MAX_PAGES, MAX_ROWS, Size, Sizes, apportion};

pub const FORMAT_VERSION: u32 = 1;
/// Counted as `jsonb`, uncompressed.
pub const MAX_BYTES: usize = 64 << 20;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object")]
pub struct Document {
    pub format_version: u32,
    pub server_version: u32,
    /// Only in an export of many tables.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub schema: Option<String>,
    pub table: String,
    /// Of a partition.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bound: Option<String>,
    pub size: Size,
    pub columns: Vec<Column>,
    pub indexes: Vec<Index>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub extended: Vec<Extended>,
    /// Of every level, in one list. Only exports have them.
    pub partitions: Vec<Document>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object")]
pub struct Column {
    /// Only in stored documents, where it follows renames.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub id: Option<String>,
    pub name: String,
    #[serde(rename = "type")]
    pub type_name: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub collation: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stats: Option<Stats>,
    /// Of the table together with its children.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub inherited_stats: Option<Stats>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object")]
pub struct Index {
    /// Only in stored documents, where it follows renames.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub id: Option<u32>,
    pub name: String,
    /// The method, keys and predicate.
    pub definition: String,
    pub size: Size,
    /// The keys that are expressions, in order.
    pub expressions: Vec<Column>,
    /// Its rows of `index_stats`, by name.
    pub counts: Vec<IndexCount>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object")]
pub struct IndexCount {
    pub stat_name: String,
    pub stat_value: i64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sample_size: Option<i64>,
}

/// The names are those of `pg_stats`. An empty list is an absent one.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object")]
pub struct Stats {
    pub null_frac: f32,
    pub avg_width: i32,
    pub n_distinct: f32,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub most_common_vals: Vec<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub most_common_freqs: Vec<f32>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub histogram_bounds: Vec<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub correlation: Option<f32>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub most_common_elems: Vec<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub most_common_elem_freqs: Vec<f32>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub elem_count_histogram: Vec<f32>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub range_empty_frac: Option<f32>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub range_length_histogram: Vec<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub range_bounds_histogram: Vec<String>,
}

impl Document {
    /// Checks the shape, but not the sense: see [`Self::check`]. The error names the cause and its place.
    pub fn read(json: &serde_json::Value) -> Result<Self, String> {
        read_versioned(json)
    }

    pub fn to_json(&self) -> serde_json::Value {
        // By way of text, where a share is 0.1 and not its nearest double, 0.10000000149011612.
        serde_json::to_string(self).and_then(|text| text.parse()).expect("a document is valid JSON")
    }

    pub fn column(&self, name: &str) -> Option<&Column> {
        self.columns.iter().find(|column| column.name == name)
    }

    /// Removes what means nothing in another database.
    pub fn forget_ids(&mut self) {
        self.columns.iter_mut().for_each(|column| column.id = None);
        self.indexes.iter_mut().for_each(|index| index.id = None);
        self.extended.iter_mut().for_each(|object| object.id = None);
    }

    /// The sizes of the table and of the indexes that have an id.
    pub fn sizes(&self) -> Sizes {
        let indexes = self.indexes.iter().filter_map(|index| Some((index.id?, index.size.clone())));
        Sizes { table: self.size.clone(), indexes: indexes.collect() }
    }

    /// Indexes that `sizes` does not know keep theirs.
    pub fn set_sizes(&mut self, sizes: &Sizes) {
        self.size = sizes.table.clone();
        for index in &mut self.indexes {
            if let Some(size) = index.id.and_then(|id| sizes.indexes.get(&id)) {
                index.size = size.clone();
            }
        }
    }

    /// The entry for an index of a table on a server of `server_version`: one with the same keys, of the same name if
    /// there is one. Another major version may print the same keys differently, so there the name is enough.
    pub fn entry_for(&self, index: &Index, server_version: u32) -> Option<&Index> {
        let same_keys = || self.indexes.iter().filter(|entry| entry.definition == index.definition);
        let same_name = |entry: &&Index| entry.name == index.name;
        let renamed_keys = || self.indexes.iter().find(same_name).filter(|_| self.server_version != server_version);
        same_keys().find(same_name).or_else(|| same_keys().next()).or_else(renamed_keys).filter(|entry| {
            let types = |index: &Index| index.expressions.iter().map(|key| key.type_name.clone()).collect::<Vec<_>>();
            types(entry) == types(index)
        })
    }

    /// For each of a table's partitions, the place of its entry: the one of that name, or else the only one left with
    /// that bound.
    pub fn pair_partitions(&self, partitions: &[Document]) -> Vec<Option<usize>> {
        let mut pairs = vec![None; partitions.len()];
        let mut free = vec![true; self.partitions.len()];
        type Key = fn(&Document) -> [Option<&String>; 2];
        let keys: [Key; 3] =
            [|it| [Some(&it.table), it.bound.as_ref()], |it| [Some(&it.table), None], |it| [None, it.bound.as_ref()]];
        for key in keys {
            let mut entries: HashMap<_, Vec<usize>> = HashMap::new();
            for (at, entry) in
                self.partitions.iter().enumerate().filter(|(at, entry)| free[*at] && key(entry) != [None; 2])
            {
                entries.entry(key(entry)).or_default().push(at);
            }
            for (pair, partition) in pairs.iter_mut().zip(partitions).filter(|(pair, _)| pair.is_none()) {
                if let Some(&[at]) = entries.remove(&key(partition)).as_deref() {
                    (*pair, free[at]) = (Some(at), false);
                }
            }
        }
        pairs
    }
}

impl Stats {
    /// Scales the common values down if the NULLs leave too little for them.
    pub fn make_room_for_nulls(&mut self) {
        if self.is_overfull() && self.null_frac <= 1.0 {
            let factor = (1.0 - f64::from(self.null_frac)) / self.common_share();
            self.most_common_freqs.iter_mut().for_each(|share| *share = (f64::from(*share) * factor) as f32);
        }
    }
}

impl IndexCount {
    /// The number of key columns, if it is a distinct count.
    pub fn prefix(&self) -> Option<usize> {
        let digits = self.stat_name.strip_prefix("n_diff_pfx").filter(|digits| digits.len() == 2)?;
        digits.parse().ok().filter(|columns| *columns > 0 && !digits.starts_with('+'))
    }
}

impl Column {
    /// Its own row of `pg_statistic`, or the inherited one.
    pub fn row(&self, inherited: bool) -> Option<&Stats> {
        if inherited { &self.inherited_stats } else { &self.stats }.as_ref()
    }

    pub fn has_stats(&self) -> bool {
        self.stats.is_some() || self.inherited_stats.is_some()
    }
}

/// Reads an object that has a `format_version`.
pub fn read_versioned<T: DeserializeOwned>(json: &serde_json::Value) -> Result<T, String> {
    if !json.is_object() {
        return Err(format!("it is not a JSON object, but {}", described(json)));
    }
    // A later format may differ in anything else, so this comes first.
    match json.get("format_version") {
        None => return Err("it has no format_version".into()),
        Some(version) if version.as_u64() == Some(FORMAT_VERSION.into()) => {}
        Some(version) if !version.is_number() => {
            return Err(format!(
                "its format_version must be the number {FORMAT_VERSION}, but is {}",
                described(version)
            ));
        }
        Some(version) => {
            let version = shortened(version.to_string());
            return Err(format!("its format_version is {version}, and only {FORMAT_VERSION} is supported"));
        }
    }
    read_part(json)
}

/// The error names the cause and its place.
pub fn read_part<T: DeserializeOwned>(json: &serde_json::Value) -> Result<T, String> {
    serde_path_to_error::deserialize(json).map_err(|error| shortened(in_json_terms(&error.to_string())))
}

fn described(json: &serde_json::Value) -> String {
    match json {
        serde_json::Value::String(_) => shortened(format!("the string {json}")),
        serde_json::Value::Array(_) => "an array".into(),
        serde_json::Value::Object(_) => "an object".into(),
        _ => json.to_string(),
    }
}

/// The parser's messages name Rust's types.
fn in_json_terms(message: &str) -> String {
    let Some((found, expected)) = message.rsplit_once(", expected ") else { return message.into() };
    let expected = match expected {
        "f32" | "f64" => "a number",
        "i32" => "a whole number of at most 2147483647",
        "i64" => "a whole number",
        "u32" => "a whole number from 0 to 4294967295",
        "u8" => "a whole number from 0 to 255",
        "a sequence" => "an array",
        other => other,
    };
    let found = found.replace("invalid type: sequence", "invalid type: array");
    format!("{}, expected {expected}", found.replace("invalid type: map", "invalid type: object"))
}

/// Turns 4.0 into 4 throughout, as a document may come through a program that has only one kind of number.
pub fn make_whole(json: &mut serde_json::Value) {
    match json {
        serde_json::Value::Array(items) => items.iter_mut().for_each(make_whole),
        serde_json::Value::Object(fields) => fields.values_mut().for_each(make_whole),
        _ => {
            if let Some(number) = json.as_f64().filter(|it| json.is_f64() && *it == (*it as i64) as f64) {
                *json = (number as i64).into();
            }
        }
    }
}

/// Keeps a message that quotes its input to a readable length.
fn shortened(message: String) -> String {
    match message.char_indices().nth(400) {
        Some((end, _)) => format!("{}...", &message[..end]),
        None => message,
    }
}
