//! Draws a table's sample and shelves it for every backend.

use std::cell::Cell;
use std::time::{Duration, Instant};

use super::shelf::{self, Description};
use crate::collect::pages::{Pages, spread_by};
use crate::pg::scan::{Heap, Image, Snapshot};
use crate::pg::{Global, Relation, Timestamp, attempt, clock, guc, query};
use crate::stats::rows::{self, Column, Keep, KeyMap, MOST_ROWS};

/// For a table, or for all partitions of one together.
const MOST_PAGES: f64 = 2000.0;
const MOST_BYTES: usize = 6 << 20;
const LEAST_SHARE: f64 = 1.0 / 64.0;
/// Seconds after which a call of the planner gives up drawing, so that a slow disk does not hold a statement.
const PATIENCE: f64 = 1.0;
/// Seconds before the next try, after one that came to nothing.
const RETRY: f64 = 10.0;
/// A table is not sampled again for this many times the CPU time that it took.
const REST: f64 = 50.0;

/// A call of the planner, and the seconds that its draws have taken.
static SPENT: Global<Cell<(u64, f64)>> = Global::new(Cell::new((0, 0.0)));
/// When this backend last found no room.
static FULL_AT: Global<Cell<f64>> = Global::new(Cell::new(f64::MIN));

/// `share` is the table's of its family, and `written` its change counter.
pub fn draw(table: &Relation, share: f64, written: i64) -> Option<Description> {
    let timeout = guc::get::<f64>(c"statement_timeout").filter(|milliseconds| *milliseconds > 0.0);
    let patience = timeout.map_or(PATIENCE, |timeout| PATIENCE.min(timeout / 10_000.0));
    let (call, start) = (query::planner_calls(), Instant::now());
    let spent = if SPENT.get().0 == call { SPENT.get().1 } else { 0.0 };
    // Later statements draw the rest, rather than this one begin what it cannot finish.
    if spent > patience / 4.0 {
        return None;
    }
    // Taking the rows apart takes about as long again as reading them.
    let drawn = draw_until(table, share, written, start + Duration::from_secs_f64((patience - spent) / 2.0));
    SPENT.set((call, spent + start.elapsed().as_secs_f64()));
    drawn
}

fn draw_until(table: &Relation, share: f64, written: i64, deadline: Instant) -> Option<Description> {
    let (drawn, cpu, share) = (Timestamp::now(), clock::cpu_seconds(), share.max(LEAST_SHARE));
    let after = |seconds: f64| Timestamp::from_seconds(drawn.seconds() + seconds);
    let (layout, pages) = (table.layout(), table.pages());
    let begun = Description {
        drawn,
        rests_until: after(RETRY),
        layout,
        pages,
        rows: 0.0,
        written,
        pages_read: 0,
        rows_kept: 0,
    };
    let most_bytes = (MOST_BYTES.min(shelf::memory() / 8) as f64 * share) as usize;
    if (drawn.seconds() - FULL_AT.get()).abs() < RETRY {
        return None;
    }
    if !shelf::reserve(table.oid(), &begun, most_bytes.min(pages as usize * 8192)) {
        FULL_AT.set(drawn.seconds());
        return None;
    }
    // A damaged page is not the statement's concern unless it reads that page itself.
    let Ok(Some((mut description, columns))) = attempt(|| read(table, begun, most_bytes, share, deadline)) else {
        shelf::put(table.oid(), begun, &[]);
        return None;
    };
    description.rests_until = after(REST * (clock::cpu_seconds() - cpu));
    shelf::put(table.oid(), description, &columns);
    Some(description)
}

fn read(
    table: &Relation,
    begun: Description,
    most_bytes: usize,
    share: f64,
    deadline: Instant,
) -> Option<(Description, Vec<Column>)> {
    // Tables that are joined must not pick the same rows.
    let seed = rows::mix(table.oid().to_u32().into(), begun.pages.into());
    let (chosen, weight) = spread_by(&[Pages::run(0..begun.pages)], (MOST_PAGES * share) as u64, seed.rotate_left(32));
    let (mut keep, mut seen) = (Keep::new((MOST_ROWS as f64 * share) as usize, most_bytes, seed), 0.0);
    let width = table.forms().len();
    let finished = Snapshot::latest(|snapshot| {
        let heap = Heap::open(table, snapshot, &[]);
        chosen.iter().all(|(_, page)| {
            heap.read_page(*page, |row| {
                seen += 1.0;
                keep.offer(|| {
                    let image = row.image();
                    let bytes = image.bytes() + 4 * width;
                    ((*page, image), bytes)
                });
            });
            Instant::now() < deadline
        })
    });
    let kept = finished.then(|| keep.finish())?;
    let description =
        Description { rows: seen * weight, pages_read: chosen.len() as u32, rows_kept: kept.len(), ..begun };
    Some((description, columns(table, &kept)))
}

/// The pages that the rows came from, and then each of their columns.
pub fn columns(table: &Relation, kept: &[(u32, Image)]) -> Vec<Column> {
    let mut columns: Vec<(Column, KeyMap<u16>)> = (0..=table.forms().len()).map(|_| Default::default()).collect();
    let mut push = |at: usize, cell: rows::Cell| {
        let (column, known) = &mut columns[at];
        column.push(cell, known);
    };
    kept.iter().for_each(|(page, _)| push(0, rows::Cell::Value(&[(*page).into()])));
    table.take_apart(kept.iter().map(|(_, image)| image), |at, cell| push(at + 1, cell));
    columns.into_iter().map(|(column, _)| column).collect()
}
