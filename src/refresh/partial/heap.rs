//! One heap under a set of statistics: where the last search of it ended, what has changed, and how many rows it has.

use serde::{Deserialize, Serialize};

use crate::collect::pages::{Pages, spread};
use crate::collect::reader::Reader;
use crate::pg::counters::{self, Counters};
use crate::pg::scan::Heap;
use crate::pg::{Oid, Relation, catalog};

/// The pages that check a row count, and those that replace it if it fails.
const CENSUS_PAGES: [u64; 2] = [32, 512];

#[derive(Clone, Serialize, Deserialize)]
pub struct Mark {
    pub table: u32,
    file: u32,
    /// No row on this page or a later one has been counted.
    pub end: u32,
    /// Pages that held rows of running transactions.
    pub revisit: Pages,
    /// Whether the last search found new rows in freed space.
    pub reuses_space: bool,
    pub rows: f64,
    /// The rows at the last search, to which those found by the next one add. Until then, those of the analysis.
    pub rows_at_search: f64,
    pub was_searched: bool,
    /// The server's counters, as far as they have been dealt with.
    pub counted: Changes,
    /// New rows that were found before the counters reported them.
    pub credit: f64,
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Changes {
    pub inserted: f64,
    pub updated: f64,
    /// The updates that may have changed an indexed column.
    pub moved: f64,
    pub deleted: f64,
}

impl Changes {
    fn of(counters: &Counters) -> Self {
        let Counters { inserted, updated, hot_updated, deleted, .. } = *counters;
        let moved = (updated - hot_updated) as f64;
        Self { inserted: inserted as f64, updated: updated as f64, moved, deleted: deleted as f64 }
    }

    pub fn zip(self, other: Self, combine: impl Fn(f64, f64) -> f64) -> Self {
        Self {
            inserted: combine(self.inserted, other.inserted),
            updated: combine(self.updated, other.updated),
            moved: combine(self.moved, other.moved),
            deleted: combine(self.deleted, other.deleted),
        }
    }
}

impl Mark {
    /// For a heap of which only the server's own records are known. Its end is noted when it is first opened.
    pub fn new(table: Oid) -> Self {
        let counters = counters::reported(table);
        // Nobody knows which kind the changes since the analysis were, so each counter may hold them all.
        let counted =
            Changes::of(&counters).zip(Changes::default(), |all, _| (all - counters.modified as f64).max(0.0));
        let (table, rows) = (table.to_u32(), catalog::entry(table).map_or(0.0, |entry| entry.recorded_rows.max(0.0)));
        let revisit = Pages::default();
        Self {
            table,
            file: 0,
            end: 0,
            revisit,
            reuses_space: false,
            rows,
            rows_at_search: rows,
            was_searched: false,
            counted,
            credit: 0.0,
        }
    }

    /// For a table's own statistics, whose analysis has recorded where the heap ended.
    pub fn analyzed(table: &Relation) -> Self {
        Self { file: table.file().to_u32(), end: table.recorded_size().0, ..Self::new(table.oid()) }
    }

    /// Takes all changes that the server has counted as seen by the analysis.
    pub fn settle(&mut self) {
        self.counted = Changes::of(&counters::reported(self.table.into()));
    }

    pub fn changes(&self, counters: &Counters) -> Changes {
        // A counter that went back was reset.
        let since = |now: f64, then: f64| if now < then { now.min(counters.modified as f64) } else { now - then };
        Changes::of(counters).zip(self.counted, since)
    }
}

pub struct OpenHeap {
    pub relation: Relation,
    pub mark: Mark,
    counters: Counters,
    /// Whether this refresh has settled the row count.
    pub has_count: bool,
}

impl OpenHeap {
    pub fn new(relation: Relation, mut mark: Mark) -> Self {
        let file = relation.file().to_u32();
        if mark.file != file {
            (mark.file, mark.end, mark.revisit, mark.was_searched) = (file, relation.pages(), Pages::default(), false);
        }
        Self { counters: counters::of(&relation), relation, mark, has_count: false }
    }

    pub fn changes(&self) -> Changes {
        self.mark.changes(&self.counters)
    }

    /// Notes that a sample of the whole heap has found this many rows.
    pub fn start_anew(&mut self, rows: f64) {
        let (end, counted, revisit) = (self.relation.pages(), self.counted(), Pages::default());
        self.mark = Mark {
            end,
            revisit,
            rows,
            rows_at_search: rows,
            was_searched: true,
            counted,
            credit: 0.0,
            ..self.mark.clone()
        };
        self.has_count = true;
    }

    /// The counters now, to be stored in the mark once the changes are dealt with.
    pub fn counted(&self) -> Changes {
        Changes::of(&self.counters)
    }

    /// The planner multiplies rows per page by all pages, also those that an open transaction is filling. So the rows
    /// that are counted must be set against their own share of the pages, or that transaction would lose its rows.
    /// No page is read for this while the heap still has about the `rows_per_page` that were published.
    pub fn pages_of_committed_rows(&self, reader: &Reader, rows_per_page: f64) -> u32 {
        let pages = self.relation.pages();
        if self.mark.rows / f64::from(pages.max(1)) >= rows_per_page * 0.98 && rows_per_page > 0.0 {
            return pages;
        }
        let heap = Heap::open(&self.relation, reader.snapshot, &[]);
        let (chosen, weight) = spread(&[Pages::run(0..pages)], reader.allowed(CENSUS_PAGES[0]));
        let awaited =
            chosen.into_iter().map(|(_, block)| f64::from(heap.read_page(block, |_| ()))).sum::<f64>() * weight;
        (f64::from(pages) * self.mark.rows.max(1.0) / (self.mark.rows.max(1.0) + awaited)).round() as u32
    }

    /// Sets the row count to the guess, or the server's own figure, that a few pages bear out best.
    ///
    /// Neither can be trusted alone. Guesses miss deletions that nobody measured, and the server's figure lags, or
    /// counts a load twice if an analysis came before its report. Pages alone would be noisy.
    pub fn count_rows(&mut self, reader: &Reader, guesses: &[f64]) {
        self.has_count = true;
        let heap = Heap::open(&self.relation, reader.snapshot, &[]);
        for pages in CENSUS_PAGES {
            let pages = reader.allowed(pages).max(1);
            let (rows, error) = census(&heap, reader, pages);
            let guesses = guesses.iter().copied().chain([self.counters.live as f64]);
            let best = guesses.min_by(|a, b| (a - rows).abs().total_cmp(&(b - rows).abs()));
            let accepted = best.filter(|best| (best - rows).abs() <= error);
            self.mark.rows = accepted.unwrap_or(rows);
            if accepted.is_some() || error == 0.0 {
                break;
            }
        }
    }
}

/// The live rows by a sample of pages, and the most by which that is likely to be off.
fn census(heap: &Heap, reader: &Reader, pages: u64) -> (f64, f64) {
    let rows_on = |block: u32| {
        let mut rows = 0.0;
        heap.read_page(block, |_| rows += 1.0);
        reader.pace();
        rows
    };
    // The last page is counted by itself, since it is rarely full.
    let Some(last) = heap.pages().checked_sub(1) else { return (0.0, 0.0) };
    let (chosen, weight) = spread(&[Pages::run(0..last)], pages);
    let counts: Vec<f64> = chosen.into_iter().map(|(_, block)| rows_on(block)).collect();
    let rows = counts.iter().sum::<f64>() * weight + rows_on(last);
    // Neighbouring stretches are alike but for chance, so their differences measure it.
    let variance: f64 = counts.windows(2).map(|pair| (pair[0] - pair[1]).powi(2) / 2.0).sum();
    (rows, if weight <= 1.0 { 0.0 } else { 3.0 * weight * variance.sqrt() + rows / 100.0 })
}
