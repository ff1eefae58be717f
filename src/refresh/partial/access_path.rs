//! Measures regions of one column: through B-trees, or by a sample of heap pages if there are none or it is cheaper.

use super::rel_stats::RelStats;
use crate::collect::batch::{Batch, Record};
use crate::collect::pages::{Pages, spread};
use crate::pg::Oid;
use crate::pg::scan::{Btree, Cell, Field, Heap, Place, Row};
use crate::pg::value::{Value, ValueType};
use crate::stats::Region;

/// An index is walked for this many entries, or for a tenth of the table. A larger region shows well in a few pages.
const LONGEST_WALK: f64 = 300_000.0;
const PAGES_FOR_LARGE_REGIONS: u64 = 1_000;

/// A column, and the indexes that lead with it.
pub struct AccessPath {
    pub position: usize,
    /// One for each open heap, or none at all.
    trees: Vec<Btree>,
    /// The later keys of the table's indexes. A record has their cells after the column's.
    later_keys: Vec<(Field, ValueType)>,
    /// The indexes that have several keys, longest first, each with the positions of its cells.
    pub composites: Vec<(Oid, Vec<usize>)>,
}

impl AccessPath {
    /// `only` narrows the choice of indexes.
    pub fn new(stats: &RelStats, position: usize, only: Option<&[Oid]>) -> Self {
        let mut path = Self { position, trees: Vec::new(), later_keys: Vec::new(), composites: Vec::new() };
        for open in &stats.heaps {
            let (table, field) = (&open.relation, stats.columns[position].field_in(&open.relation));
            let mut shapes = table.indexes();
            shapes
                .retain(|shape| Field::of_key(shape, 1) == field && only.is_none_or(|only| only.contains(&shape.oid)));
            let mut trees: Vec<Btree> =
                shapes.iter().filter_map(|shape| Btree::new(table, stats.reader.open(shape.oid)?)).collect();
            trees.sort_by_key(|tree| (!tree.is_ordered(), tree.keys().len()));
            for tree in trees.iter().filter(|tree| !stats.inherited && tree.keys().len() > 1) {
                let first = 1 + path.later_keys.len();
                path.later_keys.extend_from_slice(&tree.keys()[1..]);
                path.composites.push((tree.oid(), [0].into_iter().chain(first..=path.later_keys.len()).collect()));
            }
            match trees.into_iter().next() {
                Some(tree) => path.trees.push(tree),
                None => return Self { trees: Vec::new(), ..path },
            }
        }
        path.composites.sort_by_key(|(_, cells)| std::cmp::Reverse(cells.len()));
        path
    }

    pub fn finds(&self, region: &Region<Value>) -> bool {
        !self.trees.is_empty() && self.trees.iter().all(|tree| tree.finds(region))
    }

    pub fn is_ordered(&self) -> bool {
        !self.trees.is_empty() && self.trees.iter().all(Btree::is_ordered)
    }

    /// The least or greatest live value. It is wide if one of the heaps ends with a wide value.
    pub fn end(&self, stats: &RelStats, highest: bool) -> Cell {
        let mut ends = Vec::new();
        for (at, (open, tree)) in stats.heaps.iter().zip(&self.trees).enumerate() {
            if let Some((block, offset)) = tree.end(&open.relation, stats.reader.snapshot, highest) {
                self.heap(stats, at).read_entries(block, [offset].into_iter(), |row| ends.push(row.first_cell()));
            }
            stats.reader.pace();
        }
        let values = ends.iter().filter_map(Cell::value);
        match if highest { values.max() } else { values.min() } {
            _ if ends.iter().any(|end| matches!(end, Cell::Wide)) => Cell::Wide,
            end => end.cloned().map_or(Cell::Null, Cell::Value),
        }
    }

    /// The live rows of each region.
    pub fn measure(&self, stats: &RelStats, regions: &[Region<Value>]) -> Vec<Batch> {
        let by_index = |region| self.finds(region).then(|| self.by_index(stats, region, regions.len())).flatten();
        let batches: Vec<Option<Batch>> = regions.iter().map(by_index).collect();
        let rest: Vec<_> = regions.iter().zip(&batches).filter(|(_, batch)| batch.is_none()).map(|it| it.0).collect();
        let all_large = rest.iter().all(|region| self.finds(region));
        let pages = if all_large { PAGES_FOR_LARGE_REGIONS } else { stats.reader.effort.pages };
        let mut sampled = self.by_pages(stats, &rest, pages, regions.len()).into_iter();
        batches.into_iter().filter_map(|batch| batch.or_else(|| sampled.next())).collect()
    }

    fn heap<'a>(&self, stats: &'a RelStats, open: usize) -> Heap<'a> {
        let (column, table) = (&stats.columns[self.position], &stats.heaps[open].relation);
        let own = [(column.field_in(table), column.kind.clone())];
        Heap::open(table, stats.reader.snapshot, &[&own[..], &self.later_keys].concat())
    }

    /// None if the region is so large that a sample of pages is cheaper.
    fn by_index(&self, stats: &RelStats, region: &Region<Value>, among: usize) -> Option<Batch> {
        let (reader, longest) = (stats.reader, LONGEST_WALK.max(stats.rows() / 10.0) as u64);
        let mut places = reader.reservoir::<(u32, Place)>(2 * reader.effort.rows, 2);
        for (at, (open, tree)) in stats.heaps.iter().zip(&self.trees).enumerate() {
            tree.entries(&open.relation, reader.snapshot, region, |place| {
                places.offer(|| ((at as u32, place), 0));
                if places.seen() % 1024 == 0 {
                    reader.pace();
                }
                places.seen() <= longest
            });
            if places.seen() > longest {
                return None;
            }
        }
        let entries = places.seen() as f64;
        let (mut places, _) = places.finish();
        let mut round = places.len().max(1);
        if places.len() > reader.effort.rows {
            fastrand::Rng::with_seed(0).shuffle(&mut places);
            round = reader.effort.rows / 3;
        }
        // Where most entries are dead, it takes more rounds to meet enough live rows.
        let (mut records, mut tried) = (reader.reservoir(reader.effort.rows, 2 * among), 0);
        for places in places.chunks_mut(round) {
            tried += places.len();
            places.sort_unstable();
            for places in places.chunk_by(|a, b| a.0 == b.0) {
                let heap = self.heap(stats, places[0].0 as usize);
                for page in places.chunk_by(|a, b| a.1.0 == b.1.0) {
                    let offsets = page.iter().map(|(_, (_, offset))| *offset);
                    heap.read_entries(page[0].1.0, offsets, |row| records.offer(|| Record::of(row)));
                    reader.pace();
                }
            }
            if records.seen() >= round as u64 / 2 {
                break;
            }
        }
        Some(Batch::of(records, entries / tried.max(1) as f64))
    }

    fn by_pages(&self, stats: &RelStats, regions: &[&Region<Value>], limit: u64, among: usize) -> Vec<Batch> {
        if regions.is_empty() {
            return Vec::new();
        }
        let reader = stats.reader;
        let sets: Vec<Pages> = stats.heaps.iter().map(|open| Pages::run(0..open.relation.pages())).collect();
        let (chosen, weight) = spread(&sets, limit);
        let mut found: Vec<_> = regions.iter().map(|_| reader.reservoir(reader.effort.rows, 2 * among)).collect();
        let anywhere = Region::union(regions.iter().copied().cloned());
        let mut sort = |row: &mut Row| {
            let cell = row.first_cell();
            if cell.value().is_some_and(|value| !Region::any_contains(&anywhere, value)) {
                return;
            }
            for (region, records) in regions.iter().zip(&mut found) {
                let inside = match &cell {
                    Cell::Wide => region.covers(&Region::not_null()),
                    cell => region.contains(cell.value()),
                };
                if inside {
                    records.offer(|| Record::of(row));
                }
            }
        };
        for pages in chosen.chunk_by(|a, b| a.0 == b.0) {
            let heap = self.heap(stats, pages[0].0);
            for (_, block) in pages {
                heap.read_page(*block, &mut sort);
                reader.pace();
            }
        }
        found.into_iter().map(|records| Batch::of(records, weight)).collect()
    }
}
