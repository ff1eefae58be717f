//! Extended statistics in a document: what CREATE STATISTICS made, and what ANALYZE has built for it.

use serde::{Deserialize, Serialize};

use super::{Column, Document};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object")]
pub struct Extended {
    /// Only in stored documents, where it follows renames.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub id: Option<String>,
    pub name: String,
    /// Of `ndistinct`, `dependencies` and `mcv`.
    pub kinds: Vec<String>,
    /// The names of its columns, and then its expressions as SQL. [`JointStats`] numbers them from 1.
    pub keys: Vec<String>,
    /// The keys that are expressions, in order.
    pub expressions: Vec<Column>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stats: Option<JointStats>,
    /// Of the table together with its children.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub inherited_stats: Option<JointStats>,
}

/// The names are those of `pg_stats_ext`. An empty list is an absent one.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "an object")]
pub struct JointStats {
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub n_distinct: Vec<DistinctCount>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub dependencies: Vec<Dependency>,
    /// Each has a value or null for every key.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub most_common_vals: Vec<Vec<Option<String>>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub most_common_freqs: Vec<f64>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub most_common_base_freqs: Vec<f64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object")]
pub struct DistinctCount {
    pub keys: Vec<u8>,
    pub count: f64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object")]
pub struct Dependency {
    pub keys: Vec<u8>,
    /// The key that `keys` determine.
    pub dependent: u8,
    pub degree: f64,
}

impl Extended {
    pub fn columns(&self) -> &[String] {
        &self.keys[..self.keys.len().saturating_sub(self.expressions.len())]
    }

    /// Its own row of `pg_statistic_ext_data`, or the inherited one.
    pub fn row(&self, inherited: bool) -> Option<&JointStats> {
        if inherited { &self.inherited_stats } else { &self.stats }.as_ref()
    }

    pub fn has_stats(&self) -> bool {
        self.stats.is_some() || self.inherited_stats.is_some()
    }

    /// For each of its keys, the place of the same key in `other`. With `by_order`, expressions need not read alike.
    fn places_in(&self, other: &Self, by_order: bool) -> Option<Vec<usize>> {
        let first = self.columns().len();
        if (self.keys.len(), first) != (other.keys.len(), other.columns().len()) {
            return None;
        }
        let mut places = Vec::new();
        for (at, key) in self.keys.iter().enumerate() {
            let same_type =
                |place: usize| self.expressions[at - first].type_name == other.expressions[place - first].type_name;
            let fits = |&place: &usize| match (at < first, place < first) {
                (true, true) => other.keys[place] == *key,
                (false, false) => same_type(place) && (by_order || other.keys[place] == *key),
                _ => false,
            };
            places.push((0..other.keys.len()).filter(|place| !places.contains(place)).find(fits)?);
        }
        Some(places)
    }
}

impl Document {
    /// The entry for an object of a table on a server of `server_version`, and where the object has each of the entry's
    /// keys. Another major version may print an expression differently, so there the same name is enough.
    pub fn extended_for(&self, object: &Extended, server_version: u32) -> Option<(&Extended, Vec<usize>)> {
        let candidates = self.extended.iter().filter_map(|entry| {
            let reprinted = entry.name == object.name && self.server_version != server_version;
            let by_order = || entry.places_in(object, true).filter(|_| reprinted);
            Some((entry, entry.places_in(object, false).or_else(by_order)?))
        });
        candidates.max_by_key(|(entry, _)| (entry.kinds == object.kinds, entry.name == object.name))
    }
}
