//! Passes a backend's counts on to shared memory: the first few of each second at once, and the rest together.

use std::cell::{Cell, RefCell};

use crate::pg::{Global, Oid, Timestamp, catalog};
use crate::store::benefits::{self, Counts};

const AT_ONCE: u32 = 16;
const MOST_TABLES: usize = 64;

/// About which second it is, and the counts that were added in it.
static SECOND: Global<Cell<(i64, u32)>> = Global::new(Cell::new((0, 0)));
static PENDING: Global<RefCell<Vec<(Oid, Counts)>>> = Global::new(RefCell::new(Vec::new()));

pub fn add(table: Oid, counts: &Counts) {
    let (now, (second, added)) = (Timestamp::statement_start().0 >> 20, SECOND.get());
    let added = if second == now { added.saturating_add(1) } else { 0 };
    SECOND.set((now, added));
    let mut pending = PENDING.borrow_mut();
    match pending.iter_mut().find(|(own, _)| *own == table) {
        Some((_, known)) => known.add(counts),
        None => pending.push((table, *counts)),
    }
    if added < AT_ONCE || pending.len() >= MOST_TABLES {
        drop(pending);
        flush();
    }
}

pub fn flush() {
    for (table, counts) in PENDING.take() {
        if catalog::entry(table).is_some_and(|entry| !entry.temporary) {
            benefits::add(table, &counts);
        }
    }
}
