//! Samples in shared memory: a description for each table, and a string for each of its columns.
//!
//! Each string begins with the time of its sample, so a reader who meets a newer one notices.

use serde::{Deserialize, Serialize};

use crate::pg::strings::{Key, SharedStrings};
use crate::pg::{Oid, Timestamp, catalog};
use crate::settings::SAMPLE_MEMORY;
use crate::stats::rows::{Column, MOST_ROWS};

pub static SAMPLES: SharedStrings = SharedStrings::new(c"statkeeper_samples", || memory() / 4096, memory);

/// A column is kept in these lengths, since its first rows settle most questions and are quicker to fetch.
pub const LENGTHS: [usize; 3] = [4096, 16_384, MOST_ROWS];
/// In place of a column's number: the page that each row came from.
pub const PAGES: i16 = 0;
const DESCRIPTION: i16 = -1;
/// Seconds before a sample gives way to another table's. So tables that do not all fit are not read in turns for ever.
const TENURE: f64 = 600.0;

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Description {
    pub drawn: Timestamp,
    /// No other sample of the table is drawn before this.
    pub rests_until: Timestamp,
    pub layout: u64,
    /// The table's, at the time.
    pub pages: u32,
    pub rows: f64,
    pub written: i64,
    pub pages_read: u32,
    /// Zero while it is being drawn, and if that came to nothing.
    pub rows_kept: usize,
}

pub fn memory() -> usize {
    SAMPLE_MEMORY.get() as usize * 1024
}

fn key(table: Oid, column: i16) -> Key {
    key_of_length(table, column, 0)
}

fn key_of_length(table: Oid, column: i16, length: usize) -> Key {
    [catalog::database().to_u32(), table.to_u32(), column as u32, length as u32]
}

/// The shortest length that has so many rows.
pub fn length_for(rows: usize) -> usize {
    LENGTHS.into_iter().find(|length| *length >= rows).unwrap_or(MOST_ROWS)
}

pub fn has(table: Oid) -> bool {
    SAMPLES.label(&key(table, DESCRIPTION)).is_some()
}

pub fn description(table: Oid) -> Option<Description> {
    postcard::from_bytes(&SAMPLES.get(&key(table, DESCRIPTION), false)?.0).ok()
}

/// With at least so many rows.
pub fn column(table: Oid, of: &Description, column: i16, rows: usize) -> Option<Column> {
    let bytes = SAMPLES.get(&key_of_length(table, column, length_for(rows)), true);
    let found = bytes.and_then(|(bytes, _)| Column::read(bytes.strip_prefix(&of.drawn.0.to_ne_bytes())?));
    // Two backends that began to draw at the same instant may have left a part each.
    if found.is_none() && description(table).is_some_and(|now| now.drawn == of.drawn) {
        describe(table, &Description { rows_kept: 0, ..*of }, 0);
    }
    found
}

fn describe(table: Oid, description: &Description, padded_to: usize) -> bool {
    let mut bytes = postcard::to_stdvec(description).expect("a value can be written to memory");
    let head = bytes.len();
    bytes.resize(head.max(padded_to), 0);
    SAMPLES.put(&key(table, DESCRIPTION), &bytes, head)
}

fn remove([database, table, ..]: Key) {
    for (key, _) in SAMPLES.labels(|key| key[..2] == [database, table]) {
        SAMPLES.remove(&key);
    }
}

/// Takes the table's sample away, and holds room for the next. Its description keeps others from drawing one too.
pub fn reserve(table: Oid, description: &Description, bytes: usize) -> bool {
    describe(table, description, 0);
    for (key, _) in SAMPLES.labels(|other| other[..2] == key(table, 0)[..2] && other[2] != DESCRIPTION as u32) {
        SAMPLES.remove(&key);
    }
    if describe(table, description, bytes) {
        return true;
    }
    let mut others = SAMPLES.labels(|other| other[2] == DESCRIPTION as u32 && *other != key(table, DESCRIPTION));
    others.retain(|(_, label)| (description.drawn.seconds() - label.since.seconds()).abs() > TENURE);
    others.sort_by_key(|(_, label)| label.since);
    others.into_iter().any(|(other, _)| {
        remove(other);
        describe(table, description, bytes)
    })
}

/// `columns` begins with [`PAGES`]. If they do not fit, the table is described as having no sample.
pub fn put(table: Oid, description: Description, columns: &[Column]) {
    let none = Description { rows_kept: 0, ..description };
    describe(table, &none, 0);
    let put = |(column, number): (&Column, i16)| {
        LENGTHS.into_iter().filter(|length| *length <= length_for(description.rows_kept)).all(|length| {
            let mut bytes = description.drawn.0.to_ne_bytes().to_vec();
            column.write(length, &mut bytes);
            SAMPLES.put(&key_of_length(table, number, length), &bytes, 0)
        })
    };
    if columns.iter().zip(PAGES..).all(put) {
        describe(table, &description, 0);
    } else {
        remove(key(table, DESCRIPTION));
        describe(
            table,
            &Description { rests_until: Timestamp::from_seconds(none.drawn.seconds() + TENURE), ..none },
            0,
        );
    }
}
