//! Samples in shared memory: a description for each table, and strings for each of its columns.
//!
//! Each string begins with the time of its sample, so a reader who meets a newer one notices.

use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use crate::pg::scan::Horizon;
use crate::pg::strings::{Key, SharedStrings};
use crate::pg::{Oid, SharedCounters, Timestamp, catalog};
use crate::settings::SAMPLE_MEMORY;
use crate::stats::rows::{Column, MOST_ROWS};

pub static SAMPLES: SharedStrings = SharedStrings::new(c"statkeeper_samples", || memory() / 4096, memory);
/// When a planner last used a table's sample, in seconds.
pub static LAST_USES: SharedCounters<4096> = SharedCounters::new(c"statkeeper_sample_uses");

/// A column is kept in runs that end at these rows, since its first rows settle most questions and are quicker to fetch.
pub const LENGTHS: [usize; 5] = [4096, 8192, 16_384, 32_768, MOST_ROWS];
/// In place of a column's number: the page that each row came from.
pub const PAGES: i16 = 0;
const DESCRIPTION: i16 = -1;
/// What one table's sample may take: these bytes, and one in so many of the memory.
const MOST_BYTES: usize = 3 << 20;
const LEAST_TABLES: usize = 12;
/// The seconds that a sample must have gone unused to give way. So tables that do not all fit are not read in turns.
const TENURE: f64 = 600.0;

/// The size of a table and of its sample.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Extent {
    pub pages: u32,
    pub rows: f64,
    pub pages_read: u32,
    /// Zero if the table was empty, could not be read, or found no room.
    pub rows_kept: usize,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Description {
    pub extent: Extent,
    pub drawn: Timestamp,
    /// No other sample of the table is drawn before this.
    pub rests_until: Timestamp,
    pub layout: u64,
    /// The table's change counter, and the transactions that had ended.
    pub written: i64,
    pub horizon: Horizon,
    /// Its table's share of its family, which is also its share of the pages and rows of one sample.
    pub share: f64,
    /// The columns that have fewer rows than the others, because they are wide, with their rows.
    pub short_columns: Vec<(i16, usize)>,
    /// Alternates, so that a new sample's columns lie beside the old ones until it is whole.
    pub is_odd: bool,
}

impl Description {
    pub fn rest(&self) -> std::ops::Range<Timestamp> {
        self.drawn..self.rests_until
    }

    /// The rows that it has of all these columns.
    pub fn rows_of(&self, columns: &[i16]) -> usize {
        let short = self.short_columns.iter().filter(|(column, _)| *column == PAGES || columns.contains(column));
        short.map(|(_, rows)| *rows).fold(self.extent.rows_kept, usize::min)
    }

    /// The rows that have changed since it was drawn. The counters are exact, but may be a second late.
    pub fn changed_rows(&self, written: i64, pages: u32) -> f64 {
        let Extent { pages: then, rows, .. } = self.extent;
        (written.abs_diff(self.written) as f64)
            .max(f64::from(pages.abs_diff(then)) * rows.max(1.0) / f64::from(then.max(1)))
    }
}

pub fn memory() -> usize {
    SAMPLE_MEMORY.get() as usize * 1024
}

fn key(table: Oid, column: i16, first_row: usize, is_odd: bool) -> Key {
    [catalog::database().to_u32(), table.to_u32(), column as u32, (first_row as u32) << 1 | u32::from(is_odd)]
}

fn description_key(table: Oid) -> Key {
    key(table, DESCRIPTION, 0, false)
}

pub fn description(table: Oid) -> Option<Description> {
    postcard::from_bytes(&SAMPLES.get(&description_key(table), true)?.0).ok()
}

/// This database's tables that have a description.
pub fn tables() -> Vec<Oid> {
    let [database, _, column, _] = description_key(Oid::INVALID);
    SAMPLES.labels(|key| [key[0], key[2]] == [database, column]).into_iter().map(|(key, _)| key[1].into()).collect()
}

pub fn note_use(table: Oid) {
    let (last, now) = (LAST_USES.at(table.to_u32()), Timestamp::statement_start().seconds() as u64);
    if last.load(Relaxed) != now {
        last.store(now, Relaxed);
    }
}

pub fn unused_for(table: Oid, now: f64) -> f64 {
    (now - LAST_USES.at(table.to_u32()).load(Relaxed) as f64).abs()
}

/// Adds the runs that follow the column's rows, until it has so many. None if the sample has been replaced.
pub fn extend(column: &mut Column, table: Oid, of: &Description, number: i16, rows: usize) -> Option<()> {
    while column.rows() < rows {
        let (bytes, _) = SAMPLES.get(&key(table, number, column.rows(), of.is_odd), true)?;
        column.read(bytes.strip_prefix(&of.drawn.0.to_ne_bytes())?)?;
    }
    Some(())
}

fn remove(is_unwanted: impl Fn(&Key) -> bool) {
    SAMPLES.labels(is_unwanted).iter().for_each(|(key, _)| _ = SAMPLES.remove(key));
}

pub fn forget(table: Oid) {
    let own = description_key(table);
    remove(|key| key[..2] == own[..2]);
}

pub fn forget_database(database: Oid) {
    remove(|key| key[0] == database.to_u32());
}

/// Removes the sample that has gone unused longest, if its tenure is over.
fn evict(now: f64, for_table: Oid) -> Option<()> {
    let own = description_key(for_table);
    let others = SAMPLES.labels(|key| key[2] == own[2] && *key != own).into_iter();
    let idle = others.map(|(key, _)| (unused_for(key[1].into(), now), key)).filter(|(idle, _)| *idle > TENURE);
    let (_, victim) = idle.max_by(|a, b| a.0.total_cmp(&b.0))?;
    remove(|key| key[..2] == victim[..2]);
    Some(())
}

/// Each column's strings, within about so many bytes in all. The largest column loses its last run first, so that a
/// wide text does not cost the table's keys their rows.
fn strings(description: &Description, columns: &[Column], most_bytes: usize) -> Vec<Vec<Vec<u8>>> {
    let runs = |column: &Column| {
        let starts = [0].into_iter().chain(LENGTHS).take_while(|start| *start < column.rows());
        let run = |(start, end): (usize, usize)| {
            let mut bytes = description.drawn.0.to_ne_bytes().to_vec();
            column.write(start..end.min(column.rows()), &mut bytes);
            bytes
        };
        starts.zip(LENGTHS).map(run).collect::<Vec<_>>()
    };
    let (mut all, size): (Vec<_>, _) =
        (columns.iter().map(runs).collect(), |runs: &Vec<Vec<u8>>| runs.iter().map(Vec::len).sum::<usize>());
    while all.iter().map(size).sum::<usize>() > most_bytes
        && let Some(largest) = all.iter_mut().filter(|runs| runs.len() > 1).max_by_key(|runs| size(runs))
    {
        largest.pop();
    }
    all
}

/// `columns` begins with [`PAGES`]. If they do not fit, the table is described as having no sample.
pub fn put(table: Oid, mut description: Description, columns: &[Column]) {
    let (own, now, is_odd) = (description_key(table), description.drawn.seconds(), description.is_odd);
    let remove_columns = |odd: bool| remove(|key| key[..2] == own[..2] && *key != own && key[3] & 1 == u32::from(odd));
    let put = |key: Key, bytes: &[u8]| {
        let mut make_room =
            std::iter::from_fn(|| evict(now, table)).chain(std::iter::once_with(|| remove_columns(!is_odd)));
        SAMPLES.put(&key, bytes, 0) || make_room.any(|()| SAMPLES.put(&key, bytes, 0))
    };
    let most_bytes = MOST_BYTES.min(memory() / LEAST_TABLES) as f64 * description.share;
    let strings = strings(&description, columns, most_bytes as usize);
    let lengths =
        (PAGES..).zip(&strings).filter_map(|(number, runs)| Some((number, LENGTHS[runs.len().checked_sub(1)?])));
    description.short_columns = lengths.filter(|(_, rows)| *rows < description.extent.rows_kept).collect();
    let put_column = |(runs, number): (&Vec<Vec<u8>>, i16)| {
        [0].into_iter().chain(LENGTHS).zip(runs).all(|(start, run)| put(key(table, number, start, is_odd), run))
    };

    if !strings.iter().zip(PAGES..).all(put_column) {
        remove_columns(is_odd);
        (description.extent.rows_kept, description.rests_until) = (0, Timestamp::from_seconds(now + TENURE));
    }
    if put(own, &postcard::to_stdvec(&description).expect("a value can be written to memory")) {
        remove_columns(!is_odd);
    } else {
        forget(table);
    }
}
