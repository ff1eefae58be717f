//! Draws a table's sample for every backend, and says when one is due. No type's code runs in this.

use super::cache::{self, Description, Extent};
use super::wanted;
use crate::collect::reservoir::Reservoir;
use crate::collect::sample::draw_rows;
use crate::pg::scan::{Heap, Image, Snapshot};
use crate::pg::{Relation, Timestamp, attempt, catalog, clock, counters};
use crate::stats::rows::{self, Column, KeyMap, MOST_ROWS};
use crate::store::locks;

/// For a table, or for all partitions of one together.
const MOST_PAGES: f64 = 2000.0;
/// Of the rows that are held while it is drawn, which are also at most this part of the samples' memory.
const MOST_BYTES: usize = 18 << 20;
const MEMORY_SHARE: usize = 2;
const LEAST_SHARE: f64 = 1.0 / 64.0;
/// A table is not sampled again for this many times the CPU time that it took, or for these seconds after an error.
const REST: f64 = 50.0;
const RETRY: f64 = 600.0;

/// The share of changed rows from which a planner asks for a new sample, and that from which it ignores the old one.
pub const DUE: f64 = 0.02;
pub const USELESS: f64 = 0.1;
/// The seconds after which any change makes a sample due.
pub const OLD: f64 = 300.0;
/// A sample that was used within these seconds is kept usable, so that a daily report finds it after the night's load.
const KEPT_UP: f64 = 8.0 * 86_400.0;

/// In a transaction that has written nothing, since the sample is for all to see.
pub fn draw(table: &Relation, share: f64) {
    let (drawn, cpu, share) = (Timestamp::now(), clock::cpu_seconds(), share.max(LEAST_SHARE));
    let (written, pages) = (counters::of(table).written(), table.pages());
    let is_odd = cache::description(table.oid()).is_some_and(|old| !old.is_odd);
    Snapshot::latest(|snapshot| {
        let read = attempt(|| read(table, snapshot, pages, share));
        let read = read.inspect_err(|error| error.report("draw a sample"));
        let rest = if read.is_ok() { REST * (clock::cpu_seconds() - cpu) } else { RETRY };
        let (extent, columns) = read.unwrap_or_default();
        let (rests_until, horizon) = (Timestamp::from_seconds(drawn.seconds() + rest), snapshot.horizon().clone());
        let description = Description {
            extent,
            drawn,
            rests_until,
            layout: table.layout(),
            written,
            horizon,
            share,
            short_columns: Vec::new(),
            is_odd,
        };
        cache::put(table.oid(), description, &columns);
    });
}

fn read(table: &Relation, snapshot: &Snapshot, pages: u32, share: f64) -> (Extent, Vec<Column>) {
    // Tables that are joined must not pick the same rows.
    let seed = rows::mix(table.oid().to_u32().into(), pages.into());
    let most_bytes = (MOST_BYTES.min(cache::memory() / MEMORY_SHARE) as f64 * share) as usize;
    let reservoir = Reservoir::new((MOST_ROWS as f64 * share) as usize, most_bytes).seeded(seed);
    let (most_pages, width) = ((MOST_PAGES * share) as u32, table.forms().len());
    let with_heap = |_, read: &mut dyn FnMut(&Heap)| read(&Heap::open(table, snapshot, &[]));
    let (mut kept, rows) = draw_rows(&[pages], most_pages.into(), reservoir, with_heap, |page, row| {
        let image = row.image();
        let bytes = image.bytes() + 4 * width;
        ((page, image), bytes)
    });
    // A planner uses only the first rows if it cannot afford all.
    fastrand::Rng::with_seed(seed).shuffle(&mut kept);
    (Extent { pages, rows, pages_read: pages.min(most_pages), rows_kept: kept.len() }, columns(table, &kept))
}

/// Asks for the samples of this database that are about to become useless, and drops those of tables that are gone.
pub fn want_outdated() {
    let now = Timestamp::now();
    for table in cache::tables() {
        let Some(old) = cache::description(table).filter(|_| catalog::entry(table).is_some()) else {
            cache::forget(table);
            continue;
        };
        let changed = old.changed_rows(counters::reported(table).written(), old.extent.pages);
        let is_used = cache::unused_for(table, now.seconds()) < KEPT_UP;
        if is_used && changed > USELESS / 2.0 * old.extent.rows && !locks::is_locked(table) {
            wanted::add(table, old.share, old.rest());
        }
    }
}

/// The pages that the rows came from, and then each of their columns.
pub fn columns(table: &Relation, kept: &[(u32, Image)]) -> Vec<Column> {
    let mut columns: Vec<(Column, KeyMap<u16>)> = (0..=table.forms().len()).map(|_| Default::default()).collect();
    let mut push = |at: usize, cell: rows::Cell| {
        let (column, known) = &mut columns[at];
        column.push(cell, known);
    };
    kept.iter().for_each(|(page, _)| push(0, rows::Cell::Value(&[(*page).into()])));
    let numbers: Vec<i16> = (1..=table.forms().len() as i16).collect();
    table.take_apart(kept.iter().map(|(_, image)| image), &numbers, |at, cell| push(at + 1, cell));
    columns.into_iter().map(|(column, _)| column).collect()
}
