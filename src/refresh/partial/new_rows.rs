//! Finds the rows that were added to the heaps since the last search.
//!
//! Pages say where to look, and each row's transaction says whether it is new. There are three places: beyond the
//! old end; just before it, and where transactions were running; and, if the server has counted more inserts than
//! that, any page written since it was vacuumed. Each is sampled by itself, so a large one does not dilute the others.

use std::ops::Range;

use super::column::Column;
use super::heap::{Mark, OpenHeap};
use super::rel_stats::RelStats;
use crate::collect::batch::{Batch, Record};
use crate::collect::pages::{Pages, spread};
use crate::collect::reader::{Locking, Reader};
use crate::pg::scan::{Heap, Horizon, Place, Row};

const PLACES: usize = 3;
/// Sorting is most of the work, so the more columns there are, the fewer rows are sampled, down to a floor.
const CELLS: usize = 12_000;
const LEAST_ROWS: usize = 2_500;
const MAX_REVISITED_RUNS: usize = 32;
/// The search backwards from the old end stops after this many pages in a row that hold only old rows.
const MISSES: u32 = 3;
/// Reading this many entries of the visibility map takes about as long as reading one page.
const MAP_ENTRIES_FOR_A_PAGE: u64 = 100;
/// A trial search of freed space reads enough pages to expect this many hits.
const TRIAL_HITS: f64 = 8.0;

pub struct NewRows {
    /// None is empty.
    pub batches: Vec<Batch>,
    /// The share of the updated versions that are rows which were inserted, too, since the last search.
    pub share_of_updated: f64,
    /// The first new row, if they all lie at the end of one heap.
    pub first_place: Option<Place>,
    /// Inserts that the server counted and that were not found.
    pub missing: f64,
}

/// A heap's rows that are new since the last search, by the kind of statement that wrote them.
#[derive(Clone, Default)]
struct Found {
    inserted: f64,
    updated: f64,
    awaited: Vec<Range<u32>>,
}

struct Search<'a> {
    reader: &'a Reader<'a>,
    heaps: &'a [OpenHeap],
    columns: Vec<&'a Column>,
    /// The last search's, then those of any columns that have missed searches.
    horizons: Vec<&'a Horizon>,
    found: Vec<Found>,
    batches: Vec<Batch>,
    first_place: Option<Place>,
}

impl NewRows {
    /// Reads the cells of the columns at these positions, and moves the marks and the row counts on.
    pub fn read(stats: &mut RelStats, positions: &[usize]) -> Self {
        let (reader, columns) = (stats.reader, || positions.iter().map(|at| &stats.columns[*at]));
        let mut horizons = vec![&stats.horizon];
        for column in columns() {
            if !horizons.contains(&&column.state.since) {
                horizons.push(&column.state.since);
            }
        }
        let mut search = Search {
            reader,
            heaps: &stats.heaps,
            columns: columns().collect(),
            horizons,
            found: vec![Found::default(); stats.heaps.len()],
            batches: Vec::new(),
            first_place: None,
        };
        // Counted after the snapshot was taken, so the rows on any later page are newer.
        let ends: Vec<u32> = stats.heaps.iter().map(|open| open.relation.pages()).collect();
        let beyond: Vec<Pages> =
            stats.heaps.iter().zip(&ends).map(|(open, end)| Pages::run(open.mark.end..*end)).collect();
        let behind: Vec<Pages> = stats.heaps.iter().map(|open| search.behind_end(open)).collect();
        search.read(&behind, reader.effort.pages);
        search.read(&beyond, reader.effort.pages);
        let at_ends = search.found.clone();
        search.read_freed_space(&behind);

        let Search { found, batches, first_place, .. } = search;
        let (mut missing, mut arrived_updated, mut updated) = (0.0, 0.0, 0.0);
        for (((open, found), at_end), end) in stats.heaps.iter_mut().zip(found).zip(at_ends).zip(ends) {
            open.mark.reuses_space = found.inserted > at_end.inserted;
            missing += unfound(open, reader, &found);
            arrived_updated += advance(open, reader, &found, end);
            updated += found.updated;
        }
        stats.horizon = reader.snapshot.horizon().clone();
        let first_place = first_place.filter(|_| matches!(&stats.heaps[..], [open] if !open.mark.reuses_space));
        Self { batches, share_of_updated: arrived_updated / updated.max(1.0), first_place, missing }
    }
}

/// The inserts that the server has counted and that nothing found accounts for, if they are more than a few.
fn unfound(open: &OpenHeap, reader: &Reader, found: &Found) -> f64 {
    let counted = open.changes().inserted - open.mark.credit;
    let few = counted.abs() * (reader.effort.precision - 1.0) / 2.0;
    Some(counted - found.inserted - found.updated).filter(|missing| *missing > few).unwrap_or(0.0)
}

/// Moves a heap's mark and row count on. Returns how many of the updated versions that were found are new rows.
fn advance(open: &mut OpenHeap, reader: &Reader, found: &Found, end: u32) -> f64 {
    let (changes, Mark { rows: latest, rows_at_search: before, was_searched, credit, .. }) =
        (open.changes(), &open.mark);
    let (before, counted) = (*before, changes.inserted - credit);
    // The first counters after an analysis may hold changes that it has seen.
    let mut arrived = if *was_searched { counted.max(found.inserted) } else { found.inserted };
    // Otherwise the latest count may include the rows that were found.
    let in_step = *was_searched && *latest == before;
    if in_step
        && reader.effort.locking != Locking::Wait
        && changes.deleted == 0.0
        && unfound(open, reader, found) == 0.0
    {
        (open.mark.rows, open.has_count) = (before + arrived, true);
    } else {
        let guesses = [before + arrived - changes.deleted, before + found.inserted, *latest];
        open.count_rows(reader, &guesses[..if in_step { 2 } else { 3 }]);
        arrived = arrived.max(open.mark.rows - before);
    }
    open.mark.counted.inserted = open.counted().inserted;
    let mark = &mut open.mark;
    mark.credit = (found.inserted - counted).max(0.0);
    mark.revisit = Pages::of(found.awaited.iter().cloned()).joined_to(MAX_REVISITED_RUNS);
    (mark.end, mark.rows_at_search, mark.was_searched) = (end, mark.rows, true);
    (arrived - found.inserted).clamp(0.0, found.updated)
}

impl Search<'_> {
    fn is_wanted(&self, row: &Row) -> bool {
        self.horizons.iter().any(|then| self.reader.snapshot.is_newer(row.birth, then))
    }

    /// The pages before the old end that may hold new rows. Steps back from it in growing strides.
    fn behind_end(&self, open: &OpenHeap) -> Pages {
        let heap = Heap::open(&open.relation, self.reader.snapshot, &[]);
        let end = open.mark.end.min(heap.pages());
        let (mut start, mut distance, mut misses) = (end, 1u32, 0);
        while misses < MISSES && distance / 2 < end && self.reader.allowed(1) > 0 {
            let (mut has_rows, mut has_new) = (false, false);
            let awaited = heap.read_page(end.saturating_sub(distance), |row| {
                has_rows = true;
                has_new = has_new || self.is_wanted(row);
            });
            distance = distance.saturating_mul(2);
            if has_new || awaited > 0 {
                (start, misses) = (end.saturating_sub(distance - 1), 0);
            } else {
                // The server adds empty pages ahead of need, which say nothing.
                misses += u32::from(has_rows);
            }
        }
        open.mark.revisit.with(&Pages::run(start..end)).without(&Pages::run(end..u32::MAX))
    }

    fn read_freed_space(&mut self, done: &[Pages]) {
        let (mut sets, mut rows, mut pages) = (Vec::new(), 0.0, 0.0);
        for ((open, found), done) in self.heaps.iter().zip(&self.found).zip(done) {
            let missing = unfound(open, self.reader, found);
            // The map of a large table is too long to read for a statement that waits.
            let too_long = u64::from(open.mark.end) / MAP_ENTRIES_FOR_A_PAGE > self.reader.effort.all_pages;
            if too_long || missing == 0.0 && !open.mark.reuses_space {
                sets.push(Pages::default());
                continue;
            }
            let heap = Heap::open(&open.relation, self.reader.snapshot, &[]);
            sets.push(Pages::of(heap.written_pages(open.mark.end.min(heap.pages()))).without(done));
            rows += if open.mark.reuses_space { missing.max(open.changes().inserted) } else { missing };
            pages += missing * f64::from(heap.pages()) / open.mark.rows.max(1.0);
        }
        let limit = (4.0 * rows).max(64.0).min(4.0 * self.reader.effort.pages as f64);
        // So many rows fill at least that many pages. If a few pages show none, the counters were late or rolled back.
        let trial = TRIAL_HITS * (sets.iter().map(Pages::count).sum::<u64>() as f64 / pages).max(2.0);
        if trial > limit / 4.0 || self.holds_any(&sets, trial as u64) {
            self.read(&sets, limit as u64);
        }
    }

    fn holds_any(&self, sets: &[Pages], limit: u64) -> bool {
        let mut any = false;
        for pages in spread(sets, self.reader.allowed(limit)).0.chunk_by(|a, b| a.0 == b.0) {
            let heap = Heap::open(&self.heaps[pages[0].0].relation, self.reader.snapshot, &[]);
            for (_, block) in pages {
                heap.read_page(*block, |row| any = any || self.is_wanted(row));
            }
        }
        any
    }

    /// Samples the new rows on at most `limit` pages of a set for each heap.
    fn read(&mut self, sets: &[Pages], limit: u64) {
        let (reader, (chosen, page_weight)) = (self.reader, spread(sets, self.reader.allowed(limit).max(1)));
        let reach = if page_weight > 1.0 { 2 * page_weight.ceil() as u32 } else { 0 };
        let rows = (CELLS / self.columns.len().max(1)).max(LEAST_ROWS).min(reader.effort.rows);
        let mut reservoir = reader.reservoir(rows, PLACES);
        for pages in chosen.chunk_by(|a, b| a.0 == b.0) {
            let (open, mut found) = (&self.heaps[pages[0].0], std::mem::take(&mut self.found[pages[0].0]));
            let fields = self.columns.iter().map(|column| (column.field_in(&open.relation), column.kind.clone()));
            let heap = Heap::open(&open.relation, reader.snapshot, &fields.collect::<Vec<_>>());
            let mut first_place = self.first_place;
            for &(_, block) in pages {
                let beyond_mark = block >= open.mark.end;
                let awaited = heap.read_page(block, |row| {
                    if beyond_mark || reader.snapshot.is_newer(row.birth, self.horizons[0]) {
                        *(if row.updated { &mut found.updated } else { &mut found.inserted }) += page_weight;
                    } else if !self.is_wanted(row) {
                        return;
                    }
                    first_place.get_or_insert_with(|| row.place());
                    reservoir.offer(|| {
                        let (record, size) = Record::of(row);
                        (Record { beyond_mark, ..record }, size)
                    });
                });
                if awaited > 0 {
                    found.awaited.push(block.saturating_sub(reach)..block.saturating_add(reach + 1));
                }
                reader.pace();
            }
            (self.found[pages[0].0], self.first_place) = (found, first_place);
        }
        let Batch { rows, weight } = Batch::of(reservoir, page_weight);
        match self.batches.iter_mut().find(|batch| batch.weight == weight) {
            Some(batch) => batch.rows.extend(rows),
            None if rows.is_empty() => {}
            None => self.batches.push(Batch { rows, weight }),
        }
    }
}
