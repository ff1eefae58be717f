//! The means that the present planning has used, by table.

use std::cell::Cell;

use super::{Means, MeansSet};
use crate::pg::{Global, Oid};

/// The factor from which an estimate counts as corrected.
pub const CORRECTED: f64 = 2.0;
/// Further tables of one statement go uncounted.
const MOST: usize = 32;

#[derive(Clone, Copy)]
pub struct Mark {
    pub table: Oid,
    pub means: MeansSet,
    /// Spent on reading it, whether that changed anything or not.
    pub seconds: f64,
}

static MARKS: Global<[Cell<Option<Mark>>; MOST]> = Global::new([const { Cell::new(None) }; _]);
static USED: Global<Cell<usize>> = Global::new(Cell::new(0));

#[inline]
pub fn clear() {
    USED.set(0);
}

#[inline]
pub fn any() -> bool {
    USED.get() > 0
}

pub fn take() -> Vec<Mark> {
    drain().collect()
}

/// To be used up before anything is planned.
pub fn drain() -> impl Iterator<Item = Mark> {
    MARKS[..USED.take()].iter().filter_map(Cell::get)
}

fn change(table: Oid, change: impl FnOnce(&mut Mark)) {
    let known = MARKS[..USED.get()].iter().find_map(|slot| Some((slot, slot.get().filter(|it| it.table == table)?)));
    let new = || {
        let slot = MARKS.get(USED.get())?;
        USED.set(USED.get() + 1);
        Some((slot, Mark { table, means: MeansSet::default(), seconds: 0.0 }))
    };
    if let Some((slot, mut mark)) = known.or_else(new) {
        change(&mut mark);
        slot.set(Some(mark));
    }
}

pub fn note(table: Oid, means: Means) {
    change(table, |mark| mark.means = mark.means.with(means));
}

pub fn add_seconds(table: Oid, seconds: f64) {
    change(table, |mark| mark.seconds += seconds);
}
