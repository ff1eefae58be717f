//! The files that an index consists of, and how much is in them now.

use super::count::State;
use crate::pg::{IndexShape, Oid, Relation, RelationKind, catalog, counters};

/// The index itself, or those of its table's partitions. They are not locked.
pub fn leaves(index: &IndexShape) -> Vec<IndexShape> {
    let has_pages = |oid: &Oid| catalog::entry(*oid).is_some_and(|entry| entry.kind == RelationKind::Index);
    catalog::family(index.oid).into_iter().filter(has_pages).filter_map(IndexShape::of).collect()
}

#[derive(Default)]
pub struct Extent {
    pub state: State,
    /// As the planner reckons them.
    pub rows: f64,
}

impl Extent {
    /// Waits for no lock and keeps none. None if a part is locked or gone.
    pub fn of(index: &IndexShape) -> Option<Self> {
        let mut sum = Self::default();
        for part in leaves(index) {
            peek(part.oid, |index| {
                sum.state.file += u64::from(index.file().to_u32());
                sum.state.pages += u64::from(index.pages());
            })?;
            peek(part.table, |table| {
                let counters = counters::of(table);
                sum.state.changes += (counters.updated - counters.hot_updated + counters.deleted) as f64;
                sum.rows += match table.recorded_size() {
                    (pages @ 1.., rows @ 0.0..) => rows / f64::from(pages) * f64::from(table.pages()),
                    _ => counters.live.max(0) as f64,
                };
            })?;
        }
        Some(sum)
    }
}

fn peek(oid: Oid, look: impl FnOnce(&Relation)) -> Option<()> {
    Relation::peek(oid, look).ok()
}
