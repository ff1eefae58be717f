//! Measures regions of one column: through B-trees, or by a sample of heap pages if there are none or it is cheaper.

use super::batch::{Batch, Record};
use super::pages::{Pages, spread};
use super::scope::Scope;
use crate::pg::Oid;
use crate::pg::scan::{Btree, Cell, Field, Heap, Place, Row};
use crate::pg::value::{Value, ValueType};
use crate::stats::Region;

/// An index is walked for this many entries, or for a tenth of the table. A larger region shows well in a few pages.
const LONGEST_WALK: f64 = 300_000.0;
const PAGES_FOR_LARGE_REGIONS: u64 = 1_000;

/// A column, and the indexes that lead with it.
pub struct Route {
    pub position: usize,
    /// One for each open heap, or none at all.
    trees: Vec<Btree>,
    /// The later keys of the table's indexes. A record has their cells after the column's.
    later_keys: Vec<(Field, ValueType)>,
    /// The indexes that have several keys, longest first, each with the positions of its cells.
    pub composites: Vec<(Oid, Vec<usize>)>,
}

impl Route {
    /// `only` narrows the choice of indexes.
    pub fn new(scope: &Scope, position: usize, only: Option<&[Oid]>) -> Self {
        let mut route = Self { position, trees: Vec::new(), later_keys: Vec::new(), composites: Vec::new() };
        for leaf in &scope.leaves {
            let (table, field) = (&leaf.relation, scope.columns[position].field_in(&leaf.relation));
            let mut shapes = table.indexes();
            shapes
                .retain(|shape| Field::of_key(shape, 1) == field && only.is_none_or(|only| only.contains(&shape.oid)));
            let mut trees: Vec<Btree> =
                shapes.iter().filter_map(|shape| Btree::new(table, scope.reader.open(shape.oid)?)).collect();
            trees.sort_by_key(|tree| (!tree.is_ordered(), tree.keys().len()));
            for tree in trees.iter().filter(|tree| !scope.inherited && tree.keys().len() > 1) {
                let first = 1 + route.later_keys.len();
                route.later_keys.extend_from_slice(&tree.keys()[1..]);
                route.composites.push((tree.oid(), [0].into_iter().chain(first..=route.later_keys.len()).collect()));
            }
            match trees.into_iter().next() {
                Some(tree) => route.trees.push(tree),
                None => return Self { trees: Vec::new(), ..route },
            }
        }
        route.composites.sort_by_key(|(_, cells)| std::cmp::Reverse(cells.len()));
        route
    }

    pub fn finds(&self, region: &Region<Value>) -> bool {
        !self.trees.is_empty() && self.trees.iter().all(|tree| tree.finds(region))
    }

    pub fn is_ordered(&self) -> bool {
        !self.trees.is_empty() && self.trees.iter().all(Btree::is_ordered)
    }

    /// The least or greatest live value. It is wide if one of the heaps ends with a wide value.
    pub fn end(&self, scope: &Scope, highest: bool) -> Cell {
        let mut ends = Vec::new();
        for (at, (leaf, tree)) in scope.leaves.iter().zip(&self.trees).enumerate() {
            if let Some((block, offset)) = tree.end(&leaf.relation, scope.reader.snapshot, highest) {
                self.heap(scope, at).read_entries(block, [offset].into_iter(), |row| ends.push(row.first_cell()));
            }
            scope.reader.pace();
        }
        let values = ends.iter().filter_map(Cell::value);
        match if highest { values.max() } else { values.min() } {
            _ if ends.iter().any(|end| matches!(end, Cell::Wide)) => Cell::Wide,
            end => end.cloned().map_or(Cell::Null, Cell::Value),
        }
    }

    /// The live rows of each region.
    pub fn measure(&self, scope: &Scope, regions: &[Region<Value>]) -> Vec<Batch> {
        let by_index = |region| self.finds(region).then(|| self.by_index(scope, region, regions.len())).flatten();
        let batches: Vec<Option<Batch>> = regions.iter().map(by_index).collect();
        let rest: Vec<_> = regions.iter().zip(&batches).filter(|(_, batch)| batch.is_none()).map(|it| it.0).collect();
        let all_large = rest.iter().all(|region| self.finds(region));
        let pages = if all_large { PAGES_FOR_LARGE_REGIONS } else { scope.reader.effort.pages };
        let mut sampled = self.by_pages(scope, &rest, pages, regions.len()).into_iter();
        batches.into_iter().filter_map(|batch| batch.or_else(|| sampled.next())).collect()
    }

    fn heap<'a>(&self, scope: &'a Scope, leaf: usize) -> Heap<'a> {
        let (column, table) = (&scope.columns[self.position], &scope.leaves[leaf].relation);
        let own = [(column.field_in(table), column.kind.clone())];
        Heap::open(table, scope.reader.snapshot, &[&own[..], &self.later_keys].concat())
    }

    /// None if the region is so large that a sample of pages is cheaper.
    fn by_index(&self, scope: &Scope, region: &Region<Value>, among: usize) -> Option<Batch> {
        let (reader, longest) = (scope.reader, LONGEST_WALK.max(scope.rows() / 10.0) as u64);
        let mut places = reader.reservoir::<(u32, Place)>(2 * reader.effort.rows, 2);
        for (at, (leaf, tree)) in scope.leaves.iter().zip(&self.trees).enumerate() {
            tree.entries(&leaf.relation, reader.snapshot, region, |place| {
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
                let heap = self.heap(scope, places[0].0 as usize);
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

    fn by_pages(&self, scope: &Scope, regions: &[&Region<Value>], limit: u64, among: usize) -> Vec<Batch> {
        if regions.is_empty() {
            return Vec::new();
        }
        let reader = scope.reader;
        let sets: Vec<Pages> = scope.leaves.iter().map(|leaf| Pages::run(0..leaf.relation.pages())).collect();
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
            let heap = self.heap(scope, pages[0].0);
            for (_, block) in pages {
                heap.read_page(*block, &mut sort);
                reader.pace();
            }
        }
        found.into_iter().map(|records| Batch::of(records, weight)).collect()
    }
}
