//! An even sample of the rows of one or more heaps, and the statistics that ANALYZE would make of it.

use super::pages::{Pages, spread_by};
use super::reservoir::Reservoir;
use crate::pg::scan::{self, Cell, Heap, Row, WIDEST};
use crate::pg::statistic::{self, Statistic, typanalyze};
use crate::pg::value::ValueType;

/// Fills a reservoir from up to `pages` pages of heaps of these `sizes`. Returns its rows, and the live rows that they
/// stand for. `with_heap` lends the heap at a position, or passes it over. `take` copies a row of a page and gives its
/// size, and is called only for rows that may be kept.
pub fn draw_rows<T>(
    sizes: &[u32],
    pages: u64,
    mut kept: Reservoir<T>,
    with_heap: impl Fn(usize, &mut dyn FnMut(&Heap)),
    take: impl Fn(u32, &mut Row) -> (T, usize),
) -> (Vec<T>, f64) {
    let all: Vec<_> = sizes.iter().map(|size| Pages::run(0..*size)).collect();
    let (blocks, weight) = spread_by(&all, pages, kept.seed().rotate_left(32));
    for blocks in blocks.chunk_by(|a, b| a.0 == b.0) {
        with_heap(blocks[0].0, &mut |heap| {
            for (_, block) in blocks {
                heap.read_page(*block, |row| kept.offer(|| take(*block, row)));
            }
        });
    }
    let total = kept.seen() as f64 * weight;
    (kept.finish().0, total)
}

pub struct RowSample {
    /// In the order of the heaps, each with a cell for each field.
    pub rows: Vec<Vec<Cell>>,
    /// The live rows that they stand for.
    pub total: f64,
}

impl RowSample {
    /// Up to `rows` rows, as [`draw_rows`] finds them.
    pub fn draw(sizes: &[u32], pages: u64, rows: usize, with_heap: impl Fn(usize, &mut dyn FnMut(&Heap))) -> Self {
        let kept = Reservoir::new(rows, scan::maintenance_memory() / 2);
        let (rows, total) = draw_rows(sizes, pages, kept, with_heap, |_, row| {
            let cells = row.cells();
            let values: usize = cells.iter().filter_map(Cell::value).map(|value| value.size()).sum();
            let bytes = values + size_of_val(&*cells);
            (cells, bytes)
        });
        Self { rows, total }
    }

    /// Of the field at a position. As in ANALYZE, each value that is too wide counts as a distinct one, and is in no list.
    pub fn statistic(&self, at: usize, kind: &ValueType, target: i32) -> Option<Statistic> {
        let (wide, narrow): (Vec<&Cell>, Vec<&Cell>) =
            self.rows.iter().map(|cells| &cells[at]).partition(|cell| matches!(cell, Cell::Wide));
        let values: Vec<_> = narrow.iter().map(|cell| cell.value().cloned()).collect();
        if values.is_empty() {
            let unique = Statistic { null_frac: 0.0, width: WIDEST as i32, n_distinct: -1.0, slots: Vec::new() };
            return (!wide.is_empty()).then_some(unique);
        }
        let share = values.len() as f32 / self.rows.len() as f32;
        let mut row = typanalyze::compute(kind, &values, self.total * f64::from(share), target)?;
        if !wide.is_empty() {
            let distinct =
                if row.n_distinct < 0.0 { -row.n_distinct * share } else { row.n_distinct / self.total as f32 };
            (row.null_frac, row.n_distinct) = (row.null_frac * share, -(distinct + 1.0 - share).min(1.0));
            let common = row.slots.iter_mut().filter(|slot| slot.kind == statistic::COMMON_VALUES);
            common.flat_map(|slot| &mut slot.numbers).for_each(|frequency| *frequency *= share);
        }
        Some(row)
    }
}
